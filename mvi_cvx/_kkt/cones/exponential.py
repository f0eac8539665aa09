"""Exponential cones: the closure of b exp(a / b) <= c with b > 0.

The projection solves one equation for the ratio a / b of the projected point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mvi_cvx._kkt.cones.base import BlockFor, columns, dot, stack
from mvi_cvx._kkt.cones.nonsymmetric import (
    Edge,
    Nonsymmetric,
    increasing_root,
    nearby_root,
    split_block,
)
from mvi_cvx._types import Array, Indices, Mask


@dataclass(frozen=True)
class _ExponentialConeSettings:
    max_ratio: float = 1e20  #: Stands for an infinite end of the ratio's bracket.
    #: Beyond this ratio exp(-|ratio|) is lost in rounding, and the root is an end of its bracket.
    flat_ratio: float = 60.0


_SETTINGS = _ExponentialConeSettings()


class Exponential(Nonsymmetric):
    unit = np.array([-0.827838399065679, 0.805102001584795, 1.290927709856958])

    def __init__(self, rows: Indices) -> None:
        super().__init__(rows)
        self._last_ratio = np.zeros(len(rows))
        self._all_on_edge = False

    def split(self, u: Array) -> tuple[Array, Array, BlockFor]:
        # Usually every cone is on its boundary, near where it was last time.
        if self._all_on_edge and (ratio := _nearby_ratio(u, self._last_ratio)) is not None:
            y, s, shape = _on_edge(u, ratio)
            if y[:, 2].min() > 0 and s[:, 1].min() > 0:
                self._last_ratio = ratio
                return y, s, partial(split_block, np.zeros(u.shape, bool), slice(None), shape)
        inactive = self._in_cone(-u)
        at_vertex = self._in_dual(u) & ~inactive
        flat = (u[:, 0] >= 0) & (u[:, 1] >= 0) & ~(inactive | at_vertex)
        edge = ~(inactive | at_vertex | flat)
        self._all_on_edge = bool(edge.all())
        # On the flat face b = 0 the split is entry by entry, with the first entry free.
        active = at_vertex[:, None] | (flat[:, None] & (u * (0, 1, 1) > 0))
        y = np.where(active, u, 0.0)
        s = y - u
        if edge.any():
            ratio = self._last_ratio[edge] = self._ratio(-u[edge], self._last_ratio[edge])
            y[edge], s[edge], shape = _on_edge(u[edge], ratio)
        return y, s, partial(split_block, active, edge, shape if edge.any() else None)

    @staticmethod
    def _ratio(v: Array, guess: Array) -> Array:
        """a / b at the projection of v: where v lies in the span of a ray and its normal."""
        a, b, c = (v / np.abs(v).max(axis=1, keepdims=True)).T
        # The weights of the ray and of the normal must both be positive.
        first, second = 1 - b / a, a / b
        low = np.maximum(
            np.where(a > 0, first, -_SETTINGS.max_ratio),
            np.where(b < 0, second, -_SETTINGS.max_ratio),
        )
        high = np.minimum(
            np.where(a < 0, first, _SETTINGS.max_ratio),
            np.where(b > 0, second, _SETTINGS.max_ratio),
        )
        low, high = (
            np.clip(low, -_SETTINGS.max_ratio, _SETTINGS.max_ratio),
            np.clip(high, -_SETTINGS.max_ratio, _SETTINGS.max_ratio),
        )
        end, at_end = (
            np.where(low > _SETTINGS.flat_ratio, low, high),
            (low > _SETTINGS.flat_ratio) | (high < -_SETTINGS.flat_ratio),
        )
        low, high = (
            np.clip(low, -2 * _SETTINGS.flat_ratio, 2 * _SETTINGS.flat_ratio),
            np.clip(high, -2 * _SETTINGS.flat_ratio, 2 * _SETTINGS.flat_ratio),
        )
        gain, loss = np.maximum(-c, 0.0), np.maximum(c, 0.0)

        def imbalance(ratio: Array) -> tuple[Array, Array]:
            # The third coordinate's equation, divided by exp|ratio| so that nothing overflows.
            up, down = np.exp(np.minimum(ratio, 0.0)), np.exp(-np.maximum(ratio, 0.0))
            square, both = ratio * (ratio - 1) + 1, up * down
            ray, normal = np.maximum((ratio - 1) * a + b, 0.0), np.maximum(a - ratio * b, 0.0)
            over = ray * up**2 + gain * square * both
            under = normal * down**2 + loss * square * both
            rise = (2 * ratio - 1) * both
            over_slope = (ray + a) * up**2 + gain * rise
            under_slope = loss * rise - (normal + b) * down**2
            # Logarithms straighten the exponential tails, but have poles at the brackets' ends.
            value = np.log(over / under)
            near = (np.abs(value) < 1) | (np.minimum(ratio - low, high - ratio) < 1)
            return (
                np.where(near, over - under, value),
                np.where(near, over_slope - under_slope, over_slope / over - under_slope / under),
            )

        return np.where(at_end, end, increasing_root(imbalance, guess, low, high))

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
        a, b, c = s.T
        log = np.log(c / b)
        margin = b * log - a
        slope = columns(-1.0, log - 1, b / c) / margin[:, None]
        bend = columns(0.0, 1 / b, -1 / c) * np.sqrt(b / margin)[:, None]
        along_b, along_c = columns(0.0, 1 / b, 0.0), columns(0.0, 0.0, 1 / c)
        return slope + along_b + along_c, stack(slope, bend, along_b, along_c)


def _nearby_ratio(u: Array, guess: Array) -> Array | None:
    a, b, c = u.T

    def imbalance(ratio: Array) -> tuple[Array, Array]:
        growth, below = np.exp(ratio), ratio - 1
        ray, normal = below * a + b, a - ratio * b
        value = ray * growth - normal / growth - (ratio * below + 1) * c
        return value, (ray + a) * growth + (normal + b) / growth - (ratio + below) * c

    return nearby_root(imbalance, guess)


def _on_edge(u: Array, ratio: Array) -> tuple[Array, Array, Callable[[], Edge]]:
    """y and s on the normal and the ray at this ratio a / b, and the edge there."""
    up, down = np.exp(np.minimum(ratio, 0.0)), np.exp(-np.maximum(ratio, 0.0))
    ray, normal = columns(ratio * down, down, up), columns(-up, (ratio - 1) * up, down)
    extent = np.maximum(-dot(u, ray), 0.0) / dot(ray, ray)
    push = np.maximum(dot(u, normal), 0.0) / dot(normal, normal)

    def shape() -> Edge:
        flatness = extent * down / (push * up)
        return Edge(ray, normal, columns(1.0, -ratio, 0.0), flatness)

    return push[:, None] * normal, extent[:, None] * ray, shape
