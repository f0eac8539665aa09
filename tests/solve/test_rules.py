"""Each heuristic of the default's stages, with a model that needs it.

A test solves its model with the rule and without, and compares counts, never times.
"""

from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from math import inf

import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from benchmarks.models import MODELS
from benchmarks.twins import skewed
from mvi_cvx._solve.auto import extrapolated, reduced, separable
from mvi_cvx._solve.auto.anderson import Anderson
from mvi_cvx.problems import _families as families

pytestmark = pytest.mark.filterwarnings("ignore::mvi_cvx.ConvergenceWarning")


@contextmanager
def changed(module, **settings):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "_SETTINGS", replace(module._SETTINGS, **settings))
        yield


def own_prox(size, T, lower, upper):
    return mvi.Problem(cp.Variable(size), T, prox=lambda v, step: np.clip(v, lower, upper))


def ill_conditioned():
    data = families.box_ill_conditioned(0, 40)
    return own_prox(40, mvi.Affine(data.M, data.q), -1, 1)


def steep_at_the_start():
    return own_prox(3, lambda v: np.cbrt(v + 1e-9) - [1, 50, 7], 0, inf)


def flat_up_to_a_wall():
    return own_prox(2, lambda v: v / 100 + np.exp(v - 30) - [1, 2], -999, 200)


def friction():
    rng, x = np.random.default_rng(0), cp.Variable(60)
    B = rng.normal(size=(60, 40))
    T = mvi.Affine(B @ B.T + 0.1 * np.eye(60), 5 * rng.normal(size=60))
    return mvi.Problem(x, T, cp.norm1(x) / 2)


def rotation():
    """Of odd order, so its matrix is singular."""
    rng, x = np.random.default_rng(0), cp.Variable(31, bounds=[-1, 1])
    B = rng.normal(size=(31, 31))
    return mvi.Problem(x, (B - B.T) @ x + rng.normal(size=31))


def obstacle():
    return families.sparse_obstacle(0, 4_900).declare()


@pytest.mark.parametrize(
    ("model", "module", "off"),
    [
        (ill_conditioned, extrapolated, {"window": 1}),
        (steep_at_the_start, extrapolated, {"growth_delay": 10**9}),
        (flat_up_to_a_wall, extrapolated, {"deepest_cut": 0.0}),
        (friction, separable, {"kink_step": 1.0}),
        (rotation, separable, {"max_merit_growth": inf}),
        (obstacle, separable, {"min_sweep_size": inf}),
    ],
)
def test_a_rule_saves_a_third_of_the_iterations(model, module, off):
    result = model().solve()
    assert result.solved
    with changed(module, **off):
        assert not model().solve(max_iter=int(1.5 * result.iterations)).solved


def test_the_loop_scales_the_variables_of_a_black_box():
    data, units = families.box_mild(0, 400), 10 ** np.random.default_rng(0).uniform(-2, 2, 400)
    x = cp.Variable(400, bounds=[-1 / units, 1 / units])
    result = mvi.Problem(x, lambda v: units * (data.M @ (units * v) + data.q)).solve()
    assert result.solved and result.path == ("pcm+anderson",)


def test_the_step_stops_growing_before_it_rounds_x_away():
    """T is nearly normal to the line, so every step has room to grow."""
    x, steps = cp.Variable(2), []
    problem = mvi.Problem(
        x, lambda v: 1 + (v - [0.3, 0.7]) ** 3, prox=lambda v, step: v + (1 - v.sum()) / 2
    )
    problem.solve(tol=1e-15, max_iter=400, callback=lambda now: steps.append(now.step))
    assert 1e2 < max(steps) < 1e5


def test_anderson_proposes_nothing_for_a_translation():
    anderson, points = Anderson(2, 5), (k * np.array([1 + 1e-9 * k, 1.0]) for k in range(9))
    w = next(points)
    for z in islice(points, 2):
        assert anderson(w, z) is None
        w = z


def test_a_factorisation_is_reused_while_few_entries_switch(monkeypatch):
    factorise, calls = reduced.sparse_solver, []
    monkeypatch.setattr(reduced, "sparse_solver", lambda A: calls.append(1) or factorise(A))
    data, q = families.sparse_obstacle(0, 900), cp.Parameter(900)
    x, g, constraints = data.model()
    problem, q.value = mvi.Problem(x, mvi.Affine(data.M, q), g, constraints), data.q
    assert problem.solve().solved and calls
    calls.clear()
    q.value = 1.01 * data.q
    assert problem.solve().solved and not calls


def test_sweeps_restart_their_momentum_on_a_matrix_that_is_not_symmetric():
    """Without restarts they are given up, and Newton's steps take 83 iterations."""
    result = skewed(MODELS["american_put"][0](60), 0.01).problem().solve()
    assert result.solved and result.iterations <= 10
