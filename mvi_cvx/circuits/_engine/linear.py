"""Linear systems of one pattern, solved for rows of right-hand sides, with error bounds."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from mvi_cvx._linalg import pivoting_solver
from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array, Indices, Matrix

# Up to this order LAPACK factors a circuit's matrix faster than SuperLU does.
_LARGEST_DENSE = 130
# Up to this many entries a dense product is faster than the call of a sparse one.
_MOST_DENSE_ENTRIES = 20_000
# Random signs seldom cancel in each of so many samples.
_SAMPLES = 3


def largest(values: Array) -> float:
    """`values.max()`, at a quarter of its cost on the small arrays of a time step."""
    return values.item(values.argmax())


class LinearMap:
    """A sparse matrix that acts on the last axis of arrays."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        small = matrix.shape[0] * matrix.shape[1] <= _MOST_DENSE_ENTRIES
        self._transposed = matrix.T.toarray() if small else None

    def __call__(self, x: Array) -> Array:
        if self._transposed is not None:
            return x.dot(self._transposed) if x.ndim < 3 else x @ self._transposed
        rows = x.reshape(-1, x.shape[-1])
        return (self.matrix @ rows.T).T.reshape(*x.shape[:-1], self.matrix.shape[0])


class Entries:
    """Where the entries of a square matrix go. Entries in one place add up; no row is empty."""

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        self.size = size
        self.dense = size <= _LARGEST_DENSE
        self._slots = columns * size + rows
        self._by_row = np.argsort(rows, kind="stable")
        self._row_starts = np.searchsorted(rows[self._by_row], np.arange(size))
        if not self.dense:
            places, self._slots = np.unique(self._slots, return_inverse=True)
            starts = np.searchsorted(places // size, np.arange(size + 1))
            self._layout = (places % size).astype(np.int32), starts.astype(np.int32)

    def row_maxima(self, entries: Array) -> Array:
        return np.maximum.reduceat(np.abs(entries[self._by_row]), self._row_starts)

    def factor(self, entries: Array) -> "Factors":
        """Raises `LinAlgError` if the matrix is singular."""
        if self.dense:
            flat: Any = np.bincount(self._slots, entries, self.size**2)
            return _DenseFactors(flat.reshape(self.size, self.size).T)
        return Factors(sp.csc_array((np.bincount(self._slots, entries), *self._layout)))


class Factors:
    """A sparse matrix with its LU factors."""

    def __init__(self, matrix: Array) -> None:
        self._matrix, self._solve = matrix, pivoting_solver(matrix)

    def solve(self, right: Array) -> Array:
        return self._solve(right.T).T

    def estimate(self, right: Array) -> Array:
        """As `solve`, but perhaps faster and less accurate."""
        return self.solve(right)

    def times(self, x: Array) -> Array:
        return (self._matrix @ x.T).T

    @cached_property
    def _magnitudes(self) -> Array:
        return abs(self._matrix)

    def terms(self, x: Array) -> Array:
        """The sum of the sizes of the terms in each equation."""
        return (self._magnitudes @ np.abs(x).T).T

    def uncertainty(self, residual: Array, terms: Array) -> Array:
        """How far rounding may have moved each unknown."""
        return self._spread(np.abs(residual) + FEW_OPERATIONS * terms)

    def _spread(self, errors: Array) -> Array:
        # The inverse is too large to form, so sample its effect.
        signs = np.random.default_rng(0).standard_normal((_SAMPLES, errors.shape[1]))
        return sum((np.abs(self.solve(errors * sign)) for sign in signs), np.zeros(errors.shape))


class _DenseFactors(Factors):
    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        self._lu, self._pivots, singular = lapack.dgetrf(matrix)
        if singular:
            raise np.linalg.LinAlgError("singular matrix")

    def solve(self, right: Array) -> Array:
        return lapack.dgetrs(self._lu, self._pivots, right.T)[0].T

    def estimate(self, right: Array) -> Array:
        return right @ self._inverse if len(right) > 1 else self.solve(right)

    def times(self, x: Array) -> Array:
        return x @ self._matrix.T

    def terms(self, x: Array) -> Array:
        return np.abs(x) @ self._magnitudes.T

    @cached_property
    def _inverse(self) -> Array:
        return lapack.dgetri(self._lu, self._pivots)[0].T

    @cached_property
    def _inverse_magnitudes(self) -> Array:
        return np.abs(self._inverse)

    def _spread(self, errors: Array) -> Array:
        return errors @ self._inverse_magnitudes
