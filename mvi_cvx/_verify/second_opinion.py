"""Holding a candidate, and the conic path itself, to CVXPY's answers on a sample of the inputs."""

from collections.abc import Sequence
from math import nan
from typing import Any, NamedTuple

from mvi_cvx._cvxpy.build import Proxes
from mvi_cvx._cvxpy.prox.solvers import ChosenSolver
from mvi_cvx._errors import ModelError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._types import Array
from mvi_cvx._verify.cvxpy_reference import CvxpyReference

# The inputs that CVXPY is asked about, besides the worst one.
_SAMPLE = 36


class ComparedInput(NamedTuple):
    v: Array
    step: float
    #: The candidate's answer: flat, or as it came if it is malformed.
    got: Any
    expected: Array | None
    error: float
    passes: bool


class SecondOpinion(NamedTuple):
    #: The candidate's largest error against CVXPY; NaN if CVXPY had no answer.
    error: float
    message: str
    #: Whether the candidate agrees with CVXPY throughout, also where the conic path blames it most.
    acquits: bool = False


def relative_error(u: Array, expected: Array, v: Array, least_size: float) -> float:
    return norm_inf(u - expected) / max(norm_inf(v), norm_inf(expected), least_size)


def second_opinion(
    trials: Sequence[ComparedInput], worst: ComparedInput, proxes: Proxes, least_size: float
) -> SecondOpinion:
    try:
        cvxpy = CvxpyReference(proxes, ChosenSolver("CLARABEL"), least_size)
    except ModelError as error:
        return SecondOpinion(nan, f"CVXPY gave no second opinion. {error}")
    others = [each for each in trials if each is not worst and cvxpy.may_serve(each.v, each.step)]
    errors, disputes, sides_with_cvxpy, is_worst_disputed = [], [], True, False
    for trial in [worst, *others[:: max(len(others) // _SAMPLE, 1)]]:
        if (answer := cvxpy(trial.v, trial.step)) is None or trial.expected is None:
            continue
        errors.append(relative_error(trial.got, answer.u, trial.v, least_size))
        sides_with_cvxpy &= errors[-1] <= answer.accuracy
        difference = relative_error(trial.expected, answer.u, trial.v, least_size)
        if difference > answer.accuracy:
            disputes.append(difference)
            is_worst_disputed |= trial is worst
    if not errors:
        return SecondOpinion(nan, f"CVXPY with {cvxpy.name} had no accurate answer to compare.")
    message = f"Against CVXPY with {cvxpy.name}, on {len(errors)} of them, it is {max(errors):.1e}."
    if disputes:
        message += (
            f" The two references disagree on {len(disputes)} inputs, by up to {max(disputes):.1e},"
            " which is no fault of the candidate."
        )
    acquits = is_worst_disputed and sides_with_cvxpy
    if acquits and not worst.passes:
        message += " It agrees with CVXPY, and passes on that ground."
    return SecondOpinion(max(errors), message, acquits)
