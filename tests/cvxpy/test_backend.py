"""What we assume of CVXPY's and Clarabel's internals. A failure here means one has changed."""

import cvxpy as cp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mvi_cvx._cvxpy.conic import CompiledModel
from mvi_cvx._kkt.clarabel_solver import solve_program
from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.linear.terms import Terms
from mvi_cvx._kkt.program import ConeSizes


def slack(variable, constraint, value):
    model = CompiledModel([variable], None, [constraint])
    program = model.program()
    z = np.zeros(program.c.size)
    z[model.columns] = np.ravel(value)
    return program.sizes, program.b - program.A @ z


def test_the_order_of_rows_within_each_cone():
    x, X, v = cp.Variable(3), cp.Variable((3, 3), symmetric=True), np.array([2.0, 3, 5])
    for constraint, sizes in [
        (cp.SOC(x[0], x[1:]), ConeSizes(second_order=(3,))),
        (cp.ExpCone(*x), ConeSizes(exponential=1)),
        (cp.PowCone3D(*x, 0.3), ConeSizes(power=(0.3,))),
    ]:
        found, s = slack(x, constraint, v)
        assert found == sizes
        assert_allclose(s, v)
    found, s = slack(X, X >> 0, np.outer(v, v))
    assert found == ConeSizes(semidefinite=(3,))
    assert_allclose(s, np.array([4, 6, 9, 10, 15, 25]) * np.sqrt([1, 2, 1, 2, 2, 1]))


def test_the_order_of_the_cones_and_the_columns_of_special_variables():
    D, x = cp.Variable((2, 2), diag=True), cp.Variable(4, nonneg=True)
    constraints = [
        cp.PowConeND(x[:3], x[3], np.full(3, 1 / 3)),
        cp.ExpCone(-x[0], x[1], x[2]),
        D >> 0,
    ]
    constraints += [cp.SOC(x[0], x[1:]), x[0] == 9]
    model = CompiledModel([D, x], cp.sum_squares(x - 1) + cp.sum_squares(D - 2), constraints)
    program = model.program()
    assert program.sizes[:5] == (1, 4, (4,), (2,), 1) and len(program.sizes.power) == 2
    assert list(model.columns < 0) == [False, True, True] + [False] * 5
    answer = solve_program(program)
    # Clarabel and our own cones must read the rows alike.
    y, _, _ = Cones(program.sizes).split(answer.y - (program.b - program.A @ answer.z))
    assert_allclose(y, answer.y, atol=1e-3)
    assert_allclose(answer.z[model.columns[[0, 3, 4]]], [2, 2, 9], atol=1e-4)


def test_clarabel_reports_an_empty_and_an_unbounded_program():
    x = cp.Variable()
    assert solve_program(CompiledModel([x], None, [x >= 1, x <= 0]).program()).infeasible
    assert solve_program(CompiledModel([x], x, [x <= 0]).program()).unbounded


@given(st.integers(0, 10_000))
def test_the_split_is_a_projection_and_its_blocks_are_the_derivative(seed):
    rng = np.random.default_rng(seed)
    cones = Cones(ConeSizes(1, 3, (4, 2, 4), (3,), 4, (0.2, 0.5, 0.9)))
    u, du = rng.normal(size=(2, cones.size))
    with np.errstate(all="ignore"):
        y, s, blocks = cones.split(u)
        terms = Terms(cones, blocks, 1e-9, 1.0)
        (y1, s1, _), (y0, s0, _) = cones.split(u + 1e-6 * du), cones.split(u - 1e-6 * du)
    assert_allclose(y - s, u, atol=1e-10)
    assert abs(s @ y) < 1e-10
    G = np.array([terms.times(unit) for unit in np.eye(cones.size)])
    assert_allclose((s1 - s0) / 2e-6, -np.linalg.solve(np.eye(cones.size) + G, du), atol=1e-4)
    assert_allclose((y1 - y0 - s1 + s0) / 2e-6, du, atol=1e-4)
