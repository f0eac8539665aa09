"""Lemke's method: any affine T on a bounded polyhedron is solved, monotone or not."""

from dataclasses import replace
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import mvi_cvx as mvi
from benchmarks.equilibrium_models import platoon
from mvi_cvx._solve.auto import nonmonotone, pivoting, strategy
from mvi_cvx._solve.pivoting.box import solve_on_box
from mvi_cvx._solve.pivoting.lemke import LemkePath, PathEnd, Tableau
from mvi_cvx._solve.pivoting.reduction import AffineVI, Reduction

SEEDS = st.integers(0, 10**6)


def lemke(M, r, pivots=1_000):
    tableau = Tableau(np.array(M, dtype=float))
    path = LemkePath(tableau, np.array(r, dtype=float), np.ones(len(r)))
    return path.follow(pivots), tableau.v_of(path.values), path


def degenerate_polytope(rng, n):
    """Small integers, so that ties abound. It has dependent equalities and contains `point`."""
    point = rng.integers(0, 2, n)
    E = rng.integers(-1, 2, (rng.integers(0, n // 2 + 1), n))
    E = np.vstack([E, E.sum(axis=0)])
    A = np.vstack([rng.integers(-1, 2, (n, n)), -np.eye(n), np.ones(n)])
    return E, E @ point, A, A @ point + rng.integers(0, 2, len(A))


def gap(F, x, E, e, A, b):
    """max over u in the polytope of <F, x - u>, which is 0 at a solution."""
    assert_allclose(E @ x, e, atol=1e-8)
    assert (A @ x <= b + 1e-8).all()
    return F @ x - linprog(F, A, b, E, e, bounds=(None, None)).fun


def test_murtys_problem_takes_its_exponential_path():
    n = 7
    M = np.eye(n) + 2 * np.tril(np.ones((n, n)), -1)
    end, v, path = lemke(M, -np.cumsum(2.0 ** np.arange(n, 0, -1)))
    assert end is PathEnd.SOLUTION and path.pivots == 2**n
    assert_allclose(v, [2**n] + [0] * (n - 1), atol=1e-9)


def test_ties_do_not_make_it_cycle():
    """Kostreva's example, on which a rule by least index cycles."""
    end, v, _ = lemke([[1, 2, 0], [0, 1, 2], [2, 0, 1]], [-1, -1, -1], pivots=20)
    assert end is PathEnd.SOLUTION
    assert_allclose(v, 1 / 3)


def test_a_problem_with_no_solution_ends_on_a_ray():
    assert lemke([[0, 1], [-1, 0]], [-1, -1])[0] is PathEnd.RAY


def test_a_tableau_serves_for_another_constant_term():
    rng = np.random.default_rng(0)
    B = rng.normal(size=(40, 40))
    M = B @ B.T / 40 + B - B.T
    tableau = Tableau(M)
    for r in rng.normal(size=(10, 40)):
        path = LemkePath(tableau, r, np.ones(40))
        assert path.follow(1_000) is PathEnd.SOLUTION
        v = tableau.v_of(path.values)
        assert_allclose(np.minimum(v, M @ v + r), 0, atol=1e-9)


@settings(max_examples=60)
@given(SEEDS, st.integers(2, 12))
def test_every_path_from_a_vertex_of_a_polytope_ends_at_a_solution(seed, n):
    rng = np.random.default_rng(seed)
    (E, e, A, b), H, q = degenerate_polytope(rng, n), rng.integers(-2, 3, (n, n)), np.zeros(n)
    q += rng.integers(-1, 2, n)
    vi = AffineVI(1.0 * H, np.vstack([E, A]), len(E))
    active = vi.vertex(np.r_[e, b], rng.uniform(1, 2, vi.size))
    reduction, data = Reduction(vi, active), vi.data(q, np.r_[e, b])
    tableau = Tableau(reduction.matrix())
    path = LemkePath(tableau, reduction.offset(data), 1.0 * active)
    assert path.follow(10_000) is PathEnd.SOLUTION and vi.is_bounded(np.ones(n, dtype=bool))
    x, _ = vi.original(*reduction.point(data, tableau.v_of(path.values)))
    assert gap(H @ x + q, x, E, e, A, b) < 1e-8


@settings(max_examples=25)
@given(SEEDS, st.integers(2, 25))
def test_any_affine_T_on_a_polytope_is_solved_in_any_units(seed, n):
    rng = np.random.default_rng(seed)
    (E, e, A, b), H, q = degenerate_polytope(rng, n), rng.normal(size=(n, n)), rng.normal(size=n)
    units, x = 10 ** rng.uniform(-3, 3, n), cp.Variable(n)
    T = mvi.Affine(units[:, None] * H * units, units * q)
    found = units * mvi.Problem(x, T, None, [(E * units) @ x == e, (A * units) @ x <= b]).solve().x
    assert gap(H @ found + q, found, E, e, A, b) < 1e-7


@pytest.mark.parametrize(
    "g",
    [
        lambda x: cp.norm1(x - 0.2) + cp.max(x),
        lambda x: cp.sum(cp.huber(cp.diff(x), 0.3)),
        lambda x: cp.sum_squares(cp.pos(cp.cumsum(x))) / 30,
    ],
)
def test_g_may_be_piecewise_linear_or_quadratic(g):
    rng, x = np.random.default_rng(0), cp.Variable(20, bounds=[-1, 1])
    H, q = rng.normal(size=(20, 20)), rng.normal(size=20)
    result = mvi.Problem(x, H @ x + q, g(x), [cp.sum(x) == 1]).solve()
    assert result.path == ("pivoting",)
    objective = (H @ result.x + q) @ x + g(x)
    ours = objective.value
    assert cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1]).solve("CLARABEL") == pytest.approx(
        ours
    )


@pytest.mark.parametrize("own_slope", [0.0, -1.0])
def test_the_polyhedron_may_contain_lines(own_slope):
    """A free price clears a market. With no slope of its own, no face determines it."""
    rng, x, price = np.random.default_rng(1), cp.Variable(8, bounds=[0, 1]), cp.Variable()
    H = rng.normal(size=(8, 8))
    T = [H @ x - price, cp.sum(x) - 3 + own_slope * price]
    result = mvi.Problem([x, price], T, constraints=[x[0] + x[1] <= 1.9]).solve()
    assert result.path == ("pivoting",)
    assert x.value.sum() + own_slope * price.value == pytest.approx(3)
    A, b = np.vstack([np.eye(8), -np.eye(8), np.arange(8) < 2]), [1] * 8 + [0] * 8 + [1.9]
    assert gap(T[0].value, x.value, np.zeros((1, 8)), [0], A, np.array(b)) < 1e-8


def test_only_x_need_be_bounded():
    """|x| <= t is an epigraph, with x in [-1, 1] or only x >= -1."""
    A = np.array([[1.0, -1], [-1, -1], [-1, 0], [1, 0]])
    is_x = np.array([True, False])
    assert AffineVI(np.zeros((2, 2)), A, 0).is_bounded(is_x)
    assert not AffineVI(np.zeros((2, 2)), A[:3], 0).is_bounded(is_x)


@settings(max_examples=20)
@given(SEEDS)
def test_a_monotone_problem_on_any_box(seed):
    rng, n = np.random.default_rng(seed), 9
    B, point = rng.normal(size=(n, n)), rng.integers(-1, 2, n) * 1.0
    lower, upper = (side * rng.choice([1, np.inf], n) for side in (-1, 1))
    q = -(B - B.T) @ point + (point == lower) - 1.0 * (point == upper)
    d = solve_on_box(B - B.T, q, lower, upper, 500)
    assert_allclose(np.clip(d - (B - B.T) @ d - q, lower, upper), d, atol=1e-8)


def bimatrix(seed, n):
    A, B = np.random.default_rng(seed).random((2, n, n))
    x, y = cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)
    problem = mvi.Problem([x, y], [-A @ y, -B.T @ x], constraints=[cp.sum(x) == 1, cp.sum(y) == 1])
    return problem, lambda p, r: max(max(A @ r) - p @ A @ r, max(p @ B) - p @ B @ r)


