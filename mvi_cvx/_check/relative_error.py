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

import numpy as np

from mvi_cvx._linalg import TINY
from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._types import Array, Indices

# The 10 above. With it the error is the plain backward error in models of ordinary size.
_CANCELLATION = 10.0


def scale_of(gross: Array, net: Array | float, unit: Array | float) -> Array:
    return np.minimum(gross, _CANCELLATION * (net + unit))


def relative_error(
    residual: Array, gross: Array, scale: Array, rounding: float = LONG_SUM
) -> Array:
    """The formula above, given its denominator from `scale_of`. NaN if `gross` overflowed."""
    return np.maximum(np.abs(residual) - rounding * gross, 0 * gross) / np.maximum(scale, TINY)


def group_maxima(values: Array, groups: Indices) -> Array:
    """For each entry, the largest of the nonnegative `values` that have its label in `groups`."""
    largest = np.zeros(groups.max(initial=0) + 1)
    np.maximum.at(largest, groups, values)
    return largest[groups]
