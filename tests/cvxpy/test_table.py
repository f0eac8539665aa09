"""The table of atoms is consistent, and the imports around it form no circle."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx import _cvxpy
from mvi_cvx._cvxpy.atoms import table
from mvi_cvx._cvxpy.atoms.formulas import entrywise
from mvi_cvx._cvxpy.atoms.rules import AtomRules
from mvi_cvx._cvxpy.atoms.tangents import absolute
from mvi_cvx._cvxpy.graph import apply

ROOT = Path(_cvxpy.__file__).parent


@pytest.mark.parametrize("depth", [1, 2], ids=["folders", "modules"])
def test_imports_form_no_circle(depth):
    needs = defaultdict(set)
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mvi_cvx._cvxpy"):
                for alias in node.names:
                    other = (*node.module.split(".")[2:], alias.name)
                    is_module = ROOT.joinpath(*other).with_suffix(".py").exists()
                    other = other if is_module else other[:-1]
                    other += ("__init__",) if ROOT.joinpath(*other).is_dir() else ()
                    needs[own[:depth]] |= {other[:depth]} - {own[:depth]}
    assert len(list(TopologicalSorter(needs).static_order())) > 20


def test_each_tangent_belongs_to_a_kink_and_each_linear_atom_has_a_formula():
    for rules in table.TABLE.values():
        assert rules.kink != "nowhere" or rules.tangent is None
        assert rules.formula or not rules.is_linear


def test_one_entry_serves_T_and_g_and_payoffs(monkeypatch):
    class magnitude(cp.abs):
        def _grad(self, values):
            raise NotImplementedError

    def cones(atom, lower):
        return lower(cp.abs(atom.args[0]))

    formula = entrywise(lambda x: apply("abs", x))
    entry = AtomRules(formula, cones=cones, kink="at zero", tangent=absolute, is_even=True)
    monkeypatch.setitem(table._BY_CLASS, magnitude, entry)
    x, v = cp.Variable(2), np.array([3.0, -0.5])
    assert_allclose(mvi.Problem(x, 2 * x + magnitude(x) - v).solve().x, [1, -0.5])
    result = mvi.Problem(x, x - v, cp.sum(magnitude(x))).solve()
    assert_allclose(result.x, [2, 0], atol=1e-8)
    y, z = cp.Variable(), cp.Variable()
    losses = (y - 3) ** 2 / 2 + z * magnitude(y), (z - 1) ** 2
    game = mvi.Game([mvi.Player(u, cp.Minimize(f)) for u, f in zip((y, z), losses, strict=True)])
    assert_allclose(game.solve().x, [2, 1], atol=1e-7)
