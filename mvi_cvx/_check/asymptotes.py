"""Points that look like solutions only because a force fades away towards infinity.

Minimising y over y >= 1/x has no solution, yet far out every residual is as small as one likes.
What tells this from an unbounded set of true solutions is the way back in: there the error
fades in gradually, where at the edge of a solution set it starts abruptly.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from mvi_cvx._check.gauge import Gauge, Verdict, group_max
from mvi_cvx._errors import ProxError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._types import Array

_VISIBLE = 1e-5
_FAINT = 1e-14


def with_faded_forces(
    T: Callable[[Array], Array], x: Array, Tx: Array, moving: Array, inner: Array
) -> Array:
    """T x, with entries that only faded into rounding, as tanh(x) - 1 does, given back their sign.

    `moving` is T's swing at x, and `inner` is T at or towards the origin.
    """
    faint = _FAINT * np.abs(inner)
    vanished = (np.abs(Tx) < faint) & (moving < 1e7 * faint)
    if not vanished.any():
        return Tx
    Tx = Tx.copy()
    with suppress(UndefinedError):
        # Rounding is not smooth. Where T still is, the gauge can judge it.
        far, near = ((T((1 - share) * x) - Tx) / share for share in (1e-4, 1e-7))
        vanished &= ~(np.abs(far - near) < 0.2 * np.abs(far))
        for _ in range(20):
            if not vanished.any():
                break
            entry = np.flatnonzero(vanished)[0]
            low, high = _edge(partial(_is_faint, T, x, entry, faint[entry]), 1.001)
            before, after = T(0.99 * low * x), T(high * x)
            ends = vanished & (np.abs(before) >= faint) & (np.abs(after) < faint)
            faded = ends & (np.abs(before) < 10 * faint)
            Tx[faded] = np.copysign(faint, before)[faded]
            vanished &= ~ends
            vanished[entry] = False
    return Tx


def _is_faint(
    T: Callable[[Array], Array], x: Array, entry: int, faint: float, share: float
) -> bool:
    return bool(abs(T(share * x)[entry]) < faint)


class AsymptoteTest:
    """For forces from g and C. Those of T are caught by the gauge or `with_faded_forces`."""

    def __init__(self, gauge: Gauge, tol: float) -> None:
        self._gauge, self._tol = gauge, max(tol, 1e-8)
        self._found = False

    def __call__(self, verdict: Verdict, forces: Array, moving: Array) -> bool:
        """Whether a point that passed lies far out on an asymptote."""
        x, prox, conic = verdict.x, verdict.prox, self._gauge.model.conic
        if prox is conic and conic is not None and not conic.model.snapshot.cones.curved:
            return False
        strength = group_max(forces, prox.groups)
        flat = (moving <= 1e-6 * strength) & (x != 0)
        weak = flat & (forces <= 1e-6 * strength)
        if not flat.any():
            return False
        for entries in [flat] if (weak == flat).all() or not weak.any() else [weak, flat]:
            with suppress(UndefinedError, ProxError):
                if self._is_asymptote(verdict, np.where(entries, x, 0.0)):
                    return True
        return False

    def _is_asymptote(self, verdict: Verdict, ray: Array) -> bool:
        x, groups = verdict.x, verdict.prox.groups
        # Beyond a true solution there are others only if it is on a ray of them.
        beyond = verdict.prox(verdict.v + ray, verdict.step)
        extent = group_max(np.abs(ray), groups)
        open_ended = (extent > 0) & (group_max(np.abs(beyond - x - ray), groups) < 0.5 * extent)
        if not open_ended.any():
            return False
        open_ended &= group_max(self._gauge.at(beyond).errors, groups) <= self._tol
        if not open_ended.any() or self._found:
            return bool(open_ended.any())
        ray = np.where(open_ended, ray, 0.0)
        with suppress(UndefinedError, ProxError):
            if self._gauge.at(x - ray).error <= self._tol:
                return False  # The ray starts at a solution.

        def error(share: float) -> float:
            with suppress(UndefinedError):
                point = verdict.prox(x - (1 - share) * ray, 1e-9 * share**2 * verdict.step)
                # Once C holds the point back, it has met the edge of the solution set.
                if norm_inf(point - x + (1 - share) * ray) < 0.5 * share * norm_inf(ray):
                    return norm_inf(self._gauge.at(point).errors[open_ended])
            return np.inf

        low, edge = _edge(lambda share: error(share) < max(_VISIBLE, 10 * self._tol), 1.03)
        if low:
            near, far = error(1.15 * edge), error(1.5 * edge)
            self._found = 1e-11 < near < np.inf and near > 1.05 * far and near > verdict.error
        return self._found


def _edge(holds: Callable[[float], bool], ratio: float) -> tuple[float, float]:
    """Shares of 1, within `ratio`, between which `holds` turns true; 0 if it holds all the way."""
    low, high = 0.0, 1.0
    while high > ratio * low and high > 1e-30:
        middle = np.sqrt(low * high) if low else high / 100
        low, high = (low, middle) if holds(middle) else (middle, high)
    return low, high
