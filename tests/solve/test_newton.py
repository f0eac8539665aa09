"""From a start at which plain Newton converges, the default does, in any units and any order."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from benchmarks.economies import activity_analysis, ces_economy, spatial_market
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._solve.auto.jacobians import natural_steps
from mvi_cvx._solve.auto.square import square_solver


@pytest.mark.parametrize("k", [26, 3_000])
def test_a_start_within_2_percent_is_kept_at_any_size(k):
    r = np.random.default_rng(0).uniform(1, 2, k)
    p, q = (cp.Variable(k, bounds=[1e-4, None]) for _ in range(2))
    answer = np.array([r**-0.5, 1 / r])
    result = mvi.Problem([p, q], [1e3 * (r - q**-1), p**-2 - r]).solve(x0=list(1.02 * answer))
    assert_allclose(result.x, answer, rtol=1e-9)
    assert result.iterations <= 5


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("k", [5, 60])
def test_equations_listed_in_another_order(as_function, k):
    r = np.linspace(1, 2, k)
    p, q = cp.Variable(k, nonneg=True), cp.Variable(k, nonneg=True)

    def T(p, q):
        return [1e3 * (q**2 - r), p**3 - r]

    answer = np.array([r ** (1 / 3), r**0.5])
    result = mvi.Problem([p, q], T if as_function else T(p, q)).solve(x0=list(1.05 * answer))
    assert_allclose(result.x, answer, rtol=1e-8)


def test_natural_steps_do_not_drift_on_a_zero_diagonal():
    steps = natural_steps(np.array([[0, 300.0], [1, 0]]), np.ones(2), np.ones(2))
    assert steps.max() / steps.min() < 10 and 0.1 < 300 * np.sqrt(steps.prod()) < 10


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans())
def test_an_economy_takes_the_same_steps_when_shuffled_and_rescaled(seed, has_numeraire):
    economy, rng = (
        ces_economy(8, seed, shock=0.3, has_numeraire=has_numeraire),
        np.random.default_rng(seed),
    )
    n = economy.start.size
    plain = economy.problem().solve(x0=economy.start)
    assert economy.error(plain.x) < 1e-10
    units, rows = 10 ** rng.uniform(-6, 6, (2, n))
    order, free = np.arange(n), np.flatnonzero(economy.lower < economy.upper)
    order[free] = rng.permutation(free)
    x = cp.Variable(n, bounds=[economy.lower / units, economy.upper / units])
    T = cp.multiply(rows, economy.F(cp.multiply(units, x))[order])
    mixed = mvi.Problem(x, T).solve(x0=economy.start / units)
    assert economy.error(units * mixed.x) < 1e-10
    assert mixed.path == ("newton",) and mixed.iterations <= plain.iterations + 2


@pytest.mark.parametrize("build", [activity_analysis, spatial_market])
@pytest.mark.parametrize("seed", range(3))
def test_idle_activities_are_found_by_pivoting_in_any_units(build, seed):
    """Active-set iterations meet singular systems here, as they do on a linear program."""
    economy = build(10, seed)
    units, rows = 10 ** np.random.default_rng(seed).uniform(-3, 3, (2, economy.start.size))
    x = cp.Variable(units.size, bounds=[economy.lower / units, economy.upper / units])
    T = cp.multiply(rows, economy.F(cp.multiply(units, x)))
    result = mvi.Problem(x, T).solve(x0=economy.start / units)
    assert economy.error(units * result.x) < 1e-9
    assert result.path == ("newton",) and result.iterations < 30


def test_damping_saves_a_start_from_which_full_steps_diverge():
    x = cp.Variable(2)
    result = mvi.Problem(x, lambda v: -np.arctan(v[::-1] - [1, 2]) * [1e4, 1]).solve(x0=[5, -4])
    assert_allclose(result.x, [2, 1])


def test_damping_saves_a_larger_system_that_the_other_stages_are_slow_on(n=30):
    rng = np.random.default_rng(2)
    A, root = rng.normal(size=(n, n)), rng.normal(size=n)
    problem = mvi.Problem(cp.Variable(n), lambda v: A @ np.arctan(v - root))
    assert_allclose(problem.solve(x0=root + 4 * rng.normal(size=n), max_iter=150).x, root)


def test_an_economy_with_no_start(n=13):
    rng, mul = np.random.default_rng(0), cp.multiply
    a, spending = rng.uniform(0.3, 0.7, n), rng.dirichlet(np.ones(n))
    y, p, labour, capital = (cp.Variable(n) for _ in range(4))
    rent, income = cp.Variable(), cp.Variable()
    T = [
        y - cp.exp(mul(a, cp.log(labour)) + mul(1 - a, cp.log(capital))),
        mul(p, y) - spending * income,
        labour - mul(a, mul(p, y)),
        rent * capital - mul(1 - a, mul(p, y)),
        400 - cp.sum(capital),
        income - 900 - 400 * rent,
    ]
    result = mvi.Problem([y, p, labour, capital, rent, income], T).solve()
    assert result.x[-1] == pytest.approx(900 / (a @ spending))


@pytest.mark.parametrize(
    "T", [lambda v: np.log(1 - (v - 777) ** 2) + 0.1, lambda v: 0.5 - np.exp(-((v - 777) ** 2))]
)
def test_the_variables_values_are_tried_as_a_start(T):
    """Away from 777, the first T is undefined and the second is flat."""
    x = cp.Variable()
    x.value = 777.5
    assert abs(T(mvi.Problem(x, T).solve().x)) < 1e-10


@pytest.mark.parametrize("form", ["dense", "sparse", "low rank"])
def test_square_systems_with_no_diagonal_or_no_inverse(form):
    rng, n = np.random.default_rng(0), 300
    shuffle = sp.eye_array(n, format="csr")[rng.permutation(n)]
    cycle = (shuffle @ (sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=1 - n))).tocsr()
    for weight in (0.0, 1.0):
        left, right = np.full((n, 1), weight), np.full((1, n), 1 / n)
        A, u = cycle.toarray() + left @ right, rng.normal(size=n)
        forms = {
            "dense": A,
            "sparse": sp.csr_array(A),
            "low rank": SparsePlusLowRank(cycle, left, right),
        }
        assert_allclose(
            square_solver(forms[form], np.zeros(n))(A @ u),
            np.linalg.pinv(A, 1e-9) @ A @ u,
            atol=1e-6,
        )


def test_a_black_box_in_float32_is_not_differenced():
    n, rng = 100, np.random.default_rng(0)
    W = rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.1)
    W = (0.7 * W / np.linalg.norm(W, 2)).astype("f")
    A, b = (rng.random((10, n)) < 0.2) * 1.0, rng.uniform(0, 1.5, n).astype("f")

    def T(v):
        u = v.astype("f")
        return u + W @ u + u**3 / 10 - b

    x = cp.Variable(n, nonneg=True)
    problem = mvi.Problem(x, T, None, [A @ x <= 0.6 * A.sum(1)])
    auto, plain = problem.solve(tol=1e-4), problem.solve("ripcm", tol=1e-4)
    assert_allclose(auto.x, plain.x, atol=1e-3)
    assert auto.operator_calls < 3 * plain.operator_calls


@pytest.mark.parametrize("as_function", [False, True])
def test_a_sparse_linear_system_with_shuffled_rows_in_wild_units(as_function):
    """A function's pattern must be found although its columns' steps differ by eight decades."""
    rng, n = np.random.default_rng(0), 400
    diagonals = [rng.choice([-1, 1], n) * rng.uniform(2, 4, n), rng.normal(size=n - 1) / 3]
    A = sp.diags_array(diagonals, offsets=[0, 1], format="csr")[rng.permutation(n)]
    (units, rows), answer = 10 ** rng.uniform(-4, 4, (2, n)), rng.uniform(0.5, 2, n)
    M, q = sp.diags_array(rows) @ A @ sp.diags_array(units), -rows * (A @ answer)
    T = (lambda v: M @ v + q) if as_function else mvi.Affine(M, q)
    result = mvi.Problem(cp.Variable(n), T).solve(x0=1.02 * answer / units, max_iter=60)
    assert_allclose(units * result.x, answer, rtol=1e-8)
