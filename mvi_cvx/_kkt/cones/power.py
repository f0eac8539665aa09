"""Power cones: a^α b^(1-α) >= |c| with a, b >= 0.

The projection splits |c| between s and y, and solves one equation for the log-odds of that split.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mvi_cvx._kkt.cones.base import BlockFor, columns, dot, norm, stack
from mvi_cvx._kkt.cones.nonsymmetric import (
    Edge,
    Nonsymmetric,
    increasing_root,
    nearby_root,
    split_block,
)
from mvi_cvx._rounding import FEW_OPERATIONS, LINEAR_SOLVE
from mvi_cvx._types import Array, Indices, Mask


@dataclass(frozen=True)
class _PowerConeSettings:
    max_odds: float = 300.0  #: The log-odds are sought within ± this.
    flat: float = 1e-20  #: A c below this × |(a, b, c)| counts as 0.
    tail_odds: float = 3.0  #: The equation is in an exponential tail at larger |log-odds|,
    tail_slope: float = 0.05  #: if its slope is below this,
    tail_step: float = 0.01  #: and its Newton step is longer than this.


_SETTINGS = _PowerConeSettings()


class Power(Nonsymmetric):
    def __init__(self, rows: Indices, alpha: Array) -> None:
        super().__init__(rows)
        self.exponents = columns(alpha, 1 - alpha)
        self.unit = columns(np.sqrt(1 + alpha), np.sqrt(2 - alpha), 0.0)
        self._last_odds = np.zeros(len(rows))
        self._all_on_edge = False

    def split(self, u: Array) -> tuple[Array, Array, BlockFor]:
        # Usually every cone is on its boundary, near where it was last time.
        if self._all_on_edge:
            sides = -u[:, :2] / np.abs(u[:, 2:])
            odds = nearby_root(partial(_excess, sides, self.exponents), self._last_odds)
            if odds is not None and np.abs(odds).max() < _SETTINGS.max_odds:
                self._last_odds = odds
                y, s, shape = _on_edge(u, odds, self.exponents)
                return y, s, partial(split_block, np.zeros(u.shape, bool), slice(None), shape)
        # Within rounding of the boundary counts as inside: the root there lies at infinity.
        lowered = u * (1, 1, 1 - LINEAR_SOLVE)
        inactive = self._in_cone(-lowered)
        at_vertex = self._in_dual(lowered) & ~inactive
        flat = (np.abs(u[:, 2]) <= _SETTINGS.flat * norm(u)) & ~(inactive | at_vertex)
        edge = ~(inactive | at_vertex | flat)
        self._all_on_edge = bool(edge.all())
        active = at_vertex[:, None] | (flat[:, None] & (u * (1, 1, 0) > 0))
        y = np.where(active, u, 0.0)
        s = y - u
        s[flat, 2] = 0.0
        if edge.any():
            exponents, guess = self.exponents[edge], self._last_odds[edge]
            excess = partial(_excess, -u[edge, :2] / np.abs(u[edge, 2:]), exponents)
            far = np.full_like(guess, _SETTINGS.max_odds)
            odds = self._last_odds[edge] = increasing_root(
                excess, guess, -far, far, FEW_OPERATIONS / 2
            )
            y[edge], s[edge], shape = _on_edge(u[edge], odds, exponents)
        # c is active too if the exponents of the sides that are zero sum to at least 1/2.
        active[:, 2] |= flat & ((active[:, :2] * self.exponents).sum(axis=1) >= 0.5)
        return y, s, partial(split_block, active, edge, shape if edge.any() else None)

    def _in_cone(self, s: Array) -> Mask:
        return _above(s[:, :2], s[:, 2], self.exponents)

    def _in_dual(self, y: Array) -> Mask:
        return _above(y[:, :2] / self.exponents, y[:, 2], self.exponents)

    def _inside(self, s: Array, y: Array) -> Mask:
        return self._in_cone(s) & self._in_dual(y)

    def _barrier(self, s: Array) -> tuple[Array, Array]:
        a, b, c = s.T
        alpha, beta = self.exponents.T
        mean = a**alpha * b**beta
        upper, lower = (
            columns(alpha * mean / a, beta * mean / b, sign) / (mean + sign * c)[:, None]
            for sign in (-1.0, 1.0)
        )
        weight = mean * np.sqrt(2 * alpha * beta / ((mean - c) * (mean + c)))
        bend = columns(weight / a, -weight / b, 0.0)
        along_a = columns(np.sqrt(beta) / a, 0.0, 0.0)
        along_b = columns(0.0, np.sqrt(alpha) / b, 0.0)
        centre = upper + lower + columns(beta / a, alpha / b, 0.0)
        return centre, stack(upper, lower, bend, along_a, along_b)


def _above(sides: Array, height: Array, exponents: Array) -> Mask:
    return (np.maximum(sides, 0.0) ** exponents).prod(axis=1) > np.abs(height)


def _projection(sides: Array, exponents: Array, odds: Array) -> tuple[Array, Array, Array, Array]:
    """For |c| = 1 split as kept : cut = exp(odds), the sides of s and of y that match it."""
    kept, cut = 1 / (1 + np.exp(-odds)), 1 / (1 + np.exp(odds))
    product = exponents * (kept * cut)[:, None]
    larger = (np.abs(sides) + np.sqrt(sides**2 + 4 * product)) / 2
    smaller, positive = product / larger, sides > 0
    return kept, cut, np.where(positive, larger, smaller), np.where(positive, smaller, larger)


def _excess(sides: Array, exponents: Array, odds: Array) -> tuple[Array, Array]:
    """How far s is outside the cone, and the slope of that. In log-odds it is nearly linear."""
    kept, cut, base, lift = _projection(sides, exponents, odds)
    value = np.log(kept) - dot(exponents, np.log(base))
    slope = cut - (cut - kept) * dot(exponents, lift / (base + lift))
    # In the flat tails the value is c - exp(-|odds|), for which the exact step is a logarithm.
    ratio = np.sign(odds) * value / slope
    tail = (
        (np.abs(odds) > _SETTINGS.tail_odds)
        & (slope < _SETTINGS.tail_slope)
        & (np.abs(ratio) > _SETTINGS.tail_step)
        & (ratio > -1)
    )
    return value, np.where(tail, slope * ratio / np.log1p(ratio), slope) if tail.any() else slope


def _on_edge(u: Array, odds: Array, exponents: Array) -> tuple[Array, Array, Callable[[], Edge]]:
    """y and s for this split of |c|, and the edge there."""
    height = np.abs(u[:, 2:])
    kept, cut, base, lift = _projection(-u[:, :2] / height, exponents, odds)
    ray = columns(base[:, 0], base[:, 1], np.copysign(kept, -u[:, 2]))
    normal = columns(lift[:, 0], lift[:, 1], np.copysign(cut, u[:, 2]))

    def shape() -> Edge:
        bend = columns(1 / base[:, 0], -1 / base[:, 1], 0.0)
        return Edge(ray, normal, bend, 1 / (exponents.prod(axis=1) * kept * cut))

    return height * normal, height * ray, shape
