"""Square linear systems with no structure to rely on: any diagonal, and perhaps singular.

LU with partial pivoting solves them. If the matrix is singular, as an economy's is when only
relative prices matter, the answer is instead that of damped least squares (Levenberg-Marquardt),
argmin |A u - b|² + σ²|u|², from the augmented system [[σ I, A], [A', -σ I]].
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from mvi_cvx._linalg import Solver, dense_solver, norm_inf, pivoting_solver
from mvi_cvx._linalg.fill import require_room
from mvi_cvx._linalg.pivoted import explicit, padded
from mvi_cvx._operator.differences import probes
from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _SquareSettings:
    """For a matrix A whose rows have sums of magnitudes of about 1."""

    max_inverse: float = 1e12  #: A is singular if max|A⁻¹ p| > this, for a probe p of about ±1.
    damping: float = 1e-7  #: σ.


_SETTINGS = _SquareSettings()


def square_solver(matrix: Matrix, diagonal: Array) -> Solver:
    """For matrix + diag(diagonal). Raises `LinAlgError` if the entries are not finite."""
    time_left()
    size, whole = diagonal.size, explicit(matrix)
    order, is_sparse = whole.shape[0], sp.issparse(whole)
    whole = whole + (sp.diags_array if is_sparse else np.diag)(padded(diagonal, order))
    with suppress(np.linalg.LinAlgError):
        solve = _lu(whole)
        if norm_inf(solve(padded(probes(size)[0], order))[:size]) < _SETTINGS.max_inverse:
            return lambda right: solve(padded(right, order))[:size]
    stack, eye = (sp.block_array, sp.eye_array) if is_sparse else (np.block, np.eye)
    corner = _SETTINGS.damping * eye(order)
    damped = _lu(stack([[corner, whole], [whole.T, -corner]]))
    return lambda right: damped(padded(right, 2 * order))[order : order + size]


def _lu(matrix: Matrix) -> Solver:
    if isinstance(matrix, np.ndarray):
        return dense_solver(matrix.copy())
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    # SuperLU reads out of bounds after a pivot that is exactly 0. So the rows are ordered to give a
    # full diagonal, if the pattern has one, and that is changed in its last digits.
    rows = maximum_bipartite_matching(matrix)
    if rows.min() < 0 or not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("The matrix is structurally singular, or not finite.")
    matrix = matrix[rows]
    require_room(matrix)
    noise = LONG_SUM * probes(rows.size)[1] * matrix.diagonal()
    solve = pivoting_solver(sp.csc_array(matrix + sp.diags_array(noise)))
    return lambda right: solve(right[rows])
