"""Many equal steps at once, while a small piecewise-linear circuit stays in one mode."""

import math

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits._engine import memory
from mvi_cvx.circuits._engine.accuracy import Accuracy
from mvi_cvx.circuits._engine.condensed import CondensedSteps
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.pivoting import Point
from mvi_cvx.circuits._engine.schemes import RADAU, TO_SAMPLES
from mvi_cvx.circuits._engine.steps import Steps

# So many single steps without an event, a cycle of a sine, suggest that more will follow. They are
# also the first batch, which doubles up to the second number.
_STREAK, _LARGEST_BATCH = 32, 1024
# With errors below this, single steps would soon be twice as long.
_TOO_ACCURATE = 0.02


class Glider:
    def __init__(self, network: Network, steps: Steps, accuracy: Accuracy, longest: float) -> None:
        self._network, self._accuracy, self._longest = network, accuracy, longest
        suited = not (network.laws or network.has_functions)
        self._steps = steps if suited and isinstance(steps, CondensedSteps) else None
        self._most = min(_LARGEST_BATCH, memory.BLOCK // network.size)
        self.interrupt()

    def interrupt(self) -> None:
        self._streak, self._batch, self._length = 0, _STREAK, math.inf

    def note(self, length: float) -> None:
        """Take note of a single step without an event. The first few may be short for a reason."""
        self._streak += 1
        if self._streak > _STREAK // 2:
            self._length = min(self._length, length)

    def glide(self, time: float, corner: float, point: Point) -> tuple[float, Array] | None:
        """A length, and the unknowns by step and stage for as many such as pass every check."""
        if self._steps is None or self._streak < _STREAK or point.setting.sets_aside:
            return None
        network, h, setting = self._network, self._length, point.setting
        count = min(self._batch, self._most, int((corner - time) / h) - 1)
        if count < 1:
            return None
        drive = network.drive(time + h * (np.arange(count)[:, None] + RADAU.nodes))
        x = self._steps.solve_many(h, setting, network.states(point.x), drive)
        errors = self._accuracy.errors(h, point.x, x)
        right = (errors <= 1) & ((TO_SAMPLES @ setting.guards(x)) <= 0).all(axis=(1, 2))
        self._batch *= 2
        if not right.all() or (errors.max() < _TOO_ACCURATE and 2 * h <= self._longest):
            self.interrupt()
        return (h, x if right.all() else x[: right.argmin()]) if right[0] else None
