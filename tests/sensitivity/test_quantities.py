"""Derivatives of expressions and multipliers, in both modes, beside independent answers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi

M = np.array([[2.0, 1, 0], [-1, 1.5, 0.5], [0.3, -0.5, 1]])
A = np.array([3.0, -1, 2])


def along(model, expression, parameter, direction, step=1e-5):
    """A central difference of whole solves."""
    base, ends = parameter.value, []
    for sign in (1, -1):
        parameter.value = base + sign * step * direction
        assert model.solve(tol=1e-11).solved
        ends.append(expression.value)
    parameter.value = base
    return (ends[0] - ends[1]) / (2 * step)


#: T, g and a constraint that binds, in a matrix parameter near the identity.
MODELS = {
    "in T": lambda x, P: (M @ P @ x + cp.exp(x @ P.T) / 9 - A, None, cp.sum(x) <= 1),
    "in Affine": lambda x, P: (mvi.Affine(P.T + 2 * M, -P @ A), None, cp.sum(x) <= 0.5),
    "in a function": lambda x, P: (lambda v: M @ v - np.sinh(P.value) @ A, None, x[0] <= P[0, 0]),
    "in g's squares": lambda x, P: (M @ x - A, cp.sum_squares(P @ x - 1), cp.sum(x) == 1),
    "in g's kinks": lambda x, P: (M @ x - A, cp.norm1(P @ x), cp.sum(x) == P[0, 1] + 1),
    "in rows": lambda x, P: (M @ x - A, None, P @ x <= 1),
    "on two sides": lambda x, P: (M @ x + A, None, cp.abs(P @ x) <= 1),
    "in a ball": lambda x, P: (M @ x - A, None, cp.norm(P @ x) <= 1),
    "in exponentials": lambda x, P: (M @ x - A, None, cp.log_sum_exp(P @ x) <= 1),
    "in a matrix cone": lambda x, P: (M @ x - A, None, cp.diag(x) << P + P.T - 1.2 * np.eye(3)),
}


@pytest.mark.parametrize("name", MODELS)
def test_both_modes_match_differences(name):
    rng = np.random.default_rng(1)
    x, P = cp.Variable(3), cp.Parameter((3, 3), value=np.eye(3) + 0.1 * rng.normal(size=(3, 3)))
    T, g, limit = MODELS[name](x, P)
    problem, direction = mvi.Problem(x, T, g, [limit]), rng.normal(size=(3, 3))
    scalar = cp.sum(cp.exp(P @ x / 3)) * x[0]
    scalar += cp.sum(limit.dual_variables[0])
    expected = along(problem, scalar, P, direction)
    assert np.vdot(problem.gradient(scalar, P), direction) == pytest.approx(expected, rel=1e-5)
    # With more entries than the parameter has, the solves are in forward mode.
    forward, *_, dual = problem.sensitivity(P, of=[scalar, x, x, x, limit])
    assert np.vdot(forward, direction) == pytest.approx(expected, rel=1e-5)
    expected = along(problem, limit.dual_variables[0], P, direction)
    assert np.abs(expected).max() > 1e-3
    assert_allclose(np.tensordot(dual, direction), expected, atol=1e-5)


@given(st.integers(0, 10_000), st.sampled_from([1e-6, 1.0, 1e6]))
def test_derivatives_in_expressions_are_exact(seed, unit):
    rng = np.random.default_rng(seed)
    x, p = cp.Variable(3), cp.Parameter(3, value=rng.uniform(0.5, 2, 3) * unit)
    found = mvi.Problem(x, M @ x - cp.exp(5 * p / unit)).sensitivity(p)
    assert_allclose(found, np.linalg.inv(M) * 5 * np.exp(5 * p.value / unit) / unit, rtol=1e-10)


def test_a_large_sparse_matrix_stays_sparse():
    n, rng = 20_000, np.random.default_rng(0)
    shift, L = sp.eye_array(n, k=1, format="csr"), sp.diags_array(np.full(n, 2.0), format="csr")
    x, scale = cp.Variable(n), cp.Parameter(value=1.0)
    weights = cp.Parameter(n, value=rng.uniform(0, 1, n))
    T = (scale * L + shift.T @ cp.diag(weights) @ shift + shift / 2) @ x - 1
    in_scale, in_weights = mvi.Problem(x, T).gradient(cp.sum(x), [scale, weights])
    K = (L + shift.T @ sp.diags_array(weights.value) @ shift + shift / 2).tocsc()
    adjoint = sp.linalg.spsolve(K.T.tocsc(), np.ones(n))
    assert in_scale == pytest.approx(-adjoint @ L @ x.value, rel=1e-7)
    assert_allclose(in_weights, -(shift @ adjoint) * (shift @ x.value), atol=1e-7)


def test_structured_parameters():
    x = cp.Variable(2)
    P = cp.Parameter((2, 2), PSD=True, value=np.diag([2.0, 4]))
    found = mvi.Problem(x, -np.ones(2), cp.quad_form(x, P) / 2).gradient(x[0], P)
    assert_allclose(found, [[-1 / 4, -1 / 16], [-1 / 16, 0]], atol=1e-12)
    # On an ellipse x = inv(P) c / sqrt(c'inv(P) c), and so x[1] moves by -x[0] dP[1, 0] / P[1, 1].
    ellipse = mvi.Problem(x, -np.array([1.0, 0]), None, [cp.quad_form(x, P) <= 1])
    expected = [[[-(2**-2.5), 0], [0, 0]], -(2**-3.5) * (1 - np.eye(2))]
    assert_allclose(ellipse.sensitivity(P), expected, atol=1e-10)
    S = cp.Parameter((2, 2), sparsity=([0, 1], [1, 0]))
    S.value_sparse = sp.coo_array(([1.0, 2.0], ([0, 1], [1, 0])))
    assert_allclose(mvi.Problem(x, x - S @ [3, 4]).gradient(cp.sum(x), S), [[0, 4], [3, 0]])
    batch = cp.Parameter((2, 2, 2), symmetric=True, value=np.array([np.eye(2), 2 * np.eye(2)]))
    X = cp.Variable((2, 2, 2))
    slopes = mvi.Problem(X, X - batch).sensitivity(batch)[..., 0, 0, 1]
    assert_allclose(slopes, [[[0, 0.5], [0.5, 0]], np.zeros((2, 2))], atol=1e-12)


def test_a_parameter_behind_a_callback_or_only_in_the_question():
    x, p, price = cp.Variable(), cp.Parameter(value=3.0), cp.Parameter(value=5.0)
    squared = cp.CallbackParam(lambda: p.value**2)
    problem = mvi.Problem(x, x - squared - p)
    assert problem.gradient(price * x * squared, [p, price]) == pytest.approx((675, 108))


def two_origins():
    """Each origin may take either of two roads, so only the roads' totals are unique."""
    routed, toll = cp.Variable((2, 2), nonneg=True), cp.Parameter(2, value=np.array([1.0, 0]))
    flow, demand = cp.sum(routed, axis=1), cp.sum(routed, axis=0) == [1, 5]
    T = cp.outer(cp.multiply([1, 2], flow) + toll, np.ones(2))
    return mvi.Problem(routed, T, constraints=[demand]), toll, flow, demand


