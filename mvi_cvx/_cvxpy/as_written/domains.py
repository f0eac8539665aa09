"""Where atoms are defined."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mvi_cvx._cvxpy.atom_data import geo_mean_weights, takes_either_sign
from mvi_cvx._cvxpy.expression.lanes import lanes_of
from mvi_cvx._types import Array

_EPS = np.finfo(float).eps
# Positive, with a finite logarithm and a finite inverse square.
_TINY = 1e-150


class Limit(NamedTuple):
    """The argument at `place` is at least `edge`, in its entries or else in its eigenvalues."""

    place: int
    edge: Array | float = 0.0
    #: How far inside to put an argument, where the edge itself has no value.
    clearance: float = 0.0
    spectral: bool = False

    def inside(self, value: Array, margin: Array | float = 0.0) -> Array:
        """The argument, with whatever is not within the limit brought `margin` within it."""
        if not self.spectral:
            return np.where(value > self.edge, value, self.edge + self.clearance + margin)
        eigenvalues, vectors = np.linalg.eigh((value + value.T) / 2)
        # An eigenvalue is known to be positive only if it stands clear of the others' rounding.
        least = max(_EPS * len(value) * np.abs(eigenvalues).max(), _TINY) + np.max(margin)
        return value + vectors * np.maximum(least - eigenvalues, 0.0) @ vectors.T


_LIMITS = {
    "log": [Limit(0, clearance=_TINY)],
    "log1p": [Limit(0, -1.0, _EPS)],
    "entr": [Limit(0)],
    "xexp": [Limit(0)],
    "rel_entr": [Limit(0), Limit(1, clearance=_TINY)],
    "kl_div": [Limit(0), Limit(1, clearance=_TINY)],
    "quad_over_lin": [Limit(1, clearance=_TINY)],
    "log_det": [Limit(0, spectral=True)],
    "tr_inv": [Limit(0, spectral=True)],
    "von_neumann_entr": [Limit(0, spectral=True)],
    "MatrixFrac": [Limit(1, spectral=True)],
    "quantum_rel_entr": [Limit(0, spectral=True), Limit(1, spectral=True)],
}


def limits(atom: Any, kind: str) -> Iterator[Limit]:
    yield from _LIMITS.get(kind, ())
    if kind == "Power" and not takes_either_sign(atom):
        p = float(atom.p.value)
        yield Limit(0, clearance=0.0 if p > 0 else _TINY ** min(1, -1 / p))
    elif kind == "Pnorm" and atom.original_p < 1:
        yield Limit(0)
    elif kind == "GeoMean":
        edge = np.zeros(atom.args[0].shape)
        edge.flat[lanes_of(atom)[:, geo_mean_weights(atom) == 0]] = -np.inf
        yield Limit(0, edge)
