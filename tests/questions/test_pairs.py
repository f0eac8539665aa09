"""Complementarity problems that are declared as pairs."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvi_cvx as mvi


def test_a_market_with_an_idle_plant():
    """Costs are 2 + y and 9 + y. Demand 144 / p² is 4 at p = 6."""
    y, p = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    scale = cp.Parameter(value=144.0)
    market = mvi.MCP({y: np.array([2, 9]) + y >= p, p: scale * mvi.power(p, -2) <= cp.sum(y)})
    assert_allclose(np.hstack(market.solve(x0={p: 1}).x), [4, 0, 6], atol=1e-7)
    assert market.sensitivity(scale, p) == pytest.approx(1 / 84)
    twin = pickle.loads(pickle.dumps(market))
    assert isinstance(twin, mvi.MCP) and twin.solve(x0=market.solve().x).x[1] == pytest.approx(6)


@pytest.mark.parametrize(
    ("attributes", "relation", "expected"),
    [
        ({"nonneg": True}, lambda x, a: x >= a, [0, 0.5, 3]),
        ({"nonpos": True}, lambda x, a: x <= a, [-2, 0, 0]),
        ({}, lambda x, a: x == a, [-2, 0.5, 3]),
        ({}, lambda x, a: x >= a, [-2, 0.5, 3]),
        ({"bounds": [0, 1]}, lambda x, a: x - a, [0, 0.5, 1]),
        ({"bounds": [0, 1]}, lambda x, a: x >= a, [0, 0.5, 1]),
        ({"bounds": [0, 1]}, lambda x, a: x == a, [0, 0.5, 1]),
        ({"bounds": [None, 1]}, lambda x, a: cp.reshape(x - a, (3, 1), "C") <= 0, [-2, 0.5, 1]),
    ],
)
def test_each_kind_of_pair(attributes, relation, expected):
    x = cp.Variable(3, **attributes)
    assert_allclose(mvi.MCP({x: relation(x, np.array([-2, 0.5, 3]))}).solve().x[0], expected)


def test_bad_pairs_are_named():
    x, y = cp.Variable(2, nonneg=True, name="x"), cp.Variable(name="y")
    for pairs, words in [
        ([(x, x >= 1)], "takes a dict"),
        ({x[0]: x[0] >= 1}, "whole cvxpy.Variable"),
        ({x: cp.sum(x) >= 1}, r"x has shape \(\)"),
        ({x: True}, "must be an inequality"),
        ({x: x >= y}, "y has no relation"),
    ]:
        with pytest.raises(mvi.ModelError, match=words):
            mvi.MCP(pairs)
