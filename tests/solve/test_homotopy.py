"""The homotopy alone, on problems that are not monotone, against their optimality conditions."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from benchmarks.equilibrium_models import LogitMarket
from mvi_cvx._solve.auto.continuation import Homotopy
from mvi_cvx._solve.homotopy.path import Path
from mvi_cvx._solve.homotopy.signs import sign_iteration
from mvi_cvx._solve.options import Options
from mvi_cvx._solve.schedule import Schedule
from tests.games import catalogue


def by_homotopy(problem, paths=Homotopy.cold):
    def candidates(oracle, start):
        return paths(Homotopy(oracle, problem._auto.finish))

    schedule = Schedule("auto", candidates, reads_start=False)
    options = Options(1e-8, 600, None, None)
    result = problem._solve("auto", None, options, False, lambda run, x: run.solve(schedule, x))
    assert result.solved, result.message
    return result


SETS = {
    "box": lambda x: (0, [x >= -1, x <= 2]),
    "simplex": lambda x: (0, [x >= 0, cp.sum(x) == 1, 2 * cp.sum(x) == 2]),
    "equal bounds": lambda x: (0, [x >= 0, x <= np.array([0, 1, 1, 1])]),
    "kinks": lambda x: (cp.tv(x), [cp.norm1(x) <= 2]),
    "ball": lambda x: (0, [cp.norm(x) <= 1]),
    "entropy": lambda x: (-cp.sum(cp.entr(x)) / 4, [cp.sum(x) == 1]),
    "power": lambda x: (0, [cp.sum(cp.power(cp.abs(x), 1.5, approx=False)) <= 1]),
    "semidefinite": lambda x: (0, [cp.sigma_max(cp.reshape(x, (2, 2), order="C")) <= 1]),
}


@pytest.mark.parametrize("name", SETS)
@settings(max_examples=3, deadline=None)
@given(seed=st.integers(0, 2**31))
def test_any_T_on_a_bounded_set(name, seed):
    """x solves the MVI if and only if it minimises <T x, u> + g(u) over C, which CVXPY finds."""
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    M, q = 2 * rng.normal(size=(4, 4)), rng.normal(size=4)
    g, constraints = SETS[name](x)
    point = by_homotopy(mvi.Problem(x, M @ x + q - cp.exp(x / 3), g, constraints)).x
    objective = (M @ point + q - np.exp(point / 3)) @ x + g
    here = objective.value
    (twin := cp.Problem(cp.Minimize(objective), constraints)).solve(cp.CLARABEL)
    assert here == pytest.approx(twin.solution.opt_val, abs=1e-5)


def test_the_path_turns_where_the_determinant_changes_sign(monkeypatch):
    """From x = 3 the only root lies beyond a local minimum of |T|, where Newton's method stays."""
    x, ts, step = cp.Variable(), [], Path._step
    monkeypatch.setattr(Path, "_step", lambda *args: ts.append(args[1].t) or step(*args))
    result = by_homotopy(mvi.Problem(x, x**3 - 3 * x + 6), lambda h: h.near(np.array([3.0])))
    assert result.x == pytest.approx(np.roots([1, 0, -3, 6]).real.min())
    assert any(earlier < later < 1 for earlier, later in pairwise(ts))


def test_an_affine_problem_takes_the_same_path_in_any_units():
    rng = np.random.default_rng(0)
    M, q, x = rng.normal(size=(6, 6)), rng.normal(size=6), cp.Variable(6, nonneg=True)

    def solved(units, cost):
        u = cp.multiply(units, x)
        T = cost * cp.multiply(units, M @ u + q)
        result = by_homotopy(mvi.Problem(x, T, constraints=[cp.sum(u) <= 3]))
        return units * result.x, result.iterations

    (plain, steps), (other, other_steps) = solved(1, 1), solved(10 ** rng.uniform(-2, 2, 6), 1e5)
    assert_allclose(other, plain, atol=1e-8)
    assert abs(other_steps - steps) <= 1


