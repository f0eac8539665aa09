"""Positive semidefinite cones: projection by eigenvalues, and Nesterov-Todd scaling.

A matrix is stored as one triangle, with √2 on the off-diagonal.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.cones.base import Batch, Block, BlockFor, Linearisation, step_limit
from mvi_cvx._linalg import TINY
from mvi_cvx._types import Array, Indices, Matrix

#: Entries of the matrices that one product works on, which bounds its temporaries.
_CHUNK = 1_000_000


class Semidefinite(Batch):
    has_diagonal = False

    def __init__(self, rows: Indices, order: int) -> None:
        super().__init__(rows)
        self.degree, self.rank = order, rows.shape[1]
        self._i, self._j = np.tril_indices(order)
        self.unit = (self._i == self._j).astype(float)
        self._weight = np.where(self._i == self._j, 1.0, np.sqrt(2))
        self._entry = np.empty((order, order), dtype=np.intp)
        self._entry[self._i, self._j] = self._entry[self._j, self._i] = np.arange(self._i.size)

    def split(self, u: Array) -> tuple[Array, Array, BlockFor]:
        values, vectors = np.linalg.eigh(self.matrix(u))
        above, below = np.maximum(values, 0.0), np.maximum(-values, 0.0)

        def block(delta: Array | float) -> Block:
            # Along the eigenvectors i and j, W'W = (below_i + below_j) / (above_i + above_j).
            dual, primal = (part[:, self._i] + part[:, self._j] for part in (above, below))
            weights = dual / np.maximum(primal + delta * dual, TINY)
            return Block(0.0, _Congruence(self, vectors), weights)

        y, s = ((vectors * part[:, None]) @ vectors.mT for part in (above, below))
        return self.vector(y), self.vector(s), block

    def linearise(self, s: Array, y: Array) -> Linearisation:
        """Nesterov-Todd scaling: R'SR = inv(R) Y inv(R)' = diag(scaled)."""
        s_root, y_root = np.linalg.cholesky(self.matrix(s)), np.linalg.cholesky(self.matrix(y))
        left, scaled, right = np.linalg.svd(y_root.mT @ s_root)
        R = y_root @ left / np.sqrt(scaled)[:, None]
        inverse = (s_root @ right.mT / np.sqrt(scaled)[:, None]).mT

        def block(delta: Array | float) -> Block:
            vectors, stretch, _ = np.linalg.svd(R)
            w = (stretch[:, self._i] * stretch[:, self._j]) ** -2
            return Block(0.0, _Congruence(self, vectors), 1 / (w + delta))

        def correction(ds: Array, dy: Array) -> Array:
            # R Q R', where Q solves the Lyapunov equation diag(scaled) ∘ Q = scaled ds ∘ scaled dy.
            product = R.mT @ self.matrix(ds) @ R @ inverse @ self.matrix(dy) @ inverse.mT
            quotient = (product + product.mT) / (scaled[:, :, None] + scaled[:, None])
            return self.vector(R @ quotient @ R.mT)

        return Linearisation(block, self.vector(R / scaled[:, None] @ R.mT), correction)

    def max_step(self, s: Array, ds: Array, y: Array, dy: Array) -> float:
        # With S = L L', S + α dS stays semidefinite while I + α inv(L) dS inv(L)' does.
        whiten = np.linalg.inv(np.linalg.cholesky(self.matrix(np.vstack([s, y]))))
        rates = np.linalg.eigvalsh(whiten @ self.matrix(np.vstack([ds, dy])) @ whiten.mT)
        return step_limit(rates.min())

    def matrix(self, u: Array) -> Array:
        return (u / self._weight).take(self._entry, axis=1)

    def vector(self, matrices: Array) -> Array:
        return matrices[:, self._i, self._j] * self._weight


class _Congruence(NamedTuple):
    """The symmetrised products of two columns of U, which are never written out."""

    batch: Semidefinite
    U: Array

    def project(self, v: Array) -> Array:
        return self.batch.vector(self.U.mT @ self.batch.matrix(v) @ self.U)

    def combine(self, coefficients: Array) -> Array:
        return self.batch.vector(self.U @ self.batch.matrix(coefficients) @ self.U.mT)

    def project_columns(self, columns: Matrix, cones: Indices) -> Array:
        size, length = self.batch.rank, max(_CHUNK // self.U[0].size, 1)
        local = columns.data, columns.indices % size, columns.indptr
        projected = sp.csr_array(local, shape=(cones.size, size)).toarray()
        for start in range(0, cones.size, length):
            part = slice(start, start + length)
            U = self.U if len(self.U) == 1 else self.U[cones[part]]
            projected[part] = self._replace(U=U).project(projected[part])
        return projected
