"""LU with pivoting, for square systems that are not quasi-definite, with the determinant's sign.

The Jacobian of a T that is not monotone may need row exchanges, which `sparse.py` never makes. Path
following reads the sign of the determinant to tell on which side of a turning point it is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mvi_cvx._linalg.arrays import Solver
from mvi_cvx._linalg.fill import require_room
from mvi_cvx._linalg.low_rank import SparsePlusLowRank, rescaled
from mvi_cvx._types import Array, Indices, Matrix


@dataclass(frozen=True)
class _PivotingSettings:
    #: Up to this order a dense factorisation costs less than setting up a sparse one.
    max_dense_order: int = 250
    #: A diagonal pivot keeps the planned fill. It is taken if |pivot| >= this * max |column|.
    pivot_threshold: float = 1e-6


_SETTINGS = _PivotingSettings()


class PivotedLU(NamedTuple):
    solve: Solver
    determinant_sign: Callable[[], int]
    #: The order in which a sparse matrix was eliminated.
    order: Indices | None = None


def explicit(matrix: Matrix) -> Matrix:
    """A square matrix as a dense or a CSR one. S + L R becomes [[S, L], [-R, I]].

    That has the same determinant, and its further unknowns are R x.
    """
    if isinstance(matrix, np.ndarray):
        return matrix
    if matrix.shape[0] <= _SETTINGS.max_dense_order:
        return matrix.toarray()
    if isinstance(matrix, SparsePlusLowRank):
        border = [sp.csr_array(-matrix.right), sp.eye_array(matrix.rank)]
        return sp.block_array([[matrix.sparse, sp.csr_array(matrix.left)], border], format="csr")
    return matrix


def padded(vector: Array, order: int, fill: float = 0.0) -> Array:
    """A vector with entries for the further unknowns of an `explicit` matrix."""
    return np.concatenate([vector, np.full(order - len(vector), fill)])


def row_scales(matrix: Matrix) -> Array:
    """The factors that give each row a 1-norm of 1."""
    sums = abs(matrix) @ np.ones(matrix.shape[1])
    return 1 / np.where(sums > 0, sums, 1.0)


def pivoted_lu(matrix: Matrix, order: Indices | None = None) -> PivotedLU:
    """Of a dense or CSR matrix. Raises `LinAlgError` if it is singular or not finite.

    `order` is that of an earlier matrix with a like pattern, and saves ordering this one.
    """
    rows = row_scales(matrix)
    matrix = rescaled(matrix, rows, np.ones(len(rows)))
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if not (rows > 0).all() or not np.isfinite(entries).all():
        raise np.linalg.LinAlgError("The matrix is not finite.")
    if isinstance(matrix, np.ndarray):
        lu, pivots, singular = lapack.dgetrf(matrix)
        if singular:
            raise np.linalg.LinAlgError("The matrix is singular.")
        swaps = int(np.count_nonzero(pivots != np.arange(len(rows))))
        return PivotedLU(
            lambda right: lapack.dgetrs(lu, pivots, (rows * right.T).T)[0],
            lambda: _sign(lu.diagonal(), swaps),
        )
    method = "NATURAL"
    if order is None or len(order) != len(rows):
        require_room(matrix)
        method, order = "MMD_AT_PLUS_A", np.arange(len(rows))
    try:
        permuted = sp.csc_array(matrix[order][:, order])
        factors = splu(permuted, method, _SETTINGS.pivot_threshold, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    back, columns = np.argsort(order), np.argsort(factors.perm_c)
    return PivotedLU(
        lambda right: factors.solve((rows * right.T).T[order])[back],
        lambda: _sign(factors.U.diagonal(), _swaps(factors.perm_r[columns])),
        order[columns],
    )


def _sign(pivots: Array, swaps: int) -> int:
    return -1 if (np.count_nonzero(pivots < 0) + swaps) % 2 else 1


def _swaps(permutation: Indices) -> int:
    """A permutation takes as many swaps as it has entries, less its cycles."""
    size = len(permutation)
    arrows = sp.csr_array((np.ones(size), permutation, np.arange(size + 1)), (size, size))
    return int(size - connected_components(arrows, directed=False)[0])
