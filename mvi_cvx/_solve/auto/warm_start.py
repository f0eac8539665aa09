"""A predictor for solves along a smooth path of parameters, as in a sweep.

It is polynomial extrapolation from the last four solutions a, b, c, d: the cubic 4d - 6c + 4b - a.
"""

from collections import deque
from dataclasses import dataclass

from mvi_cvx._linalg import norm_inf
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _PredictorSettings:
    #: It is used if the quadratic through a, b, c misses d by less than this * |d - c|.
    max_miss: float = 0.01


_SETTINGS = _PredictorSettings()


class WarmStart:
    def __init__(self) -> None:
        self._points: deque[Array] = deque(maxlen=4)

    def start_after(self, last: Array) -> Array:
        """`last`, or an extrapolation from it if that would have predicted `last` well."""
        if not self._points or self._points[-1] is not last:
            self._points.append(last)
        if len(self._points) < 4:
            return last
        a, b, c, d = self._points
        missed = d - (3 * (c - b) + a)
        is_smooth = norm_inf(missed) < _SETTINGS.max_miss * norm_inf(d - c)
        return 3 * (d - c) + b + missed if is_smooth else last
