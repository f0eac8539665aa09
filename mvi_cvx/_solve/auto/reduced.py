"""The linear system of a separable Newton step, reduced to the entries that are free to move."""

from math import sqrt

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres

from mvi_cvx._linalg import (
    Solver,
    as_array,
    bordered_solver,
    dense_solver,
    minimal_residual,
    sparse_solver,
)
from mvi_cvx._linalg.low_rank import SparsePlusLowRank, is_matrix_free, rescaled, submatrix
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Mask, Matrix

# Beside a diagonal of about 1. A factorisation that does not pivot needs the larger one.
_REGULARISATION, _WITHOUT_PIVOTING = 1e-12, 1e-9
# Krylov steps aim for the first share of the right side, and must reach the second.
_GOAL, _ENOUGH = 1e-13, 1e-8
# With this few entries switched, the old factorisation is a near-perfect preconditioner.
_FEW_SWITCHES = 15
# Smaller systems are quicker to factorise again than to precondition.
_WORTH_REUSING = 100
# NumPy and SciPy each ship a BLAS, and their threads can stall each other for 0.1 s. T runs on
# NumPy's, so systems that take less than that stay there too, at the price of an inverse.
_NUMPY_LIMIT = 1_200
# Factors of a rank above this share of the order are multiplied out.
_THIN = 0.3
# An entry at which the prox has less slope than this is held.
_FLAT = 1e-14
# With no matrix, GMRES makes an inexact Newton step.
_GMRES = {"rtol": 1e-4, "restart": 60, "maxiter": 5}


class ReducedSolver:
    """Solves ((1 - D) + D Λ J) move = gap, with D the prox's slope and Λ the steps."""

    def __init__(self) -> None:
        self._kept: tuple[Mask, Solver] | None = None
        self._free: Mask | None = None

    def solve(self, J: Matrix, slope: Array, steps: Array, gap: Array) -> Array:
        free = slope > _FLAT
        move = np.where(free, 0.0, gap)
        if not free.any():
            return move
        reach = np.where(free, slope * steps, 1.0)
        shift = (1 - slope) / reach + _REGULARISATION / steps
        # Scaled by these, the rows and columns are free of units.
        root: Array = np.sqrt(reach) * free
        right = root * (gap / reach - J @ move)

        def product(u: Array) -> Array:
            time_left()
            return root * (J @ (root * u) + shift * root * u)

        if is_matrix_free(J):
            operator = LinearOperator(J.shape, product, dtype=float)
            return move + root * gmres(operator, right, **_GMRES)[0]
        previous, self._free = self._free, free
        if self._kept and free.sum() >= _WORTH_REUSING and _is_near(free, self._kept[0]):
            scaled, is_accurate = self._refined(product, free, right)
            if is_accurate:
                return move + root * scaled
        self._kept = None  # Free the old one first: it may be large.
        matrix = rescaled(submatrix(J, np.flatnonzero(free)), root[free], root[free])
        diagonal = (shift * reach)[free]
        if sp.issparse(matrix) or _is_thin(matrix):
            self._kept = free, _structured_solver(matrix, diagonal + _WITHOUT_PIVOTING)
            return move + root * self._refined(product, free, right)[0]
        matrix = as_array(matrix)
        matrix.flat[:: len(matrix) + 1] += diagonal
        if len(matrix) > _NUMPY_LIMIT:
            self._kept = free, dense_solver(matrix)
        elif len(matrix) >= _WORTH_REUSING and previous is not None and _is_near(free, previous):
            self._kept = free, np.linalg.inv(matrix).dot
        else:
            right[free] = np.linalg.solve(matrix, right[free])
        return move + root * self._precondition(right)

    def _precondition(self, residual: Array) -> Array:
        guess = residual.copy()
        if self._kept is not None:
            free, solve = self._kept
            guess[free] = solve(residual[free])
        return guess

    def _refined(self, product: Solver, free: Mask, right: Array) -> tuple[Array, bool]:
        def correct(residual: Array) -> tuple[Array, Array]:
            direction = self._precondition(residual) * free
            return direction, product(direction)

        size = sqrt(right @ right)
        solution, left = minimal_residual(
            correct, 0 * right, right, _GOAL * size, _FEW_SWITCHES + 2
        )
        return solution, sqrt(left @ left) <= _ENOUGH * size


def _is_near(free: Mask, other: Mask) -> bool:
    return int(np.count_nonzero(free != other)) <= _FEW_SWITCHES


def _is_thin(matrix: Matrix) -> bool:
    return isinstance(matrix, SparsePlusLowRank) and matrix.rank < _THIN * matrix.shape[0]


def _structured_solver(matrix: Matrix, shift: Array) -> Solver:
    if sp.issparse(matrix):
        return sparse_solver(matrix + sp.diags_array(shift))
    core, left, right = matrix.sparse + sp.diags_array(shift), matrix.left, matrix.right
    if sp.issparse(left) and sp.issparse(right):
        extras = np.zeros(matrix.rank)
        whole = sp.block_array([[core, left], [right, -sp.eye_array(matrix.rank)]], format="csr")
        solve = sparse_solver(whole)
        return lambda values: solve(np.append(values, extras))[: shift.size]
    border = as_array(left).T.copy(), np.ascontiguousarray(as_array(right)), -np.eye(matrix.rank)
    solve_parts = bordered_solver(sparse_solver(core), *border)
    return lambda values: solve_parts(values, 0.0)[0]
