"""Comparing a candidate with the conic path and with CVXPY, one input at a time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from math import inf, nan
from numbers import Integral

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.build import Proxes
from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.parameters import require_values
from mvi_cvx._cvxpy.prox.solvers import chosen_solver
from mvi_cvx._cvxpy.structure import is_symmetric
from mvi_cvx._errors import ModelError, ProxError
from mvi_cvx._kkt.feasibility import require_feasible
from mvi_cvx._runtime.entry import public_entry
from mvi_cvx._types import Array, PointLike
from mvi_cvx._verify.cvxpy_reference import CvxpyReference, Reference
from mvi_cvx._verify.report import ProxReport
from mvi_cvx._verify.search import Search, magnitudes
from mvi_cvx._verify.second_opinion import ComparedInput, relative_error, second_opinion

# Rounding in the model's own numbers is no error, however small the point is.
# So a point's size counts as at least these fractions of the largest and of the median one.
_OF_LARGEST, _OF_MEDIAN = 1e-6, 1e-4
# A verdict by CVXPY alone needs one answer for this many inputs without one.
_FEW = 20


@public_entry
def verify_prox(
    candidate: Callable[..., PointLike],
    x: cp.Variable | Sequence[cp.Variable],
    g: cp.Expression | float | None = None,
    constraints: Iterable[cp.Constraint | bool] = (),
    *,
    tol: float = 1e-7,
    trials: int = 400,
    seed: int = 0,
    solver: str | None = None,
    solver_opts: Mapping[str, object] | None = None,
) -> ProxReport:
    """Test `candidate(v, step)` against the prox of g over C.

    The references are the conic path on all inputs, and CVXPY on a few dozen and on the worst.

    x, g, constraints: the model, as for `Prox`.
    tol: the report is ok if no entry is ever off by more than this times the size of the point.
    trials: about how many inputs to try. They cover many scales and steps, the kinks of g and the
        boundary of C.
    seed: the same seed gives the same inputs.
    solver, solver_opts: with these, CVXPY with that solver is the only reference. An error then
        counts only above the accuracy that the solver has at that input.

    >>> import cvxpy as cp, numpy as np, mvi_cvx as mvi
    >>> x = cp.Variable(3)
    >>> def shrink(v, step):
    ...     return v - np.clip(v, -step, step)
    >>> mvi.verify_prox(shrink, x, cp.norm1(x), trials=20).ok
    True
    """
    if not callable(candidate):
        raise TypeError(f"candidate must be a function of (v, step), not {candidate!r:.80}.")
    if not 0 < tol < inf:
        raise ValueError(f"tol must be positive and finite, not {tol!r}.")
    if not isinstance(trials, Integral) or trials < 1:
        raise ValueError(f"trials must be a positive integer, not {trials!r}.")
    chosen, model = chosen_solver(solver, solver_opts), Declaration(x, g, constraints)
    require_values(model.parameters)
    data = magnitudes([*model.parts, *model.layout.variables])
    least_size = max(_OF_LARGEST * data[-1], _OF_MEDIAN * data[(data.size - 1) // 2])
    proxes = Proxes(model, closed_form=False)
    reference: Callable[[Array, float], Reference | None]
    if chosen is None:
        name, reference = "the conic path", partial(_by_conic_path, proxes)
    else:
        name, reference = f"CVXPY with {chosen.name}", CvxpyReference(proxes, chosen, least_size)
    judge = _Comparer(candidate, model, reference, least_size, tol)
    try:
        Search(model.layout.size, data, seed, judge.compare, judge.answer).run(trials)
    except _Malformed as fault:
        return judge.report(fault.trial, ok=False, message=str(fault))
    count, ok = len(judge.trials), all(trial.passes for trial in judge.trials)
    # CVXPY is not expected to answer the extreme inputs, which are most of them.
    if ok and count < (judge.skipped if chosen is None else judge.skipped / _FEW):
        with np.errstate(all="ignore"):
            require_feasible(proxes.conic.model.data)
        raise ProxError(
            f"Too few inputs for a verdict: {name} failed on {judge.skipped} and answered {count}."
        )
    worst = max(judge.trials, key=lambda trial: (not trial.passes, trial.error))
    limit = f"the tolerance of {tol:g}" + ("" if chosen is None else " or CVXPY's own accuracy")
    message = (
        f"The largest relative error on {count} inputs is {worst.error:.1e}, "
        f"{'within' if ok else 'above'} {limit}."
    )
    if judge.skipped:
        message += f" On {judge.skipped} more, which were left out, {name} had no accurate answer."
    if chosen is not None:
        return judge.report(worst, ok, message, worst.error)
    second = second_opinion(judge.trials, worst, proxes, least_size)
    return judge.report(worst, ok or second.acquits, f"{message} {second.message}", second.error)


def _by_conic_path(proxes: Proxes, v: Array, step: float) -> Reference | None:
    try:
        return Reference(proxes.own(v, step), 0.0)
    except ProxError:
        return None


class _Malformed(Exception):
    """The candidate did something that no prox does; there is no need to look further."""

    def __init__(self, message: str, trial: ComparedInput) -> None:
        super().__init__(message)
        self.trial = trial


class _Comparer:
    def __init__(
        self,
        candidate: Callable[..., PointLike],
        model: Declaration,
        reference: Callable[[Array, float], Reference | None],
        least_size: float,
        tol: float,
    ) -> None:
        self._candidate, self._reference, self._layout = candidate, reference, model.layout
        self._least_size, self._tol = least_size, tol
        self._mirror = np.arange(model.layout.size)
        for variable, where in zip(model.layout.variables, model.layout.slices, strict=True):
            if is_symmetric(variable):
                self._mirror[where] = self._mirror[where].reshape(variable.shape).mT.flatten()
        self.trials: list[ComparedInput] = []
        self.skipped = 0

    def compare(self, v: Array, step: float) -> Array | None:
        v = self._symmetric(v)
        if (expected := self._reference(v, step)) is None:
            self.skipped += 1
            return None
        got = self.answer(v, step)
        error = relative_error(got, expected.u, v, self._least_size)
        passes = error <= max(self._tol, expected.accuracy)
        self.trials.append(ComparedInput(v, step, got, expected.u, error, passes))
        return expected.u

    def answer(self, v: Array, step: float) -> Array:
        v = self._symmetric(v)
        given = self._layout.unflatten(v)
        try:
            with np.errstate(all="ignore"):
                returned = self._candidate(given, step)
        except Exception as error:
            error.add_note(f"The candidate was given v = {self._layout.unflatten(v)}, {step = }.")
            raise
        try:
            got = self._layout.flatten(returned, "The candidate's answer")
            if not np.array_equal(self._layout.flatten(given, "Its input"), v):
                raise ModelError("The candidate changes its input; it must work on a copy.")
            if not np.isfinite(got).all():
                raise ModelError("The candidate's answer holds NaN or inf.")
        except ModelError as fault:
            expected = self._reference(v, step)
            trial = ComparedInput(
                v, step, deepcopy(returned), expected and expected.u, inf, passes=False
            )
            self.trials.append(trial)
            raise _Malformed(str(fault), trial) from None
        return got

    def report(
        self, worst: ComparedInput, ok: bool, message: str, cvxpy_error: float = nan
    ) -> ProxReport:
        unflatten = self._layout.unflatten
        return ProxReport(
            ok=ok,
            max_error=worst.error,
            message=message,
            worst_input=unflatten(worst.v),
            worst_step=worst.step,
            got=worst.got if worst.error == inf else unflatten(worst.got),
            expected=None if worst.expected is None else unflatten(worst.expected),
            trials=len(self.trials),
            skipped=self.skipped,
            cvxpy_error=cvxpy_error,
        )

    def _symmetric(self, v: Array) -> Array:
        return (v + v[self._mirror]) / 2
