"""Each rule of the check, with a small model whose verdict would be wrong without it."""

import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx._check.checker import Checker
from mvi_cvx._check.conic import ConicCertificate
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._solve.auto.equilibrium import scaled_system_at
from mvi_cvx._solve.oracle import CountingOracle

pytestmark = pytest.mark.filterwarnings("ignore::mvi_cvx.ConvergenceWarning")


def passes(problem, point, tol=1e-8):
    """The verdict on a method that stays at this point."""
    point = np.array(point, dtype=float)
    return problem.solve(lambda oracle, x: iter([point] * 9), tol=tol).solved


def conic_error(problem, x, y):
    """The check's error at x with the multipliers y, for a model with no auxiliary unknowns."""
    model, x = problem._refreshed()[1], np.array(x, dtype=float)
    scaled = scaled_system_at(CountingOracle(model), model.conic.model.data, 0 * x).scaled
    pair = scaled.scale(PrimalDual(x, np.array(y, dtype=float)))
    with np.errstate(all="ignore"):
        return Checker(model, 1e-8, 0 * x).judge(ConicCertificate(model.conic, scaled, pair)).error


def test_multipliers_that_cancel_excuse_no_residual():
    x = cp.Variable(2)
    problem = mvi.Problem(x, x - [1, 0], None, [cp.sum(x) <= 1, cp.sum(x) >= 1])
    assert conic_error(problem, [1, 0], [0, 0]) == 0
    assert conic_error(problem, [0.9, 0.1], [1e15, 1e15]) > 1e-8


def test_a_T_that_decays_is_not_judged_by_the_norm():
    x = cp.Variable(2)
    problem = mvi.Problem(
        x, lambda v: np.array([v[0] - 1, -1 / (1 + v[1]) ** 2]), None, [cp.sum(x) >= 0]
    )
    assert conic_error(problem, [1, 1e8], [0]) > 1e-8


def test_constants_that_cancel_inside_T():
    for small in np.logspace(-9, -7, 9):
        x = cp.Variable(2)
        result = mvi.Problem(x, cp.exp(x) - 1 - np.array([small, 1])).solve(max_iter=30)
        assert result.solved and np.isclose(result.x[0], small, rtol=1e-6, atol=0)


def test_a_tiny_entry_is_not_rounded_to_zero_with_one_that_is_zero():
    x, M = cp.Variable(4), np.array([[1, 0, 0, 0], [0, 1, -2, 0], [0, 2, 1, 0], [0, 0, 0, 1]])
    solution = np.array([1, 1e-9, 2e-9, 0])
    assert passes(mvi.Problem(x, M @ (x - solution)), solution + 1e-10 * np.eye(4)[3])


def test_entries_that_tend_to_zero_together_are_rounded_together():
    x, M = cp.Variable(3), np.array([[1, 0, 0], [0, 1, -1], [0, 1, 1]])
    assert passes(mvi.Problem(x, M @ x - [1, 0, 0]), [1, 1e-12, 1e-12])


def test_an_entry_without_T_takes_its_scale_from_g():
    x = cp.Variable(2)
    problem = mvi.Problem(x, lambda v: np.array([v[0] - 1, 0]), 1e-20 * cp.square(x[1] - 3))
    assert passes(problem, [1, 3]) and not passes(problem, [1, 1])


def test_a_row_of_rounded_zeros():
    x = cp.Variable(2)
    assert passes(
        mvi.Problem(
            x, lambda v: np.array([v[0] - 1, v[1] + (0.1 + 0.2 - 0.3) * np.cos(1e17 * v[1])])
        ),
        [1, 0],
    )


def test_a_step_that_rounds_away_shows_nothing():
    """The prox takes one step for both entries, which is too short to move the second."""
    problem = mvi.Problem(cp.Variable(2), lambda v: (v - 1) * [1e40, 1], prox=lambda v, step: v)
    assert not passes(problem, [1, 2])


