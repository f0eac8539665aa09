"""One linear row within a box: half-spaces, hyperplanes, simplices, and the l1 ball."""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._prox.closed_form import pieces
from mvi_cvx._prox.closed_form.arrays import ROUNDING, by_length, has_repeats
from mvi_cvx._prox.closed_form.coupled.form import (
    CoupledBlock,
    CoupledForm,
    Duals,
    require_disjoint,
    row_sums,
)
from mvi_cvx._types import Array, Indices, Mask, Step

# Each pass gains all the digits of a float, and data differ by no more than this many times those.
_PASSES = 5
# Up to this many entries times breakpoints, trying all at once is quicker than bisection.
_SMALL = 4096


@dataclass
class Knapsack(CoupledForm):
    """weights · u <= limit, or == limit, with lower <= u <= upper."""

    weights: Array
    limit: Array
    lower: Array
    upper: Array
    slots: Indices
    equality: bool
    boxed: bool

    one_step = False

    def __post_init__(self) -> None:
        self.name = "hyperplane" if self.equality else "half-space"
        if self.boxed:
            self.name = "simplex" if self._is_simplex() else f"{self.name} within a box"
        # The bounds at which the row's sum is largest and smallest.
        self._top = np.where(self.weights > 0, self.upper, self.lower)
        self._bottom = np.where(self.weights > 0, self.lower, self.upper)

    def __call__(self, y: Array, step: Step) -> Array:
        return self.solve(y, step)[0]

    def duals(self, y: Array, step: Step) -> Duals:
        u, unclipped, multiplier = self.solve(y, step)
        return Duals(self.slots, multiplier, (unclipped - u) / step)

    def is_empty(self) -> bool:
        least, most = self.weights * self._bottom, self.weights * self._top
        too_large = row_sums(least) - self.limit > self._rounding(least)
        too_small = self.limit - row_sums(most) > self._rounding(most)
        return bool(too_large.any() or (self.equality and too_small.any()))

    def solve(self, y: Array, step: Step) -> tuple[Array, Array, Array]:
        """The projection, the same before clipping, and the row's multiplier."""
        rate = step * self.weights
        multiplier = np.zeros(self.limit.shape)
        # Far from the set, y - multiplier * rate cancels; a further pass starts near the answer.
        for remaining in range(_PASSES, -1, -1):
            u = self._clip(y)
            terms = self.weights * u
            excess = row_sums(terms) - self.limit
            if not self.equality:
                excess = np.where(multiplier > 0, excess, np.maximum(excess, 0.0))
            unmet = np.abs(excess) > self._rounding(terms)
            if not remaining or not unmet.any():
                break
            if self.boxed:
                enters, leaves = (y - self._top) / rate, (y - self._bottom) / rate
                change = self._search(y, rate, enters, leaves)
            else:
                change = excess / row_sums(self.weights * rate)
            change = np.where(
                unmet, change if self.equality else np.maximum(change, -multiplier), 0.0
            )
            y, multiplier = y - change * rate, multiplier + change
            if self.boxed:  # An entry that just reaches its bound lands on it exactly.
                y = np.where(
                    change == leaves, self._bottom, np.where(change == enters, self._top, y)
                )
        return u, y, multiplier

    def _is_simplex(self) -> bool:
        return self.equality and not self.lower.any() and bool((self.upper == np.inf).all())

    def _rounding(self, terms: Array) -> Array:
        return ROUNDING * row_sums(np.abs(terms))

    def _clip(self, y: Array) -> Array:
        return np.minimum(np.maximum(y, self.lower), self.upper) if self.boxed else y

    def _search(self, y: Array, rate: Array, enters: Array, leaves: Array) -> Array:
        """The multiplier at which the row's sum, which falls piecewise linearly, meets the limit.

        Each entry is off its bounds for multipliers between `enters` and `leaves`.
        """
        outer = np.full(self.limit.shape, np.inf)
        marks = np.concatenate([-outer, enters, leaves, outer], axis=1)
        marks.sort(axis=1)
        group, last = np.arange(len(y))[:, None], marks.shape[1] - 2

        def is_over(multiplier: Array) -> Mask:
            return row_sums(self.weights * self._clip(y - multiplier * rate)) > self.limit

        if y.size * last <= _SMALL:
            passed = is_over(marks.T[1:-1, :, None]).sum(axis=0)
        else:
            passed = np.zeros(group.shape, dtype=np.intp)
            for power in reversed(range(last.bit_length())):
                probe = np.minimum(passed + 2**power, last)
                passed = np.where(is_over(marks[group, probe]), probe, passed)
        left, right = marks[group, passed], marks[group, passed + 1]

        free = (enters <= left) & (leaves >= right)
        start = np.where(free, y, np.where(leaves <= left, self._bottom, self._top))
        excess = row_sums(self.weights * start) - self.limit
        fall = row_sums(self.weights * rate * free)
        nearest = np.where(((excess > 0) & (right < np.inf)) | (left == -np.inf), right, left)
        multiplier = np.divide(excess, fall, out=nearest, where=fall > 0)
        return np.minimum(np.maximum(multiplier, left), right)


