"""The primal-dual splitting against Clarabel and against planted solutions."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import mvi_cvx as mvi
from tests.planted.cases import Planted
from tests.planted.structures import STRUCTURES
from tests.prox.closed_form.test_catalogue import pairing
from tests.prox.closed_form.test_mixtures import LIMITS, TERMS
from tests.solve.splitting.driver import Split

N = 6
ACCURATE = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def matrix_models(rng):
    """name -> (X, g, constraints), for T X = X - G."""
    X, S = cp.Variable((N, N)), cp.Variable((N, N), symmetric=True)
    P, t, eye = cp.Variable((N, N), PSD=True), cp.Variable(), np.eye(N)
    A, M = rng.normal(size=(3, N * N)), rng.normal(size=(N, N))
    rows = A @ cp.vec(S, order="C") == A @ eye.ravel()
    stable = M / 4 - eye
    return {
        "correlation": (P, None, [cp.diag(P) == 1]),
        "graphical lasso": (S, -cp.log_det(S) + 0.3 * cp.sum(cp.abs(S)), []),
        "bounded covariance": (S, -cp.log_det(S), [S >> 0.5 * eye, S << 2 * eye]),
        "robust PCA": (X, cp.normNuc(X) + 0.4 * cp.sum(cp.abs(M - X)), []),
        "sparse PCA": (P, 0.2 * cp.sum(cp.abs(P)), [cp.trace(P) == 1]),
        "spectral ball": (X, None, [cp.sigma_max(X) <= 1, X >= 0]),
        "nuclear ball of a product": (X, None, [cp.normNuc(M @ X) <= 3]),
        "dense equalities": (S, None, [S >> 0, rows]),
        "Lyapunov": (S, None, [S >> eye, stable.T @ S + S @ stable << -eye]),
        "auxiliary": (S, 2 * t, [S << t * eye, cp.norm(S[0]) <= t]),
        "cone constraint": (X, None, [cp.SOC(M[0] @ X + 1, M @ X), cp.sum(X, axis=0) <= 0.5]),
        "no closed form": (P, cp.lambda_sum_largest(P, 2), [cp.log_sum_exp(cp.diag(P)) <= 2]),
        "total variation": (X, 0.3 * cp.tv(X), [cp.abs(X) <= 0.4]),
    }


@pytest.mark.parametrize("name", matrix_models(np.random.default_rng(0)))
def test_point_and_multipliers_agree_with_clarabel(name):
    rng = np.random.default_rng(0)
    X, g, constraints = matrix_models(rng)[name]
    G = rng.normal(size=(N, N))
    G = G + G.T
    iterate = Split(X, X - G, g, constraints).solve(tol=1e-10)
    cost = cp.sum_squares(X - G) / 2 + (0 if g is None else g)
    least = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL, **ACCURATE)
    np.testing.assert_allclose(iterate.x, X.value.ravel(), atol=5e-5)
    for variable in set(cost.variables()) - {X}:
        np.testing.assert_allclose(iterate.auxiliary()[variable.id], variable.value, atol=5e-5)
    # Multipliers need not be unique. They are right if they close the duality gap.
    duals = iterate.multipliers()
    priced = cost + sum(pairing(c, duals[c.id]) for c in constraints)
    for auxiliary in set(cost.variables()) - {X}:
        priced += cp.sum_squares(auxiliary - auxiliary.value)
    assert cp.Problem(cp.Minimize(priced)).solve(cp.CLARABEL) == pytest.approx(least, abs=1e-5)


MATRICES = ["semidefinite", "correlation", "matrix_inequality", "nuclear_norm", "hull"]


@pytest.mark.parametrize(
    "name", [*(f"{each}-strong" for each in STRUCTURES), *(f"{each}-units" for each in MATRICES)]
)
def test_finds_a_planted_solution(name):
    planted = Planted(name)
    problem = planted.problem
    split = Split(problem.x, problem.T, problem.g, problem.constraints)
    assert planted.fault(split.layout.unflatten(split.solve().x)) is None


@given(st.integers(0, 10**6), st.sampled_from([0.01, 5.0]), st.integers(0, 3))
def test_any_form_of_a_skew_T_gives_a_correlation_matrix_that_solves_it(seed, size, form):
    rng, n = np.random.default_rng(seed), 16
    X, (B, G) = cp.Variable((n, n), PSD=True), rng.normal(size=(2, n, n))
    B, G = size * (B - B.T) / n, G + G.T
    M = sp.csr_array(sp.eye_array(n * n) + np.kron(B, np.eye(n)) + np.kron(np.eye(n), B))
    T = [
        X - G + B @ X - X @ B,
        lambda V: V - G + B @ V - V @ B,
        mvi.Affine(M, -G),
        mvi.Affine(aslinearoperator(M), -G),
    ][form]
    unit = cp.diag(X) == 1
    iterate = Split(X, T, None, [unit]).solve()
    V = iterate.x.reshape(n, n)
    slack = V - G + B @ V - V @ B + np.diag(iterate.multipliers()[unit.id])
    assert np.abs(np.diag(V) - 1).max() < 1e-7 and np.abs(slack @ V).max() < 1e-6
    assert np.linalg.eigvalsh(V).min() > -1e-12 and np.linalg.eigvalsh(slack).min() > -1e-6


def test_a_total_in_T_stays_in_the_linear_solve():
    n = 40
    X, G = cp.Variable((n, n), PSD=True), np.random.default_rng(0).normal(size=(n, n))
    split = Split(X, X + cp.sum(X) - G - G.T, None, [cp.diag(X) == 1])
    V = split.solve().x.reshape(n, n)
    cost = cp.sum_squares(X - G - G.T) + cp.square(cp.sum(X))
    cp.Problem(cp.Minimize(cost), [cp.diag(X) == 1]).solve(cp.SCS, eps=1e-9)
    assert np.abs(V - X.value).max() < 1e-6 and split.iterations < 100


def test_a_T_that_is_undefined_outside_C():
    X = cp.Variable((4, 4), symmetric=True)
    G = np.random.default_rng(0).normal(size=(4, 4))
    G = G @ G.T

    def T(V):
        if np.linalg.eigvalsh(V + V.T).min() <= 0:
            raise ValueError("not positive definite")
        return G - np.linalg.inv(V)

    constraints = [X >> 0.2 * np.eye(4), cp.trace(X) <= 2]
    V = Split(X, T, None, constraints).solve().x.reshape(4, 4)
    cp.Problem(cp.Minimize(cp.trace(G @ X) - cp.log_det(X)), constraints).solve(cp.SCS, eps=1e-10)
    assert np.abs(V - X.value).max() < 1e-6


def test_parameters_are_read_again_and_a_warm_start_helps():
    rng = np.random.default_rng(0)
    X, weight = cp.Variable((N, N), symmetric=True), cp.Parameter(nonneg=True, value=0.1)
    S = np.cov(rng.normal(size=(N, 30)))
    g = -cp.log_det(X) + weight * cp.sum(cp.abs(X))
    split = Split(X, cp.Constant(S), g)
    split.solve()
    weight.value = 0.1001
    warm, iterations = split.solve(warm=True).x, split.iterations
    fresh = Split(X, cp.Constant(S), g)
    assert np.abs(warm - fresh.solve().x).max() < 1e-7 and iterations < fresh.iterations


def test_rows_name_their_constraints_and_their_cones():
    X = cp.Variable((3, 3), PSD=True)
    constraints = [cp.trace(X) == 1, cp.norm(X[0] + X[1]) <= 1]
    splitting = Split(X, X, cp.abs(cp.sum(X)), constraints).builder.splitting()
    assert sorted(splitting.row_owners) == [-1, 0, 1, 1, 1]
    assert np.unique(splitting.row_blocks[splitting.row_owners == 1]).size == 1
    assert np.unique(splitting.row_blocks).size == 3


def test_compiled_rows_name_their_constraint():
    X = cp.Variable((3, 3))
    constraints = [X >> 0, cp.trace(X) == 1, cp.log_sum_exp(X[0]) <= 2]
    owners = list(Split(X, X, None, constraints).builder.splitting().row_owners)
    assert set(owners) == {1, 2} and owners.count(1) == 1


def test_a_plainly_empty_set_has_no_splitting():
    X = cp.Variable((3, 3), PSD=True)
    assert Split(X, X, None, [X >= 1, X <= 0]).builder.splitting() is None


def random_model(rng):
    """Terms and constraints that overlap, on arguments that may mix entries or hold constants."""
    variables = [cp.Variable(2, nonneg=bool(rng.random() < 0.3)), cp.Variable(4)]
    x = cp.hstack(variables)

    def part():
        size = rng.integers(1, 5)
        mixing = rng.normal(size=(size, 6)) * (rng.random((size, 6)) < 0.3)
        z = [mixing @ x, x[:size], -2 * x[rng.integers(6, size=size)]][rng.integers(3)]
        return z + rng.choice([0, 1]) * rng.uniform(-0.4, 0.4, size)

    g = sum(rng.uniform(0.1, 2) * term(part()) for term in rng.choice(TERMS, rng.integers(1, 4)))
    return variables, g, [limit(part()) for limit in rng.choice(LIMITS, rng.integers(4))]


@given(st.integers(0, 10**6))
def test_a_random_model_closes_its_duality_gap(seed):
    rng = np.random.default_rng(seed)
    (a, b), g, constraints = random_model(rng)
    v = 3 * rng.normal(size=6)
    iterate = Split([a, b], [a - v[:2], b - v[2:]], g, constraints).solve()
    duals, cost = iterate.multipliers(), cp.sum_squares(cp.hstack([a, b]) - v) / 2 + g
    priced = cost + sum(pairing(c, duals[c.id]) for c in constraints)
    bound = cp.Problem(cp.Minimize(priced)).solve(cp.CLARABEL)
    a.value, b.value = iterate.x[:2], iterate.x[2:]
    assert all(np.max(c.violation()) < 1e-7 for c in constraints)
    assert cost.value == pytest.approx(bound, abs=1e-5)


def test_a_cone_across_two_variables_has_one_step():
    x, t, v = cp.Variable(3), cp.Variable(), np.array([30.0, -10, 20])
    constraints = [cp.norm(x) <= t, cp.sum(x) + t <= 20]
    iterate = Split([x, t], [x - v, 1.0], None, constraints).solve()
    cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + t), constraints).solve(cp.SCS, eps=1e-10)
    np.testing.assert_allclose(iterate.x, [*x.value, t.value], atol=1e-6)
