"""Each heuristic of the splitting, with planted problems that need it.

A test runs the splitting with the rule and without, and compares iteration counts.
"""

from dataclasses import replace

import pytest

from mvi_cvx._solve.auto.splitting import balance, graph, lipschitz, steps
from tests.planted.cases import Planted
from tests.solve.splitting.driver import Split

NEVER = 1e100


def setting(module, **changes):
    return module, "_SETTINGS", replace(module._SETTINGS, **changes)


RULES = {
    "dropping extrapolations": (
        setting(steps, max_growth=NEVER),
        "exponential-degenerate orthant-skew ellipsoid-cubic",
    ),
    "renewing K": (
        (lipschitz.LipschitzLimit, "is_binding", False),
        "hinge-units nuclear_norm-worst",
    ),
    "limited growth": (
        (lipschitz.LipschitzLimit, "max_increase", NEVER),
        "log_sum_exp-flat polyhedron-flat",
    ),
    "deepest cut": (setting(lipschitz, deepest_cut=1 / NEVER), "simplex-cubic entropy-worst"),
    "sizes in the target": (setting(balance, moves_weight=1.0), "l1-worst polyhedron-singular"),
    "limited imbalance": (setting(balance, max_imbalance=NEVER), "polyhedron-stiff hull-stiff"),
    "limited change": (
        setting(balance, max_change=NEVER),
        "log_sum_exp-strong largest_entry-stiff",
    ),
    "limited spread": (setting(balance, max_spread=NEVER), "log_sum_exp-flat log_sum_exp-cubic"),
    "auxiliary steps": (setting(balance, max_links=0), "three_norm_ball-units hull-units"),
    "equalities": (setting(balance, equality_step=1.0), "equalities-strong hull-stiff"),
}


def iterations(name, limit):
    problem = Planted(name).problem
    split = Split(problem.x, problem.T, problem.g, problem.constraints)
    try:
        split.solve(limit=limit)
    except AssertionError:
        return limit
    return split.iterations


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_saves_iterations(rule, monkeypatch):
    switch_off, names = RULES[rule][0], RULES[rule][1].split()
    needed = [iterations(name, 1_000) for name in names]
    assert max(needed) < 1_000
    monkeypatch.setattr(*switch_off)
    without = [iterations(name, 3 * count) for name, count in zip(names, needed, strict=True)]
    assert sum(without) > 1.3 * sum(needed)


def test_a_small_change_of_steps_costs_no_factorisation(monkeypatch):
    factor, calls = graph.GraphSystem.factor, []
    monkeypatch.setattr(graph.GraphSystem, "factor", lambda *a: calls.append(1) or factor(*a))
    names = [f"{kind}-strong" for kind in ("box", "polyhedron", "semidefinite", "hull")]
    assert all(iterations(name, 1_000) < 1_000 for name in names)
    needed = len(calls)
    monkeypatch.setattr(*setting(balance, min_change=1.0))
    for name in names:
        iterations(name, 1_000)
    assert len(calls) - needed > 1.3 * needed
