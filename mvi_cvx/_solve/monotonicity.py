"""Evidence, from consecutive iterates u and v, that T is not monotone: <T u - T v, u - v> < 0.

With Δx = u - v, ΔT = T u - T v and L the largest |ΔT| / |Δx| seen, the product must be below
-|Δx| (of_change |ΔT| + of_terms (|T u| + L |u|)), since inexact arithmetic could explain less.
"""

from dataclasses import dataclass
from math import sqrt

from mvi_cvx._types import Array


@dataclass(frozen=True)
class _MonotonicitySettings:
    of_terms: float = 1e-10  #: The relative error that a value of T may have.
    of_change: float = 1e-6  #: The cosine of the angle between Δx and ΔT must be below -this.


_SETTINGS = _MonotonicitySettings()


class MonotonicityWatch:
    def __init__(self) -> None:
        #: <Tu - Tv, u - v> for two points of C at which it is clearly negative.
        self.violation: float | None = None
        self._last: tuple[Array, Array] | None = None
        self._steepest = 0.0

    def observe(self, x: Array, Tx: Array) -> None:
        last, self._last = self._last, (x, Tx)
        if last is None or self.violation is not None:
            return
        dx, dT = x - last[0], Tx - last[1]
        inner = float(dx.dot(dT))
        run, rise = sqrt(dx.dot(dx)), sqrt(dT.dot(dT))
        self._steepest = max(self._steepest, rise / run) if run else self._steepest
        if inner >= 0:
            return
        noise = _SETTINGS.of_terms * (sqrt(Tx.dot(Tx)) + self._steepest * sqrt(x.dot(x)))
        if -inner > run * (_SETTINGS.of_change * rise + noise):
            self.violation = inner
