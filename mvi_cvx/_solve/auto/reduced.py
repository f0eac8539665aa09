"""The linear system of a semismooth Newton step, reduced to the entries that are free to move.

With D the prox's derivative, Λ the steps and r the natural residual, the system is

    ((1 - D) + D Λ J) move = r

Where D = 0, move = r. The other rows and columns are scaled by √(D Λ), and solved by an LU, or with
no matrix by GMRES. The last LU is reused as a preconditioner while the free entries stay nearly the
same.
"""

from dataclasses import dataclass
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


@dataclass(frozen=True)
class _ReducedSettings:
    """The scaled matrix has a diagonal of about 1."""

    regularisation: float = 1e-12  #: Added to the diagonal.
    sparse_regularisation: float = 1e-9  #: Added as well in a sparse LU, which does not pivot.
    #: Preconditioned iterations aim at a residual of this * |right side|,
    krylov_goal: float = 1e-13
    krylov_tolerance: float = 1e-8  #: and above this, the matrix is factorised again.
    #: An LU is reused while at most so many entries have become free or active,
    max_switches: int = 15
    min_reused_order: int = 100  #: and only from this order.
    #: Up to this order a dense system is solved by NumPy, on whose BLAS T runs. SciPy ships
    #: another, and the two thread pools can stall each other for 0.1 s.
    max_numpy_order: int = 1_200
    max_rank_fraction: float = 0.3  #: Factors of a rank above this * the order are multiplied out.
    min_derivative: float = 1e-14  #: An entry with D below this is active.
    gmres_tolerance: float = 1e-4  #: GMRES aims at this relative residual,
    gmres_restart: int = 60  #: restarts after so many products,
    gmres_cycles: int = 5  #: and does so at most so many times.


_SETTINGS = _ReducedSettings()


class ReducedSolver:
    """Keeps its last LU, with the free entries that it was made for."""

    def __init__(self) -> None:
        self._last_lu: tuple[Mask, Solver] | None = None
        self._last_free: Mask | None = None

    def solve(self, J: Matrix, derivative: Array, steps: Array, r: Array) -> Array:
        free = derivative > _SETTINGS.min_derivative
        move = np.where(free, 0.0, r)
        if not free.any():
            return move
        weights = np.where(free, derivative * steps, 1.0)
        shift = (1 - derivative) / weights + _SETTINGS.regularisation / steps
        # Scaled by these, the rows and columns are free of units.
        root: Array = np.sqrt(weights) * free
        right = root * (r / weights - J @ move)

        def product(u: Array) -> Array:
            time_left()
            return root * (J @ (root * u) + shift * root * u)

        if is_matrix_free(J):
            operator = LinearOperator(J.shape, product, dtype=float)
            scaled, _ = gmres(
                operator,
                right,
                rtol=_SETTINGS.gmres_tolerance,
                restart=_SETTINGS.gmres_restart,
                maxiter=_SETTINGS.gmres_cycles,
            )
            return move + root * scaled
        previous, self._last_free = self._last_free, free
        if (
            self._last_lu
            and free.sum() >= _SETTINGS.min_reused_order
            and _is_near(free, self._last_lu[0])
        ):
            scaled, is_accurate = self._refined(product, free, right)
            if is_accurate:
                return move + root * scaled
        self._last_lu = None  # Free the old one first: it may be large.
        matrix = rescaled(submatrix(J, np.flatnonzero(free)), root[free], root[free])
        diagonal = (shift * weights)[free]
        if sp.issparse(matrix) or _is_thin(matrix):
            self._last_lu = (
                free,
                _structured_solver(matrix, diagonal + _SETTINGS.sparse_regularisation),
            )
            return move + root * self._refined(product, free, right)[0]
        matrix = as_array(matrix)
        matrix.flat[:: len(matrix) + 1] += diagonal
        if len(matrix) > _SETTINGS.max_numpy_order:
            self._last_lu = free, dense_solver(matrix)
        elif (
            len(matrix) >= _SETTINGS.min_reused_order
            and previous is not None
            and _is_near(free, previous)
        ):
            # The active set has nearly converged, so this matrix will be reused. NumPy keeps no LU.
            self._last_lu = free, np.linalg.inv(matrix).dot
        else:
            right[free] = np.linalg.solve(matrix, right[free])
        return move + root * self._precondition(right)

    def _precondition(self, residual: Array) -> Array:
        guess = residual.copy()
        if self._last_lu is not None:
            free, solve = self._last_lu
            guess[free] = solve(residual[free])
        return guess

    def _refined(self, product: Solver, free: Mask, right: Array) -> tuple[Array, bool]:
        def correct(residual: Array) -> tuple[Array, Array]:
            direction = self._precondition(residual) * free
            return direction, product(direction)

        size = sqrt(right @ right)
        solution, left = minimal_residual(
            correct, 0 * right, right, _SETTINGS.krylov_goal * size, _SETTINGS.max_switches + 2
        )
        return solution, sqrt(left @ left) <= _SETTINGS.krylov_tolerance * size


def _is_near(free: Mask, other: Mask) -> bool:
    return int(np.count_nonzero(free != other)) <= _SETTINGS.max_switches


def _is_thin(matrix: Matrix) -> bool:
    return (
        isinstance(matrix, SparsePlusLowRank)
        and matrix.rank < _SETTINGS.max_rank_fraction * matrix.shape[0]
    )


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
