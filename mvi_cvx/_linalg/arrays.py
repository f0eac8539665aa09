"""What dense and sparse matrices have in common."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from mvi_cvx._types import Array, Indices, Matrix

Solver = Callable[[Array], Array]
#: A divisor that stands in for 0.
TINY = 1e-300


def nonzeros(matrix: Matrix) -> int:
    return matrix.size if isinstance(matrix, np.ndarray) else matrix.nnz


def norm_inf(values: Array) -> float:
    """The max norm; 0 for an empty vector."""
    return float(np.abs(values).max()) if values.size else 0.0


def as_array(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def triplets(matrix: Matrix) -> tuple[Indices, Indices, Array]:
    """Rows, columns and values, row by row."""
    matrix = matrix if getattr(matrix, "format", "") == "csr" else sp.csr_array(matrix)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices, matrix.data


def selection_matrix(columns: Indices, width: int) -> Matrix:
    """Row i picks entry `columns[i]` of a vector, or nothing where that is -1."""
    present = np.flatnonzero(columns >= 0)
    return sp.csr_array((np.ones(present.size), (present, columns[present])), (columns.size, width))


def same_matrix(old: Matrix, new: Matrix) -> bool:
    """For dense arrays and CSR matrices."""
    if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
        return type(old) is type(new) and np.array_equal(old, new)
    return old.shape == new.shape and all(
        np.array_equal(getattr(old, part), getattr(new, part))
        for part in ("data", "indices", "indptr")
    )
