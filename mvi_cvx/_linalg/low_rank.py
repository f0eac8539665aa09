"""A Jacobian that is sparse but for totals and thin factors."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._types import Array, Indices, Matrix


class SparsePlusLowRank(LinearOperator):
    """sparse + left @ right, never multiplied out.

    `sparse` is CSR. The factors, n by k and k by n, are each dense or CSR. A linear system keeps
    the k values of `right @ x` as extra unknowns, so it stays as sparse as the factors are.
    """

    def __init__(self, sparse: Matrix, left: Matrix, right: Matrix) -> None:
        super().__init__(float, sparse.shape)
        self.sparse, self.left, self.right = sparse, left, right

    @property
    def rank(self) -> int:
        return int(self.right.shape[0])

    def diagonal(self) -> Array:
        left, right = self.left, self.right.T
        products = sp.csr_array(left).multiply(right) if sp.issparse(right) else left * right
        return self.sparse.diagonal() + np.asarray(products.sum(axis=1)).ravel()

    def toarray(self) -> Array:
        product = self.left @ self.right
        return self.sparse.toarray() + (product.toarray() if sp.issparse(product) else product)

    def __abs__(self) -> "SparsePlusLowRank":
        """An entrywise upper bound."""
        return SparsePlusLowRank(abs(self.sparse), abs(self.left), abs(self.right))

    def _matvec(self, vector: Array) -> Array:
        return self.sparse @ vector + self.left @ (self.right @ vector)

    _matmat = _matvec

    def _adjoint(self) -> "SparsePlusLowRank":
        return SparsePlusLowRank(self.sparse.T.tocsr(), self.right.T, self.left.T)

    _transpose = _adjoint


def submatrix(matrix: Matrix, chosen: Indices) -> Matrix:
    """Some rows, and the same columns, of a matrix of any kind."""
    if isinstance(matrix, SparsePlusLowRank):
        sparse = submatrix(matrix.sparse, chosen)
        return SparsePlusLowRank(sparse, matrix.left[chosen], matrix.right[:, chosen])
    return matrix[chosen][:, chosen] if sp.issparse(matrix) else matrix[np.ix_(chosen, chosen)]


def rescaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """diag(rows) @ matrix @ diag(columns), for a matrix of any kind."""
    if isinstance(matrix, SparsePlusLowRank):
        inner = np.ones(matrix.rank)
        left, right = rescaled(matrix.left, rows, inner), rescaled(matrix.right, inner, columns)
        return SparsePlusLowRank(rescaled(matrix.sparse, rows, columns), left, right)
    if not sp.issparse(matrix):
        return matrix * rows[:, None] * columns
    matrix = matrix.tocsr()
    values = matrix.data * (np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices])
    return sp.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def matrix_sum(first: Matrix, second: Matrix) -> Matrix:
    """Dense if either is. Only the first may have a part of low rank."""
    if sp.issparse(first) and not first.nnz:
        return second
    if sp.issparse(second) and not second.nnz:
        return first
    if isinstance(first, SparsePlusLowRank):
        return SparsePlusLowRank(sp.csr_array(first.sparse + second), first.left, first.right)
    return first + second


def is_matrix_free(matrix: Matrix) -> bool:
    """Whether only products are to be had."""
    return isinstance(matrix, LinearOperator) and not isinstance(matrix, SparsePlusLowRank)
