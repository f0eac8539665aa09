"""The nonnegative orthant."""

import numpy as np

from mvi_cvx._kkt.cones.base import Batch, Block, BlockFor, Linearisation, step_limit
from mvi_cvx._types import Array


class Nonnegative(Batch):
    degree = 1
    unit = np.ones(1)
    rank = 0

    def split(self, u: Array) -> tuple[Array, Array, BlockFor]:
        y = np.maximum(u, 0.0)
        return y, y - u, lambda delta: Block((u > 0) / delta)

    def linearise(self, s: Array, y: Array) -> Linearisation:
        return Linearisation(
            lambda delta: Block(y / (s + delta * y)), 1 / s, lambda ds, dy: ds * dy / s
        )

    def max_step(self, s: Array, ds: Array, y: Array, dy: Array) -> float:
        return step_limit(min((ds / s).min(), (dy / y).min()))
