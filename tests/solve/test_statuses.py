"""How a solve ends, and what it leaves behind."""

import math
import time

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx import problems

METHODS = pytest.mark.parametrize("method", ["auto", "ripcm"])


def unsolved(problem, *arguments, **options):
    with pytest.warns(mvi.ConvergenceWarning) as caught:
        result = problem.solve(*arguments, **options)
    assert result.message in str(caught[0].message)
    assert not result.solved
    return result


def slow_problem(T=None):
    x, M = cp.Variable(2), np.array([[1e-3, 1.0], [-1.0, 1e-3]])
    limits = [cp.norm(x - 1) <= 9, x >= -5]
    return mvi.Problem(x, T or (lambda v: M @ (v - 2)), constraints=limits)


@METHODS
@pytest.mark.parametrize(
    "conflict",
    [
        lambda x: [x >= 1, x <= 0],
        lambda x: [cp.sum(x) >= 1, 2 * cp.sum(x) <= 2 - 1e-7],
        lambda x: [cp.norm(x) <= 1e6, x[0] + x[1] >= 2e6],
        lambda x: [cp.exp(x[0]) <= x[1], x[1] <= -1],
        lambda x: [x[0] + x[1] <= -np.inf],
    ],
)
def test_an_empty_set_is_infeasible(conflict, method):
    x = cp.Variable(2)
    assert unsolved(mvi.Problem(x, x - 1, None, conflict(x)), method).status == "infeasible"
    assert x.value is None


NO_SOLUTION = {
    "constant": lambda v: -np.ones(2),
    "faint": lambda v: np.full(2, -1e-9),
    "faint in one entry": lambda v: np.array([v[0] - 1, -1e-9]),
    "singular": lambda v: np.array([v[0] - v[1] - 1, v[1] - v[0] + 0.999]),
    "underflow": lambda v: -np.exp(-v),
    "cancellation": lambda v: v / (1 + v) ** 2 - 1 / (1 + v),
    "saturation": lambda v: np.tanh(v) - 1,
}


@METHODS
@pytest.mark.parametrize("start", [0, 800, 1e13])
@pytest.mark.parametrize("name", NO_SOLUTION)
def test_no_solution_is_never_solved_however_far_out(name, start, method):
    problem = mvi.Problem(cp.Variable(2, nonneg=True), NO_SOLUTION[name])
    unsolved(problem, method, x0=np.full(2, start), max_iter=150)


@pytest.mark.parametrize(
    ("T", "cap", "solves"),
    [
        (lambda v: np.minimum(v - 3, 0), np.inf, lambda v: v >= 3 - 1e-8),
        (lambda v: (v - 3) ** 3, np.inf, lambda v: abs(v - 3) < 1e-4),
        (lambda v: -np.exp(-v), 1000, lambda v: v == 1000),
        (lambda v: 1 - 1 / (v + 1e-18), np.inf, lambda v: abs(v - 1) < 1e-8),
    ],
)
def test_a_flat_or_faint_T_with_a_solution_is_solved(T, cap, solves):
    x = cp.Variable(bounds=[0, cap])
    assert solves(mvi.Problem(x, T).solve(x0=1000.0 if cap < np.inf else 0.5).x)


@given(st.integers(0, 10_000), st.sampled_from([1e-3, 1e-5]), st.booleans())
def test_a_faint_pull_along_a_ray_of_C_is_never_solved(seed, pull, curved):
    rng, x = np.random.default_rng(seed), cp.Variable(8)
    ray = np.r_[1, rng.random(7) * (rng.random(7) < 0.6)]
    across, B = np.eye(8) - np.outer(ray, ray) / (ray @ ray), rng.normal(size=(8, 8))
    A, q = rng.normal(size=(3, 8)) @ across, across @ rng.normal(size=8) - pull * ray
    limits = [cp.norm(A @ x) <= 1] if curved else [x >= 0, A @ x <= 1]
    T = mvi.Affine(across @ (B @ B.T + B - B.T) @ across, q)
    unsolved(mvi.Problem(x, T, constraints=limits), max_iter=60)


def test_an_entry_that_runs_off_does_not_swamp_those_tied_to_it():
    x, T = cp.Variable(3, nonneg=True), mvi.Affine(np.diag([1.0, 0, 0]), [-1, -1e-10, 0])
    unsolved(mvi.Problem(x, T, constraints=[x[0] <= x[1] + x[2], x[2] <= 1]), max_iter=400)


def test_stalling_on_a_stiff_T_is_not_solved():
    x = cp.Variable(3, nonneg=True)
    problem = mvi.Problem(x, lambda v: v**3 - [1, 8, 27] + 1e9 * (v.sum() - 6))
    unsolved(problem, "ripcm", max_iter=300)
    assert_allclose(problem.solve().x, [1, 2, 3], atol=1e-5)


