"""Which path a model takes, and what happens when parameters change."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import mvi_cvx as mvi
from mvi_cvx._cvxpy.build import build_prox
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._errors import EmptySetError

x, t, S = cp.Variable(4, name="x"), cp.Variable(name="t"), cp.Variable((2, 2), symmetric=True)
V = np.array([3.0, -2.0, 0.3, 1.5])
A = np.array([[1.0, 2, 0, 1], [0, 1, 1, -1]])


def plain_prox(variable, g, constraints, v, step=1.0):
    objective = cp.sum_squares(variable - v) / (2 * step) + (0 if g is None else g)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, ignore_dpp=True)
    return variable.value


UNPROVED = {
    "l1 in a shifted ball": (cp.norm1(x), [cp.norm2(x - 1) <= 1], "away from its centre"),
    "l2 in a box": (cp.norm2(x), [x <= 1], "away from its centre"),
    "l1 and l2 with different centres": (cp.norm1(x) + cp.norm2(x - 1), [], "away from"),
    "overlapping groups": (cp.norm2(x[:3]) + cp.norm2(x[2:]), [], "overlaps"),
    "repeated index in l1": (cp.norm1(x[[0, 0, 1, 2, 3]]), [], "repeats an index"),
    "repeated index in l2": (cp.norm2(x[[0, 0, 1]]), [], "repeats an index"),
    "repeated index in a ball": (None, [cp.norm2(x[[0, 1, 1]]) <= 1], "repeats an index"),
    "repeated across atoms": (None, [cp.norm1(x) + cp.abs(x[0] - 1) <= 2], "repeats an index"),
    "height inside its cone": (None, [cp.norm2(x) <= 2 * x[0]], "repeats an index"),
    "two half-spaces": (None, [A @ x <= 0.1], "overlap"),
    "affine set in a box": (None, [A @ x == 0.1, x >= 0], "bounded"),
    "l1 on a hyperplane": (cp.norm1(x), [cp.sum(x) == 1], "not linear or quadratic"),
    "total variation": (cp.tv(x), [], "mixes entries"),
    "quadratic in a box": (cp.sum_squares(A @ x), [x >= 0], "bounded"),
    "two barriers": (-cp.sum(cp.log(x) + cp.log(1 - x)), [], "several terms"),
    "cut cone": (None, [cp.norm2(x[1:]) <= x[0], x[0] <= 1], "cuts the cone"),
    "l1 ball beside its box": (None, [cp.norm1(x) <= 2, x >= 0.1], "outside"),
    "sum of norms": (None, [cp.norm2(x[:2]) + cp.norm2(x[2:]) <= 1], "sum of different"),
    "constant inside a norm": (cp.norm2(cp.hstack([x, np.ones(1)])), [], "constant entry"),
    "maximum of two entries": (cp.maximum(x[0], x[1]), [], "different entries"),
    "nested": (cp.sum(cp.pos(cp.abs(x) - 1)), [], "nests"),
    "three-norm": (cp.pnorm(x, 3), [], "pnorm"),
    "auxiliary variable": (cp.abs(t), [cp.sum(x) <= t], "auxiliary variable t"),
    "indicator": (cp.transforms.indicator([x <= 1]), [], "indicator"),
    "badly scaled": (cp.sum_squares(A @ cp.multiply([1e-7, 1, 1, 1], x)), [], "ill-conditioned"),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", UNPROVED)
def test_unproved_models_fall_through_and_say_why(name):
    g, constraints, cause = UNPROVED[name]
    prox = mvi.Prox(x, g, constraints)
    assert prox.kind == "conic"
    assert cause in prox.reason
    np.testing.assert_allclose(prox(V), plain_prox(x, g, constraints, V), atol=2e-4)


@pytest.mark.parametrize(
    ("g", "constraints"),
    [(None, [S[0, 1] >= 1]), (cp.abs(S[0, 1]), []), (cp.normNuc(S - np.tri(2)), [])],
)
def test_a_lopsided_symmetric_model_falls_through(g, constraints):
    prox, v = mvi.Prox(S, g, constraints), V.reshape(2, 2)
    assert prox.kind == "conic"
    np.testing.assert_allclose(prox(v), plain_prox(S, g, constraints, v), atol=2e-4)


def test_only_the_block_without_a_closed_form_takes_the_conic_path():
    y = cp.Variable(8, nonneg=True)
    g = 0.5 * (cp.tv(y[:3]) + cp.norm2(y[3:6]) + cp.abs(y[6] - 1)) + cp.square(t)
    constraints = [y[0] + y[1] <= t, y[7] <= 0.5]
    prox, v = build_prox(VariableLayout(y), g, constraints), np.r_[V, V]
    assert prox.kind == "conic"
    assert "Closed form for 5 of 8 entries" in prox.reason
    np.testing.assert_allclose(prox(v, 1.0), plain_prox(y, g, constraints, v), atol=1e-5)
    duals = prox.multipliers(v, 1.0)
    for constraint in constraints:
        assert duals[constraint.id] == pytest.approx(constraint.dual_value, abs=1e-5)
    assert prox.auxiliary(v, 1.0)[t.id] == pytest.approx(t.value, abs=1e-5)
    assert sorted(np.bincount(prox.groups)) == [1, 1, 3, 3]


def test_a_changed_parameter_is_read_again_even_in_place():
    weight, upper = cp.Parameter(nonneg=True), cp.Parameter(4)
    prox = mvi.Prox(x, weight * cp.norm1(x), [x <= upper])
    with pytest.raises(mvi.ModelError, match="no value"):
        prox(V)
    weight.value, upper.value = 1.0, np.ones(4)
    assert prox(V).tolist() == [1, -1, 0, 0.5]
    weight.value = 0.0
    upper.value[0] = np.inf
    assert prox(V).tolist() == [3, -2, 0.3, 1]


def test_a_parameter_in_the_bounds_attribute():
    top = cp.Parameter(value=1.0)
    prox = mvi.Prox(cp.Variable(4, bounds=[-top, 2 * top]))
    assert prox(V).tolist() == [2, -1, 0.3, 1.5]
    top.value = 0.5
    assert prox(V).tolist() == [1, -0.5, 0.3, 1]


def test_a_precondition_is_proved_again_when_a_parameter_changes():
    centre = cp.Parameter(4, value=np.zeros(4))
    g, constraints = cp.norm1(x), [cp.norm2(x - centre) <= 1]
    prox = mvi.Prox(x, g, constraints)
    for shift, kind in [(0, "closed_form"), (1, "conic"), (0, "closed_form"), (2, "conic")]:
        centre.value = np.full(4, float(shift))
        np.testing.assert_allclose(prox(V), plain_prox(x, g, constraints, V), atol=2e-4)
        assert prox.kind == kind


def test_a_quadratic_is_factored_once(monkeypatch):
    calls, svd = [], np.linalg.svd
    monkeypatch.setattr(np.linalg, "svd", lambda *a, **k: calls.append(1) or svd(*a, **k))
    weight, target = cp.Parameter(nonneg=True, value=1.0), cp.Parameter(2, value=np.ones(2))
    prox = mvi.Prox(x, weight * cp.sum_squares(A @ x - target))
    for step in (0.1, 1.0, 30.0):
        weight.value, target.value = step + 1, np.array([step, 1.0])
        gain = 2 * step * weight.value
        expected = np.linalg.solve(np.eye(4) + gain * A.T @ A, V + gain * A.T @ target.value)
        np.testing.assert_allclose(prox(V, step), expected, rtol=1e-10)
    assert len(calls) == 1


EMPTY = {
    "crossed bounds": (None, [x >= 1, x[2] <= 0]),
    "infinite bound": (None, [x >= np.inf]),
    "false row": (None, [0 * x[0] >= 1]),
    "no variable": (None, [cp.Parameter(value=1.0) <= 0]),
    "negative radius": (None, [cp.norm2(x) <= -1]),
    "negative simplex": (None, [x >= 0, cp.sum(x) == -1]),
    "unreachable sum": (None, [x <= 1, cp.sum(x) == 5]),
    "inconsistent rows": (None, [A @ x == 1, 2 * A[0] @ x == 3]),
    "outside a barrier": (-cp.sum(cp.log(x)), [x[0] <= 0]),
}


@pytest.mark.parametrize("name", EMPTY)
def test_an_empty_set_raises_when_called(name):
    prox = mvi.Prox(x, *EMPTY[name])
    assert prox.kind == "closed_form"
    with pytest.raises(EmptySetError):
        prox(V)


def test_sets_of_one_point_are_not_empty():
    assert mvi.Prox(x, None, [x >= 0.1, 3 * x <= 0.3])(V) == pytest.approx([0.1] * 4)
    assert mvi.Prox(x, None, [x >= 0.1, cp.sum(x[:3]) <= 0.3])(V).tolist() == [0.1] * 3 + [1.5]
    assert mvi.Prox(x, None, [cp.norm2(x - 2) <= 0])(V).tolist() == [2] * 4
    assert mvi.Prox(x, None, [cp.norm1(x - 2) <= 0])(V).tolist() == [2] * 4


def test_a_barrier_keeps_its_domain_at_zero_weight():
    prox = mvi.Prox(x, -np.array([1.0, 0, 0, 0]) @ cp.log(x))
    assert prox(V)[1:].tolist() == [0, 0.3, 1.5]


def test_a_long_vector_is_recognised_without_compiling(monkeypatch):
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    n = 100_000
    y, v = cp.Variable(n), np.linspace(-3, 3, n)
    constraints = [2 * sp.eye_array(n) @ y <= 2, *(y[i] >= 0 for i in range(300))]
    expected = np.minimum(np.sign(v) * np.maximum(np.abs(v) - 1, 0), 1)
    expected[:300] = 0
    np.testing.assert_array_equal(mvi.Prox(y, cp.norm1(y), constraints)(v), expected)


def test_a_large_sparse_matrix_is_not_made_dense():
    y = cp.Variable(20_000)
    assert "large and sparse" in mvi.Prox(y, cp.sum_squares(cp.diff(y))).reason
    assert "dense matrix" in mvi.Prox(y, cp.sum_squares(y - cp.sum(y) / y.size)).reason


def test_many_small_blocks():
    parts = [cp.Variable(2, nonneg=True) for _ in range(200)]
    prox = mvi.Prox(parts, None, [cp.sum(part) == 1 for part in parts])
    v = np.random.default_rng(0).normal(size=(200, 2))
    first = np.clip((v[:, 0] - v[:, 1] + 1) / 2, 0, 1)
    np.testing.assert_allclose(prox(list(v)), np.c_[first, 1 - first], atol=1e-15)


@pytest.mark.parametrize("discount", [0.999, cp.Parameter(nonneg=True, value=0.999)])
def test_a_long_discounted_sum_keeps_its_closed_form(discount):
    steps, v = 600, np.linspace(-2, 2, 600)
    u, cost = cp.Variable(steps), 0
    for k in range(steps):
        cost = discount * cost + cp.abs(u[k])
    prox, weights = mvi.Prox(u, cost), 0.999 ** np.arange(steps)[::-1]
    assert prox.kind == "closed_form"
    np.testing.assert_allclose(prox(v), np.sign(v) * np.maximum(np.abs(v) - weights, 0), atol=1e-12)


def test_a_recurrence_that_uses_its_state_twice_is_read_once():
    u, stock, cost = cp.Variable(200), 0, 0
    for k in range(200):
        stock = stock - 0.01 * stock + u[k]
        cost = cost / 2 + cost / 2 + cp.square(u[k])
    prox, row = mvi.Prox(u, cost, [stock == 1]), 0.99 ** np.arange(200)[::-1]
    assert prox.kind == "closed_form"
    np.testing.assert_allclose(prox(np.zeros(200)), row / (row @ row))


@pytest.mark.parametrize("axis", [0, 1, 2, -1, -2])
def test_norms_along_any_axis(axis):
    u, v = cp.Variable((2, 3, 2)), np.random.default_rng(0).normal(size=(2, 3, 2))
    lengths = np.linalg.norm(v, axis=axis, keepdims=True)
    ball = mvi.Prox(u, None, [cp.norm(u, 2, axis=axis) <= 1])
    group = mvi.Prox(u, cp.sum(cp.norm(u, 2, axis=axis)))
    assert ball.kind == group.kind == "closed_form"
    np.testing.assert_allclose(ball(v), v / np.maximum(lengths, 1))
    np.testing.assert_allclose(group(v), v * np.maximum(1 - 1 / lengths, 0), atol=1e-15)


@pytest.mark.parametrize("units", [1.0, np.array([1.0, 1e2, 1e-1])])
@pytest.mark.parametrize(
    "form", [np.asarray, sp.csr_array, lambda N: cp.Parameter((3, 3), value=N)]
)
def test_a_quadratic_form_is_that_of_its_symmetric_part(form, units):
    u, v = cp.Variable(3), np.array([3.0, -1, 2])
    N = np.outer(units, units) * np.array([[2.0, 2, 0], [0, 2, 1], [0, -1, 2]])
    prox = mvi.Prox(u, cp.quad_form(u, cp.psd_wrap(form(N))))
    assert prox.kind == "closed_form"
    np.testing.assert_allclose(prox(v), np.linalg.solve(np.eye(3) + N + N.T, v))


def test_an_exponent_is_read_exactly_and_again():
    u, p = cp.Variable(2, nonneg=True), cp.Parameter(nonneg=True, value=2.0)
    for term in (cp.pnorm(u, 2.0003), cp.sum(cp.power(u, 2.0003))):
        assert mvi.Prox(u, term).kind == "conic"
    prox = mvi.Prox(u, None, [u <= 9, cp.sum_squares(u) <= cp.power(p, 2.0003)])
    for p.value in (2.0, 3.0):
        assert np.linalg.norm(prox([3.0, 4.0])) == pytest.approx(p.value**1.00015, rel=1e-8)
