"""Totals and thin factors stay structure, and the structure is the same matrix."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx._cvxpy.expression import CompiledMap
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.operator import build_operator
from mvi_cvx._linalg.low_rank import SparsePlusLowRank

RNG = np.random.default_rng(0)
x, X = cp.Variable(240), cp.Variable((40, 30))
F, A, M = RNG.normal(size=(240, 5)), RNG.normal(size=(60, 240)), RNG.normal(size=(240, 240))
BAND = sp.diags_array(np.ones(21), offsets=range(-10, 11), shape=(240, 240))


def dense(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def rank_of(variables, parts):
    """The rank kept apart, after holding the Jacobian to differences of the value."""
    layout = VariableLayout(variables)
    compiled, point = CompiledMap(parts, layout), RNG.uniform(0.5, 1, layout.size)
    J, move = compiled.jacobian(point, allow_operator=True), 1e-6 * RNG.normal(size=layout.size)
    change = (compiled.value(point + move) - compiled.value(point - move)) / 2
    assert_allclose(J @ move, change, atol=1e-5 * np.abs(change).max())
    plain = dense(compiled.jacobian(point))
    assert_allclose(dense(J), plain, atol=1e-12 * np.abs(plain).max())
    return J.rank if isinstance(J, SparsePlusLowRank) else 0


@pytest.mark.parametrize(
    ("text", "rank"),
    [
        ("x + cp.sum(x)", 1),
        ("F @ (F.T @ x) + x", 5),
        ("F @ (np.ones((5, 5)) @ (F.T @ x))", 5),
        ("A.T @ (A @ x - 1)", 60),
        ("A.T @ cp.logistic(A @ x) + cp.mean(x)", 61),
        ("cp.sqrt(cp.sum(x)) + x / cp.sum(x) + cp.log(cp.sum(x)) * x", 1),
        ("x * cp.log(cp.sum_squares(x - cp.mean(x)))", 1),
        ("x + cp.sum(M @ x)", 1),
        ("BAND @ (BAND @ x) + cp.sum(x)", 1),
        ("BAND @ (BAND @ x)", 0),
        ("M @ x + cp.sum(x)", 0),
        ("M.T @ (M @ x)", 0),
        ("cp.hstack([cp.sum(x), x[1:]])", 0),
        ("X + cp.sum(X, axis=0, keepdims=True)", 30),
        ("X + cp.sum(X, axis=0, keepdims=True) + cp.sum(X, axis=1, keepdims=True) ** 2", 70),
        ("X + cp.sum(cp.sqrt(cp.sum(X, axis=1)))", 1),
        ("np.ones((40, 2)) @ (F[:40, :2].T @ X)", 60),
    ],
)
def test_the_rank_that_is_kept(text, rank):
    expression = eval(text)
    assert rank_of(expression.variables()[0], [expression]) == rank


def delay(total):
    return 1 + (total / 10) ** 4


@pytest.mark.parametrize("origins", [6, 38])
@pytest.mark.parametrize(
    "text",
    [
        "cp.outer(time, one)",
        "cp.diag(time) @ np.ones(x.shape)",
        "cp.multiply(time[:, None], np.ones(x.shape))",
        "cp.kron(time[:, None], one[None])",
        "cp.vstack([delay(cp.sum(x, axis=1)) for _ in one]).T",
        "cp.vstack([delay(adder @ flat) for _ in one]).T",
        "cp.outer(delay(sum(x[:, j] for j in range(one.size))), one)",
        "delay(x @ np.outer(np.arange(1, one.size + 1), one))",
        "adder.T @ delay(adder @ flat)",
        "delay((adder.T @ adder) @ flat)",
        "cp.outer(delay(junctions @ cp.sum(x, axis=1)), one)",
        "cp.outer(junctions @ time, one) + x",
    ],
)
def test_link_totals_take_memory_linear_in_the_unknowns(text, origins):
    x, one = cp.Variable((100, origins)), np.ones(origins)
    names = {"x": x, "one": one, "time": delay(cp.sum(x, axis=1)), "flat": cp.vec(x, order="C")}
    names["adder"] = sp.kron(sp.eye_array(100), one[None], format="csr")
    names["junctions"] = np.eye(100) + 0.2 * np.eye(100, k=1)
    compiled = CompiledMap([eval(text, globals() | names)], VariableLayout(x))
    move = 1e-6 * RNG.normal(size=x.size)
    for point in (np.zeros(x.size), RNG.uniform(size=x.size)):
        J = compiled.jacobian(point, allow_operator=True)
        parts = (J.sparse, J.left, J.right) if isinstance(J, SparsePlusLowRank) else (J,)
        assert sum(part.size for part in parts) <= 12 * x.size
    change = (compiled.value(point + move) - compiled.value(point - move)) / 2
    assert_allclose(J @ move, change, atol=1e-6 * np.abs(change).max())


def test_a_total_of_slope_zero_keeps_its_place():
    compiled = CompiledMap([cp.outer(delay(cp.sum(X, axis=1)), np.ones(30))], VariableLayout(X))
    ranks = {compiled.jacobian(1.0 * (np.arange(X.size) >= k), True).rank for k in (0, 90, 600)}
    assert ranks == {40}


@pytest.mark.parametrize("total", ["cp.sum(stacked)", "F[:, 0] @ stacked", "added + i"])
def test_scalar_players_who_each_write_the_total_share_it(total):
    players = [cp.Variable() for _ in range(240)]
    names = {"stacked": cp.hstack(players), "added": sum(players), **globals()}
    parts = [q * cp.exp(eval(total, names | {"i": i}) / 500) for i, q in enumerate(players)]
    assert rank_of(players, parts) == 1


def test_an_affine_jacobian_keeps_its_identity_until_its_entries_change():
    slope, cost = cp.Parameter(value=1.0), cp.Parameter(240, value=np.ones(240))
    G, point = cp.Parameter((240, 5), value=F.copy()), np.ones(240)
    operator = build_operator(slope * x + G @ (F.T @ x) + cost, VariableLayout(x))
    first = operator.jacobian(point)
    cost.value = np.zeros(240)
    operator.refresh()
    assert operator.jacobian(2 * point) is first
    for parameter, value in ((slope, 2.0), (G, 3 * F)):
        parameter.value = value
        operator.refresh()
        assert_allclose(dense(operator.jacobian(point)), slope.value * np.eye(240) + G.value @ F.T)
    assert_allclose(dense(first), np.eye(240) + F @ F.T)


def test_affine_notices_a_change_in_place():
    matrix = SparsePlusLowRank(sp.eye_array(240, format="csr"), F.copy(), F.T)
    operator, point = build_operator(mvi.Affine(matrix), VariableLayout(x)), np.ones(240)
    operator.refresh()
    first = operator.jacobian(point)
    operator.refresh()
    assert operator.jacobian(point) is first and not operator.may_be_matrix_free
    matrix.left *= 2
    operator.refresh()
    assert operator.jacobian(point) is not first
    assert_allclose(operator(point), point + 2 * F @ F.T @ point)


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 2**31))
def test_random_nestings(seed):
    rng = np.random.default_rng(seed)
    steps = [
        lambda a, b: a + b,
        lambda a, b: cp.multiply(a, cp.logistic(b)),
        lambda a, b: F @ (F.T @ a) / 240,
        lambda a, b: cp.mean(a) * b,
        lambda a, b: cp.hstack([cp.mean(a) * b[:100], b[100:]]),
        lambda a, b: BAND @ a / 21,
        lambda a, b: cp.cumsum(a) / 240,
    ]
    pool = [x]
    for _ in range(6):
        a, b = rng.integers(len(pool), size=2)
        pool.append(steps[rng.integers(len(steps))](pool[a], pool[b]))
    assert rank_of(x, [pool[-1] + pool[-2]]) <= 240


@given(st.integers(0, 10**6), st.sampled_from(["whole", "others", "any diagonal"]), st.booleans())
@settings(max_examples=15, deadline=None, derandomize=True)
def test_a_matrix_of_rank_one_off_its_diagonal_holds_totals(seed, kind, on_the_left):
    rng = np.random.default_rng(seed)
    size = X.shape[0] if on_the_left else X.shape[1]
    W = np.outer(*rng.lognormal(0, 2, (2, size)))
    if kind != "whole":
        np.fill_diagonal(W, rng.random(size) * (kind != "others"))
    product = W @ X if on_the_left else X @ W
    assert rank_of([X], [X + cp.sqrt(product)]) == X.size // size
    X.value = rng.random(X.shape) * (rng.random(X.shape) < 0.04)
    found = CompiledMap([product], VariableLayout([X])).value(X.value.ravel())
    assert_allclose(found, product.value.ravel(), rtol=1e-9)  # Zeros are exact.
    W[3, 5] *= 1 + 1e-12
    assert rank_of([X], [X + cp.sqrt(W @ X if on_the_left else X @ W)]) == 0
