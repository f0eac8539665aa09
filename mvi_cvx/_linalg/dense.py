"""Dense factorisations, by SciPy's LAPACK.

NumPy ships a second BLAS, and the two thread pools fight when their calls alternate. So the large
products here are SciPy's too.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from mvi_cvx._linalg.arrays import Solver
from mvi_cvx._types import Array

#: From this many entries, halving the arithmetic pays for mirroring a triangle.
_WORTH_SYMMETRY = 50_000


def weighted_gram(rows: Array, weights: Array) -> Array:
    """rows' diag(weights) rows."""
    if rows.size < _WORTH_SYMMETRY or weights.min() < 0:
        return blas.dgemm(1.0, rows.T, (rows * weights[:, None]).T, trans_b=True)
    upper = blas.dsyrk(1.0, (rows * np.sqrt(weights)[:, None]).T)
    whole = upper + upper.T
    whole.flat[:: len(whole) + 1] /= 2
    return whole


def dense_solver(matrix: Array) -> Solver:
    """LU with pivoting, which overwrites `matrix`. A singular one raises `LinAlgError`."""
    # LAPACK is column-major, so factoring the transpose saves a copy.
    lu, pivots, info = lapack.dgetrf(matrix.T, overwrite_a=True)
    if info:
        raise np.linalg.LinAlgError("singular matrix")
    return lambda right: lapack.dgetrs(lu, pivots, right, trans=1)[0]


def bordered_solver(
    solve_core: Solver, beside: Array, below: Array, corner: Array
) -> Callable[[Array, Array | float], tuple[Array, Array]]:
    """Solves [[core, beside'], [below, corner]] by the Schur complement of the core.

    `beside` and `below` have one row for each unknown of the border.
    """
    solved = np.empty(beside.shape)
    for index, column in enumerate(beside):
        solved[index] = solve_core(column)
    solve_border = dense_solver(corner - blas.dgemm(1.0, below.T, solved.T, trans_a=True))

    def solve(top: Array, bottom: Array | float) -> tuple[Array, Array]:
        inner = solve_core(top)
        border = solve_border(bottom - blas.dgemv(1.0, below.T, inner, trans=1))
        return inner - blas.dgemv(1.0, solved.T, border), border

    return solve
