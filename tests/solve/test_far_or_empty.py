"""Verdicts of "no solution" are right, and a solution far from the data is found."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from tests.planted.disguises import Disguised
from tests.solve.far_or_empty import EMPTY, FAR, RAYS, linear

pytestmark = pytest.mark.filterwarnings("ignore::mvi_cvx.ConvergenceWarning")
SEEDS = st.integers(0, 2**32)
# A smaller seed is no simpler model, so failures are not shrunk.
FEW = settings(max_examples=2, phases=[Phase.generate])


@settings(FEW, max_examples=10)
@given(name=st.sampled_from(list(FAR)), seed=SEEDS)
def test_a_far_solution_gets_no_false_verdict(name, seed):
    problem, solution = FAR[name](np.random.default_rng(seed))
    result = problem.solve(max_iter=50)
    assert result.status not in ("infeasible", "diverged"), result.message
    if result.solved:
        assert_allclose(result.x, solution, rtol=1e-4)


@pytest.mark.parametrize("name", FAR)
def test_a_far_solution_is_found(name):
    """The first model of each family whose solution is between 1e9 and 1e13."""
    made = (FAR[name](np.random.default_rng(seed)) for seed in range(99))
    problem, solution = next(each for each in made if 1e9 < each[1].max() < 1e13 or name == "roots")
    assert_allclose(problem.solve(max_iter=400).x, solution, rtol=1e-4)


@pytest.mark.parametrize("name", EMPTY)
@FEW
@given(seed=SEEDS)
def test_an_empty_set_is_proved_empty(name, seed):
    assert EMPTY[name](np.random.default_rng(seed)).solve(max_iter=200).status == "infeasible"


@pytest.mark.parametrize("name", RAYS)
@FEW
@given(seed=SEEDS)
def test_a_ray_of_descent_is_found(name, seed):
    assert "ray of descent" in RAYS[name](np.random.default_rng(seed)).solve(max_iter=400).message


def test_a_ray_is_proved_under_a_named_method():
    x = cp.Variable(3, nonneg=True)
    result = linear(x, -1, [x[0] <= 2 * x[1], x[1] + x[2] <= 3 * x[0]]).solve("extragradient")
    assert result.status == "diverged" and "ray of descent" in result.message


@pytest.mark.parametrize("turn", [np.inf, 1e25])
def test_growth_under_your_own_prox_is_divergence_only_if_it_never_ends(turn):
    problem = mvi.Problem(cp.Variable(2), lambda v: -np.ones(2), prox=lambda v, _: v.clip(0, turn))
    assert problem.solve().status == ("diverged" if turn == np.inf else "solved")


def test_a_debt_that_grows_is_no_divergence_under_a_named_method():
    x = cp.Variable(150, nonneg=True)
    problem = mvi.Problem(x, x - 1.08 * cp.hstack([0, x[:-1]]) - 1)
    result = problem.solve(mvi.methods.ProximalGradient(step=0.5))
    assert_allclose(result.x, (1.08 ** np.arange(1, 151) - 1) / 0.08, rtol=1e-5)


def test_bounds_that_cross_by_a_rounded_zero_meet():
    x = cp.Variable(2)
    limits = [x >= np.array([0.1 + 0.2 - 0.3, 1]), x <= np.array([0, 2])]
    assert_allclose(mvi.Problem(x, x - 3, None, limits).solve().x, [0, 2], atol=1e-15)


def test_a_stall_at_rounding_beside_the_solution_is_no_divergence():
    def creep(oracle, x):
        yield from (np.full(2, size) for size in (1e-3, 0.2, 0.45))
        while True:
            yield np.full(2, 1 - 1e-13)

    problem = mvi.Problem(cp.Variable(2), lambda v: v - 1, prox=lambda v, _: v)
    assert problem.solve(creep, tol=1e-16).status != "diverged"


def test_the_defaults_own_instability_is_not_blamed_on_the_problem():
    """A strongly monotone cubic T, given as a function, with its solution near 5e5."""
    made = Disguised("l1-cubic", 20715, ["origin", "large_block", "rounded_zeros"])
    with warnings.catch_warnings(action="ignore"):
        assert made.solve(tol=1e-4, max_iter=1_000).status != "diverged"
