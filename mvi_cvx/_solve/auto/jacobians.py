"""T's Jacobian from the best source at hand, and the diagonal scaling that it implies.

The source is the operator itself, or else finite differences. The scaling is Ruiz's symmetric
equilibration: steps Λ such that row i and column i of √Λ J √Λ together have a length of about 1.
Rows alone would have no such scaling where the diagonal is 0, as in [[0, 300], [1, 0]].
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._linalg import norm_inf
from mvi_cvx._linalg.low_rank import SparsePlusLowRank, is_matrix_free
from mvi_cvx._operator.differences import difference_operator
from mvi_cvx._operator.sparsity import column_offsets
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array, Matrix

#: Beyond this size a black-box T is never differenced column by column.
DIFFERENCE_LIMIT = 3_000


@dataclass(frozen=True)
class _JacobianSettings:
    """x has n entries."""

    #: A Jacobian with more takes longer to form than most first-order solves.
    max_entries: int = 500_000
    few_columns: int = 200  #: Up to this n, differencing each column beats looking for a pattern.
    infinite_entry: float = 1e3  #: An infinite entry of J becomes this * the largest finite one.
    max_passes: int = 12  #: Of the equilibration. It ends sooner
    log_tolerance: float = 3.0  #: once |log(squared length)| < this in every row.
    probes: int = 10  #: With no matrix, the lengths are estimated from so many random products,
    probed_log_tolerance: float = 4.0  #: and it ends once |log(squared length / median)| < this.
    min_entry: float = 1e-100  #: A smaller entry counts as 0, so that its inverse can be squared.


_SETTINGS = _JacobianSettings()


def jacobian_at(
    oracle: CountingOracle, x: Array, Tx: Array, as_matrix: bool = True, for_scaling: bool = False
) -> Matrix:
    """A finite matrix or a `SparsePlusLowRank`; a bare `LinearOperator` where probing finds none.

    Without `as_matrix` nothing is probed or differenced. An infinite derivative, as of a square
    root at 0, becomes a steep one. It says nothing of the units, so `for_scaling` it becomes 0.
    """
    operator, differences = oracle.model.operator, oracle.model.differences
    if operator.may_difference:
        if as_matrix and x.size <= DIFFERENCE_LIMIT:
            return differences(oracle.T, x, Tx)
        J = differences.sparse(oracle.T, x, Tx) if as_matrix else None
        return difference_operator(oracle.T, x, Tx) if J is None else J
    J = operator.jacobian(x)
    if as_matrix and is_matrix_free(J) and (matrix := differences.recovered(J)) is not None:
        return matrix
    if operator.affine or is_matrix_free(J):
        return J
    if isinstance(J, SparsePlusLowRank):
        parts = J.sparse, J.left, J.right
        return SparsePlusLowRank(*(_finite(part, x, Tx, for_scaling) for part in parts))
    return _finite(J, x, Tx, for_scaling)


def _finite(J: Matrix, x: Array, Tx: Array, for_scaling: bool) -> Matrix:
    values = J.data if sp.issparse(J) else J
    if np.isfinite(values).all():
        return J
    typical = max(
        norm_inf(values[np.isfinite(values)]),
        norm_inf(Tx) / (norm_inf(x) or 1.0),
        _SETTINGS.min_entry,
    )
    steep = 0.0 if for_scaling else _SETTINGS.infinite_entry * typical
    values = np.nan_to_num(values, nan=0.0, posinf=steep, neginf=-steep)
    return sp.csr_array((values, J.indices, J.indptr), J.shape) if sp.issparse(J) else values


def cheap_jacobian_at(
    oracle: CountingOracle, x: Array, Tx: Array, entries: float = inf
) -> Matrix | None:
    """The Jacobian's entries, unless a few columns show that there are more than `entries`."""
    operator = oracle.model.operator
    if x.size > _SETTINGS.few_columns:
        count = max(map(len, column_offsets(difference_operator(oracle.T, x, Tx))))
        # Give up if the estimated entries exceed the limit, unless columns are over half full.
        # Those come from totals, kept as thin factors, or from a dense matrix that exists already.
        if (
            count > 1
            and count * x.size > min(entries, _SETTINGS.max_entries)
            and 2 * count < x.size
        ):
            return None
        if operator.may_difference:
            return oracle.model.differences.sparse(oracle.T, x, Tx)
    J = jacobian_at(oracle, x, Tx)
    return None if is_matrix_free(J) else J


def natural_steps(J: Matrix, x: Array, Tx: Array) -> Array:
    """A step for each entry, such that J scaled by their roots has rows of about length 1."""
    steps, is_probed = np.ones(x.size), isinstance(J, LinearOperator)
    if is_probed:
        row_squares: Callable[[Array], Array] = partial(
            _probed_squares, J, np.random.default_rng(0)
        )
    else:
        squared = J.power(2) if sp.issparse(J) else J * J
        transposed = squared.T

        def row_squares(steps: Array) -> Array:
            return (squared @ steps + transposed @ steps) / 2

        diagonal = np.abs(J.diagonal())
        steps = 1 / diagonal if diagonal.min() > _SETTINGS.min_entry else steps
    for _ in range(_SETTINGS.max_passes):
        squares = steps * row_squares(steps)
        is_zero = squares == 0
        squares[is_zero] = typical = np.median(squares[~is_zero]) if not is_zero.all() else 1.0
        if is_probed and np.abs(np.log(squares / typical)).max() < _SETTINGS.probed_log_tolerance:
            # What unevenness is left may be the probes' noise.
            steps = steps / np.sqrt(typical)
            break
        steps = steps / np.sqrt(squares)
        if np.abs(np.log(squares[~is_zero])).max(initial=0) < _SETTINGS.log_tolerance:
            break
    if is_zero.any():
        # T is constant in these rows: Λ_i = max(max|x| / |T x|_i, the others' geometric mean).
        values = np.where(Tx != 0, np.abs(Tx), norm_inf(Tx) or 1.0)
        coupled = np.exp(np.log(steps[~is_zero]).mean()) if not is_zero.all() else 0.0
        steps[is_zero] = np.maximum((norm_inf(x) or 1.0) / values[is_zero], coupled)
    return steps


def _probed_squares(J: LinearOperator, rng: np.random.Generator, steps: Array) -> Array:
    """About J² steps. The probes are new each time, or the steps would come to fit their noise."""
    vectors = rng.uniform(0.5, 1.5, (_SETTINGS.probes, steps.size)) * rng.choice(
        [-1, 1], (_SETTINGS.probes, steps.size)
    )
    return np.mean([(J @ (np.sqrt(steps) * vector)) ** 2 for vector in vectors], axis=0)