@dataclass
class L1Ball(CoupledForm):
    """Σ weights |u - centre| <= radius, within a box that holds the centre."""

    weights: Array
    centre: Array
    radius: Array
    lower: Array
    upper: Array
    slots: Indices

    name = "l1 ball"
    one_step = False

    def __call__(self, y: Array, step: Step) -> Array:
        offset = y - self.centre
        size, _, multiplier = self._sizes(offset).solve(np.abs(offset), step)
        u = np.where(multiplier > 0, self.centre + np.sign(offset) * size, y)
        return np.minimum(np.maximum(u, self.lower), self.upper)

    def duals(self, y: Array, step: Step) -> Duals:
        offset = y - self.centre
        size, unclipped, multiplier = self._sizes(offset).solve(np.abs(offset), step)
        return Duals(
            self.slots, multiplier, np.sign(offset) * np.maximum(unclipped - size, 0) / step
        )

    def _sizes(self, offset: Array) -> Knapsack:
        """The set of the distances from the centre, on the side that each entry is on."""
        longest = np.where(offset > 0, self.upper - self.centre, self.centre - self.lower)
        shortest = np.zeros(longest.shape)
        return Knapsack(
            self.columns, self.weights, self.radius, shortest, longest, self.slots, False, True
        )


def disjoint_rows(block: CoupledBlock) -> list[CoupledForm] | None:
    rows, profile = block.only(pieces.LinearRows), block.profile
    if rows is None or rows.columns.size > profile.size or has_repeats(rows.columns):
        return None
    profile.require_quadratic(rows.columns)
    profile.delegated[rows.columns] = True
    forms: list[CoupledForm] = []
    for groups, members in by_length(rows.rows):
        columns = rows.columns[members]
        lower, upper = profile.lower[columns], profile.upper[columns]
        limit, slots = rows.limit[groups, None], rows.slots[groups, None]
        boxed = bool(np.isfinite(lower).any() or np.isfinite(upper).any())
        weights = rows.values[members]
        forms.append(Knapsack(columns, weights, limit, lower, upper, slots, rows.equality, boxed))
    return forms


def l1_balls(block: CoupledBlock) -> list[CoupledForm] | None:
    balls, profile = block.only(pieces.Balls), block.profile
    if balls is None or balls.order != 1:
        return None
    columns = balls.columns
    require_disjoint(columns)
    profile.require_quadratic(columns)
    lower, upper = profile.lower[columns], profile.upper[columns]
    if ((lower > balls.centre) | (upper < balls.centre)).any():
        raise pieces.NoClosedForm("its centre lies outside its entries' bounds")
    profile.delegated[columns] = True
    return [L1Ball(columns, balls.scale, balls.centre, balls.radius, lower, upper, balls.slots)]