@pytest.mark.parametrize("x0", [None, [[0, 11 / 3], [1, 4 / 3]]])
def test_link_flows_have_a_derivative_where_route_flows_have_none(x0):
    problem, toll, flow, demand = two_origins()
    problem.solve(x0=x0)
    assert_allclose(problem.sensitivity(toll, flow), np.array([[-1, 1], [1, -1]]) / 3)
    assert_allclose(problem.gradient(demand.dual_variables[0][0], toll), [-2 / 3, -1 / 3])
    for at_kink in ("raise", "one-sided"):
        with pytest.raises(mvi.SensitivityError, match="not unique"):
            problem.sensitivity(toll, at_kink=at_kink)
        with pytest.raises(mvi.SensitivityError, match="not unique"):
            problem.gradient(problem.x[0, 0], toll, at_kink=at_kink)


def test_a_solution_at_the_end_of_a_segment_is_no_kink():
    x, p = cp.Variable(2, nonneg=True), cp.Parameter(value=1.0)
    problem = mvi.Problem(x, np.ones(2) * (cp.sum(x) - 2 + p), None, [x[0] <= 1])
    problem.solve(x0=[1, 0])
    assert problem.sensitivity(p, cp.sum(x)) == pytest.approx(-1)


@pytest.mark.parametrize("seed", range(4))
def test_a_black_box_that_fixes_only_some_totals(seed):
    """Differences of terms that cancel leave noise where its Jacobian is singular."""
    B, x = np.random.default_rng(seed).uniform(0.3, 2, (2, 3)), cp.Variable(3)
    p, start = cp.Parameter(value=0.0), np.full(3, 0.3)

    def f(v):
        return B.T @ np.exp(B @ v) + 1e3

    problem = mvi.Problem(x, lambda v: f(v) - f(start) - p.value * B.sum(axis=0))
    problem.solve(x0=start)
    assert problem.sensitivity(p, B @ x) == pytest.approx(np.exp(-B @ start), rel=1e-5)
    with pytest.raises(mvi.SensitivityError, match="not unique"):
        problem.sensitivity(p)


