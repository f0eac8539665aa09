"""Each heuristic of the interior-point and Newton steps, with a model that needs it.

A test solves its model with the rule and without, and compares iteration counts. Each
cone's own ratio is needed by the semidefinite squares of `tests/solve/test_far_or_empty.py`.
"""

from dataclasses import replace
from math import inf

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import mvi_cvx as mvi
from benchmarks.models import MODELS
from benchmarks.more_models import DEGENERATE, MORE
from benchmarks.twins import skewed
from mvi_cvx._kkt import interior, scaling, system
from mvi_cvx._kkt.linear import factor, regularised
from mvi_cvx._linalg import ordered
from mvi_cvx._solve.auto import equilibrium, finish
from tests.planted.cases import case
from tests.planted.disguises import Disguised
from tests.planted.traps import TRAPS

pytestmark = pytest.mark.filterwarnings("ignore::mvi_cvx.ConvergenceWarning")


def planted(*names):
    return lambda: [case(name).problem for name in names]


def prohibitive_costs():
    return [TRAPS["prohibitive_costs"](np.random.default_rng(seed)).problem for seed in (6, 10)]


def far_bounds():
    return [
        Disguised(f"{kind}-skew", 6, ["far_bound"]) for kind in ("semidefinite", "second_order")
    ]


def benchmark(table, name, size):
    return lambda: [table[name][0](size).problem()]


DEGENERATE_CONES = planted("log_sum_exp-degenerate", "power-degenerate", "exponential-degenerate")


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
    "balanced δ": (factor, {"max_steps_for_delta": inf}, banded_pencil),
    "shorter push": (equilibrium, {"max_pushes": 1}, exponential_wall),
    "gentle backtracking": (interior, {"gentle_backtracks": 0}, DEGENERATE_CONES),
    "trial polishes": (finish, {"max_trial_polishes": 0}, planted("polyhedron-degenerate")),
    "active bounds": (system, {"active_multiplier": inf}, prohibitive_costs),
    "slack rows": (scaling, {"slack_weight": 1.0}, far_bounds),
    "reweighted fit": (scaling, {"max_fits": 1}, far_bounds),
    "kept cones": (regularised, {"refinements": 0}, benchmark(MORE, "fisher_market", 30)),
}


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_saves_iterations(rule, monkeypatch):
    module, switched_off, problems = RULES[rule]
    results = [problem.solve(max_iter=150) for problem in problems()]
    assert all(result.solved for result in results)
    needed = sum(result.iterations for result in results)
    monkeypatch.setattr(module, "_SETTINGS", replace(module._SETTINGS, **switched_off))
    without = [problem.solve(max_iter=3 * needed // 2) for problem in problems()]
    assert sum(result.iterations for result in without) > 1.2 * needed


def test_the_faint_curvature_of_unused_links_spoils_no_pivot():
    """With δ scaled by that curvature alone, this takes 220 iterations."""
    result = skewed(MODELS["traffic"][0](20), 0.01).problem().solve(max_iter=20)
    assert result.solved


def test_dependent_rows_need_one_of_the_guards_on_pivots(monkeypatch):
    """Either will do here. With neither, the solves take many times the Krylov steps."""
    correction, calls = factor.KKTFactor._correction, []
    monkeypatch.setattr(
        factor.KKTFactor, "_correction", lambda *a: calls.append(1) or correction(*a)
    )
    (problem,), (again,) = (benchmark(DEGENERATE, "degenerate_lp", 1_000)() for _ in range(2))
    assert problem.solve().solved
    needed = len(calls)
    monkeypatch.setattr(factor, "_SETTINGS", replace(factor._SETTINGS, unstable=1e300))
    monkeypatch.setattr(ordered.OrderedFactors, "_with_safe_pivots", lambda _, values: values)
    again.solve(max_iter=40)
    assert len(calls) - needed > 3 * needed
