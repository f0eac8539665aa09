"""A constraint matrix A, in the storage that makes A z, A'y and its dense rows quickest."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from mvi_cvx._types import Array, Indices, Matrix


@dataclass(frozen=True)
class _StorageSettings:
    """A singleton is a row with one entry, such as a bound. The others are the long rows."""

    small: int = 20_000  #: Below this many cells, SciPy's sparse overhead outweighs the arithmetic.
    dense_fraction: float = 0.3  #: With more nonzeros than this, long rows are multiplied by BLAS.
    dense_cells: int = 400_000  #: A dense copy of the long rows is kept if it has fewer cells,
    cells_per_entry: int = 5  #: or fewer than this for each nonzero.


_SETTINGS = _StorageSettings()


def compact(matrix: Matrix) -> Matrix:
    """A CSR matrix, as a dense array if it is small."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] < _SETTINGS.small else matrix


class _MostlyDense:
    """Products with a dense block by BLAS, and with the remaining rows as a sparse matrix."""

    def __init__(
        self, block: Matrix, rows: Indices, rest: Matrix, is_transposed: bool = False
    ) -> None:
        self._block, self._rows, self._rest, self._is_transposed = block, rows, rest, is_transposed

    def __matmul__(self, vector: Array) -> Array:
        result = self._rest @ vector
        if self._is_transposed:
            return result + blas.dgemv(1.0, self._block.T, vector[self._rows])
        result[self._rows] = blas.dgemv(1.0, self._block.T, vector, trans=1)
        return result

    def __abs__(self) -> "_MostlyDense":
        return _MostlyDense(np.abs(self._block), self._rows, abs(self._rest), self._is_transposed)

    @property
    def T(self) -> "_MostlyDense":
        return _MostlyDense(self._block, self._rows, self._rest.T, not self._is_transposed)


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
        if in_long_rows > max(
            _SETTINGS.small, _SETTINGS.dense_fraction * self._long_rows.size * self.width
        ):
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
        affordable = cells < max(_SETTINGS.dense_cells, _SETTINGS.cells_per_entry * self.csr.nnz)
        return self.csr[self._long_rows].toarray() if affordable else None