def test_multipliers_that_are_not_unique():
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    first, second = x <= p, 2 * x <= 2 * p
    problem = mvi.Problem(x, x - 5, constraints=[first, second])
    total = first.dual_variables[0] + 2 * second.dual_variables[0]
    assert problem.sensitivity(p, [x, total]) == pytest.approx((1, -1))
    with pytest.raises(mvi.SensitivityError, match="not unique"):
        problem.sensitivity(p, first)


#: T, g, constraints and what is asked, at p = 0; and the slope as p rises.
KINKS = {
    "a bound": (lambda x, p: (x - p, None, [x >= 0], x[0]), 1),
    "two that cancel": (lambda x, p: (x - p * np.array([1, -1]), None, [x >= 0], cp.sum(x)), 1),
    "bounds that cross": (lambda x, p: (x - 5, None, [x <= 1 - p, x <= 1], x[0]), -1),
    "in g": (lambda x, p: (x - 1 - 3 * p, cp.norm1(x), [], x[1]), 3),
    "in T": (lambda x, p: (x + cp.pos(x - 1) - 1 - p, None, [], x[0]), 0.5),
    "in a function T": (
        lambda x, p: (lambda v: v + np.maximum(v, 1) - 2 - p.value, None, [], x[0]),
        0.5,
    ),
    "in p": (lambda x, p: (x - 2 * cp.abs(p), None, [], x[0]), 2),
    "in a function of p": (lambda x, p: (lambda v: v - 1 - abs(p.value), None, [], x[0]), 1),
    "in the question": (lambda x, p: (x - p * np.array([1, -1]), None, [], cp.norm1(x)), 2),
    "a ball": (lambda x, p: (x - np.array([1, 0]) * (1 - p), None, [cp.norm(x) <= 1], x[0]), -1),
    "no solution above": (lambda x, p: (x + 1, None, [x >= p, x <= 0], x[0]), 1),
}


@pytest.mark.parametrize("name", KINKS)
def test_one_side_of_a_kink(name):
    (model, slope), x = KINKS[name], cp.Variable(2)
    p, other = cp.Parameter(value=0.0), cp.Parameter(value=1.0)
    *declaration, wanted = model(x, p)
    problem = mvi.Problem(x, *declaration)
    for ask in (
        lambda **options: problem.sensitivity(p, wanted, **options),
        lambda **options: problem.gradient(other * wanted, [p, other], **options)[0],
    ):
        with pytest.raises(mvi.SensitivityError, match="one-sided"):
            ask()
        before = x.value
        assert ask(at_kink="one-sided") == pytest.approx(slope, rel=1e-6)
        assert p.value == 0 and np.allclose(x.value, before, rtol=0, atol=1e-12)


