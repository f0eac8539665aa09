"""The domains of atoms, as lower limits on their arguments."""

from typing import Any, NamedTuple

import numpy as np

from mvi_cvx._cvxpy.atom_data import fixed_exponent, geo_mean_weights, takes_either_sign
from mvi_cvx._cvxpy.atoms.groups import reduction_groups
from mvi_cvx._rounding import EPSILON
from mvi_cvx._types import Array

# Positive, with a finite logarithm and a finite inverse square.
_TINY = 1e-150


class Limit(NamedTuple):
    """The argument at `place` is at least `edge`, in its entries or else in its eigenvalues."""

    place: int
    edge: Array | float = 0.0
    #: How far inside to put an argument, where the edge itself has no value.
    clearance: Array | float = 0.0
    spectral: bool = False
    #: Whether the formula has a value beyond it, and CVXPY sets it only to make the atom convex.
    is_convention: bool = False

    def inside(self, value: Array, margin: Array | float = 0.0) -> Array:
        """The argument, with whatever is not within the limit brought `margin` within it."""
        if not self.spectral:
            return np.where(value > self.edge, value, self.edge + self.clearance + margin)
        eigenvalues, vectors = np.linalg.eigh((value + value.T) / 2)
        # An eigenvalue is known to be positive only if it stands clear of the others' rounding.
        least = max(EPSILON * len(value) * np.abs(eigenvalues).max(), _TINY) + np.max(margin)
        return value + vectors * np.maximum(least - eigenvalues, 0.0) @ vectors.T


def nonnegative(place: int = 0) -> Limit:
    return Limit(place)


def positive(place: int = 0) -> Limit:
    return Limit(place, clearance=_TINY)


def definite(place: int = 0) -> Limit:
    return Limit(place, spectral=True)


def of_log1p(atom: Any) -> list[Limit]:
    return [Limit(0, -1.0, EPSILON)]


def of_power(atom: Any) -> list[Limit]:
    if np.isnan(p := fixed_exponent(atom)) or takes_either_sign(atom):
        return []
    return [Limit(0, clearance=_clearance(p), is_convention=p > 0 and p.is_integer())]


def of_exact_power(atom: Any) -> list[Limit]:
    p = atom.exponents()
    limited = (p % 1 > 0) | ((p < 0) & atom.args[0].is_nonneg())
    return [Limit(0, np.where(limited, 0.0, -np.inf), _clearance(p))] if limited.any() else []


def of_geo_mean(atom: Any) -> list[Limit]:
    edge = np.zeros(atom.args[0].shape)
    edge.flat[reduction_groups(atom)[:, geo_mean_weights(atom) == 0]] = -np.inf
    return [Limit(0, edge)]


def _clearance(exponent: Array | float) -> Any:
    """A base whose negative power is finite."""
    return np.where(exponent < 0, _TINY ** (1 / np.maximum(1, -exponent)), 0.0)