@pytest.mark.parametrize("seed", range(6))
def test_random_bimatrix_games_take_few_pivots(seed):
    """Single paths take up to tens of thousands. An iteration is a thousand pivots."""
    problem, regret = bimatrix(seed, 100)
    result = problem.solve()
    assert result.path == ("pivoting",) and result.iterations <= 3
    assert regret(*result.x) < 1e-10


@pytest.mark.parametrize("seed", range(3))
def test_long_paths_are_given_up_for_other_vertices(seed):
    problem, regret = bimatrix(seed, 150)
    assert regret(*problem.solve(max_iter=15).x) < 1e-10


def test_the_rounding_error_of_many_pivots_is_refined_away():
    """Otherwise a fifth of the steps of this closed loop would need Newton's method too."""
    plant, paths = platoon(4, 10), []
    problem, state, goal = plant.model(as_game=False)

    def control(*values):
        state.value, goal.value = values
        paths.append((result := problem.solve()).path)
        return result.x

    plant.drive(control, 100)
    assert set(paths[2:]) == {("pivoting",)}


def test_pivoting_goes_on_when_all_else_has_stalled(monkeypatch):
    """Here the first attempt has no pivots, and stalls after two iterations without progress."""
    monkeypatch.setattr(strategy, "_SETTINGS", replace(strategy._SETTINGS, patience=2))
    monkeypatch.setattr(nonmonotone, "_SETTINGS", replace(nonmonotone._SETTINGS, pivots=0))
    monkeypatch.setattr(pivoting, "_SETTINGS", replace(pivoting._SETTINGS, pivots_per_iteration=1))
    problem, regret = bimatrix(0, 60)
    result = problem.solve()
    assert regret(*result.x) < 1e-10
    assert result.path[0] != "pivoting" == result.history[-1].stage


