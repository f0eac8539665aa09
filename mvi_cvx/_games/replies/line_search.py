"""The search for better choices by players who choose one number."""

from collections.abc import Callable, Sequence

import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.graph import Node, apply
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.loss import Loss, undefined_as_worst
from mvi_cvx._games.unknowns import total
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array

#: A choice this small may be zero with an error, and then tells nothing of the units.
TINY = 1e-6
# Distances from the present choice, in units of its size: close together near 1, and reaching far.
_DISTANCES = np.concatenate(
    [np.geomspace(1e-12, 5e-3, 20), np.geomspace(1e-2, 1e2, 120), np.geomspace(2e2, 1e12, 30)]
)
# Nearer than this share of the choice, losses differ by rounding alone.
_NEAREST = 1e-5
# An even grid across the interval, or across this many units on a side that has no end.
_ACROSS, _OPEN_END = np.linspace(0, 1, 129), 8
# Each round narrows a valley eightfold, so these reach 1e-9 of the grid's spacing.
_ZOOM, _ZOOMS = np.linspace(0, 1, 17), 10
_VALLEYS = 6
# The numbers that one evaluation may hold at a time.
_WORK_ENTRIES = 4_000_000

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
        """A choice that misses a constraint by more than z does has no loss."""
        self._compiled.refresh()

        def parts(choices: Array) -> Array:
            step, values = max(1, _WORK_ENTRIES // self._compiled.work_size), []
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


def line_trials(
    parts_at: Parts, here: Array, low: Array, high: Array, polish: bool
) -> tuple[Array, Array]:
    """Choices across each player's interval and in its valleys, and the parts of the loss there.

    The first trial is the present choice. `polish` closes in on that one's valley too.
    """
    here, pinned = here[:, None], (low > high)[:, None]
    low, high = np.where(pinned, here, low[:, None]), np.where(pinned, here, high[:, None])
    grid = np.sort(np.clip(_grid(here, low, high), low, high), axis=1)
    choices = np.hstack([here, grid])
    parts = parts_at(choices)
    values = undefined_as_worst(parts[:, :, 1:].sum(axis=0))
    middle = values[:, 1:-1]
    valleys = (middle < values[:, :-2]) & (middle < values[:, 2:])
    if not polish:
        valleys &= grid[:, 1:-1] != here
    count = min(valleys.sum(axis=1).max(), _VALLEYS)
    if not count and not polish:
        return choices, parts
    deepest = np.argsort(np.where(valleys, middle, np.inf), axis=1)[:, :count] + 1
    centres = np.take_along_axis(grid, np.column_stack([deepest, values.argmin(axis=1)]), 1)
    floors = _close_in(parts_at, grid, centres)
    return np.hstack([choices, floors]), np.dstack([parts, parts_at(floors)])


def _close_in(parts_at: Parts, grid: Array, centres: Array) -> Array:
    grid, around = grid[:, None, :], centres[:, :, None]
    left = np.where(grid < around, grid, grid[:, :, :1]).max(axis=2, keepdims=True)
    right = np.where(grid > around, grid, grid[:, :, -1:]).min(axis=2, keepdims=True)
    for _ in range(_ZOOMS):
        choices = np.clip(left + (right - left) * _ZOOM, left, right)
        values = parts_at(choices.reshape(len(choices), -1)).sum(axis=0)
        best = undefined_as_worst(values).reshape(choices.shape).argmin(axis=2, keepdims=True)
        left = np.take_along_axis(choices, np.maximum(best - 1, 0), 2)
        right = np.take_along_axis(choices, np.minimum(best + 1, len(_ZOOM) - 1), 2)
    return np.take_along_axis(choices, best, 2)[:, :, 0]


def _grid(here: Array, low: Array, high: Array) -> Array:
    size = np.abs(here)
    unit = np.where(size > TINY, size, np.minimum(high - low, 1.0))
    distances = np.maximum(unit * _DISTANCES, _NEAREST * size)
    start = np.where(np.isfinite(low), low, here - _OPEN_END * np.maximum(unit, 1.0))
    stop = np.where(np.isfinite(high), high, here + _OPEN_END * np.maximum(unit, 1.0))
    return np.hstack([here - distances, here, here + distances, start + (stop - start) * _ACROSS])
