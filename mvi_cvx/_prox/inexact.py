"""A prox that an iterative solver computes, to an accuracy that its caller sets."""

from abc import abstractmethod

import numpy as np

from mvi_cvx._prox.base import FlatProx
from mvi_cvx._types import Array, Step


class InexactProx(FlatProx):
    #: The relative error to ask for where a tighter request has failed.
    fallback_error = 1e-5

    def __init__(self, size: int) -> None:
        self.groups = np.zeros(size, dtype=np.intp)
        self._wanted_error = 0.0
        #: The v, step and answer of the last call.
        self.latest: tuple[Array, float, Array] | None = None

    @abstractmethod
    def solve(self, v: Array, step: float, error: float) -> Array:
        """The solver's answer when it is asked for that relative error."""

    def ask_for(self, error: float) -> None:
        """Set the relative error that later calls ask for. At 0 they ask for the solver's best."""
        self._wanted_error = error

    def __call__(self, v: Array, step: Step) -> Array:
        one_step = float(step[0] if isinstance(step, np.ndarray) else step)
        u = self.solve(v, one_step, self._wanted_error)
        self.latest = v.copy(), one_step, u.copy()
        return u

    def admissible(self, step: Array) -> Array:
        return np.full(step.size, np.exp(np.log(step).mean()))
