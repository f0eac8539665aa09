"""Piecewise quadratic functions of single entries, with an optional barrier."""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._prox.closed_form.arrays import ranges
from mvi_cvx._prox.closed_form.pieces import Hubers, Kinks
from mvi_cvx._prox.closed_form.separable.barriers import Barrier
from mvi_cvx._types import Array, Indices, Mask, Step

# Up to this many knots, a pass for each is quicker than looking up each entry's stretch.
_FEW_KNOTS = 3


@dataclass
class SlopeTable:
    """A column for each entry. Between knots[j] and knots[j + 1] the function's slope is
    curvature[j] u + slopes[j], plus the barrier's. The outer knots are infinite."""

    knots: Array
    #: Whether the slope jumps at each knot.
    sharp: Mask
    slopes: Array
    #: One row if it is the same on every stretch; None if it is zero.
    curvature: Array | None
    barrier: Barrier | None

    def __post_init__(self) -> None:
        self._entries = np.arange(self.slopes.shape[1])
        self._flat = len(self.slopes) == 1 and not self.slopes.any()
        self._parallel = self.curvature is None or self.curvature.ndim == 1

    def prox(self, v: Array, step: Step) -> Array:
        """May return `v` itself."""
        if len(self.slopes) == 1:
            return self._solve(v if self._flat else v - step * self.slopes[0], step)
        candidates = self._solve(v - step * self.slopes, step)
        if not self._parallel or len(candidates) > _FEW_KNOTS + 1:
            return self._choose(candidates)[0]
        u = candidates[0]
        for j in range(1, len(candidates)):
            u = np.maximum(np.minimum(u, self.knots[j]), candidates[j])
        return u

    def linearised(self, v: Array, step: Step) -> tuple[Array, Array]:
        """The prox and its derivative."""
        candidates = self._solve(v - step * self.slopes, step)
        stretch: Indices | int
        if len(candidates) == 1:
            u, stretch, moving = candidates[0], 0, np.ones(v.size)
        else:
            u, stretch = self._choose(candidates)
            at = stretch, self._entries
            moving = 1.0 - (self.sharp[at] & (u == self.knots[at]))
        if self.curvature is None and self.barrier is None:
            return u, moving
        curvature = self._curvature_on(stretch)
        if self.barrier is not None:
            curvature = curvature + self.barrier.curvature(u)
        with np.errstate(over="ignore"):
            return u, moving / (1 + step * curvature)

    def slope(self, u: Array) -> Array:
        """A subgradient at `u`."""
        stretch = (self.knots[1:-1] < u).sum(axis=0)
        slope = self.slopes[stretch, self._entries] + self._curvature_on(stretch) * u
        return slope if self.barrier is None else slope + self.barrier.slope(u)

    def _solve(self, shifted: Array, step: Step) -> Array:
        """The prox as if each stretch went on for ever."""
        if self.curvature is not None:
            damping = 1 + step * self.curvature
            shifted = shifted / damping
            if self.barrier is not None:
                step = step / damping
        return shifted if self.barrier is None else self.barrier.prox(shifted, step)

    def _choose(self, candidates: Array) -> tuple[Array, Indices]:
        stretch = (candidates[:-1] > self.knots[1:-1]).sum(axis=0)
        at = stretch, self._entries
        return np.maximum(candidates[at], self.knots[at]), stretch

    def _curvature_on(self, stretch: Indices | int) -> Array | float:
        if self.curvature is None:
            return 0.0
        return self.curvature if self._parallel else self.curvature[stretch, self._entries]


def tabulate(
    curvature: Array,
    slope: Array,
    kinks: Kinks | None,
    hubers: Hubers | None,
    barrier: Barrier | None,
) -> SlopeTable:
    """The table of a sum of pieces, whose columns count within these entries."""
    size = slope.size
    corners = [] if kinks is None else [(kinks.columns, kinks.at, kinks.left, kinks.right)]
    if hubers is not None:
        steepest, zero = hubers.curvature * hubers.width, np.zeros(hubers.columns.size)
        corners.append((hubers.columns, hubers.centre - hubers.width, -steepest, zero))
        corners.append((hubers.columns, hubers.centre + hubers.width, zero, steepest))
    bent = curvature if curvature.any() else None
    if not corners:
        ends = np.full((2, size), [[-np.inf], [np.inf]])
        return SlopeTable(ends, np.zeros((2, size), dtype=bool), slope[None], bent, barrier)

    columns, at, left, right = map(np.concatenate, zip(*corners, strict=True))
    counts = np.bincount(columns, minlength=size)
    rank = np.ones(columns.size, dtype=np.intp)
    if counts.max() > 1:
        rank[np.lexsort((at, columns))] = ranges(np.ones(size, dtype=np.intp), counts)
    shape = counts.max() + 2, size
    knots, before, after = np.full(shape, np.inf), np.zeros(shape), np.zeros(shape)
    knots[0] = -np.inf
    knots[rank, columns], before[rank, columns], after[rank, columns] = at, left, right
    sharp = np.zeros(shape, dtype=bool)
    jumps = 0 if kinks is None else kinks.columns.size
    sharp[rank[:jumps], columns[:jumps]] = True
    # Each stretch adds up the slopes that apply to it: a running sum of jumps would cancel.
    slopes = after.cumsum(axis=0)[:-1] + before[::-1].cumsum(axis=0)[::-1][1:] + slope
    if hubers is not None:
        first, last = rank[jumps:].reshape(2, -1)
        spans = last - first
        inside = ranges(first, spans), hubers.columns.repeat(spans)
        bent = np.tile(curvature, (len(slopes), 1))
        np.add.at(bent, inside, hubers.curvature.repeat(spans))
        np.add.at(slopes, inside, (-hubers.curvature * hubers.centre).repeat(spans))
    return SlopeTable(knots, sharp, slopes, bent, barrier)
