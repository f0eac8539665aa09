"""LU factorisations that return their solver. A singular matrix raises `LinAlgError`."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from mvi_cvx._types import Array, Indices, Mask, Matrix

Solver = Callable[[Array], Array]

_WIDEST_BORDER = 100


def nonzeros(matrix: Matrix) -> int:
    return matrix.size if isinstance(matrix, np.ndarray) else matrix.nnz


def norm_inf(values: Array) -> float:
    """The max norm; 0 for an empty vector."""
    return float(np.abs(values).max()) if values.size else 0.0


def selection_matrix(columns: Indices, width: int) -> Matrix:
    """Row i picks entry `columns[i]` of a vector, or nothing where that is -1."""
    present = np.flatnonzero(columns >= 0)
    return sp.csr_array((np.ones(present.size), (present, columns[present])), (columns.size, width))


def weighted_gram(rows: Array, weights: Array) -> Array:
    """rows' diag(weights) rows, by SciPy's BLAS, which also factors it.

    NumPy ships a second copy, and the two thread pools fight when their calls alternate.
    """
    if rows.size < 50_000 or weights.min() < 0:
        return blas.dgemm(1.0, rows.T, (rows * weights[:, None]).T, trans_b=True)
    upper = blas.dsyrk(1.0, (rows * np.sqrt(weights)[:, None]).T)
    whole = upper + upper.T
    whole.flat[:: len(whole) + 1] /= 2
    return whole


def dense_solver(matrix: Array) -> Solver:
    """Overwrites `matrix`."""
    # LAPACK is column-major, so factoring the transpose saves a copy.
    lu, pivots, info = lapack.dgetrf(matrix.T, overwrite_a=True)
    if info:
        raise np.linalg.LinAlgError("singular matrix")
    return lambda right: lapack.dgetrs(lu, pivots, right, trans=1)[0]


def sparse_solver(matrix: Matrix) -> Solver:
    """For a CSC matrix with a full diagonal and a nearly symmetric pattern.

    Diagonal pivots keep the fill that the ordering planned. They are given up only if a trial
    solve shows that they lost too much.
    """
    size = matrix.shape[0]
    degrees = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=size))
    # Minimum degree takes quadratic time on long rows, so they are set aside.
    long = degrees > max(10 * np.sqrt(size), 200)
    right = matrix @ np.cos(np.arange(size))
    weight = 1 / np.maximum(np.abs(matrix.diagonal()), 1.0)
    with suppress(RuntimeError, np.linalg.LinAlgError):
        if not long.any():
            solve = _on_the_diagonal(matrix, "MMD_AT_PLUS_A")
        elif long.sum() <= _WIDEST_BORDER:
            solve = _bordered(matrix, long)
        else:
            solve = _on_the_diagonal(matrix, "COLAMD")
        if norm_inf(weight * (matrix @ solve(right) - right)) < 1e-4 * norm_inf(weight * right):
            return solve
    try:
        return splu(matrix, diag_pivot_thresh=0.01).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


def _on_the_diagonal(matrix: Matrix, ordering: str) -> Solver:
    options = {"SymmetricMode": True}
    return splu(matrix, ordering, diag_pivot_thresh=0, relax=1, panel_size=4, options=options).solve


def _bordered(matrix: Matrix, long: Mask) -> Solver:
    """Factor the sparse core, and the long rows and columns as a small Schur complement."""
    core, border = np.flatnonzero(~long), np.flatnonzero(long)
    left, edge = matrix[:, core], matrix[:, border].toarray()
    solve_core, below = _on_the_diagonal(left[core], "MMD_AT_PLUS_A"), left[border]
    reach = solve_core(edge[core])
    solve_border = dense_solver(edge[border] - below @ reach)

    def solve(right: Array) -> Array:
        answer, inner = np.empty(right.size), solve_core(right[core])
        answer[border] = solve_border(right[border] - below @ inner)
        answer[core] = inner - reach @ answer[border]
        return answer

    return solve


def same_matrix(old: Matrix, new: Matrix) -> bool:
    """For dense arrays and CSR matrices."""
    if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
        return type(old) is type(new) and np.array_equal(old, new)
    return old.shape == new.shape and all(
        np.array_equal(getattr(old, part), getattr(new, part))
        for part in ("data", "indices", "indptr")
    )
