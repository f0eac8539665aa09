"""Failures that show only at size. Their times are in the benchmarks."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import mvi_cvx as mvi
from benchmarks.models import MODELS
from benchmarks.more_models import DEGENERATE, MORE
from benchmarks.twins import skewed
from mvi_cvx import _memory
from mvi_cvx._linalg import Pattern, fill, triplets
from mvi_cvx._linalg.sparse import split_by_symmetry

EVERY = MODELS | MORE | DEGENERATE


@pytest.mark.parametrize("name", EVERY)
def test_a_realistic_model_agrees_with_its_twin_and_is_solved_with_a_skew_term(name):
    build, (size, *_) = EVERY[name]
    case = build(size)
    result = case.problem().solve()
    if case.check:
        assert case.check(result.x) < 1e-7
    else:
        ours = case.peer().objective.value
        assert ours == pytest.approx(build(size).peer().solve("CLARABEL"), rel=1e-5, abs=1e-7)
    assert skewed(build(size), 1.0).problem().solve().solved


def test_many_bounds_and_no_other_rows():
    n = 20_001
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    x, data = cp.Variable(n), np.sin(np.arange(n) / 500)
    found = mvi.Problem(x, x - data, 10 * cp.quad_form(x, cp.psd_wrap(K)), [x >= 0]).solve().x
    assert np.abs(np.minimum(found, found - data + 20 * (K @ found))).max() < 1e-8


def test_a_long_parameter_needs_no_quadratic_memory():
    """CVXPY's DPP compiler asks for 74 GB here."""
    n = 100_000
    x, signal = cp.Variable(n), cp.Parameter(n, value=np.sin(np.arange(n) / 500))
    found = mvi.Problem(x, np.zeros(n), cp.tv(x) + cp.sum_squares(x - signal)).solve().x
    subgradient = np.cumsum(2 * (found - signal.value))[:-1]
    assert np.abs(subgradient).max() < 1 + 1e-6
    assert subgradient @ np.diff(found) == pytest.approx(np.abs(np.diff(found)).sum())


def test_a_T_that_is_monotone_only_on_C():
    """Nothing but the shares keeps the flows from turning negative on the way."""
    case = DEGENERATE["traffic_by_origin"][0](6)
    assert case.problem().solve(max_iter=60).solved
    ours = case.potential.value
    assert ours == pytest.approx(case.peer().solve("CLARABEL"), rel=1e-5)


def test_a_long_chain_of_active_constraints():
    """The multipliers reach 1e5. They are the residual's second sums."""
    n = 4_000
    data = np.sin(7 * np.linspace(0, 1, n)) + 0.07 * np.cos(1.3 * np.arange(n))
    x = cp.Variable(n)
    result = mvi.Problem(x, x - data, constraints=[cp.diff(x, 2) >= 0]).solve(max_iter=150)
    y, bends = np.cumsum(np.cumsum(result.x - data))[:-2], np.diff(result.x, 2)
    assert_allclose(result.multipliers[0], y, atol=1e-6 * y.max())
    assert bends.min() > -1e-9 and abs(y @ bends) < 1e-6 * (data @ data)


def test_few_unknowns_under_a_large_matrix_inequality():
    edges = np.triu(np.random.default_rng(0).random((90, 90)) < 4 / 90, 1).astype(float)
    laplacian, x = np.diag((edges + edges.T).sum(0)) - edges - edges.T, cp.Variable(90)
    result = mvi.Problem(x, np.ones(90), constraints=[cp.diag(x) >> laplacian]).solve()
    (Y,) = result.multipliers
    assert min(np.linalg.eigvalsh([Y, np.diag(result.x) - laplacian])[:, 0]) > -1e-7
    assert_allclose([*np.diag(Y), np.sum(Y * laplacian) / result.x.sum()], 1, atol=1e-7)


def test_a_kernel_whose_tails_span_hundreds_of_decades():
    rng, n = np.random.default_rng(1), 300
    A = np.exp(-(np.subtract.outer(np.linspace(0, 1, 2 * n), np.linspace(0, 1, n)) ** 2) / 0.002)
    b, x = A @ (rng.random(n) < 0.03) + 0.01 * rng.normal(size=2 * n), cp.Variable(n, nonneg=True)
    found = mvi.Problem(x, A.T @ (A @ x - b)).solve(max_iter=300).x
    assert np.linalg.norm(A @ found - b) == pytest.approx(nnls(A, b, maxiter=100 * n)[1])


def test_inpainting_is_checked_without_a_prox(monkeypatch):
    monkeypatch.delattr("mvi_cvx._prox.conic.solve_cold")
    rng, X = np.random.default_rng(1), cp.Variable((30, 30))
    image, known = np.kron(rng.random((5, 5)), np.ones((6, 6))), rng.random(X.shape) < 0.4
    g, limits = cp.tv(X), [X[known] == image[known]]
    mvi.Problem(X, np.zeros(X.shape), g, limits).solve()
    assert g.value == pytest.approx(cp.Problem(cp.Minimize(g), limits).solve("CLARABEL"))


def test_long_rows_that_are_set_aside_are_still_solved():
    rng, n = np.random.default_rng(0), 6_000
    rows = sp.csr_array(rng.normal(size=(3, n)) * (rng.random((3, n)) < 0.1))
    K = sp.block_array([[2 * sp.eye_array(n), rows.T], [rows, -sp.eye_array(3)]], format="csr")
    i, j, values = triplets(K)
    pattern, right = Pattern(n + 3, i, j), rng.normal(size=n + 3)
    solve = pattern.factorise(*split_by_symmetry(pattern.given, pattern.slots, j - i, values))
    assert_allclose(K @ solve(right), right, atol=1e-10)


def test_a_prox_that_does_not_fit_is_an_error_and_not_an_abort(monkeypatch):
    for module in (_memory, fill):
        monkeypatch.setattr(module, "available_bytes", lambda: 2e8)
    X = cp.Variable((150, 150), symmetric=True)
    with pytest.raises(mvi.ModelError, match="too large for this machine"):
        mvi.Prox(X, constraints=[X >> 0, cp.diag(X) == 1])(np.ones(X.shape))
