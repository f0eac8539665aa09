"""A constraint matrix, stored the ways that factorisations need it."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from mvi_cvx._types import Array, Indices, Matrix

# Below this many entries, SciPy's sparse overhead outweighs the arithmetic.
_SMALL = 20_000
# From this share of nonzeros, long rows are multiplied as a dense block.
_FULL = 0.3
# The long rows are kept dense as well if that takes this few cells, or this many for each nonzero.
_FEW_CELLS, _CELLS_PER_ENTRY = 400_000, 5


def compact(matrix: Matrix) -> Matrix:
    """A CSR matrix, as a dense array if it is small."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] < _SMALL else matrix


class _MostlyDense:
    """Products with a dense block by BLAS, and with the remaining rows as a sparse matrix."""

    def __init__(self, block: Matrix, rows: Indices, rest: Matrix, turned: bool = False) -> None:
        self._block, self._rows, self._rest, self._turned = block, rows, rest, turned

    def __matmul__(self, vector: Array) -> Array:
        result = self._rest @ vector
        if self._turned:
            return result + blas.dgemv(1.0, self._block.T, vector[self._rows])
        result[self._rows] = blas.dgemv(1.0, self._block.T, vector, trans=1)
        return result

    def __abs__(self) -> "_MostlyDense":
        return _MostlyDense(np.abs(self._block), self._rows, abs(self._rest), self._turned)

    @property
    def T(self) -> "_MostlyDense":
        return _MostlyDense(self._block, self._rows, self._rest.T, not self._turned)


class Rows:
    def __init__(self, A: Matrix) -> None:
        self.csr = A
        self.height, self.width = A.shape
        self.counts = np.diff(A.indptr)
        #: The rows on a single column, with that column and the entry there.
        self.singletons = np.flatnonzero(self.counts == 1)
        self.singleton_columns, self.singleton_values = (
            v[A.indptr[self.singletons]] for v in (A.indices, A.data)
        )

        self.A = compact(A)
        in_long_rows = A.nnz - self.singletons.size
        if in_long_rows > max(_SMALL, _FULL * self._long_rows.size * self.width):
            short = sp.diags_array(1.0 * (self.counts == 1)) @ A
            self.A = _MostlyDense(self._long, self._long_rows, short.tocsr())
        self.At = self.A.T
        #: What the linear systems have worked out about these rows, and keep between steps.
        self.assembly: Any = None
        self.epigraphs: Any = None

    def largest_products(self, by_column: Array) -> Array:
        """For each row, the largest magnitude of an entry times `by_column`."""
        A, largest, filled = self.csr, np.zeros(self.height), self.counts > 0
        if A.nnz:
            products = np.abs(A.data) * by_column[A.indices]
            largest[filled] = np.maximum.reduceat(products, A.indptr[:-1][filled])
        return largest

    def dense(self, rows: Indices) -> Array:
        """Some of the rows that touch several columns."""
        if isinstance(self.A, np.ndarray):
            return self.A[rows]
        if self._long is None:
            return self.csr[rows].toarray()
        return self._long[np.searchsorted(self._long_rows, rows)]

    @cached_property
    def _long_rows(self) -> Indices:
        return np.flatnonzero(self.counts != 1)

    @cached_property
    def _long(self) -> Array | None:
        cells = self._long_rows.size * self.width
        affordable = cells < max(_FEW_CELLS, _CELLS_PER_ENTRY * self.csr.nnz)
        return self.csr[self._long_rows].toarray() if affordable else None
