"""The coefficients of affine expressions, against CVXPY's values."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mvi_cvx._cvxpy.expression.affine import AffineGraph
from mvi_cvx._cvxpy.expression.lowering import Lowering, input_nodes
from mvi_cvx._cvxpy.layout import VariableLayout


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**31), st.sampled_from([4, 60]), st.sampled_from([100, np.inf]))
def test_random_nestings_at_two_values_of_a_parameter(seed, n, max_fill):
    rng = np.random.default_rng(seed)
    x, p = cp.Variable(n), cp.Parameter(n)
    steps = [
        lambda a, b: a - b,
        lambda a, b: cp.multiply(p, a) + 1,
        lambda a, b: p - a / (2 + p**2),
        lambda a, b: rng.normal(size=(n, n)) @ a / n,
        lambda a, b: sp.eye_array(n, k=1) @ a + b[::-1],
        lambda a, b: cp.mean(a) + b,
        lambda a, b: cp.hstack([a[:2], p[2:]]) + cp.hstack([p[:2], b[2:]]),
        lambda a, b: cp.vec(np.ones((2, 2)) @ cp.reshape(a, (2, n // 2), order="F"), order="C"),
    ]
    pool = [x]
    for _ in range(6):
        a, b = rng.integers(len(pool), size=2)
        pool.append(steps[rng.integers(len(steps))](pool[a], pool[b]))
    lower = Lowering(input_nodes(VariableLayout(x)))
    whole, scalar = (
        AffineGraph(list(map(lower, pool)), n),
        AffineGraph([lower(cp.sum(pool[-1]))], n),
    )
    for _ in range(2):
        z = x.value = rng.normal(size=n)
        p.value = rng.normal(size=n)
        whole.refresh(), scalar.refresh()
        matrix, totals = whole.matrix(max_fill)
        assert matrix.has_canonical_format and matrix.data.all()
        for row in [] if totals is None else totals.toarray():
            z = np.append(z, row[: z.size] @ z)
        assert_allclose(matrix @ z + whole.offset, cp.hstack(pool).value, atol=1e-10)
        assert_allclose(
            scalar.gradient() @ x.value + scalar.offset, pool[-1].value.sum(), atol=1e-9
        )
