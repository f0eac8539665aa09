"""How large a residual is: a componentwise backward error that a far origin cannot loosen.

Each row of the KKT conditions has a residual r and three sizes:

    gross   the sum of the absolute values of its terms, as |A||x| + |b| is for A x - b;
    net     the part of that which stays the same when the origin of x moves, such as |T x|;
    unit    what the row changes by when x moves by 1, in the user's units.

Its error is

    max(|r| - rounding * gross, 0) / min(gross, 10 (net + unit)).

Dividing by `gross` gives the backward error of Oettli and Prager, which does not depend on units.
But `gross` grows with the distance from the origin, while the terms that it adds up cancel. So it
excuses rounding in full, and counts towards the tolerance only up to a size that does not grow.
"""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._linalg import TINY
from mvi_cvx._rounding import EPSILON, LONG_SUM
from mvi_cvx._types import Array, Indices


@dataclass(frozen=True)
class _LostData:
    """When x is so far along a ray that rounding excuses the constants q.

    For T x = (x₁ - x₂ - 1, x₂ - x₁ + 0.999), which has no zero, that is so from x = 1e11 (1, 1).
    But a fine mesh has as much cancellation at its solution. What tells them apart is the
    residual along x itself: on the ray, x'r is all of x'q.
    """

    far: float = 1e4  #: x is far if R = |x|'gross > far |x|'|q|, on the rows with a constant.
    fraction: float = 1e-2  #: It is then refused if |x'r| + ε R > fraction (|x'q| + |x'F| + m),
    margin: float = 1e-6  #: where m = margin |x|'|q|, since the other two vanish for a skew T.


_LOST = _LostData()
# The 10 above. With it the error is the plain backward error in models of ordinary size.
_CANCELLATION = 10.0


def scale_of(gross: Array, net: Array | float, unit: Array | float) -> Array:
    return np.minimum(gross, _CANCELLATION * (net + unit))


def relative_error(
    residual: Array, gross: Array, scale: Array, rounding: float = LONG_SUM
) -> Array:
    """The formula above, given its denominator from `scale_of`."""
    return np.maximum(np.abs(residual) - rounding * gross, 0.0) / np.maximum(scale, TINY)


def has_lost_constants(x: Array, q: Array, F: Array, gap: Array | float, gross: Array) -> bool:
    """`gap` is x'r, and `gross` belongs to F = T x + P x + c."""
    sizes = np.abs(x) * (np.abs(q) > LONG_SUM * np.minimum(gross, 1.0))
    of_q, of_all = sizes @ np.abs(q), sizes @ gross
    if not of_all > _LOST.far * of_q:
        return False
    net = abs(x @ q) + abs(x @ F) + _LOST.margin * of_q
    return bool(abs(gap) + EPSILON * of_all > _LOST.fraction * net)


def group_maxima(values: Array, groups: Indices) -> Array:
    """For each entry, the largest of the nonnegative `values` that have its label in `groups`."""
    largest = np.zeros(groups.max(initial=0) + 1)
    np.maximum.at(largest, groups, values)
    return largest[groups]
