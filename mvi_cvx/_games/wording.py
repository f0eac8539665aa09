"""The messages of a solve, for those who declare a game or a market and write no T, g or C."""

from typing import Protocol

import cvxpy as cp

from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._errors import ProxError, UndefinedError
from mvi_cvx._solve.wording import Wording


class Names(Protocol):
    """What the user calls the parts of the first-order conditions."""

    #: Why there may be no solution, and what to look at.
    no_solution: str

    def entry(self, index: int) -> str: ...

    def constraint(self, constraint: cp.Constraint) -> str: ...


class PayoffWording(Wording):
    operator, convex_term = "a marginal payoff", "a nonsmooth term"
    empty_set = "The constraints cannot all be met."
    give_start = "If there is an equilibrium, give an x0 near it."
    undefined_start = "Give an x0 at which all are defined."
    method_ended = f"No point that meets the first-order conditions was found. {give_start}"

    def __init__(self, declared: Declaration, names: Names) -> None:
        super().__init__(declared)
        self._names, self.no_solution = names, names.no_solution
        self._constraints = declared.constraints
        self._named: dict[int, str] = {}

    def entry(self, index: int) -> str:
        return self._names.entry(index)

    def constraint(self, index: int) -> str:
        if index not in self._named:
            self._named[index] = self._names.constraint(self._constraints[index])
        return self._named[index]

    def conflict(self, indices: tuple[int, ...], others: str) -> str:
        domain = " or the domain of a nonsmooth term" * self._declared.has_g
        return super().conflict(indices, others and f"the variables' own bounds{domain}")

    def failure(self, error: Exception | None) -> str:
        if isinstance(error, UndefinedError):
            return "A payoff, a constraint or a slope of one is undefined at the points tried."
        if isinstance(error, ProxError):
            return (
                "A projection on the constraints was not computed accurately. They may leave "
                "almost no room."
            )
        return str(error) if isinstance(error, FloatingPointError) else ""

    def not_monotone(self, inner: float) -> str:
        return "The first-order conditions are not monotone, so convergence is not assured."
