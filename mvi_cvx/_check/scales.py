"""What a row's residual is compared with: its own terms, but not those that cancel."""

from typing import NamedTuple

import numpy as np

from mvi_cvx._linalg import TINY, norm_inf
from mvi_cvx._types import Array, Indices, Mask

#: Rows that g or C couple share their errors, so none counts as below this share of a typical one.
FLOOR = 1e-2
#: The typical row is a small one, so that prohibitive costs cannot hide the others.
_TYPICAL_QUANTILE = 0.1
#: Terms that cancel count for at most this multiple of the data, which do not grow with x or y.
_ALLOWANCE = 10.0
# A sum may be off by this share of its terms, and is not known to better than the second share.
_FORGIVEN, _UNKNOWN = 4e-15, 1e-16
# Where the data do no work, a row is still not asked to be more exact than the default tol of this.
_LEAST = 1e-7
#: Rounding is forgiven in terms of up to this multiple of the data. Beyond, it counts as error.
CREDIBLE = 1e4


class Partition:
    """Labels from 0 up, equal for entries that are coupled."""

    def __init__(self, labels: Indices, count: int | None = None) -> None:
        self.labels = labels
        self.count = int(labels.max(initial=-1)) + 1 if count is None else count

    def largest(self, values: Array) -> Array:
        """By group."""
        if self.count == 1:
            return np.array([values.max(initial=0.0)])
        largest = np.zeros(self.count)
        np.maximum.at(largest, self.labels, values)
        return largest

    def typical(self, values: Array, counted: Mask | None = None) -> Array:
        """By group, the low decile of the positive values; of the `counted` ones if it has any."""
        chosen = np.flatnonzero(values > 0 if counted is None else (values > 0) & counted)
        typical = np.zeros(self.count)
        if self.count == 1 and chosen.size:
            rank = int(_TYPICAL_QUANTILE * chosen.size)
            typical[0] = np.partition(values[chosen], rank)[rank]
        elif chosen.size:
            labels = self.labels[chosen]
            sizes = np.bincount(labels, minlength=self.count)
            if sizes.max() == 1:
                typical[labels] = values[chosen]
            else:
                ranks = np.cumsum(sizes) - sizes + (_TYPICAL_QUANTILE * sizes).astype(np.intp)
                ordered = values[chosen][np.lexsort((values[chosen], labels))]
                typical[sizes > 0] = ordered[ranks[sizes > 0]]
        if counted is None or typical.all():
            return typical
        return np.where(typical > 0, typical, self.typical(values))


class DualTerms(NamedTuple):
    """The magnitudes in each row of T x + P z + c + A'y."""

    #: |T x| + |c|, and with it |T 0|.
    fixed: Array
    data: Array
    #: |J| |x| + |P| |z|. They grow as x runs off, and may cancel.
    moving: Array
    #: |A'| |y|. They grow on a set with no interior, and may cancel.
    from_multipliers: Array | float = 0.0


class Stationarity(NamedTuple):
    errors: Array
    #: What each row's residual was divided by, and the part of that which is the row's own.
    scale: Array
    own: Array


def stationarity(
    residual: Array,
    terms: DualTerms,
    sizes: Array,
    groups: Partition,
    pinned: Mask,
    work: Array | None = None,
) -> Stationarity:
    """Each row's relative error.

    `sizes` are those of the unknowns. A bound takes up the terms of a `pinned` one, and passes none
    on. What a row has from its group, times its size, stays within the group's `work`.
    """
    fixed, data, moving, from_multipliers = terms
    # In a row without data, the terms may do as much work as the data do anywhere.
    reference = np.maximum(data, norm_inf(data * sizes) / np.maximum(sizes, TINY))
    own = fixed + np.minimum(moving, _ALLOWANCE * reference)
    typical = groups.typical(own, ~pinned)[groups.labels]
    shared = np.minimum(from_multipliers, _ALLOWANCE * typical) + FLOOR * typical
    if work is not None:
        shared = np.minimum(shared, np.maximum(work[groups.labels] / sizes, _LEAST * typical))
    scale = own + shared
    limit = CREDIBLE * np.maximum(norm_inf(data), own)
    net = net_of_rounding(np.abs(residual), fixed + moving + from_multipliers, limit)
    return Stationarity(relative(net, scale), scale, own)


def net_of_rounding(residual: Array, terms: Array, limit: Array | float) -> Array:
    """The residual less the rounding in terms up to `limit`, and plus that in the rest."""
    credible = np.minimum(terms, limit)
    return np.maximum(residual - _FORGIVEN * credible + _UNKNOWN * (terms - credible), 0.0)


def relative(residual: Array, scale: Array) -> Array:
    """Where the scale is 0, any residual is infinite."""
    return np.where(residual == 0, 0.0, residual / scale)
