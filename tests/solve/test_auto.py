"""The routes of the default method."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import mvi_cvx as mvi
from mvi_cvx.problems import _families as families


@pytest.mark.parametrize("name", ["general_g", "box_ill_conditioned", "box_rotation", "dense_game"])
def test_a_second_solve_after_a_small_change_agrees_with_a_fresh_one(name):
    data = families.FAMILIES[name](0, 140)
    x, g, constraints = data.model()
    q = cp.Parameter(x.size, value=data.q)
    problem = mvi.Problem(x, mvi.Affine(data.M, q), g, constraints)
    assert "newton" in problem.solve().path
    q.value = data.q * np.linspace(0.99, 1.01, x.size)
    again, fresh = problem.solve(), problem.solve(x0=np.zeros(x.size))
    assert again.residual <= 1e-8
    assert_allclose(again.x, fresh.x, atol=1e-8)


@pytest.mark.parametrize("coupled", [False, True])
def test_nothing_sparse_is_made_dense(coupled):
    data = families.sparse_obstacle(0, 6_400)
    x, g, constraints = data.model()
    constraints += [cp.sum(x) <= 500, cp.diff(x) <= 0.5] if coupled else []
    tracemalloc.start()
    result = mvi.Problem(x, mvi.Affine(data.M, data.q), g, constraints).solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.residual <= 1e-8
    assert peak < 8 * x.size**2 / 4


@pytest.mark.parametrize("form", ["operator", "function"])
def test_a_large_matrix_free_T_is_never_formed(form):
    n, calls = 20_000, []
    M = sp.diags_array([-1.3, 2.4, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    point = np.maximum(np.sin(np.arange(n) / 7), 0)
    q = (point == 0) - M @ point

    def product(v):
        calls.append(1)
        return M @ v

    T = mvi.Affine(LinearOperator((n, n), product), q)
    T = T if form == "operator" else lambda v: product(v) + q
    assert_allclose(mvi.Problem(cp.Variable(n, nonneg=True), T).solve().x, point, atol=1e-6)
    assert len(calls) < n / 10


def test_anderson_and_a_growing_step_beat_the_plain_loop():
    data, x = families.box_ill_conditioned(0, 40), cp.Variable(40)
    problem = mvi.Problem(x, mvi.Affine(data.M, data.q), prox=lambda v, step: np.clip(v, -1, 1))
    quick, plain = problem.solve(), problem.solve("ripcm")
    assert quick.path == ("pcm+anderson",) and plain.path == ("ripcm",)
    assert quick.operator_calls < plain.operator_calls / 3
    assert_allclose(quick.x, plain.x, atol=1e-5)


def test_solves_along_a_smooth_path_need_few_jacobians():
    x, p, calls = cp.Variable(2, nonneg=True), cp.Parameter(), []

    def jacobian(v):
        calls.append(1)
        return np.diag(3 * v**2)

    problem = mvi.Problem(x, lambda v: v**3 - [p.value, -1], jacobian=jacobian)
    for p.value in [*np.linspace(1, 1.2, 200), 8.0]:
        assert_allclose(problem.solve().x, [np.cbrt(p.value), 0], rtol=1e-9)
    assert len(calls) < 60


def test_a_wrong_jacobian_costs_time_but_not_the_answer():
    x = cp.Variable(3, nonneg=True)
    problem = mvi.Problem(x, lambda v: v**3 + v - 10, jacobian=lambda v: -1e9 * np.ones((3, 3)))
    assert_allclose(problem.solve().x, 2, rtol=1e-7)


def test_a_given_start_selects_among_solutions():
    x, y = cp.Variable(nonneg=True), cp.Variable()
    problem = mvi.Problem([x, y], [1 - 2 * x, 2 * y - 11], constraints=[y <= 1, x**2 + y <= 1.5])
    assert_allclose(problem.solve(x0=[0, 1]).x, [0, 1], atol=1e-9)
    assert_allclose(problem.solve(x0=[0.7, 1]).x, [np.sqrt(0.5), 1])


@pytest.mark.parametrize("cost", [1e6, 1e9, 1e12])
def test_a_prohibitive_cost_does_not_hide_the_others(cost):
    x = cp.Variable(4)
    limits = [x >= 0, cp.sum(x) == 10, x[1] + x[2] <= 8, x[1] <= 5]
    result = mvi.Problem(x, np.array([cost, 1, 2, 3]), constraints=limits).solve()
    assert_allclose(result.x, [0, 5, 3, 2], atol=1e-8)


def test_entries_that_differ_by_many_orders():
    x, p = cp.Variable(2), cp.Variable(3, nonneg=True)
    levels, costs = np.array([1e10, 1e-10]), np.array([0, 10, 30.0])
    result = mvi.Problem(x, lambda v: np.exp(40 * v) - levels).solve()
    assert_allclose(result.x, np.log(levels) / 40)
    result = mvi.Problem(p, lambda v: np.log(v) + costs, None, [cp.sum(p) == 1]).solve()
    assert_allclose(result.x, np.exp(-costs) / np.exp(-costs).sum(), rtol=1e-6, atol=1e-16)


def test_a_sparse_black_box_is_differenced_by_groups_of_columns():
    n = 400
    L = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) * n**2
    x = cp.Variable(n, bounds=[-0.5, None])
    result = mvi.Problem(x, lambda v: L @ v + v**3 + 10).solve()
    assert_allclose(result.x, mvi.Problem(x, L @ x + x**3 + 10).solve().x, atol=1e-7)
    assert result.operator_calls < 5 * n


def test_an_expression_of_low_rank_keeps_its_factors():
    rng, x = np.random.default_rng(0), cp.Variable(5_000)
    F, point = rng.normal(size=(x.size, 3)) / 70, rng.normal(size=x.size)
    tracemalloc.start()
    result = mvi.Problem(x, F @ (F.T @ (x - point)) + x - point).solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(result.x, point, atol=1e-6)
    assert peak < 8 * x.size**2 / 4


def test_sources_on_entries_that_are_zero():
    x, M = cp.Variable(3), np.array([[0.0, 7.3, 0], [-7.3, 0.3, -0.3], [0, -0.3, 0.3]])
    result = mvi.Problem(x, mvi.Affine(M, [0.7, 1e-39, 0]), cp.square(cp.pos(x[2] - 1))).solve()
    assert_allclose(result.x, [0, -0.7 / 7.3, -0.7 / 7.3], atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("moved", [1.0, 1.001])
def test_solving_again_stays_at_the_solution_that_a_start_has_selected(seed, moved):
    """T is not monotone, and presses into a corner of C that moves with p."""
    rng, x, p = np.random.default_rng(seed), cp.Variable(2), cp.Parameter(value=1.0)
    rows, corner = rng.uniform(0.2, 1, (4, 2)), rng.uniform(-6, 6, 2)
    gap = x - p * corner
    problem = mvi.Problem(x, -gap - rows.sum(axis=0), None, [rows @ gap <= 0, x >= -9, x <= 9])
    problem.solve(x0=corner)
    p.value = moved
    np.testing.assert_allclose(problem.sensitivity(p), corner)
    np.testing.assert_allclose(x.value, moved * corner)
