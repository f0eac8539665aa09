"""What the default method reads off a model, and what its stages would cost there.

Costs are rough, in operations at the speed of BLAS or in iterations of the loop. They only decide
which stage goes first.
"""

from contextlib import suppress
from math import sqrt

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg.low_rank import SparsePlusLowRank, is_matrix_free
from mvi_cvx._solve.auto.jacobians import DIFFERENCE_LIMIT, cheap_jacobian_at, jacobian_at
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array

# Up to this size a Jacobian and its factorisation cost about as much as a few iterations.
_SMALL = 50
# Differencing takes a T call for each column, but seldom more than this many.
_MOST_DIFFERENCES = 1_000
# From this size, differencing a dense Jacobian for each of a run's steps is dearer than splitting.
_WIDE = 200
# Semidefinite blocks that cost more operations than this are split before they are factorised.
_DEAR = 2e7
# Factorisations in an interior-point run with its polish.
_FACTORISATIONS = 18
# Python's own cost in one first-order iteration.
_OVERHEAD = 5e6
# Compiling the cones and a run on a small model, in iterations.
_SMALL_RUN = 100


class Structure:
    def __init__(self, oracle: CountingOracle, x: Array) -> None:
        self._oracle, self._model, self._x = oracle, oracle.model, x
        prox = self._model.prox
        self.is_small, self.is_conic = x.size <= _SMALL, prox.kind == "conic"
        self.is_separable = prox.kind == "closed_form" and prox.derivative(x, 1.0) is not None
        self.is_black_box = self._model.operator.may_difference

    def suits_splitting(self) -> bool:
        """Whether a prox or a second-order step would cost many steps of the splitting."""
        if not self.is_conic:
            return self._model.prox.decomposes and not self.is_small
        if self._semidefinite_flops() > _DEAR or not self.has_matrix(self._x):
            return True
        with suppress(UndefinedError):
            # A dense Jacobian would be differenced, column by column, at every step.
            if self.is_black_box and self._x.size > _WIDE:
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

    def second_order_cost(self) -> float:
        """In iterations, and without any semidefinite cones."""
        if self.is_black_box:
            return min(self._x.size, _MOST_DIFFERENCES)
        J = self._model.operator.jacobian(self._x)
        if isinstance(J, np.ndarray):
            return _SMALL_RUN + len(J) / 4
        return _SMALL_RUN + (J.rank if isinstance(J, SparsePlusLowRank) else 0) + sqrt(J.shape[0])

    def differencing_cost(self) -> float:
        """The T calls of an interior-point run, if it has to difference every column."""
        return _FACTORISATIONS * self._x.size / 2 if self.is_black_box else 0.0

    def semidefinite_cost(self, flops_per_iteration: float) -> float:
        """What the dense blocks of semidefinite cones add to that. It needs the cones compiled."""
        return _FACTORISATIONS * self._semidefinite_flops() / (flops_per_iteration + _OVERHEAD)

    def _semidefinite_flops(self) -> float:
        if self._model.conic is None:
            return 0.0
        snapshot, total = self._model.conic.model.snapshot, 0.0
        counts = np.diff(snapshot.program.A.indptr)
        for batch in snapshot.cones.curved:
            if not batch.has_diagonal:
                columns = np.minimum(counts[batch.rows].sum(axis=1), snapshot.width).astype(float)
                total += (columns * (8 * batch.degree**3 + batch.rank * columns + columns**2)).sum()
        return total