@given(st.integers(0, 10_000))
@settings(max_examples=6)
def test_degenerate_models_never_give_a_wrong_slope(seed):
    """Data of -1, 0 and 1 make ties, kinks and many solutions. B x is unique all the same."""
    rng = np.random.default_rng(seed)
    B, rows, costs = (rng.integers(-1, 2, shape) for shape in ((2, 4), (2, 4), 4))
    x, p = cp.Variable(4, bounds=[0, 2]), cp.Parameter(value=0.0)
    limits = [rows @ x + cp.sum(x) / 2 <= 2 + p * rng.integers(-1, 2, 2)]
    problem = mvi.Problem(x, B.T @ (B @ x - p) + costs, cp.abs(x[0] - x[1] - p), limits)
    wanted, values = rng.normal(size=2) @ B @ x, []
    for p.value in (-1e-4, 1e-4, 0.0):
        assert problem.solve().solved
        values.append(wanted.value)
    left, right = (values[2] - values[0]) / 1e-4, (values[1] - values[2]) / 1e-4
    assert problem.sensitivity(p, wanted, at_kink="one-sided") == pytest.approx(right, abs=1e-3)
    if abs(left - right) > 1e-2:
        with pytest.raises(mvi.SensitivityError):
            problem.sensitivity(p, wanted)


def test_each_entry_has_its_own_side():
    x, p = cp.Variable(nonneg=True), cp.Parameter(2, value=np.ones(2))
    found = mvi.Problem(x, x - p[0] + p[1]).sensitivity(p, at_kink="one-sided")
    assert_allclose(found, [1, 0], atol=1e-9)


def test_kinks_and_infinite_slopes_that_do_not_matter():
    x, p = cp.Variable(3, nonneg=True), cp.Parameter(2, nonneg=True, value=np.array([4.0, 0]))
    problem = mvi.Problem(x, x + cp.hstack([-p[0], 1 + cp.abs(x[1]), -cp.abs(p[1])]))
    assert_allclose(problem.gradient(cp.sqrt(x[0]) + cp.sqrt(x[1]), p), [0.25, 0])
    assert_allclose(problem.sensitivity(p, cp.sqrt(x[:2])), [[0.25, 0], [0, 0]])
    assert_allclose(problem.gradient(x[2], p, at_kink="one-sided"), [0, 1])


def test_a_jump_in_the_model_is_refused():
    x, p = cp.Variable(), cp.Parameter(value=0.0)
    with pytest.raises(mvi.SensitivityError, match="jumps"):
        mvi.Problem(x, x - p - cp.sign(p)).sensitivity(p)


def test_extreme_data_beside_the_question():
    x, shed, cap = cp.Variable(2), cp.Variable(nonneg=True), cp.Parameter(value=1.0)
    T, limit = [x - np.array([3, 2]), 0 * shed + 1e10], cp.sum(x) <= cap + shed
    assert_allclose(mvi.Problem([x, shed], T, None, [limit]).sensitivity(cap)[0], 0.5)
    caps = cp.Parameter(2, value=np.array([1, np.inf]))
    for T in (x - 3, lambda v: v - 3 + 0 * caps.value[0]):
        found = mvi.Problem(x, T, constraints=[x <= caps]).sensitivity(caps)
        assert_allclose(found, np.diag([1, 0]), atol=1e-9)
    far = mvi.Problem(x, x - 1e6 - cap * np.array([1, -1]) / 100, None, [x >= 1e6])
    assert_allclose(far.sensitivity(cap), [0.01, 0], atol=1e-12)


def single(values):
    return np.asarray(values, dtype=np.float32)


