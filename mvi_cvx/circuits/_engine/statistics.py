"""Means, mean squares, extremes and powers of a run, by quadrature over the steps that it took.

A step's stages are the nodes of Radau quadrature, which has the order of the step itself, and its
extremes are those of its collocation polynomial. Every point obeys both of Kirchhoff's laws, so by
Tellegen's theorem the powers sum to zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mvi_cvx._types import Array, Mask, Matrix
from mvi_cvx.circuits._elements import GROUND
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.schemes import CUBIC, DEFECT, RADAU, cubic_at
from mvi_cvx.circuits._traces import Statistics

_WEIGHTS = RADAU.matrix[-1]


@dataclass(frozen=True)
class _Settings:
    #: A signal is continuous at a step's start if the first stage is within this times its own
    #: distance from the parabola through the other stages, of the end of the step before.
    continuity_factor: float = 2.0
    #: A signal has impulses, and no finite rms, if their area exceeds this * duration * rms.
    impulse_fraction: float = 1e-4


_SETTINGS = _Settings()


class Quadrature:
    """Sums over the steps and jumps of a run, which are added in the order of time."""

    def __init__(self, network: Network) -> None:
        self._network = network
        ends = ((element.plus, element.minus) for element in network.elements)
        pairs = [pair for pair in dict.fromkeys(ends) if len({*pair} - {GROUND}) == 2]
        self._names = [*network.columns, *(f"v({a},{b})" for a, b in pairs)]
        self._pairs = pairs
        self._duration = 0.0
        self._integral, self._square, self._impulses = np.zeros((3, len(self._names)))
        self._low, self._high = np.full((2, len(self._names)), np.inf) * [[1], [-1]]
        self._energy = np.zeros(network.branch_count)

    def add_steps(self, lengths: Array, taken: Array, before: Array, x: Array, valid: Mask) -> None:
        """Steps of these `lengths`, of which the fractions `taken` lie before any event.

        `x` has their stages, `before` the end of the step before each, and `valid` says which
        stages are accurate enough to count as extremes.
        """
        fractions, weights = np.outer(taken, RADAU.nodes), np.outer(taken * lengths, _WEIGHTS)
        points = np.where((fractions == RADAU.nodes)[..., None], x, cubic_at(fractions) @ x)
        self._duration += weights.sum()
        self._energy += np.einsum("ns,nsb->b", weights, self._network.powers(points))

        # The first stage is only an estimate, so the end of the step before serves where it can.
        y, previous = self._of(x), self._of(before)
        allowed = _SETTINGS.continuity_factor * np.abs(DEFECT @ y)
        y[:, 0] = np.where(np.abs(y[:, 0] - previous) <= allowed, previous, y[:, 0])
        values = cubic_at(fractions) @ y
        self._integral += np.einsum("ns,nsc->c", weights, values)
        self._square += np.einsum("ns,nsc->c", weights, values**2)
        self._include(values[valid])
        whole = valid.all(axis=1)
        for turning_points in _turning_points(y[whole], taken[whole]):
            self._include(turning_points)

    def add_jumps(self, lengths: Array, before: Array, x: Array) -> None:
        """Backward Euler steps from the points `before`, whose flows may be impulses."""
        self._duration += lengths.sum()
        self._integral += lengths @ self._of(x)
        self._impulses += lengths @ np.abs(self._of(x - before))
        # A charge that moves at once does so at the mean of the voltages before and after, and a
        # flux likewise. So each store absorbs its change of energy, and what switched the loss.
        powers = self._network.powers
        self._energy += lengths @ (powers(before + x) / 2 - powers(before))

    def result(self) -> Statistics:
        duration = self._duration
        rms = np.sqrt(self._square / duration)
        rms[self._impulses > _SETTINGS.impulse_fraction * duration * rms] = np.inf
        figures = np.array([self._integral / duration, rms, self._high - self._low])
        return Statistics(self._names, figures, *self._network.by_element(self._energy / duration))

    @cached_property
    def _signals(self) -> Matrix:
        network = self._network
        return sp.vstack([network.reported, network.differences(self._pairs)], format="csr")

    def _of(self, x: Array) -> Array:
        rows = x.reshape(-1, x.shape[-1])
        return (self._signals @ rows.T).T.reshape(*x.shape[:-1], len(self._names))

    def _include(self, values: Array) -> None:
        np.minimum(self._low, values.min(axis=0, initial=np.inf), out=self._low)
        np.maximum(self._high, values.max(axis=0, initial=-np.inf), out=self._high)


def _turning_points(y: Array, taken: Array) -> list[Array]:
    """The values of the cubics through y at both roots of their slopes, moved into the steps."""
    a, b, c, d = np.moveaxis(CUBIC @ y, 1, 0)
    q = -b - np.copysign(np.sqrt(np.maximum(b * b - 3 * a * c, 0.0)), b)
    roots = (np.fmin(np.fmax(root, 0.0), taken[:, None]) for root in (q / (3 * a), c / q))
    return [((a * t + b) * t + c) * t + d for t in roots]