@pytest.mark.parametrize("method", ["auto", "ripcm"])
def test_a_loose_tol_passes_no_ray(method):
    x = cp.Variable(2, nonneg=True)
    problem = mvi.Problem(x, lambda v: np.array([v[0] - v[1] - 1, v[1] - v[0] + 0.9]))
    assert not problem.solve(method, tol=0.1, max_iter=300).solved


def test_nor_a_rough_answer_far_from_the_origin():
    x = cp.Variable(2)
    result = mvi.Problem(x, cp.multiply([1e-2, 1e-3], x - 1e6)).solve("ripcm", tol=1e-4)
    assert result.solved and np.abs(result.x - 1e6).max() < 1e-4


def test_a_ray_whose_constants_are_in_g():
    x = cp.Variable(2)
    problem = mvi.Problem(x, np.array([[1, -1], [-1, 1]]) @ x, 0.999 * x[1] - x[0])
    assert not passes(problem, [1e15 + 1, 1e15])


def test_a_ray_beside_a_row_with_large_constants():
    x, M = cp.Variable(3), np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 1]])
    assert not passes(mvi.Problem(x, M @ x + [-1, 0.999, -1e15]), [1e15 + 1, 1e15, 1e15])
    M = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    assert not passes(mvi.Problem(x, M @ x + [-1, 0, 0.999]), [1e15 + 2, 1e15 + 1, 1e15])


def test_a_far_solution_of_a_skew_T():
    x, M = cp.Variable(3), np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    assert passes(mvi.Problem(x, M @ x + [1, -1, 0]), 1e5 + np.array([0, 0, 1]))


@pytest.mark.parametrize("scale", [1, 1e-12])
def test_underflow_of_a_T_that_is_undefined_at_zero(scale):
    problem = mvi.Problem(cp.Variable(nonneg=True), lambda v: np.tanh(np.log(v / scale)) - 1)
    assert not problem.solve(lambda o, x: iter([x] * 9), x0=1e10 * scale).solved


def test_a_ray_of_solutions_from_the_origin_is_no_asymptote():
    x = cp.Variable(2)
    assert passes(mvi.Problem(x, np.array([0, 1.0]), None, [x >= 0]), [1e6, 0])


ASYMPTOTES = {
    "hyperbola": lambda x: (cp.norm(cp.hstack([x[0], 1])) - x[0] + cp.square(x[1]), []),
    "hyperbola in C": lambda x: (x[1] - x[0], [cp.norm(cp.hstack([x[0], 1])) <= x[1]]),
    "matrix": lambda x: (x[1], [cp.bmat([[x[0], 1], [1, x[1]]]) >> 0]),
}


@pytest.mark.parametrize("name", ASYMPTOTES)
def test_an_asymptote_of_the_compiled_cones(name):
    x, w = cp.Variable(2), cp.Variable(2)
    g, limits = ASYMPTOTES[name](x)
    problem = mvi.Problem([x, w], [0 * x, w - 1], g + cp.tv(w), limits)
    assert not problem.solve(max_iter=60).solved


@pytest.mark.parametrize("corner", [0, 1])
def test_a_ray_of_solutions_in_a_semidefinite_cone_is_no_asymptote(corner):
    x = cp.Variable(3)
    limits = [cp.bmat([[x[0] - corner, x[2] - 1], [x[2] - 1, x[1]]]) >> 0]
    result = mvi.Problem(x, 0 * x, x[1], limits).solve()
    assert result.solved and np.allclose(result.x[1:], [0, 1], atol=1e-6)


def test_a_model_with_no_T_and_no_g():
    x = cp.Variable(3)
    limits = [1e-9 * cp.norm(x - 2) <= 1e-9, cp.log_sum_exp(x) <= 3, cp.sum(x) >= 5.5]
    assert mvi.Problem(x, 0 * x, None, limits).solve(max_iter=40).solved
