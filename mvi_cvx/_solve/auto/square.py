"""Square linear systems with no structure to rely on: any diagonal, and perhaps singular.

LU with partial pivoting solves them. If the matrix is singular, as an economy's is when only
relative prices matter, the answer is instead that of damped least squares (Levenberg-Marquardt),
argmin |A u - b|² + σ²|u|², from the augmented system [[σ I, A], [A', -σ I]].
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_flow

from mvi_cvx._linalg import Solver, dense_solver, norm_inf, pivoting_solver
from mvi_cvx._linalg.fill import require_room
from mvi_cvx._linalg.pivoted import explicit, padded
from mvi_cvx._operator.differences import probes
from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Indices, Matrix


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
    if not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("The matrix is not finite.")
    matrix = matrix[rows := transversal(matrix)]
    require_room(matrix)
    noise = LONG_SUM * probes(rows.size)[1] * matrix.diagonal()
    solve = pivoting_solver(sp.csc_array(matrix + sp.diags_array(noise)))
    return lambda right: solve(right[rows])


def transversal(matrix: Matrix) -> Indices:
    """An order of the rows with no 0 on the diagonal: a perfect matching, as a maximum flow.

    SciPy's `maximum_bipartite_matching` can take minutes on a band whose rows are shuffled.
    """
    n = matrix.shape[0]
    if matrix.diagonal().all():
        return np.arange(n)
    # The nodes are the rows, the columns, the source and the sink. Each edge has the capacity 1.
    (i, j), each, source, sink = matrix.nonzero(), np.arange(n), 2 * n, 2 * n + 1
    tails = np.concatenate([np.full(n, source), i, n + each]).astype(np.int32)
    heads = np.concatenate([each, n + j, np.full(n, sink)]).astype(np.int32)
    network = sp.csr_array((np.ones(tails.size, np.int32), (tails, heads)), (sink + 1, sink + 1))
    found = maximum_flow(network, source, sink)
    if found.flow_value < n:
        raise np.linalg.LinAlgError("The matrix is structurally singular.")
    rows, columns = (found.flow[:n, n:source] > 0).nonzero()
    return rows[np.argsort(columns)]
