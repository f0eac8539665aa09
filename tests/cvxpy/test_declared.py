"""Models that CVXPY compiles wrongly or not at all, and input that CVXPY accepts."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import mvi_cvx as mvi
from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.model import ConicModel

A = np.array([3.0, -1, 2])
M, Q = np.array([[2.0, 1], [-1, 2]]), np.array([-6.0, 1])


def nearest(x, a, g=None, constraints=()):
    """The minimiser of g + |x - a|² / 2, as a problem and on both paths of the prox."""
    problem = mvi.Problem(x, x - a, g, constraints)
    proxes = [mvi.Prox(x, g, constraints, closed_form=closed) for closed in (True, False)]

    def check(expected):
        for found in (problem.solve().x, *(prox(a) for prox in proxes)):
            assert_allclose(found, expected, atol=1e-7)

    return check


def test_a_parameter_inside_a_nested_quad_form_is_read_again():
    x, S = cp.Variable(3), cp.Parameter((3, 3), PSD=True, value=np.eye(3))
    check = nearest(x, A, cp.pos(cp.quad_form(x, S) - 1))
    for S.value in (np.eye(3), np.array([[3, 1, 0], [1, 2, 0.5], [0, 0.5, 4]])):
        check(np.linalg.solve(np.eye(3) + 2 * S.value, A))


def test_a_parameter_inside_a_perspective_is_read_again():
    x, s, p = cp.Variable(3), cp.Variable(nonneg=True), cp.Parameter(nonneg=True)
    check = nearest(x, A, cp.perspective(p * cp.sum_squares(x), s) + s, [s <= 1])
    for p.value in (0.3, 0.8):
        check(A / (1 + 2 * p.value))


@pytest.mark.parametrize("general", [False, True])
def test_the_exponent_of_a_power_cone_is_read_again(general):
    x, a = cp.Variable(), cp.Parameter(value=0.5)
    cone = cp.PowCone3D(4, 1, x, a)
    if general:
        cone = cp.PowConeND(np.array([4, 1, 1]), x, cp.hstack([a, (1 - a) / 2, (1 - a) / 2]))
    check = nearest(x, 9.0, None, [cone])
    for a.value in (0.5, 0.75):
        check(4**a.value)
    a.value = 1.5
    for _ in range(2):
        with pytest.raises(mvi.ModelError, match="exponents of Pow"):
            check(8.0)


def test_a_refused_value_leaves_no_trace():
    x, divisor = cp.Variable(3), cp.Parameter(value=2.0)
    check = nearest(x, A, cp.quad_over_lin(x, divisor), [cp.tv(x) <= 99])
    check(A / 2)
    divisor.value = -1.0
    with pytest.raises(mvi.ModelError, match="negative weight or divisor"):
        check(A)
    divisor.value = 2.0
    check(A / 2)


def test_two_constraints_with_one_id_both_hold():
    x = cp.Variable(2)
    first = x[0] <= 1
    second = first.copy([x[1], cp.Constant(2.0)])
    nearest(x, np.full(2, 3.0), None, [first, second, first, first.copy()])([1, 2])
    assert_allclose([first.dual_value, second.dual_value], [2, 1])


def test_an_exponent_is_not_rounded():
    x = cp.Variable(nonneg=True)
    result = mvi.Problem(x, cp.Constant(-300.0), cp.power(x, 1.5003)).solve()
    assert result.x == pytest.approx((300 / 1.5003) ** (1 / 0.5003), rel=1e-6)


def test_an_exponent_is_not_rounded_to_two():
    x, p = cp.Variable(2), 2.0003
    root = brentq(lambda u: p * u ** (p - 1) + u - 30, 0, 30)
    nearest(x, np.full(2, 30.0), cp.sum(cp.power(x, p)))([root, root])
    nearest(x, np.full(2, 30.0), None, [cp.pnorm(x, p) <= 20])(np.full(2, 20 / 2 ** (1 / p)))
    nearest(x, np.full(2, 30.0), 20 * cp.pnorm(x, p))(np.full(2, 30 - 10 * 2 ** (1 / p)))


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_norms_along_an_axis(axis):
    x, a = cp.Variable((2, 3, 2)), 2 * np.random.default_rng(1).normal(size=(2, 3, 2))
    lengths, norms = np.linalg.norm(a, axis=axis, keepdims=True), cp.norm(x, 2, axis=axis)
    for idle in ([], [cp.sum(x) <= 99]):
        nearest(x, a, None, [norms <= 1, *idle])(a / np.maximum(lengths, 1))
        nearest(x, a, cp.sum(norms), idle)(a * np.maximum(1 - 1 / lengths, 0))


def test_a_quad_form_of_an_unsymmetric_matrix():
    x, N = cp.Variable(3), np.array([[2.0, 2, 0], [0, 2, 1], [0, -1, 2]])
    term, expected = cp.quad_form(x, cp.psd_wrap(N)), np.linalg.solve(np.eye(3) + N + N.T, A)
    for g, constraints in ((term, []), (term, [cp.norm(x) <= 99]), (cp.pos(term), [])):
        nearest(x, A, g, constraints)(expected)


def test_verify_prox_judges_by_the_exact_exponent():
    x = cp.Variable(1)

    def prox_of_power(p):
        def prox(v, step):
            top = max(v[0], 0.0)
            return [brentq(lambda u: u + step * p * u ** (p - 1) - top, 0, top + 1, xtol=1e-300)]

        return prox

    g = cp.sum(cp.power(x, 2.0003))
    assert mvi.verify_prox(prox_of_power(2.0003), x, g, trials=12)
    assert not mvi.verify_prox(prox_of_power(2.0), x, g, trials=12)


def test_a_quantum_relative_entropy_between_very_different_matrices():
    X, a, b = cp.Variable((2, 2), symmetric=True), np.array([9.0, 4]), np.array([0.01, 2])
    roots = [brentq(lambda u, i=i: u - a[i] + np.log(u / b[i]) + 1, 1e-9, 9) for i in range(2)]
    g = cp.quantum_rel_entr(X, cp.Constant(np.diag(b)))
    assert_allclose(mvi.Problem(X, X - np.diag(a), g).solve().x, np.diag(roots), atol=1e-7)


def test_large_sparse_data_in_formulas_of_parameters():
    n = 50_000
    x, d, rate = cp.Variable(n), cp.Parameter(n, value=np.full(n, 2.0)), cp.Parameter(value=3.0)
    K = sp.eye_array(n, format="csr")
    constraints = [(rate * K + K / rate).T @ x <= 1, cp.diag(d) @ x >= -1]
    declared = Declaration(x, None, constraints)
    A = ConicModel(declared.layout, None, constraints).data.program.A
    assert_allclose(A.data, np.repeat([3 + 1 / 3, -2], n))
    assert_allclose(declared.as_written.at(np.full(n, 0.6), {}, 1e-8).violations, [1 / 3, 0])


def test_a_second_model_on_variables_that_have_values():
    x = cp.Variable(3, value=A)
    nearest(x, A, cp.sum_largest(x, 1.5))([2, -1, 1.5])


def test_a_power_that_only_seems_convex_is_refused():
    x = cp.Variable()
    with pytest.raises(mvi.ModelError, match=r"Power.*not convex"):
        mvi.Problem(x, x, cp.power(cp.square(x) - 1, 2, approx=False)).solve()


def test_a_masked_value_of_T_is_undefined():
    assert_allclose(mvi.Problem(cp.Variable(3), lambda v: np.ma.log(v) - 1).solve().x, np.e)


@pytest.mark.filterwarnings("ignore::mvi_cvx.ConvergenceWarning")
def test_booleans_among_the_constraints():
    x = cp.Variable(2)
    assert mvi.Problem(x, x, None, [x >= 1, sum([]) <= 5, np.True_]).solve().solved
    assert mvi.Problem(x, x, None, [x >= 1, sum([]) >= 5]).solve().status == "infeasible"


@pytest.mark.parametrize("place", ["T", "g", "constraint", "data"])
def test_a_long_recurrence(place):
    # CVXPY itself cannot make a constraint of a much longer one.
    n = 120 if place == "constraint" else 400
    u, stock, rate, worth = cp.Variable(n), 0, cp.Parameter(value=0.99), 1
    for k in range(n):
        stock, worth = 0.99 * stock + u[k], worth * rate
    weights = 0.99 ** np.arange(n)[::-1]
    problem, expected = {
        "T": lambda: (mvi.Problem(u, u - 1 + stock), 1 / (1 + weights.sum())),
        "g": lambda: (mvi.Problem(u, u - 9, stock + cp.max(u[:2] - u[:2])), 9 - weights),
        "constraint": lambda: (
            mvi.Problem(u, u, None, [stock >= 1]),
            weights / (weights @ weights),
        ),
        "data": lambda: (mvi.Problem(u, u - worth), 0.99**n),
    }[place]()
    assert_allclose(problem.solve().x, expected, atol=1e-7)


def test_a_part_that_is_used_twice_at_each_of_many_levels():
    x = state = cp.Variable()
    for _ in range(60):
        state = 0.25 * state + 0.75 * state
    assert mvi.Problem(x, state - 3, 2 * state).solve().x == pytest.approx(1)


@pytest.mark.parametrize("scaled", [False, True])
def test_an_ill_conditioned_covariance(scaled):
    samples = np.random.default_rng(0).normal(size=(60, 40)) * np.logspace(-3, 0, 40)
    x, S = cp.Variable(40), np.cov(samples.T)
    g = cp.quad_form(x, cp.Constant(S) + cp.Constant(S)) / 2 if scaled else cp.quad_form(x, S)
    nearest(x, np.ones(40), g)(np.linalg.solve(np.eye(40) + 2 * S, np.ones(40)))


def test_arrays_and_lists_of_expressions():
    x, X = cp.Variable(2), cp.Variable((2, 2))
    entries = np.array([x[0], x[1]], object)
    for T in (M @ entries + Q, list(M @ entries + Q)):
        assert_allclose(mvi.Problem(x, T).solve().x, np.linalg.solve(M, -Q))
    for T in ([[X[i, j] - M[i, j] for j in range(2)] for i in range(2)], [*(X - M)]):
        assert_allclose(mvi.Problem(X, T).solve().x, M)


def test_empty_parts_and_zeroth_powers():
    x = cp.Variable(3)
    g = cp.norm1(x[3:]) + cp.sum_squares(x[:0]) + cp.norm(x[:0]) + cp.sum(x**0) + cp.norm1(x)
    constraints = [x[3:] <= 1, np.zeros((0, 3)) @ x == 0, cp.hstack([x[:0], x]) <= 1.5]
    nearest(x, A, g, constraints)([1.5, 0, 1])


def test_sparse_values():
    x, P = cp.Variable(2), cp.Parameter((2, 2), value=sp.csc_array(M))
    expected = np.linalg.solve(M, -Q)
    for T in (
        mvi.Affine(M, sp.coo_array(Q)),
        mvi.Affine(P, Q),
        mvi.Affine(2 * P / 2, Q),
        P @ x + Q,
    ):
        assert_allclose(mvi.Problem(x, T).solve().x, expected)
    nearest(x, Q, None, [P @ x == -Q])(expected)
    nearest(x, Q, None, [P.T.T @ x + P[0, 0] == 2 - Q])(expected)


def test_single_precision_is_noticed():
    problem = mvi.Problem(cp.Variable(2), lambda v: (v - 1).astype("f4"))
    assert problem.solve(tol=1e-5).solved and problem._operator.single_precision
