"""Sparse LU factorisations by SuperLU, with and without partial pivoting."""

import numpy as np
from scipy.sparse.linalg import SuperLU, splu

from mvi_cvx._linalg.arrays import Solver
from mvi_cvx._types import Matrix


def lu_without_pivoting(matrix: Matrix, ordering: str, supernodal: bool = False) -> SuperLU:
    """For a CSC matrix whose diagonal is safe to pivot on.

    Relaxed supernodes and wide panels pay only where the factors have long columns.
    """
    narrow = {} if supernodal else {"relax": 1, "panel_size": 4}
    try:
        options = {"SymmetricMode": True}
        return splu(matrix, ordering, diag_pivot_thresh=0, options=options, **narrow)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


def pivoting_solver(matrix: Matrix) -> Solver:
    """For a CSC matrix that no regularisation suits, as a circuit's, whose diagonal has zeros and
    whose conductances span twenty decades. The right side may have several columns."""
    try:
        return splu(matrix, relax=1, panel_size=1).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
