"""The resolvent of T + ∂g + N_C, found by inner extragradient steps on the counted oracle."""

import math

from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Oracle
from mvi_cvx.methods._steps import LineSearch, landing, norm

# A resolvent that needs more is returned as it is, and the outer method goes on from it.
_MAX_ITERATIONS = 10_000
# Without progress for this long, rounding in T or the prox has set the limit.
_PATIENCE = 50
# The natural λ over the inner step. A longer one moves the work into the inner problem.
_REACH = 4.0
# A λ this many times off the natural one is worth replacing, even at the cost of a restart.
_OUTGROWN = 10
# The line search of the inner steps, at `Extragradient`'s default.
_INNER_MU = 0.7


class _ResolventOracle:
    """The oracle of the problem whose g has |u - w|² / (2 length) added."""

    def __init__(self, oracle: Oracle, w: Array) -> None:
        self.T, self.retreat, self.lipschitz = oracle.T, oracle.retreat, oracle.lipschitz
        self._prox = oracle.prox
        self.w, self.length = w, 1.0

    def prox(self, v: Array, step: float) -> Array:
        fraction = self.length / (self.length + step)
        return self._prox(self.w + fraction * (v - self.w), fraction * step)


class Resolvent:
    """J(w, λ): the u with (w - u)/λ in (T + ∂g + N_C) u. Each call starts from the last answer.

    For a monotone problem the error is at most `accuracy` times |u - w|, rounding allowing.
    """

    def __init__(self, oracle: Oracle, x: Array, accuracy: float) -> None:
        self._inner = _ResolventOracle(oracle, x)
        self._search = LineSearch(self._inner, x, None, _INNER_MU)
        self._accuracy = accuracy
        self._last = oracle.retreat(x)

    @property
    def natural_step(self) -> float:
        """A λ that suits T's slope where the resolvent was last evaluated."""
        return _REACH * self._search.step

    def has_outgrown(self, step: float) -> bool:
        return not step / _OUTGROWN < self.natural_step < _OUTGROWN * step

    def __call__(self, w: Array, length: float) -> Array:
        inner = self._inner
        inner.w, inner.length = w, length
        u, Tu = self._last
        best, idle = math.inf, 0
        for _ in range(_MAX_ITERATIONS):
            u, Tu, y, Ty, step = tried = self._search(u, Tu)
            # This over `step` is a residual at y of a problem whose modulus is 1/length.
            miss = norm((u - y) - step * (Tu - Ty))
            error = length * miss / step
            best, idle = (error, 0) if error < best else (best, idle + 1)
            accurate = error <= self._accuracy * norm(y - w) or miss <= FEW_OPERATIONS * norm(y)
            if accurate or idle >= _PATIENCE:
                break
            u, Tu = landing(inner, inner.prox(u - step * Ty, step), tried)
        self._last = y, Ty
        return y
