"""Evidence, from the iterates alone, that T is not monotone."""

from math import sqrt

from mvi_cvx._types import Array

# A violation must exceed these shares of T's terms and of its change, which rounding could cause.
_OF_TERMS, _OF_CHANGE = 1e-10, 1e-6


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
        if inner >= 0:
            return
        run, rise = sqrt(dx.dot(dx)), sqrt(dT.dot(dT))
        self._steepest = max(self._steepest, rise / run) if run else self._steepest
        noise = _OF_TERMS * (sqrt(Tx.dot(Tx)) + self._steepest * sqrt(x.dot(x)))
        if -inner > run * (_OF_CHANGE * rise + noise):
            self.violation = inner
