"""`mvi.power`, against NumPy, closed forms and CVXPY's scalar powers."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx._cvxpy.expression import CompiledGraph, CompiledMap
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._cvxpy.expression.lowering import Lowering, input_nodes
from mvi_cvx._cvxpy.layout import VariableLayout


def test_exponents_follow_their_parameters_and_a_pickle_keeps_them():
    x, e = cp.Variable(2, nonneg=True), cp.Parameter(2, value=np.array([2, 0.5]), name="e")
    problem = mvi.Problem(x, mvi.power(x, e) - 4)
    assert_allclose(problem.solve().x, [2, 16])
    e.value = np.array([np.pi, 1.0003])
    assert_allclose(problem.solve().x, 4 ** (1 / e.value))
    assert_allclose(mvi.power(x, 2 * e).value, 16)
    assert_allclose(pickle.loads(pickle.dumps(problem)).solve().x, 4 ** (1 / e.value))


def test_a_base_of_zero_and_negative_bases():
    x, p = cp.Variable(8), np.array([0, 1, 2, 1.5, 3, -1, -2, 0.5])
    x.value = np.array([0, 0, 0, 0, -2, -2, -2, -2.0])
    for exponent in (p, cp.Parameter(8, value=p)):
        compiled = CompiledMap([raised := mvi.power(x, exponent)], VariableLayout(x))
        for value in (raised.value, compiled.value(x.value)):
            assert_allclose(value, [1, 0, 0, 0, -8, -0.5, 0.25, np.nan])
        assert_allclose(compiled.jacobian(x.value), np.diag([0, 1, 0, 0, 12, -0.25, 0.25, np.nan]))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.1, 5), st.sampled_from([0, 1, 2, -1]) | st.floats(-3, 3))
def test_first_and_second_derivatives_in_the_base_and_the_exponent(a, b):
    layout = VariableLayout([x := cp.Variable(), p := cp.Variable()])
    inputs = input_nodes(layout)
    slope = CompiledGraph(gradient(Lowering(inputs)(mvi.power(x, p)), list(inputs.values())), 2)
    y, log, point = a**b, np.log(a), np.array([a, b], dtype=float)
    assert_allclose(slope.value(point), [b * y / a, y * log], atol=1e-12)
    mixed = y / a * (1 + b * log)
    hessian = [[b * (b - 1) * y / a**2, mixed], [mixed, y * log**2]]
    assert_allclose(slope.jacobian(point), hessian, atol=1e-11)
    assert_allclose(slope.jacobian(np.array([0, 2.5])), 0)


def test_cvxpy_gets_the_gradient_of_a_broadcast_power():
    x, p = cp.Variable(3, value=np.array([1.0, 2, 3])), np.array([[2.0], [-0.5]])
    found = cp.sum(mvi.power(x, p)).grad[x].toarray().ravel()
    assert_allclose(found, (p * x.value ** (p - 1)).sum(axis=0))


@pytest.mark.parametrize(
    ("sign", "p"), [(1, [1.5003, 2, 4, -0.7, 1, 0]), (-1, [0.3001, 0.5, 0.9, 1, 0, 0.1])]
)
def test_in_g_it_agrees_with_scalar_powers(sign, p):
    x, v = cp.Variable(6), np.array([-1.0, -2, 3, -1, 2, 1])
    one_by_one = sum(cp.power(entry, each, approx=False) for entry, each in zip(x, p, strict=True))
    expected = mvi.Problem(x, x - v, sign * one_by_one).solve()
    result = mvi.Problem(x, x - v, g := sign * cp.sum(mvi.power(x, p))).solve()
    assert result.solved and expected.solved
    assert_allclose(result.x, expected.x, atol=1e-6)
    cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + g)).solve("CLARABEL")
    assert_allclose(x.value, expected.x, atol=1e-3)


def test_curvature_is_claimed_only_where_it_holds():
    x, y = cp.Variable(2), cp.Variable(2, nonneg=True)
    assert mvi.power(y, [3, -1]).is_convex() and mvi.power(cp.abs(x), [3, 1.5]).is_convex()
    unknown = [mvi.power(x, p) for p in (3, -1, -2, [0.5, 2], cp.Parameter(value=2.0), y)]
    assert not any(each.is_dcp() for each in [*unknown, mvi.power(cp.abs(x) - 1, 2)])


def test_in_payoffs():
    """Cournot, with the price 10 - Q and the cost q^b / b."""
    b = cp.Parameter(2, value=np.array([1.5, 2.7]))
    q = [cp.Variable(nonneg=True) for _ in range(2)]
    profits = [(10 - sum(q)) * q[i] - mvi.power(q[i], b[i]) / b[i] for i in range(2)]
    result = mvi.Game([mvi.Player(q[i], cp.Maximize(profits[i])) for i in range(2)]).solve()
    found = np.array(result.x)
    assert result.solved and result.proved
    assert_allclose(10 - found.sum() - found, found ** (b.value - 1), rtol=1e-7)


@pytest.mark.parametrize("exponent", ["two", 1j, np.ones(3), None])
def test_bad_exponents_are_refused(exponent):
    with pytest.raises(mvi.ModelError, match="exponent"):
        mvi.power(cp.Variable(2), exponent)
