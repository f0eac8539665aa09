"""T's Jacobian from the best source at hand, and the scaling that it implies."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator.differences import difference_operator, probes
from mvi_cvx._solve.oracle import Oracle
from mvi_cvx._types import Array, Matrix

#: Beyond this size a black-box T is never differenced column by column.
DIFFERENCE_LIMIT = 3_000


def jacobian_at(oracle: Oracle, x: Array, Tx: Array, as_matrix: bool = True) -> Matrix:
    """A finite matrix, or a `LinearOperator` where only products are to be had or wanted."""
    operator = oracle.model.operator
    if operator.may_difference:
        if as_matrix and x.size <= DIFFERENCE_LIMIT:
            return oracle.model.differences(oracle.T, x, Tx)
        return difference_operator(oracle.T, x, Tx)
    J = operator.jacobian(x)
    if operator.affine or isinstance(J, LinearOperator):
        return J
    values = J.data if sp.issparse(J) else J
    if np.isfinite(values).all():
        return J
    # An infinite slope, as of a square root at 0, becomes a steep one.
    steep = 1e3 * max(
        norm_inf(values[np.isfinite(values)]), norm_inf(Tx) / (norm_inf(x) or 1.0), 1e-100
    )
    values = np.nan_to_num(values, nan=0.0, posinf=steep, neginf=-steep)
    return sp.csr_array((values, J.indices, J.indptr), J.shape) if sp.issparse(J) else values


def natural_steps(J: Matrix, x: Array, Tx: Array) -> Array:
    """A step for each entry, such that J scaled by their roots has rows of about length 1."""
    if isinstance(J, LinearOperator):

        def row_squares(steps: Array) -> Array:
            return np.mean([(J @ (np.sqrt(steps) * v)) ** 2 for v in probes(x.size)], axis=0)

        steps = np.ones(x.size)
    else:
        row_squares = (J.power(2) if sp.issparse(J) else J * J).dot
        diagonal = np.abs(J.diagonal())
        steps = 1 / diagonal if diagonal.min() > 1e-100 else np.ones(x.size)
    for _ in range(12):
        squares = steps * row_squares(steps)
        flat = squares == 0
        squares[flat] = 1.0
        steps = steps / np.sqrt(squares)
        if np.abs(np.log(squares)).max() < 3:
            break
    if flat.any():
        # T is constant in these rows: step about as far as x is large.
        forces = np.where(Tx != 0, np.abs(Tx), norm_inf(Tx) or 1.0)
        coupled = np.exp(np.log(steps[~flat]).mean()) if not flat.all() else 0.0
        steps[flat] = np.maximum((norm_inf(x) or 1.0) / forces[flat], coupled)
    return steps
