"""A prox whose calls CVXPY answers."""

from collections.abc import Callable, Set
from typing import Any

import numpy as np

from mvi_cvx._cvxpy.prox.problem import ParametrisedProx
from mvi_cvx._cvxpy.prox.solvers import ChosenSolver
from mvi_cvx._errors import ProxError
from mvi_cvx._prox.inexact import InexactProx
from mvi_cvx._types import Array, Step


class CvxpyProx(InexactProx):
    kind = "cvxpy"

    def __init__(
        self,
        parametrised: ParametrisedProx,
        chosen: ChosenSolver,
        size: int,
        *,
        is_projection: bool,
        require_feasible: Callable[[], None],
    ) -> None:
        """`require_feasible` raises if it can prove that C is empty."""
        super().__init__(size)
        self._parametrised, self._chosen = parametrised, chosen
        self._is_projection, self._require_feasible = is_projection, require_feasible
        parametrised.compile(chosen)
        parametrised.forget()

    def solve(self, v: Array, step: float, error: float) -> Array:
        step = 1.0 if self._is_projection else step  # Then the solver keeps its factorisation.
        try:
            return self._parametrised.solve(v, step, self._chosen, error)
        except ProxError:
            # A solver may fail from a distant warm start, or at a tolerance that it cannot reach.
            self._parametrised.forget()
        try:
            return self._parametrised.solve(v, step, self._chosen, self.fallback_error)
        except ProxError:
            # Its verdict is no proof: on large data it can call this problem infeasible.
            self._require_feasible()
            raise

    def refresh(self, changed: Set[int]) -> None:
        """The owner of the parametrised problem refreshes it."""

    def multipliers(self, v: Array, step: Step) -> dict[int, Any]:
        self(v, step)
        factor = 1 / float(np.max(step)) if self._is_projection else 1.0
        return {
            key: [factor * part for part in dual] if isinstance(dual, list) else factor * dual
            for key, dual in self._parametrised.multipliers().items()
        }
