"""Each heuristic of the interior-point steps, with a model that needs it.

A test solves its model with the rule and without, and compares iteration counts.
"""

from dataclasses import replace
from math import inf

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import mvi_cvx as mvi
from benchmarks.models import MODELS
from benchmarks.twins import skewed
from mvi_cvx._kkt import directions, interior
from mvi_cvx._kkt.linear import factor
from mvi_cvx._solve.auto import equilibrium
from tests.planted.cases import case
from tests.planted.traps import TRAPS

pytestmark = pytest.mark.filterwarnings("ignore::mvi_cvx.ConvergenceWarning")


def planted(*names):
    return lambda: [case(name).problem for name in names]


def big_m():
    """Most draws do as well without the rule. The last three take twice the steps."""
    return [TRAPS["big_m"](np.random.default_rng(seed)).problem for seed in (30, 7, 34, 35)]


def one_way_road(n=200):
    """Everybody drives to its end, so the flows are far larger than any datum."""
    flow = cp.Variable(n, nonneg=True)
    joins = [flow[0] == 1, flow[1:] - flow[:-1] >= 1]
    return [mvi.Problem(flow, 1 + (flow / n) ** 4, constraints=joins)]


def exponential_wall():
    x = cp.Variable(4, nonneg=True)
    limits = [cp.sum(x) <= 1000, x[0] + 2 * x[1] <= 500, x[1] + 2 * x[3] <= 500]
    return [mvi.Problem(x, cp.exp(100 * x) - [2, 3, 4, 5], constraints=limits)]


def banded_pencil(n=160):
    """The unknowns of its cliques are far from unique, and drift while the multipliers do not."""
    rng, x = np.random.default_rng(0), cp.Variable(10)
    bands = [sp.diags_array(rng.normal(size=(2, n)), offsets=[1, 2], shape=(n, n)) for _ in x]
    pencil = sp.eye_array(n) + sum(x[k] * (band + band.T) for k, band in enumerate(bands))
    return [mvi.Problem(x, x - 3 * rng.normal(size=10), constraints=[pencil >> 0])]


RULES = {
    "free τ": (interior, {"free_tau_below": 0.0}, one_way_road),
    "centring": (interior, {"short_step": 1e-300}, planted("entropy-worst", "power-stiff")),
    "own ratios": (directions, {"own_ratio_gap": 0.0}, big_m),
    "balanced δ": (factor, {"max_steps_for_delta": inf}, banded_pencil),
    "shorter push": (equilibrium, {"max_pushes": 1}, exponential_wall),
}


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_saves_iterations(rule, monkeypatch):
    module, switched_off, problems = RULES[rule]
    results = [problem.solve(max_iter=150) for problem in problems()]
    assert all(result.solved for result in results)
    needed = sum(result.iterations for result in results)
    monkeypatch.setattr(module, "_SETTINGS", replace(module._SETTINGS, **switched_off))
    without = [problem.solve(max_iter=3 * needed // 2) for problem in problems()]
    print(rule, needed, [(r.iterations, r.solved) for r in without])
    assert sum(result.iterations for result in without) > 1.2 * needed


def test_the_faint_curvature_of_unused_links_spoils_no_pivot():
    """With δ scaled by that curvature alone, this takes 220 iterations."""
    result = skewed(MODELS["traffic"][0](20), 0.01).problem().solve(max_iter=20)
    assert result.solved
