"""Damped (Tikhonov) least squares by the augmented system, so that the matrix is never squared.

With B = diag(1 / row scale) A diag(sizes), the solution u of

    [[δ I, B], [B', -δ I]] [r, u] = [b / row scale, 0]

minimises |B u - b / row scale|² + δ² |u|², and x = sizes * u. A row's scale is |A| sizes.
"""

import numpy as np
import scipy.sparse as sp

from mvi_cvx._linalg.low_rank import rescaled
from mvi_cvx._linalg.pivoted import padded, pivoted_lu, row_scales
from mvi_cvx._types import Array, Mask, Matrix


class LeastNorm:
    """On the `free` rows and columns of an `explicit` matrix, with δ = `damping`."""

    def __init__(self, matrix: Matrix, free: Mask, sizes: Array, damping: float) -> None:
        order, self._free = matrix.shape[0], free
        self._columns = padded(sizes * free, order, 1.0)
        if order > len(free):  # A total is as large as what it adds up.
            self._columns[len(free) :] = (abs(matrix) @ padded(sizes, order))[len(free) :]
        self._rows = row_scales(rescaled(matrix, np.ones(order), self._columns))
        self._rows[: len(free)] *= free
        matrix = rescaled(matrix, self._rows, self._columns)
        if isinstance(matrix, np.ndarray):
            corner = damping * np.eye(order)
            whole = np.block([[corner, matrix], [matrix.T, -corner]])
        else:
            matrix.eliminate_zeros()
            corner = damping * sp.eye_array(order)
            whole = sp.block_array([[corner, matrix], [matrix.T, -corner]], format="csr")
        self._solve = pivoted_lu(whole).solve

    def solve(self, right: Array) -> Array:
        order = len(self._rows)
        right = self._rows * padded(np.where(self._free, right, 0.0), order)
        return (self._columns * self._solve(padded(right, 2 * order))[order:])[: len(self._free)]
