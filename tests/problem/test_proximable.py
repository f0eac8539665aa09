"""A g that is known by its prox, beside the same g declared in CVXPY."""

import pickle
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import mvi_cvx as mvi

RNG = np.random.default_rng(0)
A, S = RNG.standard_normal((2, 20, 20)) / np.sqrt(20)
M, Q = A @ A.T + S - S.T + 0.3 * np.eye(20), 3 * RNG.standard_normal(20)
ROWS, WEIGHTS = RNG.standard_normal((6, 20)), np.linspace(2, 0.1, 20)
LIMITS = {
    "none": lambda x: [],
    "row": lambda x: [cp.sum(x) == 3],
    "polyhedron": lambda x: [ROWS @ x <= -1, x >= -1],
    "ball": lambda x: [cp.sum(x) >= 2, cp.norm(x[:10]) <= 0.2],
    "exponential": lambda x: [cp.log_sum_exp(x) <= 2.5],
}


def shrink(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def sorted_l1(v, step):
    order, u = np.argsort(-np.abs(v)), np.empty(v.size)
    u[order] = isotonic_regression(np.abs(v)[order] - step * WEIGHTS, increasing=False).x
    return np.sign(v) * np.maximum(u, 0)


def assert_same(result, expected, unit=1.0):
    assert result.solved, result.message
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    for found, wanted in zip(result.multipliers, expected.multipliers, strict=True):
        np.testing.assert_allclose(found / unit, wanted, atol=1e-5)


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize(("method", "unit"), [("auto", 1), ("ripcm", 1), ("auto", 1e5)])
def test_it_meets_declared_constraints(limits, method, unit):
    x = cp.Variable(20)
    constraints, g = LIMITS[limits](x), mvi.Proximable(lambda v, step: shrink(v, unit * step))
    expected = mvi.Problem(x, M @ x + Q, cp.norm1(x), constraints).solve()
    result = mvi.Problem(x, unit * (M @ x + Q), g, constraints).solve(method)
    assert_same(result, expected, unit)
    assert result.prox_kind == "user" and np.array_equal(x.value, result.x)


def test_a_sorted_l1_norm_with_a_declared_term_bounds_and_a_solver():
    x = cp.Variable(20, bounds=[-2, 1])
    limits, operator = [cp.sum(x) >= 1], SimpleNamespace(prox=sorted_l1)
    expected = mvi.Problem(x, M @ x + Q, cp.dotsort(cp.abs(x), WEIGHTS) + cp.tv(x) / 9, limits)
    problem = mvi.Problem(x, M @ x + Q, mvi.Proximable(operator) + cp.tv(x) / 9, limits)
    assert_same(problem.solve(), expected.solve())
    assert_same(problem.solve("ripcm", solver="OSQP"), expected.solve())
    assert problem.residual(Q) == pytest.approx(expected.residual(Q), abs=1e-6)


def test_copies_sweeps_and_callbacks_see_x_alone():
    x, cap, seen = cp.Variable(2), cp.Parameter(value=3.0), []
    problem = mvi.Problem(x, x - [4, 3], mvi.Proximable(shrink), [cp.sum(x) <= cap])
    copy = pickle.loads(pickle.dumps(problem))
    np.testing.assert_allclose(copy.solve(callback=seen.append).x, [2, 1], atol=1e-7)
    assert seen[-1].x.shape == (2,)
    np.testing.assert_allclose(problem.sweep({cap: [1.0, 9]}).x, [[1, 0], [3, 2]], atol=1e-7)
    with pytest.raises((mvi.SensitivityError, mvi.ModelError), match="declared"):
        problem.sensitivity(cap)


def test_what_cannot_work_is_named():
    x = cp.Variable(2)
    with pytest.warns(mvi.ConvergenceWarning, match=r"infeasible.*constraints\[1\]"):
        mvi.Problem(x, x, mvi.Proximable(shrink), [cp.sum(x) <= 1, cp.sum(x) >= 2]).solve()
    with pytest.raises(mvi.ModelError, match="function"):
        mvi.Proximable(3)
    with pytest.raises(mvi.ModelError, match="not by both"):
        mvi.Problem(x, x, mvi.Proximable(shrink), prox=shrink)
    with pytest.raises(mvi.ModelError, match="Problem only"):
        mvi.Prox(x, mvi.Proximable(shrink))


def test_a_term_on_its_left_is_refused_with_the_remedy():
    with pytest.raises(mvi.ModelError, match="must come first"):
        cp.tv(cp.Variable(3)) + mvi.Proximable(lambda v, step: v)
