"""Positive semidefinite cones, stored as one triangle with √2 on the off-diagonal."""

import numpy as np

from mvi_cvx._kkt.cones.base import Batch, Block, Linearisation, Springs, Stiffness, step_limit
from mvi_cvx._types import Array, Indices


class Semidefinite(Batch):
    def __init__(self, rows: Indices, order: int) -> None:
        super().__init__(rows)
        self.degree = order
        self._i, self._j = np.tril_indices(order)
        self.unit = (self._i == self._j).astype(float)
        self._weight = np.where(self._i == self._j, 1.0, np.sqrt(2))
        self._entry = np.empty((order, order), dtype=np.intp)
        self._entry[self._i, self._j] = self._entry[self._j, self._i] = np.arange(self._i.size)

    def split(self, u: Array) -> tuple[Array, Array, Springs]:
        values, vectors = np.linalg.eigh(self._matrix(u))
        above, below = np.maximum(values, 0.0), np.maximum(-values, 0.0)

        def springs(stiffness: Stiffness) -> None:
            push = above[:, self._i] + above[:, self._j]
            gap = below[:, self._i] + below[:, self._j]
            compliance = np.divide(gap, push, out=np.full_like(gap, np.inf), where=push > 0)
            stiffness.blocks.append(Block(self.rows, self._pairs(vectors), compliance))

        y, s = ((vectors * part[:, None]) @ vectors.mT for part in (above, below))
        return self._vector(y), self._vector(s), springs

    def linearise(self, s: Array, y: Array) -> Linearisation:
        """Nesterov-Todd scaling: R'SR = inv(R) Y inv(R)' = diag(scaled)."""
        s_root, y_root = np.linalg.cholesky(self._matrix(s)), np.linalg.cholesky(self._matrix(y))
        left, scaled, right = np.linalg.svd(y_root.mT @ s_root)
        R = y_root @ left / np.sqrt(scaled)[:, None]
        inverse = (s_root @ right.mT / np.sqrt(scaled)[:, None]).mT

        def springs(stiffness: Stiffness) -> None:
            vectors, stretch, _ = np.linalg.svd(R)
            compliance = (stretch[:, self._i] * stretch[:, self._j]) ** -2
            stiffness.blocks.append(Block(self.rows, self._pairs(vectors), compliance))

        def correction(ds: Array, dy: Array) -> Array:
            product = R.mT @ self._matrix(ds) @ R @ inverse @ self._matrix(dy) @ inverse.mT
            quotient = (product + product.mT) / (scaled[:, :, None] + scaled[:, None])
            return self._vector(R @ quotient @ R.mT)

        return Linearisation(springs, self._vector(R / scaled[:, None] @ R.mT), correction)

    def max_step(self, s: Array, ds: Array, y: Array, dy: Array) -> float:
        whiten = np.linalg.inv(np.linalg.cholesky(self._matrix(np.vstack([s, y]))))
        rates = np.linalg.eigvalsh(whiten @ self._matrix(np.vstack([ds, dy])) @ whiten.mT)
        return step_limit(rates.min())

    def _matrix(self, u: Array) -> Array:
        return (u / self._weight)[:, self._entry]

    def _vector(self, matrices: Array) -> Array:
        return matrices[:, self._i, self._j] * self._weight

    def _pairs(self, vectors: Array) -> Array:
        """The orthonormal basis of symmetrised products of two columns of `vectors`."""
        first, second = vectors.mT[:, self._i], vectors.mT[:, self._j]
        pairs = first[:, :, self._i] * second[:, :, self._j]
        pairs += first[:, :, self._j] * second[:, :, self._i]
        pairs *= np.outer(self._weight, self._weight / 2)
        return pairs
