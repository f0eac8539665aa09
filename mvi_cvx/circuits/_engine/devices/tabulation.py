"""A monotone function of one number, as its jumps and a continuous piecewise polynomial.

Panels are halved until a Chebyshev interpolant fits each. Those that never fit, down to the
rounding of their ends, hold a jump.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import PPoly

from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array

_DEGREE = 8
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))
_TO_POWERS = np.linalg.inv(np.vander(_NODES))
#: The volts or amperes up to which a law is tabulated. Beyond them it goes on in a straight line.
LARGEST = 2.0**30
# The volts or amperes below which nothing is resolved.
_SMALLEST = 2.0**-64
# A panel fits if its two highest coefficients are below this part of its values.
_FIT = 1e-10
# A panel is not halved once it spans this few floats,
_NARROWEST = 2 * FEW_OPERATIONS
# and then holds a jump if it rises this many times as much as both its neighbours.
_JUMP = 100.0
# More unfit panels than this are the function's own rounding errors, so the fit is relaxed.
_MOST_PANELS = 4000


class Table(NamedTuple):
    #: Where the function jumps, and by how much.
    kinks: list[tuple[float, float]]
    #: The function less each jump, which is taken off on the side that faces away from zero.
    rest: PPoly


def tabulate(function: Callable[[Array], Array], low: float, high: float) -> Table | None:
    """None if the function is nowhere finite between `low` and `high`."""
    low, high = max(low, -LARGEST), min(high, LARGEST)
    powers = 2.0 ** np.arange(-40, 31, 2)
    ends = np.unique(np.clip(np.r_[-powers, 0.0, powers, low, high], low, high))
    left, right, floor, done = ends[:-1], ends[1:], _SMALLEST, []
    while len(left):
        s = left[:, None] + (right - left)[:, None] * _NODES
        s[:, -1] = right
        values = function(s.ravel()).reshape(s.shape)
        inside = np.abs(values) <= LARGEST
        whole, size = inside.all(axis=1), np.maximum(np.abs(left), np.abs(right))
        narrow = right - left <= _NARROWEST * size + _SMALLEST
        misfit = np.abs(values @ _TO_CHEBYSHEV[-2:].T).sum(axis=1)
        # Rounding moves the points themselves. A jump would pass for that if the least slope did
        # not stand for the panel's.
        slope = np.abs(np.diff(values) / np.diff(s)).min(axis=1)
        allowed = _FIT * np.abs(values).max(axis=1) + _NARROWEST * size * np.nan_to_num(slope)
        while (whole & ~narrow & (misfit > allowed + floor)).sum() > _MOST_PANELS:
            floor *= 10
        fits = whole & (misfit <= allowed + floor)
        kept = fits | (whole & narrow)
        done.append((left[kept], right[kept], values[kept], fits[kept]))
        crosses = (values[:, 0] < 0) & (values[:, -1] > 0)
        halved = ~kept & ~narrow & (inside.any(axis=1) | crosses)
        middle = (left[halved] + right[halved]) / 2
        left, right = np.r_[left[halved], middle], np.r_[middle, right[halved]]
    if not sum(len(each[0]) for each in done):
        return None
    panels = [np.concatenate(part) for part in zip(*done, strict=True)]
    order = panels[0].argsort()
    return _assembled(*(part[order] for part in panels))


def _assembled(left: Array, right: Array, values: Array, fits: Array) -> Table:
    kinks: list[tuple[float, float]] = []
    fit = np.flatnonzero(fits)
    left, right, values = left[fit], right[fit], values[fit]
    rises = values[:, -1] - values[:, 0]
    slopes = rises / (right - left)
    for k in np.flatnonzero(np.diff(fit) > 1):
        jump, gap = values[k + 1, 0] - values[k, -1], left[k + 1] - right[k]
        if jump > _JUMP * gap * max(slopes[k], slopes[k + 1]) + _FIT * abs(values[k, -1]):
            kinks.append((_simplest(right[k], left[k + 1]), jump))
    for at, jump in kinks:
        values[(left >= at) if at >= 0 else (right <= at)] -= jump if at >= 0 else -jump
    widths = (right - left)[:, None] ** np.arange(_DEGREE, -1, -1)
    coefficients = (values - values[:, :1]) @ _TO_POWERS.T / widths
    coefficients[:, -1] = values[:, 0]
    lines = np.zeros((2, _DEGREE + 1))
    lines[:, -2] = slopes[[0, -1]]
    # The outer pieces are as narrow as their neighbours, so that no digits are lost at the joins.
    first, last = right[0] - left[0], right[-1] - left[-1]
    lines[:, -1] = values[0, 0] - slopes[0] * first, values[-1, -1]
    breaks = np.r_[left[0] - first, left, right[-1], right[-1] + last]
    return Table(kinks, PPoly(np.vstack([lines[0], coefficients, lines[1]]).T, breaks))


def _simplest(low: float, high: float) -> float:
    """The number with the fewest digits in an interval, which is the one that the user wrote."""
    if low <= 0 <= high:
        return 0.0
    roundings = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(number for number in roundings if low <= number <= high)
