"""T as a matrix K, which the splitting factorises, plus a remainder, of which it takes values.

K is T's Jacobian if that is affordable. Otherwise it is a diagonal that is meant to leave the
remainder monotone: by Gershgorin's theorem, or with no matrix and no proof, Hutchinson's estimate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mvi_cvx._linalg import norm_inf
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._operator.differences import difference_operator, probes
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._solve.auto.jacobians import cheap_jacobian_at
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _LinearPartSettings:
    """Costs are in floating-point operations at the speed of BLAS."""

    overhead: float = 5e6  #: Python's own cost in an iteration.
    sparse_flop: int = 4  #: The cost of one operation in a sparse factorisation.
    entry: int = 2_000  #: The cost of finding one entry of a Jacobian.
    probes: int = 8  #: The diagonal is the mean of so many samples v * (J v),
    standard_errors: float = 3.0  #: less so many standard errors.
    #: An affine T's product is (T(t x) - T(0)) / t with |t x| = this, so T(0) takes no digits.
    far: float = 1e20
    power_iterations: int = 4  #: For the Lipschitz constant, to within a step's safety margin.


_SETTINGS = _LinearPartSettings()


class LinearPart:
    """K is diag(`diagonal`) + `matrix`, on z. It includes the compiled squares of g.

    It is T's Jacobian at x if finding and factoring that costs no more than `budget` iterations.
    Otherwise it is as much of the diagonal as leaves the remainder monotone.
    """

    def __init__(self, oracle: CountingOracle, splitting: Splitting, x: Array, budget: int) -> None:
        self._oracle, self.budget, size, width = oracle, budget, splitting.size, splitting.width
        Tx, flops = oracle.T(x), budget * (splitting.flops_per_iteration + _SETTINGS.overhead)
        J = cheap_jacobian_at(oracle, x, Tx, flops / _SETTINGS.entry)
        self._matrix, is_whole = None, False
        if J is None:
            diagonal, error = _probed_diagonal(oracle, x, Tx)
            self._diagonal = np.maximum(diagonal - error, 0.0)
        else:
            diagonal, error = J.diagonal(), np.zeros(size)
            if _is_diagonal(J) and diagonal.min() >= 0:
                self._diagonal, is_whole = diagonal, True
            elif _factor_flops(J) <= flops:
                self._diagonal, self._matrix, is_whole = np.zeros(size), J, True
            else:
                self._diagonal = np.maximum(diagonal - _off_diagonal(J), 0.0)
        #: Whether the remainder is constant.
        self.is_exact = is_whole and oracle.model.operator.affine
        self.diagonal = np.append(self._diagonal, np.zeros(width - size))
        self.matrix = _padded(self._matrix, splitting.P, width)
        #: The diagonal of the Jacobian, where it is clearly positive, with that of g's squares.
        self.curvature = np.zeros(width) if splitting.P is None else splitting.P.diagonal()
        self.curvature[:size] += np.where(diagonal > error, diagonal, 0.0)

    @cached_property
    def _at_zero(self) -> Array:
        return self._oracle.T(np.zeros(self._diagonal.size))

    def remainder(self, x: Array) -> Array:
        return self._oracle.T(x) - self._times(x)

    def remainder_product(self, z: Array) -> Array:
        """For an affine T, the linear part of the remainder times z."""
        size, product = self._diagonal.size, np.zeros(z.size)
        if length := norm_inf(x := z[:size]):
            far = _SETTINGS.far / length
            self._oracle.operator_calls += 1
            product[:size] = (self._oracle.model.T(far * x) - self._at_zero) / far - self._times(x)
        return product

    def lipschitz_constant(self, x: Array, steps: Array) -> float:
        """The remainder's near x, by power iteration in the variables x / √steps."""
        root, direction, largest = np.sqrt(steps), probes(x.size)[0], 0.0
        is_affine = self._oracle.model.operator.affine
        J: Matrix = None if is_affine else difference_operator(self._oracle.T, x, self._oracle.T(x))
        for _ in range(_SETTINGS.power_iterations):
            move = root * direction / (np.linalg.norm(direction) or 1.0)
            image = self.remainder_product(move) if is_affine else J @ move - self._times(move)
            direction = root * image
            largest = max(largest, float(np.linalg.norm(direction)))
        return largest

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
    place = np.argsort(reverse_cuthill_mckee(abs(J)))
    rows, columns = (place[index] for index in J.nonzero())
    widths = np.zeros(J.shape[0])
    np.maximum.at(widths, np.maximum(rows, columns), np.abs(rows - columns).astype(float))
    return _SETTINGS.sparse_flop * float(widths @ widths)


def _off_diagonal(J: Matrix) -> Array:
    """By Gershgorin's theorem, J stays monotone for as long as its diagonal is at least this."""
    if isinstance(J, SparsePlusLowRank):
        return np.abs(J.diagonal())
    return abs(J + J.T).sum(axis=1) / 2 - np.abs(J.diagonal())


def _probed_diagonal(oracle: CountingOracle, x: Array, Tx: Array) -> tuple[Array, Array]:
    """Hutchinson's estimate of the Jacobian's diagonal, and its likely error."""
    J = difference_operator(oracle.T, x, Tx)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SETTINGS.probes, x.size))
    samples = np.array([v * (J @ v) for v in signs])
    error = _SETTINGS.standard_errors * samples.std(axis=0) / np.sqrt(_SETTINGS.probes)
    return samples.mean(axis=0), error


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
