"""A prox that an iterative solver computes, to an accuracy that its caller sets."""

from abc import abstractmethod

from mvi_cvx._prox.base import OneStepProx
from mvi_cvx._types import Array


class InexactProx(OneStepProx):
    #: The relative error to ask for where a tighter request has failed.
    fallback_error = 1e-5

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._wanted_error = 0.0
        #: The v, step and answer of the last call.
        self.latest: tuple[Array, float, Array] | None = None

    @abstractmethod
    def solve(self, v: Array, step: float, error: float) -> Array:
        """The solver's answer when it is asked for that relative error."""

    def ask_for(self, error: float) -> None:
        """Set the relative error that later calls ask for. At 0 they ask for the solver's best."""
        self._wanted_error = error

    def at(self, v: Array, step: float) -> Array:
        u = self.solve(v, step, self._wanted_error)
        self.latest = v.copy(), step, u.copy()
        return u
