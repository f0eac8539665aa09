"""The optimiser's unknowns u, in which the parameters' attributes are bounds at most.

u is the vector p of free entries, except that a semidefinite parameter is written as ±S² with S
symmetric, and u holds S.
"""

import numpy as np

from mvi_cvx._cvxpy.parametric.vector import ParameterVector
from mvi_cvx._types import Array


class Coordinates:
    def __init__(self, vector: ParameterVector) -> None:
        self._vector = vector
        #: The sign of each semidefinite parameter, by its position.
        self._signs = {
            index: 1.0 if each.attributes["PSD"] else -1.0
            for index, each in enumerate(vector.parameters)
            if each.attributes["PSD"] or each.attributes["NSD"]
        }

    def parameters(self, u: Array) -> Array:
        if not self._signs:
            return u
        arrays = self._vector.arrays(u)
        for index, sign in self._signs.items():
            arrays[index] = sign * arrays[index] @ arrays[index]
        return self._vector.free(arrays)

    def unknowns(self, p: Array) -> Array:
        arrays = self._vector.arrays(p)
        for index, sign in self._signs.items():
            values, vectors = np.linalg.eigh(sign * arrays[index])
            arrays[index] = vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :] @ vectors.mT
        return self._vector.free(arrays)

    def slopes(self, in_p: Array, u: Array) -> Array:
        """Rows of derivatives in p, as derivatives in u: G S + S G for a gradient G in S²."""
        if not self._signs:
            return in_p
        in_u, roots, gradients = in_p.copy(), self._vector.arrays(u), self._vector.by_entry(in_p)
        for index, sign in self._signs.items():
            G, S = gradients[index], roots[index]
            for row, entries in zip(in_u, sign * (G @ S + S @ G), strict=True):
                row[self._vector.slices[index]] = np.bincount(
                    self._vector.places[index], entries.ravel()
                )
        return in_u

    def sizes(self, of_p: Array) -> Array:
        """Typical sizes of u, from those of p."""
        return np.where(self._vector.semidefinite, np.sqrt(of_p), of_p)
