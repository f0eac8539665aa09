"""T as a matrix K, which the splitting inverts, plus a remainder, which it steps along."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._low_rank import SparsePlusLowRank
from mvi_cvx._operator.differences import difference_operator, probes
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._solve.auto.jacobians import cheap_jacobian_at
from mvi_cvx._solve.oracle import Oracle
from mvi_cvx._types import Array, Matrix

# K may cost this many iterations to factor: a run has a few factorisations and many iterations.
_FACTOR_COST = 30
# ... or this many operations, which take no time beside the rest of a solve.
_FREE_FLOPS = 1e8
# Products from which a diagonal is estimated, and the standard errors taken off it.
_PROBES, _MARGIN = 8, 3.0
# Enough for the slope to within the safety margin of a step.
_POWER_ITERATIONS = 4


class LinearPart:
    """K is diag(`diagonal`) + `matrix`, on z. It includes the compiled squares of g.

    It is T's Jacobian at x if that is cheap to factor. Otherwise it is as much of the diagonal as
    leaves the remainder monotone. With `empty` it holds nothing of T.
    """

    def __init__(self, oracle: Oracle, splitting: Splitting, x: Array, empty: bool = False) -> None:
        self._oracle, size, width = oracle, splitting.size, splitting.width
        Tx, self.is_empty = oracle.T(x), empty
        self._diagonal, self._matrix = np.zeros(size), None
        J = None if empty else cheap_jacobian_at(oracle, x, Tx)
        budget = max(_FACTOR_COST * splitting.flops_per_iteration, _FREE_FLOPS)
        whole = J is not None and _factor_flops(J) <= budget
        if J is not None and _is_diagonal(J):
            self._diagonal = J.diagonal()
        elif whole:
            self._matrix = J
        elif J is not None and sp.issparse(J):
            self._diagonal = 2 * J.diagonal() - abs(J + J.T).sum(axis=1) / 2
        elif not empty:
            self._diagonal = _diagonal_bound(difference_operator(oracle.T, x, Tx))
        #: Whether the remainder is constant.
        self.is_exact = whole and oracle.model.operator.affine and self._diagonal.min() >= 0
        self._diagonal = np.maximum(self._diagonal, 0.0)
        self.diagonal = np.append(self._diagonal, np.zeros(width - size))
        self.matrix = _padded(self._matrix, splitting.P, width)
        self.curvature = self.diagonal + (0.0 if self.matrix is None else self.matrix.diagonal())

    def remainder(self, x: Array) -> Array:
        return self._oracle.T(x) - self._times(x)

    def slope(self, x: Array, steps: Array) -> float:
        """The remainder's Lipschitz constant near x, roughly, in the variables x / √steps."""
        J, root = difference_operator(self._oracle.T, x, self._oracle.T(x)), np.sqrt(steps)
        direction, slope = probes(x.size)[0], 0.0
        for _ in range(_POWER_ITERATIONS):
            move = root * direction / (np.linalg.norm(direction) or 1.0)
            direction = root * (J @ move - self._times(move))
            slope = max(slope, float(np.linalg.norm(direction)))
        return slope

    def _times(self, x: Array) -> Array:
        return self._diagonal * x if self._matrix is None else self._matrix @ x


def _is_diagonal(J: Matrix) -> bool:
    return sp.issparse(J) and J.count_nonzero() == np.count_nonzero(J.diagonal())


def _factor_flops(J: Matrix) -> float:
    """A bound, from the envelope of a banded ordering."""
    if isinstance(J, SparsePlusLowRank):
        return _factor_flops(J.sparse) + J.shape[0] * J.rank**2
    if isinstance(J, np.ndarray):
        return len(J) ** 3 / 3
    rows, columns = J.nonzero()
    if (spread := np.abs(rows - columns).max(initial=0)) ** 2 * J.shape[0] <= _FREE_FLOPS:
        return float(spread**2 * J.shape[0])
    place = np.argsort(reverse_cuthill_mckee(J))
    rows, columns, widths = place[rows], place[columns], np.zeros(J.shape[0])
    np.maximum.at(widths, np.maximum(rows, columns), np.abs(rows - columns).astype(float))
    return float(widths @ widths)


def _diagonal_bound(J: LinearOperator) -> Array:
    """Hutchinson's estimate of the diagonal, less its likely error."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, J.shape[0]))
    samples = np.array([v * (J @ v) for v in signs])
    return samples.mean(axis=0) - _MARGIN * samples.std(axis=0) / np.sqrt(_PROBES)


def _padded(K: Matrix | None, P: Matrix | None, width: int) -> Matrix | None:
    """K with zeros for the rest of z, plus P."""
    if K is None:
        return P
    if isinstance(K, SparsePlusLowRank):
        pad = sp.eye_array(width, K.shape[0], format="csr")
        return SparsePlusLowRank(_padded(K.sparse, P, width), pad @ K.left, K.right @ pad.T)
    if K.shape[0] < width:
        K = sp.csr_array(K, copy=True)
        K.resize((width, width))
    return K if P is None else K + P