def test_a_last_solution_that_is_far_off_does_no_harm():
    x, p = cp.Variable(2), cp.Parameter(2)
    problem = mvi.Problem(x, lambda v: np.tanh(v - p.value))
    p.value = far = np.array([1e9, 2e9])
    problem.solve(x0=far)
    p.value = np.ones(2)
    assert_allclose(problem.solve().x, 1)


def test_a_failure_clears_the_values_and_returns_a_point_of_C():
    problem = slow_problem()
    assert problem.solve().solved
    result = unsolved(problem, "ripcm", max_iter=3, x0=[50, 50])
    assert (result.status, result.iterations) == ("iteration_limit", 3)
    assert problem.x.value is None and problem.constraints[0].dual_value is None
    assert result.dual(problem.constraints[0]) is None
    assert np.linalg.norm(result.x - 1) <= 9 + 1e-9
    assert result.residual == pytest.approx(problem.residual(result.x))


@METHODS
def test_the_time_limit(method):
    problem = slow_problem(lambda v: time.sleep(0.02) or v**3 - 5)
    assert unsolved(problem, method, time_limit=0.05).status == "time_limit"


def test_a_callback_sees_every_iteration_and_can_stop():
    seen = []
    result = unsolved(slow_problem(), "ripcm", callback=lambda p: seen.append(p) or len(seen) == 4)
    assert result.status == "stopped"
    assert [p.iteration for p in seen] == [record.iteration for record in result.history]
    assert result.residual == pytest.approx(min(p.residual for p in seen))


@METHODS
def test_ctrl_c_returns_the_best_point_so_far(method):
    seen = []

    def T(v):
        if len(seen) == 2:
            raise KeyboardInterrupt
        return np.array([v[1], -v[0]]) + 0.1 * v**3 - 2

    result = unsolved(slow_problem(T), method, callback=seen.append)
    assert result.status == "stopped" and result.iterations == 2
    assert np.linalg.norm(result.x - 1) <= 9 + 1e-9


@METHODS
def test_a_failure_says_when_T_is_not_monotone(method):
    x = cp.Variable(2)
    result = unsolved(mvi.Problem(x, lambda v: -1 - v**2, None, [x >= 0]), method, x0=[1, 2])
    assert "not monotone" in result.message


def refusing(v):
    if v.min() <= 0:
        raise ValueError("no price there")
    return np.log(v / 0.01)


@METHODS
@pytest.mark.parametrize(
    "T",
    [
        lambda v: np.log(v / 0.01),
        lambda v: np.array([math.log(entry / 0.01) for entry in v]),
        lambda v: np.array([float(entry) ** 0.5 - 0.1 for entry in v]),
        lambda v: np.array([1 - 0.01 / float(entry) if entry >= 0 else np.inf for entry in v]),
        refusing,
    ],
)
def test_T_may_be_undefined_at_the_start_and_beyond_C(T, method):
    problem = mvi.Problem(cp.Variable(2, nonneg=True), T)
    for start in (None, [30.0, 1e-5]):
        assert_allclose(problem.solve(method, x0=start).x, 0.01, rtol=1e-6)


def test_T_undefined_everywhere_is_a_numerical_error():
    result = unsolved(mvi.Problem(cp.Variable(2), lambda v: v * np.nan))
    assert result.status == "numerical_error" and "undefined" in result.message


@pytest.mark.parametrize(
    ("bug", "error"),
    [
        (lambda v: {}["price"], KeyError),
        (lambda v: v + np.ones(3), ValueError),
        (lambda v: v * int("many"), ValueError),
        (lambda v: v * (1 / 0), ZeroDivisionError),
    ],
)
def test_a_bug_in_T_keeps_its_traceback(bug, error):
    with pytest.raises(error) as caught:
        mvi.Problem(cp.Variable(2), bug).solve()
    assert not isinstance(caught.value, mvi.ModelError)
    assert caught.traceback[-1].name == "<lambda>"


def test_solving_again_at_the_solution():
    reference = problems.cournot()
    first = reference.problem.solve()
    for again in (reference.problem.solve(), reference.problem.solve(x0=first.x)):
        assert again.iterations < first.iterations
        assert reference.error(again.x) < 1e-7


def test_a_result_prints_logs_and_plots(capsys):
    result = problems.fukushima().problem.solve(verbose=True)
    log = capsys.readouterr().out
    assert all(word in log for word in ("iter", "residual", "solved", *result.path))
    assert repr(result).startswith("Result: solved")
    assert list(result.plot().lines[0].get_xdata()) == list(range(1, result.iterations + 1))