def test_the_cutoffs_follow_lubys_sequence():
    assert list(islice(map(pivoting._luby, range(1, 99)), 10)) == [1, 1, 2, 1, 1, 2, 4, 1, 1, 2]


@pytest.mark.parametrize("limit", [lambda x: cp.abs(x), lambda x: cp.maximum(x, -x)])
def test_solving_again_pivots_from_the_last_active_set(limit):
    """The second form has auxiliary unknowns, which the active set leaves undetermined."""
    rng, n = np.random.default_rng(0), 20
    B, A = rng.normal(size=(n, n)), rng.normal(size=(50, n))
    H, x, q, b = B @ B.T / n + B - B.T, cp.Variable(n), cp.Parameter(n), cp.Parameter(50)
    problem = mvi.Problem(x, H @ x + q, constraints=[A @ x <= b, limit(x) <= 0.3])
    rows, paths = np.vstack([A, np.eye(n), -np.eye(n)]), []
    for _ in range(12):
        q.value, b.value = 5 * rng.normal(size=n), rng.uniform(0.1, 1, 50)
        result = problem.solve()
        limits = np.r_[b.value, np.full(2 * n, 0.3)]
        assert gap(H @ result.x + q.value, result.x, np.zeros((1, n)), [0], rows, limits) < 1e-8
        paths.append(result.path)
    assert paths[-6:] == [("pivoting",)] * 6


def test_a_changed_matrix_gets_a_new_tableau():
    rng, x, H = np.random.default_rng(0), cp.Variable(10, nonneg=True), cp.Parameter((10, 10))
    problem = mvi.Problem(x, H @ x, constraints=[cp.sum(x) == 1])
    for H.value in rng.normal(size=(6, 10, 10)):
        found = problem.solve().x
        assert found @ H.value @ found - min(H.value @ found) < 1e-9


def test_a_long_sparse_chain_gets_no_dense_tableau():
    rng, x, q = np.random.default_rng(0), cp.Variable(600), cp.Parameter(600)
    problem = mvi.Problem(x, x - q, constraints=[cp.abs(cp.diff(x)) <= 0.2])
    paths = [problem.solve().path for q.value in np.cumsum(rng.normal(size=(4, 600)), axis=1)]
    assert any("interior-point" in path for path in paths[1:])
    assert not any("pivoting" in path for path in paths)
