"""Proofs that a player's loss is convex in their own choice, so that a stationary point is best."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mvi_cvx._cvxpy.expression import CompiledGraph, graph
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._games.loss import Loss
from mvi_cvx._types import Array, Matrix

_ROUNDING = 1e-12


class Convexity:
    """Term by term by CVXPY's rules, with the quadratic terms judged together by their Hessian."""

    def __init__(self, losses: Sequence[Loss]) -> None:
        self._unproved: list[Loss] = []
        self._quadratic: list[Loss] = []
        slopes: list[graph.Node] = []
        for loss in losses:
            part = loss.quadratic_part()
            if part is None:
                self._unproved.append(loss)
            elif part.inputs:
                self._quadratic.append(loss)
                slopes += gradient(part, loss.inputs)
        self._slopes = CompiledGraph(slopes, losses[0].width)

    def unproved(self, x: Array) -> list[Loss]:
        """The losses that may not be convex while the rivals keep to x."""
        found = list(self._unproved)
        if self._quadratic:
            self._slopes.refresh()
            hessians, end = self._slopes.jacobian(x), 0
            for loss in self._quadratic:
                rows = slice(end, end := end + loss.size)
                if not _is_semidefinite(hessians[rows, loss.where]):
                    found.append(loss)
        return found


def _is_semidefinite(matrix: Matrix) -> bool:
    diagonal = matrix.diagonal()
    if not (diagonal >= 0).all():
        return False
    if len(diagonal) == 1:
        return True
    if (abs(matrix).sum(axis=1)[diagonal == 0] != 0).any():
        return False
    # A unit diagonal makes the test independent of the variables' units.
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scaled = matrix * scale * scale[:, None]
    try:
        if not sp.issparse(matrix):
            return bool(
                np.isfinite(np.linalg.cholesky(scaled + _ROUNDING * np.eye(len(scale)))).all()
            )
        shifted = sp.csc_array(scaled + _ROUNDING * sp.eye_array(len(scale)))
        factors = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())
