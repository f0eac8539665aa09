"""The search for better choices by players who choose one number: a grid search with refinement.

The loss is sampled at distances from the present choice that are evenly spaced in their logarithm,
so that no length is preferred over 14 decades; and evenly across the interval.
Around the lowest local minima the grid is then refined again and again.

A plateau is an interval on which the loss is constant. Its edge counts as a local minimum: a payoff
such as (p - c) exp(-p) underflows to 0, and its peak may lie between the last sample on that
plateau and the first off it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.graph import Node, apply
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.loss import Loss, undefined_as_worst
from mvi_cvx._games.unknowns import total
from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Mask


@dataclass(frozen=True)
class _GridSettings:
    """The unit of distance is |x|, or for an x that counts as zero min(1, the interval's width)."""

    zero: float = 1e-6  #: A smaller choice may be zero with an error, so it says nothing of units.
    #: For (a, b, n), the distances run from 10^a to 10^b units, with n in each decade;
    near: tuple[int, int, int] = (-11, 3, 16)
    far: tuple[int, int, int] = (3, 12, 3)  #: and likewise farther out.
    #: Evenly spaced points across the interval, which on an open side ends this many units away.
    across: int = 129
    open_end: float = 8.0
    #: The nearest samples on each side, which measure the rounding noise of the loss.
    noise_samples: int = 8
    #: A local minimum counts if a neighbour is higher by more than this * that noise.
    noise_factor: float = 4.0
    max_minima: int = 6  #: The lowest so many are refined.
    #: A refinement has this many points between two neighbours, which narrows the gap eightfold.
    refinement_points: int = 17
    refinements: int = 10  #: So many follow each other.
    max_entries: int = 4_000_000  #: The numbers that one evaluation may hold at a time.


_SETTINGS = _GridSettings()
_DISTANCES = np.unique(
    np.concatenate(
        [np.logspace(a, b, (b - a) * n + 1) for a, b, n in (_SETTINGS.near, _SETTINGS.far)]
    )
)

#: From choices (player, trial) to the two parts of the loss there (part, player, trial).
Parts = Callable[[Array], Array]


class JointLosses:
    """The losses of many players who each deviate alone, in one evaluation."""

    def __init__(self, conditions: Conditions, losses: Sequence[Loss]) -> None:
        outputs, width = [], conditions.width
        for row, loss in enumerate(losses):
            # Each player's trial choice is an extra input.
            trial = {loss.inputs[0]: graph.variable(width + row, 1, 0)}
            outputs += [graph.substitute(part, trial) for part in (loss.rest, loss.kinked)]
            worsened = []
            for rows in loss.rows:
                missed = _missed(conditions.unknowns.lower(rows.excess), rows.is_equation)
                worsened.append(graph.total(_missed(graph.substitute(missed, trial) - missed)))
            outputs.append(total(worsened))
        self._compiled = CompiledGraph(outputs, width + len(losses))

    def at(self, z: Array) -> Parts:
        """A choice that misses a constraint by more than z does gets NaN."""
        self._compiled.refresh()

        def parts(choices: Array) -> Array:
            step, values = max(1, _SETTINGS.max_entries // self._compiled.work_size), []
            for start in range(0, choices.shape[1], step):
                time_left()
                some = choices[:, start : start + step]
                points = np.empty((len(z) + len(some), some.shape[1]))
                points[: len(z)], points[len(z) :] = z[:, None], some
                values.append(self._compiled.value(points))
            found = np.hstack(values).reshape(len(choices), 3, -1).swapaxes(0, 1)
            return np.where(found[2] == 0, found[:2], np.nan)

        return parts


def _missed(excess: Node, is_equation: bool = False) -> Node:
    return apply("abs", excess) if is_equation else apply("maximum", excess, 0.0)


def is_zero(size: Array | float) -> Mask:
    return np.asarray(size <= _SETTINGS.zero)


def line_trials(
    parts_at: Parts, here: Array, low: Array, high: Array, polish: bool
) -> tuple[Array, Array]:
    """Choices across each player's interval and at its local minima, and the loss's parts there.

    The first trial is the present choice. `polish` refines the grid around that one too.
    """
    here, pinned = here[:, None], (low > high)[:, None]
    low, high = np.where(pinned, here, low[:, None]), np.where(pinned, here, high[:, None])
    grid = np.sort(np.clip(_grid(here, low, high), low, high), axis=1)
    choices = np.hstack([here, grid])
    parts = parts_at(choices)
    values = undefined_as_worst(parts[:, :, 1:].sum(axis=0))
    minima = _local_minima(grid, values, _noise(grid, values, here))
    if not polish:
        minima &= grid != here
    count = min(minima.sum(axis=1).max(), _SETTINGS.max_minima)
    if not count and not polish:
        return choices, parts
    lowest = np.argsort(np.where(minima, values, np.inf), axis=1)[:, :count]
    centres = np.take_along_axis(grid, np.column_stack([lowest, values.argmin(axis=1)]), 1)
    found = refined_minima(lambda at: parts_at(at).sum(axis=0), grid, centres)
    return np.hstack([choices, found]), np.dstack([parts, parts_at(found)])


def _noise(grid: Array, values: Array, here: Array) -> Array:
    """For each player, the rounding error of the loss near the present choice."""
    at, count = (grid < here).sum(axis=1, keepdims=True), _SETTINGS.noise_samples
    places = np.clip(at + np.arange(-count, count + 1), 0, grid.shape[1] - 1)
    nearest = np.take_along_axis(values, places, 1)
    with np.errstate(invalid="ignore"):
        changes = np.abs(nearest - nearest[:, [count]]) + LONG_SUM * np.abs(nearest)
    return np.where(np.isfinite(changes), changes, 0.0).max(axis=1, keepdims=True)


def _local_minima(grid: Array, values: Array, noise: Array) -> Mask:
    """The inner samples that no neighbour is below, and one is clearly above."""
    middle, before, after = values[:, 1:-1], values[:, :-2], values[:, 2:]
    is_inner = (grid[:, 1:-1] > grid[:, :1]) & (grid[:, 1:-1] < grid[:, -1:])
    found = is_inner & (middle <= np.minimum(before, after))
    found &= np.maximum(before, after) > middle + _SETTINGS.noise_factor * noise
    return np.pad(found, [(0, 0), (1, 1)])


def refined_minima(loss_at: Callable[[Array], Array], grid: Array, centres: Array) -> Array:
    """The lowest point found between each centre's two neighbours on its row of the grid."""
    grid, around = grid[:, None, :], centres[:, :, None]
    left = np.where(grid < around, grid, grid[:, :, :1]).max(axis=2, keepdims=True)
    right = np.where(grid > around, grid, grid[:, :, -1:]).min(axis=2, keepdims=True)
    fractions = np.linspace(0, 1, _SETTINGS.refinement_points)
    for _ in range(_SETTINGS.refinements):
        choices = np.clip(left + (right - left) * fractions, left, right)
        values = undefined_as_worst(loss_at(choices.reshape(len(choices), -1)))
        values = values.reshape(choices.shape)
        first = values.argmin(axis=2, keepdims=True)
        last = len(fractions) - 1 - values[:, :, ::-1].argmin(axis=2, keepdims=True)
        # Of several equal values, the one at the plateau's edge.
        best = np.where(first > 0, first, last)
        left = np.take_along_axis(choices, np.maximum(best - 1, 0), 2)
        right = np.take_along_axis(choices, np.minimum(best + 1, len(fractions) - 1), 2)
    return np.take_along_axis(choices, best, 2)[:, :, 0]


def _grid(here: Array, low: Array, high: Array) -> Array:
    unit = np.where(is_zero(np.abs(here)), np.minimum(high - low, 1.0), np.abs(here))
    reach = _SETTINGS.open_end * np.maximum(unit, 1.0)
    start = np.where(np.isfinite(low), low, here - reach)
    stop = np.where(np.isfinite(high), high, here + reach)
    across = start + (stop - start) * np.linspace(0, 1, _SETTINGS.across)
    return np.hstack([here - unit * _DISTANCES, here, here + unit * _DISTANCES, across])
