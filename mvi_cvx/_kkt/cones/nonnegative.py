"""The nonnegative orthant."""

import numpy as np

from mvi_cvx._kkt.cones.base import Batch, Linearisation, Springs, Stiffness, step_limit
from mvi_cvx._types import Array


class Nonnegative(Batch):
    degree = 1
    unit = np.ones(1)

    def split(self, u: Array) -> tuple[Array, Array, Springs]:
        def springs(stiffness: Stiffness) -> None:
            stiffness.compliance[self.rows[u > 0]] = 0.0

        y = np.maximum(u, 0.0)
        return y, y - u, springs

    def linearise(self, s: Array, y: Array) -> Linearisation:
        def springs(stiffness: Stiffness) -> None:
            stiffness.compliance[self.rows] = s / y

        return Linearisation(springs, 1 / s, lambda ds, dy: ds * dy / s)

    def max_step(self, s: Array, ds: Array, y: Array, dy: Array) -> float:
        return step_limit(min((ds / s).min(), (dy / y).min()))
