"""Values, multipliers and auxiliary variables, beside CVXPY on the same optimisation problem."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import mvi_cvx as mvi
from mvi_cvx._cvxpy.conic import CompiledModel

A = np.array([2.0, -1.0, 0.5, 3.0])
SETS = {
    "linear": lambda x: [x[:2] >= 0, x[0] + x[3] == 1, cp.NonNeg(0.2 - x[2] - x[1])],
    "norms": lambda x: [cp.norm(x[:3]) <= 1, cp.abs(x[3] - x[0]) <= 0.5],
    "second order": lambda x: [cp.SOC(x[0] - 1, x[1:]), cp.sum(x) <= 2],
    "exponential": lambda x: [cp.ExpCone(x[0], x[2] + 1, x[3] - 2)],
    "power": lambda x: [cp.PowCone3D(x[1] + 2, x[2], x[3], 0.3)],
    "n-dimensional power": lambda x: [cp.PowConeND(x[:3], x[3], np.array([0.2, 0.3, 0.5]))],
    "semidefinite": lambda x: [cp.bmat([[x[0], x[3]], [x[3], x[1]]]) >> 0],
    "matrix": lambda x: [cp.reshape(cp.cumsum(x), (2, 2), order="C") <= np.array([[1, 5], [0, 2]])],
}


def parts(dual):
    return dual if isinstance(dual, list) else [dual]


@pytest.mark.parametrize("method", ["auto", "ripcm"])
@pytest.mark.parametrize("name", SETS)
def test_multipliers_have_cvxpys_signs_and_shapes(name, method):
    x, u = cp.Variable(4), cp.Variable(4)
    ours, theirs = SETS[name](x), SETS[name](u)
    result = mvi.Problem(x, x - A, 0.1 * cp.tv(x), ours).solve(method)
    cp.Problem(cp.Minimize(cp.sum_squares(u - A) / 2 + 0.1 * cp.tv(u)), theirs).solve(cp.CLARABEL)
    assert_allclose(x.value, u.value, atol=2e-4)
    for mine, reference in zip(ours, theirs, strict=True):
        triples = (parts(d) for d in (mine.dual_value, result.dual(mine), reference.dual_value))
        for stored, returned, expected in zip(*triples, strict=True):
            assert np.shape(stored) == np.shape(expected)
            assert_allclose(stored, expected, atol=5e-4)
            assert_allclose(returned, stored)


def test_large_dense_constraints_among_others():
    rng, x, cap = np.random.default_rng(0), cp.Variable(120), cp.Parameter(value=1.0)
    G, q = rng.normal(size=(450, 120)), 3 * rng.normal(size=120)
    E = rng.normal(size=(450, 2)) @ rng.normal(size=(2, 120))
    limits = [x[0] == 0.1, G @ x <= cap * np.r_[np.inf, np.ones(449)], cp.norm(x[:9]) <= 0.2]
    limits += [E @ x == E @ np.full(120, 0.01), x >= -0.1]
    problem = mvi.Problem(x, x + q, constraints=limits)
    for cap.value in (1.0, 1.5):
        fixed, rows, radius, equal, floor = problem.solve().multipliers
        force = x.value + q + G.T @ rows + E.T @ equal - floor
        force[0] += fixed
        force[:9] += radius * x.value[:9] / 0.2
        assert_allclose(force, 0, atol=1e-8)
        assert_allclose(np.minimum(rows, cap.value - G @ x.value)[1:], 0, atol=1e-9)
        assert_allclose(E @ (x.value - 0.01), 0, atol=1e-9)
        assert rows[0] == 0 and rows.max() > 0


def test_auxiliary_variables_get_their_values():
    x, weights, scale = cp.Variable(2), cp.Variable(3, nonneg=True), cp.Variable((1, 2))
    corners = np.array([[0.0, 1, 0], [0, 0, 1]])
    hull = [x == corners @ weights, cp.sum(weights) == 1]
    mvi.Problem(x, x - np.array([1.0, 0.5]), cp.sum_squares(scale - 4), hull).solve()
    assert_allclose(weights.value, [0, 0.75, 0.25], atol=1e-9)
    assert_allclose(scale.value, [[4, 4]])


@given(st.integers(0, 10_000))
def test_every_form_of_T_gives_the_planted_point(seed):
    rng = np.random.default_rng(seed)
    S, point = rng.normal(size=(6, 6)), np.maximum(rng.normal(size=6), 0)
    M = S - S.T + 0.1 * np.eye(6)
    q = (point == 0) * rng.random(6) - M @ point
    X, a, b = (
        cp.Variable((2, 3), nonneg=True),
        cp.Variable(nonneg=True),
        cp.Variable(5, nonneg=True),
    )

    def function(V):
        return (M @ V.ravel() + q).reshape(2, 3)

    joined = M @ cp.hstack([a, b]) + q
    problems = [
        mvi.Problem(X, function),
        mvi.Problem(X, function, jacobian=lambda V: sp.csr_matrix(M)),
        mvi.Problem(X, cp.reshape(M @ cp.vec(X, order="C") + q, (2, 3), order="C")),
        mvi.Problem(X, mvi.Affine(M, q)),
        mvi.Problem(X, mvi.Affine(sp.coo_array(M), q.reshape(2, 3))),
        mvi.Problem(X, mvi.Affine(LinearOperator((6, 6), M.dot), q)),
        mvi.Problem([a, b], [joined[0], joined[1:]]),
        mvi.Problem([a, b], lambda s, v: np.split(M @ np.r_[s, v] + q, [1])),
    ]
    for problem in problems:
        found = problem.solve().x
        assert_allclose(np.hstack(found), point, atol=1e-6)
        assert problem.residual(found) <= 1e-8


def test_the_residual_is_the_natural_one_at_any_point():
    x = cp.Variable(4)
    problem = mvi.Problem(x, lambda v: 3 * v - A, cp.norm1(x))
    forward = np.ones(4) - (3 - A)
    expected = np.abs(1 - np.sign(forward) * np.maximum(np.abs(forward) - 1, 0)).max()
    assert problem.residual(np.ones(4)) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["auto", "ripcm"])
@pytest.mark.parametrize("dpp", [True, False])
def test_parameters_cause_no_second_compilation(monkeypatch, method, dpp):
    calls, build = [], CompiledModel._build
    monkeypatch.setattr(CompiledModel, "_build", lambda model: calls.append(1) or build(model))
    x, p = cp.Variable(2), cp.Parameter(pos=True)
    weight = p if dpp else cp.sqrt(p * p)
    limits = [weight * x[0] + x[1] <= 1, x[0] - x[1] <= 50 * p]
    problem = mvi.Problem(x, x - 3 * p, cp.pos(cp.norm(x) - 99), limits)
    for p.value in (1.0, 2.0, 2.0, 0.5):
        normal = np.array([p.value, 1])
        excess = (3 * p.value * normal.sum() - 1) / (normal @ normal)
        assert_allclose(problem.solve(method).x, 3 * p.value - excess * normal, atol=1e-7)
    assert len(calls) == 1


def test_a_bound_may_become_infinite_and_finite_again():
    x, cap = cp.Variable(2), cp.Parameter()
    problem = mvi.Problem(x, x - 2, cp.tv(x), [cp.sum(x) <= cap])
    for cap.value, expected in [(1, 0.5), (np.inf, 2), (3, 1.5)]:
        assert_allclose(problem.solve().x, expected)


def test_a_matrix_changed_in_place_is_noticed():
    x, M = cp.Variable(2), np.eye(2)
    problem = mvi.Problem(x, mvi.Affine(M, [-4.0, -4.0]), cp.tv(x))
    assert_allclose(problem.solve().x, 4)
    M *= 2
    assert_allclose(problem.solve().x, 2)


def test_a_users_prox_is_used_and_held_to_the_declaration():
    x, calls = cp.Variable(4), []

    def clip(v, step):
        calls.append(step)
        return np.clip(v, 0, 1)

    assert_allclose(mvi.Problem(x, x - A, prox=clip).solve().x, np.clip(A, 0, 1), atol=1e-8)
    assert calls
    box = [x >= 0, x <= 1]
    mvi.Problem(x, x - A, constraints=box, prox=clip).solve()
    assert_allclose(box[1].dual_value, [1, 0, 0, 2], atol=1e-7)
    with pytest.warns(mvi.ConvergenceWarning, match="verify_prox"):
        assert not mvi.Problem(x, x - A, constraints=[x >= 0, x <= 2], prox=clip).solve().solved
