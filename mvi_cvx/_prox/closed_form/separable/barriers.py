"""The entropy and the log barrier, as functions of the distance d from the edge of their domain."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import wrightomega

from mvi_cvx._prox.closed_form.pieces import Barriers
from mvi_cvx._types import Array, Step


def logarithm_prox(v: Array, weight: Array) -> Array:
    """The prox of -weight log u, without cancellation."""
    larger_root = (np.abs(v) + np.hypot(v, 2 * np.sqrt(weight))) / 2
    return np.divide(weight, larger_root, out=larger_root, where=v < 0)


class Barrier(ABC):
    def __init__(self, barriers: Barriers) -> None:
        self._edge, self._side, self._weight = barriers.edge, barriers.side, barriers.weight
        self._shifted = bool(barriers.edge.any())

    def prox(self, v: Array, step: Step) -> Array:
        weight = step * self._weight
        distance = self._distance(self._side * (v - self._edge), weight)
        if not self._shifted:
            return self._side * distance
        # Measure from the edge or from v, whichever involves the smaller numbers.
        with np.errstate(divide="ignore", over="ignore"):
            move = weight * self._slope(distance)
        from_edge = self._edge + self._side * distance
        u = np.where(
            np.abs(v) + np.abs(move) < np.abs(self._edge) / 2, v - self._side * move, from_edge
        )
        return np.where(u == self._edge, np.nextafter(self._edge, self._side * np.inf), u)

    def slope(self, u: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return self._side * self._weight * self._slope(np.abs(u - self._edge))

    def curvature(self, u: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return self._weight * self._curvature(np.abs(u - self._edge))

    @abstractmethod
    def _distance(self, start: Array, weight: Array) -> Array:
        """The d > 0 with d + weight * slope(d) = start."""

    @abstractmethod
    def _slope(self, distance: Array) -> Array: ...

    @abstractmethod
    def _curvature(self, distance: Array) -> Array: ...


class Logarithm(Barrier):
    """-log d."""

    def _distance(self, start: Array, weight: Array) -> Array:
        return logarithm_prox(start, weight)

    def _slope(self, distance: Array) -> Array:
        return -1 / distance

    def _curvature(self, distance: Array) -> Array:
        return 1 / distance**2


class Entropy(Barrier):
    """d log d."""

    def _distance(self, start: Array, weight: Array) -> Array:
        return weight * wrightomega(start / weight - 1 - np.log(weight))

    def _slope(self, distance: Array) -> Array:
        return np.log(distance) + 1

    def _curvature(self, distance: Array) -> Array:
        return 1 / distance
