"""Finds the totals that a matrix of data hides, by comparing its rows.

`x @ ones((k, k))` has one total, not k. So has `x @ outer(v, w)`, whose rows are multiples of one,
and `x @ (ones((k, k)) - eye(k))`, which is the total less an entry's own term.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.expression.totals import TOTALS
from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array, Indices, Matrix


class RankOne(NamedTuple):
    """The matrix with left[i] * right[j] off its diagonal, and `diagonal` on it if that differs."""

    left: Array
    right: Array
    diagonal: Array | None


def repeated_rows(matrix: Matrix) -> tuple[Matrix, Indices] | None:
    """If the rows are long and at most half are distinct: those, and the place of each row."""
    height, width = matrix.shape
    # A sparse matrix's size is its nonzeros.
    if height < TOTALS.min_count or matrix.size < TOTALS.min_count * height:
        return None
    weights = np.sin(np.arange(1, width + 1))
    with np.errstate(all="ignore"):  # BLAS would round equal rows differently.
        checksums = matrix @ weights if sp.issparse(matrix) else np.einsum("ij,j", matrix, weights)
    _, first, places = np.unique(checksums, return_index=True, return_inverse=True)
    if 2 * first.size > height or (matrix[first[places]] != matrix).sum():
        return None
    return matrix[first], places


def rank_one(matrix: Matrix) -> RankOne | None:
    """The factors of a large, mostly filled matrix of that form, to rounding in each entry.

    They are the row and the column through its largest entry off the diagonal.
    """
    height, width = matrix.shape
    if min(height, width) < TOTALS.min_count or 2 * matrix.size < height * width:
        return None
    matrix = matrix.toarray() if sp.issparse(matrix) else matrix
    is_off_diagonal = ~np.eye(height, width, dtype=bool) | (height != width)
    sizes = np.where(is_off_diagonal, np.abs(matrix), 0.0)
    i, j = np.unravel_index(sizes.argmax(), sizes.shape)
    with np.errstate(all="ignore"):
        left, right = matrix[:, j] / matrix[i, j], matrix[i].copy()
        if height == width:
            # left[j] and right[i] were read on the diagonal. A third row and column give them.
            others = np.delete(np.arange(height), [i, j])
            row, column = others[abs(left[others]).argmax()], others[abs(right[others]).argmax()]
            left[j], right[i] = matrix[j, column] / right[column], matrix[row, i] / left[row]
        fits = np.abs(np.outer(left, right) - matrix) <= FEW_OPERATIONS * np.abs(matrix)
    if not fits[is_off_diagonal].all():
        return None
    return RankOne(left, right, None if fits.all() else matrix.diagonal())
