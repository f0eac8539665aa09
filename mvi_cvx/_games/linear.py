"""Linear systems that are not quasi-definite, as the core's are, and so need pivoting."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._types import Array, Indices, Mask, Matrix

# Up to this order a dense factorisation costs less than setting up a sparse one.
_DENSE_ORDER = 250
# A diagonal pivot keeps the fill that the ordering planned, and is taken unless it is this small.
_PIVOT_THRESHOLD = 1e-6


class Factorisation(NamedTuple):
    solve: Callable[[Array], Array]
    determinant_sign: Callable[[], int]
    #: The order in which a sparse matrix was eliminated.
    order: Indices | None = None


def explicit(matrix: Matrix) -> Matrix:
    """Dense or CSR. Thin factors become a border, whose unknowns are the totals."""
    if isinstance(matrix, np.ndarray):
        return matrix
    if matrix.shape[0] <= _DENSE_ORDER:
        return matrix.toarray()
    if isinstance(matrix, SparsePlusLowRank):
        border = [sp.csr_array(-matrix.right), sp.eye_array(matrix.rank)]
        return sp.block_array([[matrix.sparse, sp.csr_array(matrix.left)], border], format="csr")
    return matrix


def padded(vector: Array, order: int, fill: float = 0.0) -> Array:
    """A vector with entries for the border too."""
    return np.concatenate([vector, np.full(order - len(vector), fill)])


def scaled(rows: Array, matrix: Matrix, columns: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return rows[:, None] * matrix * columns
    matrix = sp.csr_array(matrix, copy=True)
    matrix.data *= np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return matrix


def plus_diagonal(matrix: Matrix, diagonal: Array) -> Matrix:
    return matrix + (
        np.diag(diagonal) if isinstance(matrix, np.ndarray) else sp.diags_array(diagonal)
    )


def row_scales(matrix: Matrix) -> Array:
    """The factors that give each row a sum of magnitudes of 1."""
    sums = abs(matrix) @ np.ones(matrix.shape[1])
    return 1 / np.where(sums > 0, sums, 1.0)


def factorise(matrix: Matrix, order: Indices | None = None) -> Factorisation:
    """`order` is that of a like matrix. Raises `LinAlgError` if it is singular or not finite."""
    order = order if order is not None and len(order) == matrix.shape[0] else None
    rows = row_scales(matrix)
    if not (rows > 0).all():
        raise np.linalg.LinAlgError("infinite matrix")
    matrix = scaled(rows, matrix, np.ones(len(rows)))
    if not np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all():
        raise np.linalg.LinAlgError("undefined matrix")
    if isinstance(matrix, np.ndarray):
        lu, pivots, singular = lapack.dgetrf(matrix)
        if singular:
            raise np.linalg.LinAlgError("singular matrix")
        swaps = int(np.count_nonzero(pivots != np.arange(len(rows))))
        return Factorisation(
            lambda right: lapack.dgetrs(lu, pivots, (rows * right.T).T)[0],
            lambda: _sign(lu.diagonal(), swaps),
        )
    method = "MMD_AT_PLUS_A" if order is None else "NATURAL"
    given = np.arange(len(rows)) if order is None else order
    try:
        permuted = sp.csc_array(matrix[given][:, given])
        factors = splu(permuted, method, _PIVOT_THRESHOLD, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    back, columns = np.argsort(given), np.argsort(factors.perm_c)
    return Factorisation(
        lambda right: factors.solve((rows * right.T).T[given])[back],
        lambda: _sign(factors.U.diagonal(), _swaps(factors.perm_r[columns])),
        given[columns],
    )


class LeastNorm:
    """Damped least squares on the `free` rows and columns of an `explicit` matrix.

    Columns are measured in `sizes`, and rows by their terms. The matrix is never squared.
    """

    def __init__(self, matrix: Matrix, free: Mask, sizes: Array, damping: float) -> None:
        order, self._free = matrix.shape[0], free
        self._columns = padded(sizes * free, order, 1.0)
        if order > len(free):  # A total is as large as what it adds up.
            self._columns[len(free) :] = (abs(matrix) @ padded(sizes, order))[len(free) :]
        self._rows = row_scales(scaled(np.ones(order), matrix, self._columns))
        self._rows[: len(free)] *= free
        matrix = scaled(self._rows, matrix, self._columns)
        if isinstance(matrix, np.ndarray):
            corner = damping * np.eye(order)
            whole = np.block([[corner, matrix], [matrix.T, -corner]])
        else:
            matrix.eliminate_zeros()
            corner = damping * sp.eye_array(order)
            whole = sp.block_array([[corner, matrix], [matrix.T, -corner]], format="csr")
        self._solve = factorise(whole).solve

    def solve(self, right: Array) -> Array:
        order = len(self._rows)
        right = self._rows * padded(np.where(self._free, right, 0.0), order)
        return (self._columns * self._solve(padded(right, 2 * order))[order:])[: len(self._free)]


def _sign(pivots: Array, swaps: int) -> int:
    return -1 if (np.count_nonzero(pivots < 0) + swaps) % 2 else 1


def _swaps(permutation: Indices) -> int:
    """A permutation takes as many swaps as it has entries, less its cycles."""
    size = len(permutation)
    arrows = sp.csr_array((np.ones(size), permutation, np.arange(size + 1)), (size, size))
    return int(size - connected_components(arrows, directed=False)[0])