@pytest.mark.parametrize(
    "T",
    [
        lambda v, p: M @ v - np.tanh(single(p)),
        lambda v, p: M @ v - 2 * p - np.tanh(single(p)),
        lambda v, p: M @ v - single(1e3 + p / 1e2),
        lambda v, p: single(M @ v - p),
    ],
)
def test_single_precision_is_named(T):
    x, p = cp.Variable(3), cp.Parameter(3, value=A + 0.123)
    problem = mvi.Problem(x, lambda v: T(v, p.value), jacobian=lambda v: M)
    problem.solve(tol=1e-4)
    with pytest.raises(mvi.SensitivityError, match="float32"):
        problem.sensitivity(p)


@pytest.mark.parametrize("J", [M.T, 1.01 * M])
def test_a_wrong_jacobian_is_named(J):
    x, p = cp.Variable(3), cp.Parameter(3, value=A)
    problem = mvi.Problem(x, lambda v: M @ v - p.value, jacobian=lambda v: J)
    with pytest.raises(mvi.SensitivityError, match="jacobian= disagrees"):
        problem.gradient(x[0], p)


def test_a_gradient_follows_every_change_since_the_last_solve():
    x, p, cap = cp.Variable(2), cp.Parameter(2, value=np.array([3.0, 2])), cp.Parameter(value=1.0)
    limit = x[0] <= cap
    problem, loss = mvi.Problem(x, x - p, constraints=[limit]), cp.sum_squares(x)
    for p.value, cap.value in [([3.0, 2], 1.0), ([3.0, 2], 1.0), ([4.0, 2], 1.0), ([4.0, 5], 9.0)]:
        expected = np.minimum(p.value, [cap.value, np.inf])
        assert_allclose(problem.gradient(loss, p), 2 * expected * (expected == p.value), atol=1e-9)
        assert_allclose(
            [*x.value, limit.dual_value], [*expected, p.value[0] - expected[0]], atol=1e-9
        )


def test_a_games_states_prices_and_multipliers():
    """With a binding cap, output is the cap, the price 100 - cap, and the rent price - cost - q."""
    cap, cost = cp.Parameter(value=30.0), cp.Parameter(value=10.0)
    for role, rent in (("states", -2), ("prices", -1.5)):
        q, price = [cp.Variable(nonneg=True) for _ in "ab"], cp.Variable()
        firms = [mvi.Player(x, cp.Maximize((price - cost) * x - x**2 / 2)) for x in q]
        limit, clearing = sum(q) <= cap, sum(q) == 100 - price
        game = mvi.Game(firms, [limit], **{role: {price: clearing}})
        assert game.sensitivity(cap, [price, limit]) == pytest.approx((-1, rent))
        assert game.gradient((price - cost) * sum(q), [cap, cost]) == pytest.approx((30, -30))
    assert game.sensitivity(cap, clearing) == pytest.approx(-1)
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(nonneg=True)
    room = x + y <= cap
    players = [mvi.Player(x, cp.Maximize(x)), mvi.Player(y, cp.Maximize(cp.log(y)), [room])]
    assert mvi.Game(players).sensitivity(cap, room) == pytest.approx(-(29.0**-2))


def test_bad_questions_are_named():
    x, p = cp.Variable(2), cp.Parameter(value=1.0)
    problem = mvi.Problem(x, x - p)
    for ask, words in [
        (lambda: problem.gradient(x, p), "scalar"),
        (lambda: problem.gradient(x[0], [p, p]), "twice"),
        (lambda: problem.gradient(x[0], x), "must be a cvxpy.Parameter"),
        (lambda: problem.sensitivity(p, x <= 1), "not a constraint of this problem"),
        (lambda: problem.sensitivity(p, cp.Variable(name="other")), "other, which is not"),
        (lambda: problem.sensitivity(p, "x"), "Only an expression"),
        (lambda: problem.sensitivity(p, at_kink="left"), "at_kink"),
    ]:
        with pytest.raises(ValueError, match=words):
            ask()
