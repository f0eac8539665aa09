"""The bounds that equations imply, by bound propagation as in the presolve of a linear program.

A row a'z = b gives a_j z_j <= b - sum of min(a_k z_k) over k != j, and likewise from below. So a
total of nonnegative flows is nonnegative, which a T with a fractional power of it relies on.
"""

import numpy as np

from mvi_cvx._linalg import triplets
from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._types import Array, Indices, Matrix

#: Unknowns are seldom defined through more equations than this, one after another.
DEFINITION_DEPTH = 3


def implied_bounds(A: Matrix, b: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds on z, with those that are infinite replaced by what A z = b implies."""
    rows, columns, entries = (part[A.data != 0] for part in triplets(A))
    is_positive = entries > 0
    for _ in range(DEFINITION_DEPTH):
        ends = entries * lower[columns], entries * upper[columns]
        least = _sums_of_others(np.minimum(*ends), rows, -np.inf)
        most = _sums_of_others(np.maximum(*ends), rows, np.inf)
        below = (b[rows] - np.where(is_positive, most, least)) / entries
        above = (b[rows] - np.where(is_positive, least, most)) / entries
        new_lower = np.isfinite(below) & np.isinf(lower[columns])
        new_upper = np.isfinite(above) & np.isinf(upper[columns])
        if not (new_lower.any() or new_upper.any()):
            break
        lower, upper = lower.copy(), upper.copy()
        np.maximum.at(lower, columns[new_lower], below[new_lower])
        np.minimum.at(upper, columns[new_upper], above[new_upper])
    return lower, upper


def _sums_of_others(values: Array, rows: Indices, infinity: float) -> Array:
    """For each entry, the sum of the others in its row, or `infinity` if one is infinite."""
    is_infinite = np.isinf(values)
    finite = np.where(is_infinite, 0.0, values)

    def over_others(summands: Array) -> Array:
        return np.bincount(rows, summands)[rows] - summands

    # The row's total minus the entry is off by LONG_SUM × |entry|, unless the others are all 0.
    rounding = LONG_SUM * np.abs(finite) * (over_others(1.0 * (finite != 0)) > 0)
    sums = over_others(finite) + np.copysign(rounding, infinity)
    return np.where(over_others(1.0 * is_infinite) > 0, infinity, sums)
