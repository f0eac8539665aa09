"""The linear system of a separable Newton step, reduced to the entries that are free to move."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres

from mvi_cvx._clock import time_left
from mvi_cvx._linalg import Solver, dense_solver, sparse_solver
from mvi_cvx._types import Array, Indices, Mask, Matrix

_REGULARISATION = 1e-12
# With this few entries switched, the old factorisation is a near-perfect preconditioner.
_FEW_SWITCHES = 15
_WORTH_REUSING = 100
# NumPy and SciPy each ship a BLAS, and their threads can stall each other for 0.1 s. T runs on
# NumPy's, so systems that take less than that stay there too, at the price of an inverse.
_NUMPY_LIMIT = 1_200


class ReducedSolver:
    """Solves ((1 - D) + D Λ J) move = gap, with D the prox's slope and Λ the steps."""

    def __init__(self) -> None:
        self._kept: tuple[Mask, Solver] | None = None
        self._free: Mask | None = None

    def solve(self, J: Matrix, slope: Array, steps: Array, gap: Array) -> Array:
        free = slope > 1e-14
        move = np.where(free, 0.0, gap)
        if not free.any():
            return move
        reach = np.where(free, slope * steps, 1.0)
        right = free * (gap / reach - J @ move)
        shift = (1 - slope) / reach + _REGULARISATION / steps
        # Scaled by these, the rows and columns are free of units.
        root: Array = np.sqrt(reach) * free

        def product(u: Array) -> Array:
            time_left()
            return root * (J @ (root * u) + shift * root * u)

        if isinstance(J, LinearOperator):
            scaled = gmres(
                LinearOperator(J.shape, product, dtype=float),
                root * right,
                rtol=1e-4,
                restart=60,
                maxiter=5,
            )[0]
            return move + root * scaled
        scaled = self._by_old_factor(product, free, root * right)
        if scaled is None:
            matrix = _reduced(J, np.flatnonzero(free), shift[free], root[free])
            unsettled = self._free is None or np.count_nonzero(free != self._free) > _FEW_SWITCHES
            self._kept, scaled = None, root * right  # Free the old one first: it may be large.
            if sp.issparse(J):
                self._kept = free, sparse_solver(matrix)
            elif len(matrix) > _NUMPY_LIMIT:
                self._kept = free, dense_solver(matrix)
            elif unsettled or len(matrix) < _WORTH_REUSING:
                scaled[free] = np.linalg.solve(matrix, scaled[free])
            else:
                self._kept = free, np.linalg.inv(matrix).dot
            scaled = self._precondition(scaled)
        self._free = free
        return move + root * scaled

    def _precondition(self, residual: Array) -> Array:
        guess = residual.copy()
        if self._kept is not None:
            free, solve = self._kept
            guess[free] = solve(residual[free])
        return guess

    def _by_old_factor(self, product: Solver, free: Mask, right: Array) -> Array | None:
        """Minimal-residual steps, given up as soon as a new factorisation looks cheaper."""
        if self._kept is None or free.sum() < _WORTH_REUSING:
            return None
        if np.count_nonzero(free != self._kept[0]) > _FEW_SWITCHES:
            return None
        directions, images = np.empty((2, _FEW_SWITCHES + 2, right.size))
        solution, left, goal = np.zeros(right.size), right.copy(), 1e-26 * (right @ right)
        for count in range(len(images)):
            if left @ left <= goal:
                return solution
            direction = self._precondition(left) * free
            image = product(direction)
            overlaps = images[:count] @ image
            image -= overlaps @ images[:count]
            length = np.linalg.norm(image)
            images[count] = image / length
            directions[count] = (direction - overlaps @ directions[:count]) / length
            share = images[count] @ left
            solution += share * directions[count]
            left -= share * images[count]
        return solution if left @ left <= 1e10 * goal else None


def _reduced(J: Matrix, free: Indices, shift: Array, root: Array) -> Matrix:
    if sp.issparse(J):
        scale = sp.diags_array(root)
        return (scale @ (J[free][:, free] + sp.diags_array(shift)) @ scale).tocsc()
    matrix = J.take(free, 0).take(free, 1)
    matrix.flat[:: free.size + 1] += shift
    matrix *= root
    matrix *= root[:, None]
    return matrix
