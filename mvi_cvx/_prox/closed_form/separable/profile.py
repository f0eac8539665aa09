"""Everything that the model says about each entry on its own."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from mvi_cvx._prox.closed_form import pieces
from mvi_cvx._prox.closed_form.arrays import ROUNDING, is_uniform, joined, subset, totals
from mvi_cvx._prox.closed_form.pieces import NoClosedForm, Piece
from mvi_cvx._rounding import rounded_zero
from mvi_cvx._types import Array, Indices

# A table's size grows with the square of the Huber terms on one entry.
_MOST_HUBERS = 256


class Profile:
    """The entrywise pieces merged. Rules ask it for their preconditions."""

    def __init__(self, size: int, entrywise: Iterable[Piece]) -> None:
        sorted_out = defaultdict(list)
        for piece in entrywise:
            sorted_out[type(piece)].append(piece)
        merged: dict[type, Any] = {kind: joined(same) for kind, same in sorted_out.items()}
        self.size = size
        self.bounds: pieces.Bounds | None = merged.get(pieces.Bounds)
        self.kinks: pieces.Kinks | None = merged.get(pieces.Kinks)
        self.hubers: pieces.Hubers | None = merged.get(pieces.Hubers)
        self.barriers: pieces.Barriers | None = merged.get(pieces.Barriers)
        self.curvature, self.slope = np.zeros(size), np.zeros(size)
        if (polynomial := merged.get(pieces.Polynomial)) is not None:
            self.curvature = totals(polynomial.columns, polynomial.curvature, size)
            self.slope = totals(polynomial.columns, polynomial.slope, size)
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        #: Entries whose bounds a coupled form enforces itself.
        self.delegated = np.zeros(size, dtype=bool)
        #: Entries for which no value is allowed.
        self.empty = np.zeros(size, dtype=bool)
        #: Entries with too many terms for a closed form.
        self.crowded = np.zeros(size, dtype=bool)
        self._curved = np.zeros(size, dtype=bool)
        self._first_kink, self._last_kink = np.full(size, np.inf), np.full(size, -np.inf)
        if self.bounds is not None:
            self._merge_bounds(self.bounds)
        if self.kinks is not None:
            self._merge_kinks(self.kinks)
        if self.hubers is not None:
            self._curved[self.hubers.columns] = True
            self.crowded |= np.bincount(self.hubers.columns, minlength=size) > _MOST_HUBERS
        if self.barriers is not None:
            self._merge_barriers(self.barriers)

    def require_quadratic(self, columns: Indices) -> None:
        """g is at most quadratic in each of these entries."""
        if self._curved[columns].any() or (self._first_kink[columns] < np.inf).any():
            raise NoClosedForm("its entries also carry a term that is not linear or quadratic")

    def require_unbounded(self, columns: Indices) -> None:
        if (self.lower[columns] > -np.inf).any() or (self.upper[columns] < np.inf).any():
            raise NoClosedForm("its entries are also bounded")

    def require_round(self, groups: Indices) -> None:
        """Within each row of `groups`, squares are weighted equally."""
        if not is_uniform(self.curvature[groups]):
            raise NoClosedForm("its entries also carry unequally weighted squares")

    def require_centred(self, columns: Indices, centre: Array) -> None:
        """Every kink and every finite bound of these entries lies at `centre`."""
        if self._curved[columns].any():
            raise NoClosedForm("its entries also carry a Huber, entropy or log term")
        for places in (self._first_kink, self._last_kink, self.lower, self.upper):
            place = places[columns]
            if (np.isfinite(place) & (place != centre)).any():
                raise NoClosedForm("its entries have a kink or a bound away from its centre")

    def require_alike(self, pairs: Indices) -> None:
        """The two entries in each row of `pairs` differ at most in their linear terms."""
        first, second = pairs.T
        kinks = self.kinks
        summaries = [self.lower, self.upper, self.curvature, self._first_kink]
        if kinks is not None:
            summaries += [totals(kinks.columns, s, self.size) for s in (kinks.left, kinks.right)]
        if (
            self._curved[pairs].any()
            or (self._first_kink[pairs] < self._last_kink[pairs]).any()
            or any((summary[first] != summary[second]).any() for summary in summaries)
        ):
            raise NoClosedForm("its terms or bounds are not proved symmetric")

    def _merge_bounds(self, bounds: pieces.Bounds) -> None:
        lower, upper = self.lower, self.upper
        np.maximum.at(lower, bounds.columns, np.where(bounds.upper, -np.inf, bounds.value))
        np.minimum.at(upper, bounds.columns, np.where(bounds.upper, bounds.value, np.inf))
        self.empty = (lower == np.inf) | (upper == -np.inf)
        crossed = lower > upper
        if crossed.any():
            # 3 x >= 0.3 and x <= 0.1 meet, whichever way the division rounds.
            # So do x >= 0.1 + 0.2 - 0.3 and x <= 0, beside bounds near 1.
            self.empty |= lower - upper > ROUNDING * np.abs(lower) + rounded_zero(bounds.value)
            upper[crossed] = lower[crossed]

    def _merge_kinks(self, kinks: pieces.Kinks) -> None:
        """A kink that is not strictly inside the bounds is a linear term."""
        passed = kinks.at <= self.lower[kinks.columns]
        straight = passed | (kinks.at >= self.upper[kinks.columns]) | (kinks.left == kinks.right)
        if straight.any():
            slope = np.where(passed, kinks.right, kinks.left)
            self.slope += totals(kinks.columns[straight], slope[straight], self.size)
            kinks = subset(kinks, ~straight)
            self.kinks = kinks if kinks.columns.size else None
        np.minimum.at(self._first_kink, kinks.columns, kinks.at)
        np.maximum.at(self._last_kink, kinks.columns, kinks.at)

    def _merge_barriers(self, barriers: pieces.Barriers) -> None:
        columns = barriers.columns
        self._curved[columns] = True
        self.crowded |= np.bincount(columns, minlength=self.size) > 1
        farthest = np.where(barriers.side > 0, self.upper[columns], self.lower[columns])
        distance = barriers.side * (farthest - barriers.edge)
        self.empty[columns[np.where(barriers.entropy, distance < 0, distance <= 0)]] = True