@pytest.mark.parametrize("has_total", [False, True])
def test_a_large_sparse_problem_with_a_planted_solution(has_total):
    n, rng = 400, np.random.default_rng(0)
    answer = np.maximum(rng.normal(size=n), 0)
    # A triangular P-matrix, whose symmetric part is indefinite.
    M = sp.eye_array(n) + sp.diags_array(3.0 * (np.arange(n - 1) % 2), offsets=1)
    x = cp.Variable(n, nonneg=True)
    T = M @ (x - answer) + (x**3 - answer**3) + (answer == 0)
    T += (cp.sum(x) - answer.sum()) / n if has_total else 0
    result = by_homotopy(mvi.Problem(x, T, constraints=[x[:-1] + x[1:] <= 20]))
    assert_allclose(result.x, answer, atol=1e-7)


def test_a_start_at_which_T_is_defined_is_found_for_free_and_bounded_entries_apart():
    taken, stock = cp.Variable(nonneg=True), cp.Variable()
    T = [cp.log(taken) + 9, cp.log(stock - 1e6 * taken - 500)]
    assert_allclose(
        by_homotopy(mvi.Problem([taken, stock], T)).x, [np.exp(-9), 501 + 1e6 * np.exp(-9)]
    )


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_signs_find_roots_beyond_which_T_underflows_and_entries_on_their_bounds(unit):
    roots, low = unit * np.array([300.0, 2.0, -5.0]), np.zeros(3)

    def T(x):
        return (x - roots) * np.exp(np.minimum((roots - x) / unit, 600)) * [1, 1e-9, 1e9]

    found = sign_iteration(T, np.ones(3), np.ones(3), low, low + np.inf)
    assert_allclose(found / unit, [300, 2, 0], atol=1e-3)


def test_signs_that_never_change_lead_nowhere():
    ones = np.ones(2)
    assert sign_iteration(lambda x: -ones, ones, ones, 0 * ones, np.inf * ones) is None


@pytest.mark.parametrize(("seed", "by_default"), [(10, False), (15, False), (26, True)])
def test_random_starts_differ_in_sign_in_size_and_in_their_proximal_weight(seed, by_default):
    """Each of these quadratic systems goes unsolved if one of the three is left out.

    The default solves the last one only by its last resort, the random starts.
    """
    rng, x = np.random.default_rng(seed), cp.Variable(3)
    M, B = rng.normal(size=(2, 3, 3))
    root = rng.normal(size=3) * 10 ** rng.uniform(-1, 1.5)
    T = M @ (x - root) + B @ (x**2 - root**2)
    if by_default:
        assert mvi.Problem(x, T).solve().solved
    else:
        by_homotopy(mvi.Problem(x, T), lambda homotopy: homotopy.random(range(3)))
    assert np.abs(T.value).max() < 1e-6


def test_the_steps_of_the_sign_iteration_grow_on_the_way_down_too():
    free = np.full(1, np.inf)
    assert_allclose(sign_iteration(lambda x: x + 1e6, np.ones(1), np.ones(1), -free, free), -1e6)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_logit_prices_in_any_unit_go_to_the_sign_iteration_early(unit):
    market = LogitMarket(2, seed=2)
    market.cost, market.taste = unit * market.cost, market.taste / unit
    assert market.error(np.hstack(market.game().solve(max_iter=30).x)) < 1e-8


@pytest.mark.parametrize("name", ["Leontief economy", "large quantities"])
def test_a_game_in_other_units_takes_few_iterations(name):
    """The first needs the second pass of the weights and the limit on a step's relative move, and
    the second needs the second fit of the units."""
    statement, rng = catalogue.SEEDED[name](2), np.random.default_rng(2)
    units, weights = 10 ** rng.uniform(-3, 3, (2, len(statement.boxes)))
    assert statement.game(units, weights).solve(max_iter=150).solved
