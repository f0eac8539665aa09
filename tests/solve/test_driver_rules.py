"""Each rule of the driver, with a small model whose solve would go wrong without it."""

from itertools import count

import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx._prox import conic
from mvi_cvx._solve.auto import loop
from mvi_cvx._solve.stopping import Candidate

pytestmark = pytest.mark.filterwarnings("ignore::mvi_cvx.ConvergenceWarning")


def singular(v):
    return np.array([v[0] - v[1] - 1, v[1] - v[0] + 0.5])


def test_a_residual_that_rounds_to_zero_does_not_make_the_best_point():
    problem = mvi.Problem(cp.Variable(), lambda v: np.tanh(v - 2) - 0.5)
    assert problem.solve(lambda oracle, x: iter(np.array([[2.5], [1e17]]))).x == 2.5


def test_the_default_does_not_blame_the_problem_for_its_own_instability(monkeypatch):
    exploding = (Candidate(np.array([10.0**k]), "pcm+anderson") for k in count())
    monkeypatch.setattr(loop, "accelerated_steps", lambda oracle, x: exploding)
    problem = mvi.Problem(cp.Variable(), lambda v: v + 1, prox=lambda v, step: v)
    assert problem.solve().status == "stalled"


def test_a_function_that_is_affine_has_its_ray_proved():
    assert "there is no solution" in mvi.Problem(cp.Variable(2), singular).solve().message


@pytest.mark.parametrize("method", ["auto", "ripcm"])
def test_a_ray_under_the_users_prox(method):
    problem = mvi.Problem(cp.Variable(2), singular, prox=lambda v, step: v)
    assert problem.solve(method, max_iter=12_000).status == "diverged"


def test_the_residual_of_a_tiny_step_costs_no_cold_prox(monkeypatch):
    calls, solve_cold = [], conic.solve_cold
    monkeypatch.setattr(conic, "solve_cold", lambda *data: calls.append(1) or solve_cold(*data))
    x, a = cp.Variable(6), np.random.default_rng(0).normal(size=6)
    g, limits = 1e9 * cp.norm(cp.diff(x)) / 4, [cp.norm(x - 0.1) <= 1, x[0] <= x[1]]
    mvi.Problem(x, 1e9 * (x - a), g, limits).solve("ripcm", max_iter=30)
    assert len(calls) <= 2
