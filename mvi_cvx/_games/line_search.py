"""The search for better choices by players who choose one number, for all of them at once."""

from collections.abc import Sequence

import numpy as np

from mvi_cvx._cvxpy.expression import CompiledGraph, graph
from mvi_cvx._games.loss import Loss, undefined_as_worst
from mvi_cvx._types import Array

# Distances from the present choice, in units of its size: close together near 1, and reaching far.
_DISTANCES = np.concatenate(
    [np.geomspace(1e-12, 5e-3, 20), np.geomspace(1e-2, 1e2, 120), np.geomspace(2e2, 1e12, 30)]
)
_ACROSS = np.linspace(0, 1, 129)
_ZOOM = np.linspace(0, 1, 17)
_ZOOMS = 10
_VALLEYS = 6
_WORK_ENTRIES = 4_000_000


class LineSearch:
    """Evaluates each loss over the player's whole interval, and closes in on its valleys."""

    def __init__(self, losses: Sequence[Loss]) -> None:
        self._entries = np.array([loss.where.start for loss in losses])
        width = losses[0].width
        # Each player's trial choice is an extra input, so that all can deviate in one evaluation.
        outputs = [
            graph.substitute(part, {loss.inputs[0]: graph.variable(width + row, 1, 0)})
            for row, loss in enumerate(losses)
            for part in (loss.smooth, loss.kinked)
        ]
        self._compiled = CompiledGraph(outputs, width + len(losses))

    def trials(self, x: Array, low: Array, high: Array, polish: bool) -> tuple[Array, Array]:
        """Choices (player, trial), and the two parts of the loss there (part, player, trial).

        The first trial is the present choice. `polish` closes in on that one's valley too.
        """
        self._compiled.refresh()
        here = x[self._entries, None]
        low, high = low[self._entries, None], high[self._entries, None]
        pinned = low > high
        low, high = np.where(pinned, here, low), np.where(pinned, here, high)
        grid = np.sort(np.clip(_grid(here, low, high), low, high), axis=1)
        choices = np.hstack([here, grid])
        parts = self._parts(x, choices)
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
        floors = self._close_in(x, grid, centres)
        return np.hstack([choices, floors]), np.dstack([parts, self._parts(x, floors)])

    def _close_in(self, x: Array, grid: Array, centres: Array) -> Array:
        grid, around = grid[:, None, :], centres[:, :, None]
        left = np.where(grid < around, grid, grid[:, :, :1]).max(axis=2, keepdims=True)
        right = np.where(grid > around, grid, grid[:, :, -1:]).min(axis=2, keepdims=True)
        for _ in range(_ZOOMS):
            choices = np.clip(left + (right - left) * _ZOOM, left, right)
            values = self._parts(x, choices.reshape(len(choices), -1)).sum(axis=0)
            best = undefined_as_worst(values).reshape(choices.shape).argmin(axis=2, keepdims=True)
            left = np.take_along_axis(choices, np.maximum(best - 1, 0), 2)
            right = np.take_along_axis(choices, np.minimum(best + 1, len(_ZOOM) - 1), 2)
        return np.take_along_axis(choices, best, 2)[:, :, 0]

    def _parts(self, x: Array, choices: Array) -> Array:
        step = max(1, _WORK_ENTRIES // self._compiled.work_size)
        values = []
        for start in range(0, choices.shape[1], step):
            some = choices[:, start : start + step]
            points = np.empty((len(x) + len(some), some.shape[1]))
            points[: len(x)], points[len(x) :] = x[:, None], some
            values.append(self._compiled.value(points))
        return np.hstack(values).reshape(len(choices), 2, -1).swapaxes(0, 1)


def _grid(here: Array, low: Array, high: Array) -> Array:
    size = np.abs(here)
    # A tiny choice may be zero with an error, and then tells nothing of the units.
    unit = np.where(size > 1e-6, size, np.minimum(high - low, 1.0))
    distances = np.maximum(unit * _DISTANCES, 1e-5 * size)
    start = np.where(np.isfinite(low), low, here - 8 * np.maximum(unit, 1.0))
    stop = np.where(np.isfinite(high), high, here + 8 * np.maximum(unit, 1.0))
    return np.hstack([here - distances, here, here + distances, start + (stop - start) * _ACROSS])
