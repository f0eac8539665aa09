"""What the default method reads off a model, and what its stages would cost there.

The costs are rough counts, of floating-point operations or of iterations of the first-order loop.
They only decide which stage goes first.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy.linalg import lapack

from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.chordal import decomposition_of
from mvi_cvx._linalg import TINY, as_array
from mvi_cvx._linalg.low_rank import SparsePlusLowRank, is_matrix_free
from mvi_cvx._model import Model
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._solve.auto.jacobians import DIFFERENCE_LIMIT, cheap_jacobian_at, jacobian_at
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _CostSettings:
    """x has n entries."""

    small: int = 50  #: Up to this n, a Jacobian and its LU cost about as much as a few iterations.
    max_differences: int = 1_000  #: A Jacobian by differences costs min(n, this) calls of T.
    #: Above this n, the splitting beats differencing a dense Jacobian.
    dense_differences: int = 200
    difference_error: float = 1e-6  #: The relative error of a Jacobian by differences.
    semidefinite_flops: float = 2e7  #: Above this for one factorisation, the splitting goes first.
    factorisations: int = 18  #: Those of one interior-point run, with its Newton steps.
    overhead_flops: float = 5e6  #: What Python's overhead in one iteration is worth.
    setup_iterations: int = 100  #: What compiling the cones and a small run are worth.


_SETTINGS = _CostSettings()


class Structure:
    def __init__(self, oracle: CountingOracle, x: Array) -> None:
        self._oracle, self._model, self._x = oracle, oracle.model, x
        prox, operator = self._model.prox, self._model.operator
        self.is_small, self.is_conic = x.size <= _SETTINGS.small, prox.kind == "conic"
        #: Whether the prox acts entry by entry.
        self.is_separable = prox.kind == "closed_form" and prox.derivative(x, 1.0) is not None
        self.is_affine, self.is_black_box = operator.affine, operator.may_difference

    def has_second_order_stages(self) -> bool:
        """Differences of a T that is computed in float32 are mostly rounding error."""
        return not (self.is_black_box and self._model.operator.single_precision)

    def suits_the_loop(self) -> bool:
        """Whether first-order iterations are cheap beside a second-order step."""
        has_cheap_newton = self.is_separable and not self.is_black_box
        return not (self.is_small or self.is_conic or has_cheap_newton)

    def suits_splitting(self) -> bool:
        """Whether a prox or a second-order step would cost many steps of the splitting."""
        if not self.is_conic:
            return self._model.prox.decomposes and not self.is_small
        if has_large_semidefinite_cones(self._model):
            return True
        if not self.has_matrix(self._x):
            return True
        with suppress(UndefinedError):
            # A dense Jacobian would be differenced, column by column, at every step.
            if self.is_black_box and self._x.size > _SETTINGS.dense_differences:
                return cheap_jacobian_at(self._oracle, self._x, self._oracle.T(self._x)) is None
        return False

    def has_matrix(self, x: Array) -> bool:
        """Whether the entries of T's Jacobian are to be had."""
        is_too_wide = self.is_black_box and x.size > DIFFERENCE_LIMIT
        if self._model.operator.may_be_matrix_free or is_too_wide:
            try:
                return not is_matrix_free(jacobian_at(self._oracle, x, self._oracle.T(x)))
            except UndefinedError:
                return False
        return True

    def is_polyhedral(self, max_order: int) -> bool:
        """Whether T has a matrix, and the cones are linear with so many unknowns plus rows."""
        if self._model.conic is None or self._x.size > max_order:
            return False
        data = self._model.conic.model.data
        order = data.width + data.cones.size
        return not data.cones.curved and order <= max_order and self.has_matrix(self._x)

    def is_indefinite(self, max_size: int) -> bool:
        """Whether J + J' at the start has no Cholesky factor. False if it is too large to tell."""
        if self._x.size > max_size:
            return False
        Tx = self._x if self.is_affine else self._oracle.T(self._x)
        if is_matrix_free(J := jacobian_at(self._oracle, self._x, Tx)):
            return False
        J, error = as_array(J), _SETTINGS.difference_error if self.is_black_box else DECOMPOSITION
        magnitudes = np.abs(J)
        rounding = error * (magnitudes.sum(axis=0) + magnitudes.sum(axis=1)) + TINY
        return bool(lapack.dpotrf(J + J.T + np.diag(rounding), overwrite_a=True)[1])

    def second_order_cost(self) -> float:
        """In iterations, and without any semidefinite cones.

        A factorisation costs about n products with a dense J, and √n with a mesh's.
        """
        if self.is_black_box:
            return min(self._x.size, _SETTINGS.max_differences)
        J, setup = self._model.operator.jacobian(self._x), _SETTINGS.setup_iterations
        if isinstance(J, np.ndarray):
            return setup + len(J) / 4
        return setup + (J.rank if isinstance(J, SparsePlusLowRank) else 0) + sqrt(J.shape[0])

    def differencing_cost(self) -> float:
        """An interior-point run that differences every column, in iterations of two T calls."""
        return _SETTINGS.factorisations * self._x.size / 2 if self.is_black_box else 0.0

    def semidefinite_cost(self, flops_per_iteration: float) -> float:
        """The dense blocks of semidefinite cones in an interior-point run, in iterations."""
        flops = _SETTINGS.factorisations * _semidefinite_flops(self._model)
        return flops / (flops_per_iteration + _SETTINGS.overhead_flops)


def has_large_semidefinite_cones(model: Model) -> bool:
    """Whether a second-order step costs far more than an eigendecomposition of each cone."""
    return _semidefinite_flops(model) > _SETTINGS.semidefinite_flops


def _semidefinite_flops(model: Model) -> float:
    """Of one factorisation: for each cone, its Schur complement on the columns that it has."""
    if model.conic is None:
        return 0.0
    data, total = model.conic.model.data, 0.0
    if (decomposition := decomposition_of(data)) and decomposition.is_complete:
        return 0.0  # Steps on the cliques cost less than eigendecompositions of the whole.
    counts = np.diff(data.program.A.indptr)
    for batch in data.cones.curved:
        if not batch.has_diagonal:
            columns = np.minimum(counts[batch.rows].sum(axis=1), data.width).astype(float)
            total += (columns * (8 * batch.degree**3 + batch.rank * columns + columns**2)).sum()
    return total
