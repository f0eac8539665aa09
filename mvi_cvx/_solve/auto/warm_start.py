"""Where the next solution will lie, when solves follow a smooth path as in a sweep."""

from collections import deque

from mvi_cvx._linalg import norm_inf
from mvi_cvx._types import Array

# An extrapolation is trusted if it would have missed the last solution by this share of a move.
_TRUSTED = 0.01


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
        return 3 * (d - c) + b + missed if norm_inf(missed) < _TRUSTED * norm_inf(d - c) else last
