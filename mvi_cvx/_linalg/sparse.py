"""Sparse linear systems on a fixed pattern: one symbolic analysis, many numeric factorisations.

Nothing here pivots (`ordered.py`), so a matrix must be quasi-definite but for a skew part.
"""

from math import sqrt

import numpy as np
import scipy.sparse as sp

from mvi_cvx._linalg.arrays import Solver, triplets
from mvi_cvx._linalg.dense_border import BorderedFactors, dense_lines
from mvi_cvx._linalg.fill import AMD_DENSE, require_room
from mvi_cvx._linalg.ordered import OrderedFactors
from mvi_cvx._linalg.superlu import lu_without_pivoting
from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._types import Array, Indices, Mask, Matrix


class Pattern:
    """A symmetric pattern with a full diagonal, stored as its upper triangle, column by column.

    A matrix on it is two vectors on those slots: above the diagonal it is `symmetric + skew`, and
    below it `symmetric - skew`.
    """

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        every = np.arange(size, dtype=np.int64)
        self.size = size
        keys = np.concatenate([self._key(rows, columns), every * (size + 1)])
        self._keys, slots = np.unique(keys, return_inverse=True)
        #: The slot of each of the given entries, and of each entry of the diagonal.
        self.given, self.diagonal = slots[: rows.size], slots[rows.size :]
        self.slots = self._keys.size
        columns, rows = np.divmod(self._keys, size)
        dense = dense_lines(size, rows, columns)
        self._factors = (
            BorderedFactors(rows, columns, dense) if dense.any() else OrderedFactors(rows, columns)
        )

    def find(self, rows: Indices, columns: Indices) -> Indices:
        """The slots of some entries; -1 where the pattern lacks one."""
        keys = self._key(rows, columns)
        slots = np.searchsorted(self._keys, keys)
        return np.where(self._keys[slots] == keys, slots, -1)

    @property
    def is_supernodal(self) -> bool:
        """Whether the fill calls for an LU factorisation, so that a skew part costs little more."""
        return self._factors.is_supernodal

    def factorise(self, symmetric: Array, skew: Array | None = None) -> Solver:
        """A zero pivot may raise `LinAlgError`, or may show only in the residual of a solve."""
        return self._factors.factorise(symmetric, skew)

    def _key(self, rows: Indices, columns: Indices) -> Indices:
        return np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)


def sparse_solver(matrix: Matrix) -> Solver:
    """One factorisation of a matrix with a safe diagonal and a nearly symmetric pattern."""
    size = matrix.shape[0]
    degrees = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=size))
    # SuperLU's own ordering takes quadratic time on long rows, which AMD sets aside.
    if degrees.max() < AMD_DENSE * sqrt(size):
        require_room(matrix)
        return lu_without_pivoting(sp.csc_array(matrix), "MMD_AT_PLUS_A").solve
    rows, columns, values = triplets(matrix)
    pattern = Pattern(size, rows, columns)
    return pattern.factorise(
        *split_by_symmetry(pattern.given, pattern.slots, columns - rows, values)
    )


def purely_skew(rows: Indices, columns: Indices, values: Array) -> Mask:
    """The entries that cancel with their mirror images."""
    size = int(max(rows.max(), columns.max())) + 1
    matrix = sp.csr_array((values, (rows, columns)), shape=(size, size))
    return np.abs(values + matrix[columns, rows]) < LONG_SUM * np.abs(values)


def split_by_symmetry(
    slots: Indices, count: int, offsets: Indices, values: Array
) -> tuple[Array, Array | None]:
    """(symmetric, skew) of entries that lie `offsets` to the right of the diagonal.

    A skew part that is only the rounding from scaling rows and columns in turn is None.
    """
    halves = np.where(offsets == 0, values, values / 2)
    symmetric = np.bincount(slots, halves, count).astype(float, copy=False)
    skew = np.bincount(slots, halves * np.sign(offsets), count).astype(float, copy=False)
    return symmetric, skew if (np.abs(skew) > LONG_SUM * np.abs(symmetric)).any() else None
