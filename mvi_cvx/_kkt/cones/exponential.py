"""Exponential cones: the closure of b exp(a / b) <= c with b > 0.

The barrier is -log(b log(c / b) - a) - log b - log c.

The projection is Friberg's, by one scalar root. Let v = (a, b, c) = -u project onto the curved part
of the boundary. Then v = s - y, with s on a boundary ray and y on the inward normal there:

    s = α (ρ, 1, exp ρ),      y = β (-1, ρ - 1, exp -ρ),      α, β > 0

With q = ρ² - ρ + 1, the first two coordinates give α q = (ρ - 1) a + b and β q = a - ρ b. The third
is an equation for the ratio ρ, increasing on the interval where α and β are positive:

    h(ρ) = α q exp ρ - β q exp -ρ - q c = 0

Otherwise v is in the cone (y = 0), -v is in the dual cone (s = 0), or s is on the face b = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mvi_cvx._kkt.cones.base import BlockFor, columns, dot, stack
from mvi_cvx._kkt.cones.nonsymmetric import (
    BoundaryGeometry,
    Nonsymmetric,
    increasing_root,
    nearby_root,
    split_block,
)
from mvi_cvx._types import Array, Indices, Mask


@dataclass(frozen=True)
class _ExponentialConeSettings:
    max_ratio: float = 1e20  #: Stands for an infinite end of the interval of ρ.
    #: Beyond this |ρ|, exp(-|ρ|) is lost in rounding, and the root is an end of that interval.
    large_ratio: float = 60.0


_SETTINGS = _ExponentialConeSettings()


class Exponential(Nonsymmetric):
    unit = np.array([-0.827838399065679, 0.805102001584795, 1.290927709856958])

    def __init__(self, rows: Indices) -> None:
        super().__init__(rows)
        self._last_ratio = np.zeros(len(rows))
        self._all_curved = False

    def split(self, u: Array) -> tuple[Array, Array, BlockFor]:
        # Usually every cone is on its curved boundary, near where it was last time.
        if self._all_curved and (ratio := _nearby_ratio(-u, self._last_ratio)) is not None:
            y, s, geometry = _on_boundary(u, ratio)
            if y[:, 2].min() > 0 and s[:, 1].min() > 0:
                self._last_ratio = ratio
                return y, s, partial(split_block, np.zeros(u.shape, bool), slice(None), geometry)
        inactive = self._in_cone(-u)
        at_vertex = self._in_dual(u) & ~inactive
        on_face = (u[:, 0] >= 0) & (u[:, 1] >= 0) & ~(inactive | at_vertex)
        curved = ~(inactive | at_vertex | on_face)
        self._all_curved = bool(curved.all())
        # On the face b = 0 the split is entry by entry, with the first entry free.
        active = at_vertex[:, None] | (on_face[:, None] & (u * (0, 1, 1) > 0))
        y = np.where(active, u, 0.0)
        s = y - u
        if curved.any():
            ratio = self._last_ratio[curved] = _ratio(-u[curved], self._last_ratio[curved])
            y[curved], s[curved], geometry = _on_boundary(u[curved], ratio)
        return y, s, partial(split_block, active, curved, geometry if curved.any() else None)

    @staticmethod
    def _in_cone(s: Array) -> Mask:
        a, b, c = s.T
        return (b > 0) & (c > 0) & (b * np.log(c / b) > a)

    @staticmethod
    def _in_dual(y: Array) -> Mask:
        a, b, c = y.T
        return (a < 0) & (c > 0) & (b - a - a * np.log(c / -a) > 0)

    def _inside(self, s: Array, y: Array) -> Mask:
        return self._in_cone(s) & self._in_dual(y)

    def _barrier(self, s: Array) -> tuple[Array, Array]:
        """With m = b log(c / b) - a, the Hessian of -log m is (∇m ∇m' / m - ∇²m) / m."""
        a, b, c = s.T
        log = np.log(c / b)
        margin = b * log - a
        gradient = columns(-1.0, log - 1, b / c) / margin[:, None]
        curvature = columns(0.0, 1 / b, -1 / c) * np.sqrt(b / margin)[:, None]
        along_b, along_c = columns(0.0, 1 / b, 0.0), columns(0.0, 0.0, 1 / c)
        return gradient + along_b + along_c, stack(gradient, curvature, along_b, along_c)


def _ratio(v: Array, guess: Array) -> Array:
    """The root ρ of h."""
    a, b, c = (v / np.abs(v).max(axis=1, keepdims=True)).T
    infinite, large = _SETTINGS.max_ratio, _SETTINGS.large_ratio
    # α changes sign at ρ = 1 - b / a, and β at ρ = a / b.
    low = np.maximum(np.where(a > 0, 1 - b / a, -infinite), np.where(b < 0, a / b, -infinite))
    high = np.minimum(np.where(a < 0, 1 - b / a, infinite), np.where(b > 0, a / b, infinite))
    is_at_end = (low > large) | (high < -large)
    end = np.clip(np.where(low > large, low, high), -infinite, infinite)
    low, high = np.clip(low, -2 * large, 2 * large), np.clip(high, -2 * large, 2 * large)
    c_minus, c_plus = np.maximum(-c, 0.0), np.maximum(c, 0.0)

    def equation(ratio: Array) -> tuple[Array, Array]:
        """h = plus - minus with both terms positive, divided by exp|ρ| lest they overflow."""
        up, down = _bounded_exponentials(ratio)
        q, dq, divisor = ratio * (ratio - 1) + 1, 2 * ratio - 1, up * down
        alpha_q, beta_q = np.maximum((ratio - 1) * a + b, 0.0), np.maximum(a - ratio * b, 0.0)
        plus = alpha_q * up**2 + c_minus * q * divisor
        minus = beta_q * down**2 + c_plus * q * divisor
        d_plus = (alpha_q + a) * up**2 + c_minus * dq * divisor
        d_minus = c_plus * dq * divisor - (beta_q + b) * down**2
        # log(plus / minus) has the same root and is nearly linear far from it, where h is
        # exponential. But it has poles at the ends of the interval.
        logarithm = np.log(plus / minus)
        use_h = (np.abs(logarithm) < 1) | (np.minimum(ratio - low, high - ratio) < 1)
        return (
            np.where(use_h, plus - minus, logarithm),
            np.where(use_h, d_plus - d_minus, d_plus / plus - d_minus / minus),
        )

    return np.where(is_at_end, end, increasing_root(equation, guess, low, high))


def _nearby_ratio(v: Array, guess: Array) -> Array | None:
    a, b, c = v.T

    def h(ratio: Array) -> tuple[Array, Array]:
        exp, below = np.exp(ratio), ratio - 1
        alpha_q, beta_q = below * a + b, a - ratio * b
        value = alpha_q * exp - beta_q / exp - (ratio * below + 1) * c
        return value, (alpha_q + a) * exp + (beta_q + b) / exp - (ratio + below) * c

    return nearby_root(h, guess)


def _bounded_exponentials(ratio: Array) -> tuple[Array, Array]:
    """(up, down), both at most 1, with up / down = exp ρ."""
    return np.exp(np.minimum(ratio, 0.0)), np.exp(-np.maximum(ratio, 0.0))


def _on_boundary(u: Array, ratio: Array) -> tuple[Array, Array, Callable[[], BoundaryGeometry]]:
    """y and s, as the projections of u on the normal and of -u on the ray at this ρ."""
    up, down = _bounded_exponentials(ratio)
    ray, normal = columns(ratio * down, down, up), columns(-up, (ratio - 1) * up, down)
    alpha = np.maximum(-dot(u, ray), 0.0) / dot(ray, ray)
    beta = np.maximum(dot(u, normal), 0.0) / dot(normal, normal)

    def geometry() -> BoundaryGeometry:
        return BoundaryGeometry(ray, normal, columns(1.0, -ratio, 0.0), alpha * down / (beta * up))

    return beta[:, None] * normal, alpha[:, None] * ray, geometry
