"""Second-order cones, t >= |x|: spectral projection and Nesterov-Todd scaling.

u = (t, x) has the eigenvalues t ± |x|, with the eigenvectors (1, ± x / |x|) / 2. Moreau's y keeps
the positive eigenvalues, and s the negative ones. The reflection J = diag(1, -I) swaps the
eigenvectors, and det u = u'J u. The Jordan product is a ∘ b = (a'b, a_0 b_1 + b_0 a_1).
"""

import numpy as np

from mvi_cvx._kkt.cones.base import (
    Batch,
    Block,
    BlockFor,
    Linearisation,
    Vectors,
    dot,
    norm,
    stack,
    step_limit,
)
from mvi_cvx._types import Array, Indices


class SecondOrder(Batch):
    degree = 1
    rank = 2

    def __init__(self, rows: Indices) -> None:
        super().__init__(rows)
        self.unit = np.eye(1, rows.shape[1])[0]
        self._J = 2 * self.unit - 1

    def split(self, u: Array) -> tuple[Array, Array, BlockFor]:
        radius, ray = _spectral(u)
        high, low = u[:, :1] + radius, u[:, :1] - radius
        at_vertex, inactive = low > 0, high <= 0
        y = np.where(at_vertex, u, ray * (np.maximum(high, 0.0) / 2))
        s = np.where(inactive, -u, ray * self._J * (np.maximum(-low, 0.0) / 2))

        def block(delta: Array | float) -> Block:
            curvature = np.where(inactive, 0.0, 1 / (np.maximum(-low, 0.0) / high + delta))
            return self._block(ray, curvature, ~inactive / delta, at_vertex / delta)

        return y, s, block

    def linearise(self, s: Array, y: Array) -> Linearisation:
        """Nesterov-Todd scaling: inv(W) = boost(point) / scale, with det(point) = 1."""
        s_root, y_root = _root_det(s), _root_det(y)
        reflected = self._J * s / s_root
        point = (y / y_root + reflected) / np.sqrt(2 + 2 * dot(s, y)[:, None] / (s_root * y_root))
        scale = np.sqrt(s_root / y_root)

        def block(delta: Array | float) -> Block:
            radius, ray = _spectral(point)
            stretch, w = (point[:, :1] + radius) ** 2, scale**2
            return self._block(ray, *(1 / (v + delta) for v in (w, w / stretch, w * stretch)))

        def correction(ds: Array, dy: Array) -> Array:
            # inv(W) q, where q solves inv(W) s ∘ q = inv(W) ds ∘ W dy.
            scaled = _boost(point, s) / scale
            a, b = _boost(point, ds), _boost(point * self._J, dy)
            product = a[:, :1] * b + b[:, :1] * a
            product[:, 0] = dot(a, b)
            head = dot(scaled * self._J, product)[:, None] / (s_root * y_root)
            quotient = (product - head * scaled) / scaled[:, :1]
            quotient[:, :1] = head
            return _boost(point, quotient) / scale

        return Linearisation(block, reflected / s_root, correction)

    def max_step(self, s: Array, ds: Array, y: Array, dy: Array) -> float:
        return step_limit(min(self._rate(s, ds), self._rate(y, dy)))

    def _rate(self, point: Array, move: Array) -> float:
        """The least eigenvalue of `move`, after the automorphism that takes `point` to (1, 0)."""
        size = _root_det(point)
        rate = _boost(self._J * point / size, move)
        return float(((rate[:, 0] - norm(rate[:, 1:])) / size[:, 0]).min())

    def _block(self, ray: Array, across: Array, along: Array, opposite: Array) -> Block:
        """From G's eigenvalues: across the ray, along it, and along J ray."""
        ray = ray * np.sqrt(0.5)
        weights = np.concatenate([along.T, opposite.T]).T - across
        return Block(across, Vectors(stack(ray, ray * self._J)), weights)


def _spectral(u: Array) -> tuple[Array, Array]:
    """|x|, and the boundary ray (1, x / |x|)."""
    radius = norm(u[:, 1:])[:, None]
    ray = u / np.where(radius > 0, radius, 1.0)
    ray[:, 0] = 1.0
    return radius, ray


def _root_det(u: Array) -> Array:
    """The root of t² - |x|²."""
    radius = norm(u[:, 1:])
    return np.sqrt((u[:, 0] - radius) * (u[:, 0] + radius))[:, None]


def _boost(point: Array, u: Array) -> Array:
    """The Lorentz boost that takes (1, 0) to `point`, applied to u."""
    overlap = dot(point[:, 1:], u[:, 1:])
    boosted = u + point * (u[:, 0] + overlap / (1 + point[:, 0]))[:, None]
    boosted[:, 0] = point[:, 0] * u[:, 0] + overlap
    return boosted
