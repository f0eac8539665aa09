"""CVXPY's own answer to a prox, with an estimate of how accurate it is.

A solver's "optimal" bounds the duality gap, not the error. The objective f is strongly convex with
modulus 1 / step, so a gap of ε F, where F is the size of f's terms, allows the error
|u - u*| <= sqrt(2 step ε F).
"""

from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple

from mvi_cvx._cvxpy.build import Proxes
from mvi_cvx._cvxpy.prox.solvers import ChosenSolver
from mvi_cvx._errors import ProxError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _AccuracySettings:
    least_tolerance: float = 1e-10  #: ε is the solver's tolerance, but no less than this.
    #: Solvers add about this to the curvature 1 / step. The relative error grows by this * step.
    regularisation: float = 2e-7
    usable: float = 1e-3  #: An answer whose relative error may be above this decides nothing.


_SETTINGS = _AccuracySettings()


class Reference(NamedTuple):
    u: Array
    #: How far its entries may be from the prox's, relative to the size of the point.
    accuracy: float


class CvxpyReference:
    def __init__(self, proxes: Proxes, chosen: ChosenSolver, least_size: float) -> None:
        self.name, self._least_size = chosen.name, least_size
        self._chosen, self._parametrised = chosen, proxes.parametrised
        self._parametrised.compile(chosen)
        self._tolerance = max(chosen.tightest_tolerance(), _SETTINGS.least_tolerance)

    def may_serve(self, v: Array, step: float) -> bool:
        """Whether an answer could be usable, before it is computed."""
        return self._bound(max(norm_inf(v), self._least_size), step, 0.0) <= _SETTINGS.usable

    def __call__(self, v: Array, step: float) -> Reference | None:
        """None where the solver has no answer that is accurate enough to judge by."""
        try:
            self._parametrised.forget()  # A kept solver keeps the scaling of another input.
            u = self._parametrised.solve(v, step, self._chosen, 0.0)
        except ProxError:
            return None
        problem, size = self._parametrised.problem, max(norm_inf(v), norm_inf(u), self._least_size)
        accuracy = self._bound(size, step, abs(problem.value))
        if problem.status != "optimal":
            return None
        return Reference(u, accuracy) if accuracy <= _SETTINGS.usable else None

    def _bound(self, size: float, step: float, objective: float) -> float:
        terms = 1 + objective + size**2 / step
        return sqrt(2 * step * self._tolerance * terms) / size + _SETTINGS.regularisation * step
