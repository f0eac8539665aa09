"""dx/dp beside central differences of whole solves, and its refusals."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi

M = np.array([[2.0, 1, 0], [-1, 1.5, 0.5], [0.3, -0.5, 1]])
A = np.array([3.0, -1, 2])


def differences(problem, parameter, step=1e-5):
    base, columns = np.array(parameter.value), []
    for unit in np.eye(base.size):
        ends = []
        for sign in (1, -1):
            parameter.value = base + sign * step * unit.reshape(base.shape)
            ends.append(problem.solve(tol=1e-11).x)
        columns.append((ends[0] - ends[1]) / (2 * step))
    parameter.value = base
    return np.stack(columns, axis=-1).reshape(problem.x.shape + base.shape)


def linear(x):
    return M @ x - A


MODELS = {
    "T on a polyhedron": lambda x, p: (M @ x - p * A, None, [x >= 0, cp.sum(x) <= 1.5]),
    "a function T": lambda x, p: (lambda v: M @ v + p.value * v**3 - A, cp.norm1(x), []),
    "Affine": lambda x, p: (mvi.Affine(p * M, -A), None, [cp.norm(x) <= 1]),
    "a weight": lambda x, p: (linear(x), p * cp.tv(x) / 4, [x <= 1.2]),
    "a bound": lambda x, p: (linear(x), None, [x <= p]),
    "a coefficient": lambda x, p: (linear(x), None, [p * x[0] + x[2] == 1]),
    "two inequalities": lambda x, p: (linear(x), None, [cp.sum(x) <= p, cp.sum(x) >= p]),
    "a radius": lambda x, p: (linear(x), cp.norm(x[:2]), [cp.sum_squares(x) <= p]),
    "not DPP": lambda x, p: (linear(x), p * p * cp.norm(x) / 3, [x[0] / p <= 1]),
    "exponential": lambda x, p: (linear(x), -p * cp.sum(cp.entr(x)), [cp.sum(x) == 1]),
    "power": lambda x, p: (linear(x), None, [cp.pnorm(x, 2.5, approx=False) <= p]),
    "semidefinite": lambda x, p: (linear(x), None, [cp.bmat([[p, x[0]], [x[0], x[1] + 1]]) >> 0]),
    "a kink at a bound": lambda x, p: (M @ x - p * A, cp.norm1(x) / 9, [x >= 0]),
    "auxiliary": lambda x, p: (linear(x), None, [cp.sum(cp.Variable(4, nonneg=True)) == p - x[0]]),
}


@pytest.mark.parametrize("name", MODELS)
def test_matches_central_differences(name):
    x, p = cp.Variable(3), cp.Parameter(pos=True, value=0.8)
    problem = mvi.Problem(x, *MODELS[name](x, p))
    slope = problem.sensitivity(p)
    assert p.value == 0.8 and np.abs(slope).max() > 1e-3
    assert_allclose(slope, differences(problem, p), atol=1e-5)


@given(st.integers(0, 10_000), st.sampled_from([1e-6, 1.0, 1e6]))
def test_a_matrix_parameter_in_any_units(seed, unit):
    rng = np.random.default_rng(seed)
    x, P = cp.Variable(3), cp.Parameter((3, 3), value=(M + 0.1 * rng.normal(size=(3, 3))) / unit)
    problem = mvi.Problem(x, P @ x - A)
    inverse = np.linalg.inv(P.value)
    expected = -inverse[:, :, None] * (inverse @ A)
    assert_allclose(problem.sensitivity(P), expected, atol=1e-7 * unit**2)


def test_a_list_of_variables_and_a_parameter_at_the_end_of_its_range():
    a, B, tax = (
        cp.Variable(),
        cp.Variable((2, 2), symmetric=True),
        cp.Parameter(nonneg=True, value=0),
    )
    slopes = mvi.Problem([a, B], [2 * a - 1 + tax, B - tax * M[:2, :2]]).sensitivity(tax)
    assert slopes[0] == pytest.approx(-0.5)
    assert_allclose(slopes[1], np.diag([2, 1.5]), atol=1e-8)


@pytest.mark.parametrize(
    ("value", "curve", "slope"),
    [
        (1e6, lambda p: np.sin(p - 1e6), 1.0),
        (2030.0, lambda p: np.exp((p - 2030) / 2), 0.5),
        (0.0, lambda p: np.exp(1e3 * p), 1e3),
        (1e-9, lambda p: 1 + p, 1.0),
    ],
)
def test_a_parameter_whose_size_says_nothing_of_its_scale(value, curve, slope):
    x, p = cp.Variable(), cp.Parameter(value=value)
    found = mvi.Problem(x, lambda v: v - 1 - curve(p.value)).sensitivity(p)
    assert found == pytest.approx(slope, rel=1e-6)


def test_a_black_box_with_a_large_constant_part():
    x, p = cp.Variable(2), cp.Parameter(value=1.0)
    problem = mvi.Problem(x, lambda v: 1e5 + v**3 - [p.value, 0], None, [cp.sum(x) == 1])
    assert_allclose(problem.sensitivity(p), [1 / 3, -1 / 3], atol=1e-5)


NO_DERIVATIVE = {
    "a black box that is flat one way": (
        "unique",
        lambda x, p: (
            lambda v: np.array([1.1, 0.7]) * (np.exp(v @ [1.1, 0.7]) - 3 * p.value),
            None,
            [],
        ),
    ),
    "a mild kink in p": ("itself", lambda x, p: (x - p - 0.001 * cp.pos(p - 1), None, [])),
    "a mild kink in T": ("kink", lambda x, p: (x + 0.001 * cp.pos(x - 1) - p, None, [])),
    "no slope in T": ("no slope", lambda x, p: (lambda v: v**3 - (p.value - 1), None, [])),
    "a bound just reached": ("kink", lambda x, p: (x - p, None, [x <= 1])),
    "a kink just reached": ("kink", lambda x, p: (x - p, cp.norm1(x), [])),
    "a ball just reached": ("kink", lambda x, p: (x - p, None, [cp.sum_squares(x) <= 2])),
    "two bounds that cross": ("kink", lambda x, p: (x - 5, None, [x <= p, x <= 1])),
    "a kink in T": ("kink", lambda x, p: (x + cp.pos(x - 1) - p, None, [])),
    "a kink in p": ("itself", lambda x, p: (x - cp.abs(p - 1), None, [])),
    "a line of solutions": ("unique", lambda x, p: (np.ones(2) * (cp.sum(x) - p), None, [])),
    "a face of solutions": ("unique", lambda x, p: (0 * x + 1, None, [x >= 0, cp.sum(x) >= p])),
    "an empty set": ("no solution", lambda x, p: (x, None, [x >= p, x <= 0])),
}


@pytest.mark.parametrize("name", NO_DERIVATIVE)
def test_says_when_there_is_no_derivative(name):
    words, model = NO_DERIVATIVE[name]
    x, p = cp.Variable(2), cp.Parameter(value=1.0)
    with pytest.raises(mvi.SensitivityError, match=words):
        mvi.Problem(x, *model(x, p)).sensitivity(p)
    assert p.value == 1


def test_a_parameter_of_another_model_is_refused():
    x = cp.Variable(2)
    with pytest.raises(mvi.ModelError, match="stranger"):
        mvi.Problem(x, x - 1).sensitivity(cp.Parameter(name="stranger", value=1.0))
