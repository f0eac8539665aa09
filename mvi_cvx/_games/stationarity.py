"""The Problem that states a game's or a market's first-order conditions, in its user's words."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

import cvxpy as cp

from mvi_cvx._check.certificate import Place
from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.operator import ExpressionOperator
from mvi_cvx._cvxpy.payoffs.terms import summed
from mvi_cvx._errors import ModelError, SensitivityError
from mvi_cvx._problem import OperatorLike, Problem
from mvi_cvx._result import Result
from mvi_cvx._solve.options import Options
from mvi_cvx._solve.wording import Wording
from mvi_cvx._types import Point
from mvi_cvx.methods._base import MethodLike

# Those who declare a game or a market write no T, g or C. These phrases bypass the `Wording`.
_PHRASES = {
    r"^C is empty\.": "The constraints cannot all be met.",
    r"\bT is undefined": "A payoff, a constraint or a slope of one is undefined",
    r"\bT has a kink": "a marginal payoff has a kink",
    r" tried in C\.": " tried.",
    r"\bthe domain of g\b": "the domain of a nonsmooth term",
    r"^g has a": "A nonsmooth term has a",
    r"\bC may be nearly empty.*?variable\.": "The constraints may leave almost no room.",
    r"only projects on C and cannot take a g.*": 'cannot take nonsmooth terms. Use "auto".',
    r"so C is not convex": "but only continuous choices are supported",
}


class Names(Protocol):
    """What the user calls the parts of the first-order conditions."""

    #: Why there may be no solution, and what to look at.
    no_solution: str

    def entry(self, index: int) -> str: ...

    def constraint(self, constraint: cp.Constraint) -> str: ...


class _NamedWording(Wording):
    undefined_start = "Give an x0 at which all are defined."

    def __init__(self, declared: Declaration, names: Names) -> None:
        super().__init__(declared)
        self._constraints = declared.constraints
        self._names, self.no_solution = names, names.no_solution

    def entry(self, index: int) -> str:
        return self._names.entry(index)

    def constraint(self, index: int) -> str:
        return self._names.constraint(self._constraints[index])

    def not_monotone(self, inner: float) -> str:
        return (
            "The first-order conditions are not monotone, so convergence is not assured. If there "
            "is an equilibrium, give an x0 near it."
        )

    def _place(self, place: Place) -> str:
        return super()._place(
            place._replace(text="a nonsmooth term") if place.text == "g" else place
        )


class NamedProblem(Problem):
    """A Problem whose messages and errors speak of what the user declared."""

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        T: OperatorLike,
        g: cp.Expression | None,
        constraints: Sequence[cp.Constraint],
        names: Names,
    ) -> None:
        with _reworded_errors(lambda index: names.constraint(constraints[index])):
            super().__init__(list(variables), T, g, constraints)
        self._wording = _NamedWording(self._declared, names)

    def sensitivity(self, parameter: cp.Parameter) -> Point:
        with _reworded_errors(self._wording.constraint):
            return super().sensitivity(parameter)

    def _solve(
        self,
        method: MethodLike,
        x0: Any,
        options: Options,
        verbose: bool,
        search: Any = None,
        solver: Any = None,
    ) -> Result:
        with _reworded_errors(self._wording.constraint):
            result = super()._solve(method, x0, options, verbose, solver=solver)
        return result if result.solved else replace(result, message=_reworded(result.message))


def _reworded(message: str) -> str:
    for phrase, instead in _PHRASES.items():
        message = re.sub(phrase, instead, message)
    return message


@contextmanager
def _reworded_errors(name_of: Callable[[int], str]) -> Iterator[None]:
    def named(match: re.Match[str]) -> str:
        name = name_of(int(match[1]))
        return name[0].upper() + name[1:]

    try:
        yield
    except (ModelError, SensitivityError) as error:
        error.args = (re.sub(r"^constraints\[(\d+)\]", named, _reworded(str(error))),)
        raise


class _GraphOperator(ExpressionOperator):
    def __init__(self, compiled: CompiledGraph) -> None:
        self._map, self.affine = compiled, compiled.is_affine


def stationarity_problem(
    variables: Sequence[cp.Variable],
    operator: CompiledGraph,
    kinked_terms: Sequence[cp.Expression],
    constraints: Sequence[cp.Constraint],
    names: Names,
) -> Problem:
    g = summed(kinked_terms) if kinked_terms else None
    return NamedProblem(variables, _GraphOperator(operator), g, constraints, names)
