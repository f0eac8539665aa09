"""Second-order cones: t >= |x|."""

import numpy as np

from mvi_cvx._kkt.cones.base import (
    TINY,
    Batch,
    Block,
    Linearisation,
    Springs,
    Stiffness,
    dot,
    norm,
    step_limit,
)
from mvi_cvx._types import Array, Indices


class SecondOrder(Batch):
    degree = 1

    def __init__(self, rows: Indices) -> None:
        super().__init__(rows)
        self.unit = np.eye(1, rows.shape[1])[0]
        self._mirror = 2 * self.unit - 1

    def split(self, u: Array) -> tuple[Array, Array, Springs]:
        radius, ray = self._spectral(u)
        high, low = u[:, 0] + radius, u[:, 0] - radius
        inside, polar = low > 0, high <= 0
        y = ray * (np.maximum(high, 0.0) / 2)[:, None]
        s = ray * self._mirror * (np.maximum(-low, 0.0) / 2)[:, None]
        y[inside] = u[inside]
        s[polar] = -u[polar]

        def springs(stiffness: Stiffness) -> None:
            stiffness.compliance[self.rows[inside]] = 0.0
            edge = ~(inside | polar)
            if not edge.any():
                return
            bend = -low[edge] / high[edge]
            stiffness.compliance[self.rows[edge, 1:]] = bend[:, None]
            # Rigid along the normal; the second spring takes the bend off the radial direction.
            directions = np.stack([ray[edge] / np.sqrt(2), ray[edge] - self.unit], axis=1)
            compliance = np.stack([np.zeros_like(bend), -bend], axis=1)
            stiffness.blocks.append(Block(self.rows[edge], directions, compliance))

        return y, s, springs

    def linearise(self, s: Array, y: Array) -> Linearisation:
        """Nesterov-Todd scaling: G = B² with B = boost(point) / scale."""
        s_size, y_size = self._size(s), self._size(y)
        point = y / y_size[:, None] + self._mirror * s / s_size[:, None]
        point /= np.sqrt(2 + 2 * dot(s, y) / (s_size * y_size))[:, None]
        scale = np.sqrt(s_size / y_size)[:, None]
        scaled = _boost(point, s) / scale

        def springs(stiffness: Stiffness) -> None:
            radius, ray = self._spectral(point)
            stretch = (point[:, 0] + radius)[:, None] ** 2
            stiffness.compliance[self.rows] = scale**2
            directions = np.stack([ray, ray * self._mirror], axis=1) / np.sqrt(2)
            excess = np.maximum(stretch - 1, TINY)
            compliance = scale**2 * np.hstack([1 / excess, -stretch / excess])
            stiffness.blocks.append(Block(self.rows, directions, compliance))

        def correction(ds: Array, dy: Array) -> Array:
            a, b = _boost(point, ds) / scale, _boost(point * self._mirror, dy) * scale
            product = a[:, :1] * b + b[:, :1] * a
            product[:, 0] = dot(a, b)
            head = dot(scaled * self._mirror, product) / (s_size * y_size)
            quotient = (product - head[:, None] * scaled) / scaled[:, :1]
            quotient[:, 0] = head
            return _boost(point, quotient) / scale

        return Linearisation(springs, self._mirror * s / s_size[:, None] ** 2, correction)

    def max_step(self, s: Array, ds: Array, y: Array, dy: Array) -> float:
        point, move = np.vstack([s, y]), np.vstack([ds, dy])
        size = self._size(point)[:, None]
        rate = _boost(self._mirror * point / size, move) / size
        return step_limit((rate[:, 0] - norm(rate[:, 1:])).min())

    def _spectral(self, u: Array) -> tuple[Array, Array]:
        """|x|, and the boundary ray (1, x / |x|)."""
        radius = norm(u[:, 1:])
        ray = u / np.where(radius > 0, radius, 1.0)[:, None]
        ray[:, 0] = 1.0
        return radius, ray

    @staticmethod
    def _size(u: Array) -> Array:
        radius = norm(u[:, 1:])
        return np.sqrt((u[:, 0] - radius) * (u[:, 0] + radius))


def _boost(point: Array, u: Array) -> Array:
    """The Lorentz boost that takes (1, 0) to `point`, applied to u."""
    overlap = dot(point[:, 1:], u[:, 1:])
    boosted = u + point * (u[:, 0] + overlap / (1 + point[:, 0]))[:, None]
    boosted[:, 0] = point[:, 0] * u[:, 0] + overlap
    return boosted
