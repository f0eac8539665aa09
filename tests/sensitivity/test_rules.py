"""Each safeguard of the derivatives, with a small model that goes wrong without it."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._questions.derivatives import Differentiation
from mvi_cvx._sensitivity.point import _polished

RNG = np.random.default_rng(0)
A, D = RNG.normal(size=(6, 6)), RNG.normal(size=6)
M = A @ A.T / 6 + 0.3 * (A - A.T) + 0.1 * np.eye(6)
#: A solution on x >= 0, T there, and its slope if T falls by D and the last two entries stay at 0.
X, W = np.r_[RNG.uniform(0.5, 2, 4), 0, 0], np.r_[0, 0, 0, 0, 1, 2.0]
SLOPE = np.r_[np.linalg.solve(M[:4, :4], D[:4]), 0, 0]
#: With this T in place of W, the last bound is weakly active.
WEAK = np.r_[W[:5], 0]


def scalar(T, **options):
    return mvi.Problem(cp.Variable(), T, **options)


def orthant(T, **options):
    x = cp.Variable(6, nonneg=True)
    return mvi.Problem(x, T(x), **options)


#: Models with no derivative at p = 1.
REFUSED = {
    "a kink far from p = 0": lambda p: (
        mvi.Problem(
            x := cp.Variable(),
            x - 1 - (far := cp.Parameter(value=1e10)) + 1e10 - cp.abs(far - 1e10),
        ),
        far,
    ),
    "a slight kink in a function": lambda p: (
        scalar(lambda v: v - p.value - 2e-4 * abs(p.value - 1)),
        p,
    ),
    "a kink beside a strong curvature": lambda p: (
        scalar(lambda v: v - p.value - 1e3 * (p.value - 1) ** 2 - 5e-3 * abs(p.value - 1)),
        p,
    ),
    "a Jacobian that hides a free entry": lambda p: (
        mvi.Problem(cp.Variable(2), lambda v: [v[0] - p.value, 0], jacobian=lambda v: np.eye(2)),
        p,
    ),
    "an eigenvalue that is just leaving 0": lambda p: (
        mvi.Problem(S := cp.Variable((2, 2), PSD=True), S - np.diag([0.0, -1]) - p * np.eye(2)),
        p,
    ),
    "a weakly active bound under rounding noise": lambda p: (
        orthant(lambda x: (M @ x + cp.exp(x) + 3e7) - 3e7 - M @ X - np.exp(X) + WEAK - D * (p - 1)),
        p,
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_no_number_is_given_for(name):
    problem, parameter = REFUSED[name](cp.Parameter(value=1.0))
    with pytest.raises(mvi.SensitivityError):
        problem.sensitivity(parameter)


#: Models with their derivative at p = 1.
SMOOTH = {
    "a parameter that hardly matters, with a kink elsewhere": lambda p: (
        mvi.Problem(x := cp.Variable(), x - 1 - 1e-12 * cp.abs(p)),
        1e-12,
    ),
    "a weakly active bound that stays so": lambda p: (
        orthant(lambda x: M @ (x - X - np.r_[D[:2], 0, 0, 0, 0] * (p - 1)) + WEAK),
        np.r_[D[:2], 0, 0, 0, 0],
    ),
    "a function with rounding noise": lambda p: (
        orthant(
            lambda _: lambda v: (M @ v + 3e4) - 3e4 - M @ X + W - D * (p.value - 1),
            jacobian=lambda v: M,
        ),
        SLOPE,
    ),
    "a function that is solved by 0": lambda p: (scalar(lambda v: np.exp(v) - p.value), 1),
    "a row whose slope is far below its third derivative": lambda p: (
        mvi.Problem(
            cp.Variable(2),
            lambda v: [v[0] - p.value, (v[0] - 1) ** 3 + 1e-12 * (v[1] - p.value)],
            jacobian=lambda v: np.array([[1, 0], [3 * (v[0] - 1) ** 2, 1e-12]]),
        ),
        [1, 1],
    ),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_the_derivative_is_found_for(name):
    problem, slope = SMOOTH[name](p := cp.Parameter(value=1.0))
    assert_allclose(problem.sensitivity(p), slope, atol=1e-5 * np.abs(slope).max())


def test_a_prohibitive_cost_does_not_hide_a_small_multiplier():
    x, p = cp.Variable(6, nonneg=True), cp.Parameter(value=1.0)
    T = M @ (x - X) + np.r_[W[:5], 1e12] - 0.01 - D * (p - 1)
    K = np.block([[M[:4, :4], np.ones((4, 1))], [np.ones(4), 0]])
    found = mvi.Problem(x, T, constraints=[cp.sum(x) <= X.sum()]).sensitivity(p)
    assert_allclose(found[:4], np.linalg.solve(K, np.r_[D[:4], 0])[:4])


@pytest.mark.parametrize("seed", range(4))
def test_refinement_takes_the_damping_out_of_an_ill_conditioned_function(seed):
    U, p = np.linalg.qr(np.random.default_rng(seed).normal(size=(6, 6)))[0], cp.Parameter(value=0)
    J = U * np.logspace(0, -6.5, 6) @ U.T
    problem = mvi.Problem(
        cp.Variable(6), lambda v: J @ (v - 1) + 1e-9 * np.sin(v - 1) - D * p.value
    )
    slope = np.linalg.solve(J + 1e-9 * np.eye(6), D)
    assert_allclose(problem.sensitivity(p), slope, atol=1e-3 * np.abs(slope).max())


def test_a_root_of_an_entry_that_stays_at_0_adds_nothing():
    p = cp.Parameter(value=1.0)
    problem = orthant(lambda x: M @ (x - X) + W - D * (p - 1))
    found = problem.sensitivity(p, of=cp.sum(cp.sqrt(problem.x)))
    assert found == pytest.approx(SLOPE[:4] @ (0.5 / np.sqrt(X[:4])))


def test_the_scaling_follows_the_solution():
    size, p = cp.Parameter(), cp.Parameter(value=0.0)
    problem = orthant(lambda x: M @ (x - size * X) + size * W - D * p)
    for size.value in (1.0, 1e-13):
        assert_allclose(problem.sensitivity(p), SLOPE, atol=1e-9)


def test_at_the_end_of_its_range_a_kink_in_the_parameter_has_one_side():
    x, p = cp.Variable(), cp.Parameter(bounds=[0, 1], value=0.0)
    assert mvi.Problem(x, x - 1 - cp.abs(p)).sensitivity(p) == pytest.approx(1)


def test_each_entry_leaves_its_own_kink_on_the_side_that_has_a_solution():
    x, p = cp.Variable(2, nonneg=True), cp.Parameter(2, value=np.zeros(2))
    assert_allclose(mvi.Problem(x, x - p).sensitivity(p, at_kink="one-sided"), np.eye(2), atol=1e-9)
    capped = mvi.Problem(x, x - 1, constraints=[x <= cp.multiply([1, -1], p)])
    assert_allclose(capped.sensitivity(p, at_kink="one-sided"), np.diag([1, -1]), atol=1e-9)


@pytest.mark.parametrize("value", [1.0, 1.25])
def test_single_precision_is_named_behind_a_result_in_double(value):
    p = cp.Parameter(value=value)
    problem = scalar(lambda v: float(np.float32(v)) - p.value, jacobian=lambda v: np.eye(1))
    with pytest.raises(mvi.SensitivityError, match="float32"):
        problem.sensitivity(p)


@pytest.mark.parametrize("seed", range(4))
def test_redundant_constraints_at_a_vertex_that_pivoting_has_found(seed):
    """Lemke's multipliers are 0 on some rows through the vertex, though none switches there."""
    rng, x, p = np.random.default_rng(seed), cp.Variable(2), cp.Parameter(value=1.0)
    gap, rows = x - p * D[:2], rng.uniform(0.2, 1, (4, 2))
    T = -gap / 20 - rows.sum(axis=0)
    problem = mvi.Problem(x, T, constraints=[rows @ gap <= 0, gap <= 0, gap >= -1])
    assert_allclose(problem.sensitivity(p), D[:2])


def test_a_polish_stays_at_its_point_and_an_inaccurate_one_is_refused():
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    problem = mvi.Problem(x, x**2 - p)
    problem.solve(x0=1)
    task = Differentiation(problem, [x], [p])
    exact = task.point_at(np.ones(1))
    away = _polished(exact.system, PrimalDual(-0.9 * exact.pair.z, exact.pair.y))
    assert away.x == pytest.approx(-0.9)
    with pytest.raises(mvi.SensitivityError, match="accurate enough"):
        task.jacobian(away, one_sided=False)
