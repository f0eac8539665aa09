"""Power cones: a^α b^(1-α) >= |c| with a, b >= 0.

The barrier is Chares's, -log(a^2α b^(2-2α) - c²) - (1 - α) log a - α log b.

The projection is Hien's, by one scalar root. Let v = -u, divided by |v_3|, project onto the curved
part of the boundary, with the exponents e = (α, 1 - α). Then v = s - y, with |s_3| = r and
|y_3| = 1 - r for some r in (0, 1). Since y is normal to the boundary at s, for i = 1, 2

    s_i y_i = e_i r (1 - r),      so that      s_i = (v_i + √(v_i² + 4 e_i r (1 - r))) / 2

It remains to put s on the boundary. That equation is increasing, and nearly linear in the log-odds
t = log(r / (1 - r)):

    h(t) = log r - e_1 log s_1 - e_2 log s_2 = 0

Otherwise v is in the cone (y = 0), -v is in the dual cone (s = 0), or v_3 = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mvi_cvx._kkt.cones.base import BlockFor, columns, dot, norm, stack
from mvi_cvx._kkt.cones.nonsymmetric import (
    BoundaryGeometry,
    Nonsymmetric,
    increasing_root,
    nearby_root,
    split_block,
)
from mvi_cvx._rounding import FEW_OPERATIONS, LINEAR_SOLVE
from mvi_cvx._types import Array, Indices, Mask


@dataclass(frozen=True)
class _PowerConeSettings:
    max_odds: float = 300.0  #: The root is sought in |t| <= this.
    negligible: float = 1e-20  #: v_3 counts as 0 if |v_3| <= this × |v|.


_SETTINGS = _PowerConeSettings()


class Power(Nonsymmetric):
    def __init__(self, rows: Indices, alpha: Array) -> None:
        super().__init__(rows)
        self.exponents = columns(alpha, 1 - alpha)
        self.unit = columns(np.sqrt(1 + alpha), np.sqrt(2 - alpha), 0.0)
        self._last_odds = np.zeros(len(rows))
        self._all_curved = False

    def split(self, u: Array) -> tuple[Array, Array, BlockFor]:
        # Usually every cone is on its curved boundary, near where it was last time.
        if self._all_curved:
            v = -u[:, :2] / np.abs(u[:, 2:])
            odds = nearby_root(partial(_equation, v, self.exponents), self._last_odds)
            if odds is not None and np.abs(odds).max() < _SETTINGS.max_odds:
                self._last_odds = odds
                y, s, geometry = _on_boundary(u, odds, self.exponents)
                return y, s, partial(split_block, np.zeros(u.shape, bool), slice(None), geometry)
        # Within rounding of the boundary counts as inside: the root there lies at infinity.
        shrunk = u * (1, 1, 1 - LINEAR_SOLVE)
        inactive = self._in_cone(-shrunk)
        at_vertex = self._in_dual(shrunk) & ~inactive
        on_face = (np.abs(u[:, 2]) <= _SETTINGS.negligible * norm(u)) & ~(inactive | at_vertex)
        curved = ~(inactive | at_vertex | on_face)
        self._all_curved = bool(curved.all())
        active = at_vertex[:, None] | (on_face[:, None] & (u * (1, 1, 0) > 0))
        y = np.where(active, u, 0.0)
        s = y - u
        s[on_face, 2] = 0.0
        if curved.any():
            exponents, guess = self.exponents[curved], self._last_odds[curved]
            equation = partial(_equation, -u[curved, :2] / np.abs(u[curved, 2:]), exponents)
            limit = np.full_like(guess, _SETTINGS.max_odds)
            odds = self._last_odds[curved] = increasing_root(
                equation, guess, -limit, limit, FEW_OPERATIONS / 2
            )
            y[curved], s[curved], geometry = _on_boundary(u[curved], odds, exponents)
        # Near a face, the cone allows |c| up to distance^e, for the sum e of the exponents of the
        # entries that are 0. The projection then holds c at 0 to first order if e >= 1/2.
        active[:, 2] |= on_face & ((active[:, :2] * self.exponents).sum(axis=1) >= 0.5)
        return y, s, partial(split_block, active, curved, geometry if curved.any() else None)

    def _in_cone(self, s: Array) -> Mask:
        return _above(s[:, :2], s[:, 2], self.exponents)

    def _in_dual(self, y: Array) -> Mask:
        return _above(y[:, :2] / self.exponents, y[:, 2], self.exponents)

    def _inside(self, s: Array, y: Array) -> Mask:
        return self._in_cone(s) & self._in_dual(y)

    def _barrier(self, s: Array) -> tuple[Array, Array]:
        """With m = a^α b^(1-α), the first term of the barrier is -log(m - c) - log(m + c)."""
        a, b, c = s.T
        alpha, beta = self.exponents.T
        mean = a**alpha * b**beta
        upper, lower = (
            columns(alpha * mean / a, beta * mean / b, sign) / (mean + sign * c)[:, None]
            for sign in (-1.0, 1.0)
        )
        weight = mean * np.sqrt(2 * alpha * beta / ((mean - c) * (mean + c)))
        curvature = columns(weight / a, -weight / b, 0.0)
        along_a = columns(np.sqrt(beta) / a, 0.0, 0.0)
        along_b = columns(0.0, np.sqrt(alpha) / b, 0.0)
        centre = upper + lower + columns(beta / a, alpha / b, 0.0)
        return centre, stack(upper, lower, curvature, along_a, along_b)


def _above(bases: Array, c: Array, exponents: Array) -> Mask:
    return (np.maximum(bases, 0.0) ** exponents).prod(axis=1) > np.abs(c)


def _pair_at(v: Array, exponents: Array, odds: Array) -> tuple[Array, Array, Array, Array]:
    """r, 1 - r, (s_1, s_2) and (y_1, y_2), each computed without cancellation."""
    r, rest = 1 / (1 + np.exp(-odds)), 1 / (1 + np.exp(odds))
    product = exponents * (r * rest)[:, None]
    larger = (np.abs(v) + np.sqrt(v**2 + 4 * product)) / 2
    smaller, positive = product / larger, v > 0
    return r, rest, np.where(positive, larger, smaller), np.where(positive, smaller, larger)


def _equation(v: Array, exponents: Array, odds: Array) -> tuple[Array, Array]:
    """h(t) and h'(t)."""
    r, rest, s, y = _pair_at(v, exponents, odds)
    value = np.log(r) - dot(exponents, np.log(s))
    derivative = rest - (rest - r) * dot(exponents, y / (s + y))
    return value, derivative


def _on_boundary(
    u: Array, odds: Array, exponents: Array
) -> tuple[Array, Array, Callable[[], BoundaryGeometry]]:
    """y and s at this t, in the units of u."""
    size = np.abs(u[:, 2:])
    r, rest, s, y = _pair_at(-u[:, :2] / size, exponents, odds)
    ray = columns(s[:, 0], s[:, 1], np.copysign(r, -u[:, 2]))
    normal = columns(y[:, 0], y[:, 1], np.copysign(rest, u[:, 2]))

    def geometry() -> BoundaryGeometry:
        curvature = columns(1 / s[:, 0], -1 / s[:, 1], 0.0)
        return BoundaryGeometry(ray, normal, curvature, 1 / (exponents.prod(axis=1) * r * rest))

    return size * normal, size * ray, geometry
