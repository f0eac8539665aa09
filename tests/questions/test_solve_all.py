"""All solutions, beside support enumeration and known roots."""

from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx.markets import Firm, LinearDemand, Market


def bimatrix(A, B):
    x, y = (cp.Variable(size, nonneg=True) for size in np.shape(A))
    pairs = (x, np.asarray(A, float)), (y, np.asarray(B, float))
    return mvi.Game([mvi.Player(v, cp.Maximize(x @ U @ y), [cp.sum(v) == 1]) for v, U in pairs])


def by_support_enumeration(A, B):
    def indifferent(U, rows, columns):
        """The mixture of `columns` to which just `rows` are best replies, if there is one."""
        k, mixture = len(rows), np.zeros(U.shape[1])
        system = np.block([[U[np.ix_(rows, columns)], -np.ones((k, 1))], [np.ones(k), 0]])
        *weights, value = np.linalg.solve(system, np.eye(k + 1)[k])
        mixture[list(columns)] = weights
        return mixture if mixture.min() >= 0 and (U @ mixture).max() <= value + 1e-10 else None

    for k in range(1, min(A.shape) + 1):
        for rows, columns in product(*(combinations(range(size), k) for size in A.shape)):
            y = indifferent(A, rows, columns)
            if y is not None and (x := indifferent(B.T, columns, rows)) is not None:
                yield np.append(x, y)


def flat(found):
    return [
        np.concatenate(r.x, axis=None) if isinstance(r.x, tuple) else np.ravel(r.x) for r in found
    ]


def assert_same(found, expected, atol=1e-7):
    assert len(found) == len(expected) and all(result.solved for result in found)
    for point in expected:
        assert min(np.abs(point - each).max() for each in flat(found)) < atol


@settings(max_examples=6)
@given(
    st.integers(0, 10_000), st.integers(2, 5), st.integers(2, 5), st.sampled_from([1e-4, 1, 1e5])
)
def test_every_equilibrium_of_a_bimatrix_game(seed, rows, columns, unit):
    A, B = np.random.default_rng(seed).normal(size=(2, rows, columns))
    found = bimatrix(unit * A, B + 100).solve_all()
    assert found.complete and all(found.isolated)
    assert_same(found, list(by_support_enumeration(A, B)))


def test_eight_actions_each_and_a_game_with_fifteen_equilibria():
    A, B = np.random.default_rng(3).normal(size=(2, 8, 8))
    assert_same(bimatrix(A, B).solve_all(), list(by_support_enumeration(A, B)))
    found = bimatrix(np.eye(4), np.eye(4)).solve_all()
    assert found.complete and len(found) == 2**4 - 1


@pytest.mark.parametrize(
    ("A", "B", "isolated", "continua"),
    [
        ([[1, 0], [0, 0]], [[1, 0], [0, 0]], 2, 0),  # Degenerate, and yet isolated.
        ([[0, 0], [-1, 1]], [[2, 2], [-1, 1]], 1, 1),  # Entry, and a threat to fight it.
        (np.zeros((3, 3)), np.zeros((3, 3)), 0, 1),
        ([[3, 3], [2, 5], [0, 6]], [[3, 3], [2, 6], [3, 1]], 1, 1),
    ],
)
def test_degenerate_games(A, B, isolated, continua):
    found = bimatrix(A, B).solve_all()
    assert sorted(found.isolated) == [False] * continua + [True] * isolated
    assert found.complete == (not continua) and ("continuum" in repr(found)) == bool(continua)


def test_a_box_a_kink_of_g_and_no_solution():
    x = cp.Variable(2, bounds=[-2, 2], value=np.array([0.5, 0.5]))
    found = mvi.Problem(x, -x, cp.norm1(x)).solve_all()
    assert found.complete and x.value.tolist() == [0.5, 0.5]
    assert_same(found, list(product([-2, -1, 0, 1, 2], repeat=2)))
    y = cp.Variable(nonneg=True)
    for problem in (mvi.Problem(y, -y - 1), mvi.Problem(y, y, None, [y <= -1])):
        found = problem.solve_all(max_iter=100)
        assert found.complete and not found


def test_a_stationary_point_that_is_no_equilibrium_is_left_out():
    x, y = cp.Variable(bounds=[-1, 2]), cp.Variable(bounds=[-1, 1])
    players = [
        mvi.Player(x, cp.Maximize(x * x + x * y / 2)),
        mvi.Player(y, cp.Minimize((y - x) ** 2)),
    ]
    found = mvi.Game(players).solve_all()
    assert found.complete
    assert_same(found, [[2, 1]])


def test_a_generalised_game_has_a_segment_of_equilibria():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    players = [mvi.Player(v, cp.Minimize((v - 1) ** 2), [x + y <= 1]) for v in (x, y)]
    found = mvi.Game(players).solve_all()
    assert found.isolated == (False,) and sum(found[0].x) == pytest.approx(1)


def test_monotone_models_of_any_size():
    rng = np.random.default_rng(0)
    x, skew = cp.Variable(30, nonneg=True), np.triu(rng.normal(size=(30, 30)))
    found = mvi.Problem(
        x, (skew - skew.T) @ x - 1, cp.sum_squares(x), [cp.norm(x) <= 1]
    ).solve_all()
    assert found.complete and len(found) == 1 and "strongly monotone" in found.message
    costs = np.arange(30.0)
    for T, is_unique in ((costs, True), (np.maximum(costs, 3), False)):
        found = mvi.Problem(x, T, None, [cp.sum(x) == 1]).solve_all()
        assert found.complete == is_unique and found.isolated == (is_unique,)
    firms = [Firm(str(i), 10 + i) for i in range(25)]
    assert Market(firms, LinearDemand(100, 1)).solve_all().complete


@pytest.mark.parametrize("as_function", [False, True])
def test_a_search_finds_unstable_roots_too(as_function):
    x = cp.Variable(2, bounds=[-2, 2])
    found = mvi.Problem(x, (lambda v: v**3 - v) if as_function else x**3 - x).solve_all(starts=10)
    assert not found.complete and "search" in found.message
    assert_same(found, list(product([-1, 0, 1], repeat=2)))


def test_a_search_counts_a_multiple_root_once_and_a_circle_once():
    x = cp.Variable(bounds=[-3, 3])
    found = mvi.Problem(x, (x - 1) ** 2 * (x + 1)).solve_all(starts=4)
    assert_same(found, [[-1], [1]], atol=1e-3)
    assert all(found.isolated)
    z = cp.Variable(2)
    found = mvi.Problem(z, (cp.sum_squares(z) - 1) * z).solve_all(starts=6)
    radii = sorted(zip(found.isolated, (np.linalg.norm(each.x) for each in found), strict=True))
    assert_allclose(radii, [(False, 1), (True, 0)], atol=1e-7)


def test_roots_that_crowd_at_one_end_of_the_range():
    p = cp.Variable(bounds=[0.01, 100])
    market = mvi.MCP({p: (p - 0.5) * (p - 1) * (p - 2) / (1 + p) ** 3})
    assert_same(market.solve_all(starts=10), [[0.5], [1], [2]])


def test_eigenvectors_on_a_ball():
    x = cp.Variable(2)
    found = mvi.Problem(x, -np.diag([1.0, 2]) @ x, None, [cp.norm(x) <= 1]).solve_all(starts=10)
    assert_same(found, [[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]], atol=1e-6)


def test_limits():
    x = cp.Variable()
    problem = mvi.Problem(x, x**3 - x)
    assert "time limit" in problem.solve_all(time_limit=0).message
    assert len(problem.solve_all(starts=0)) == 1
    with pytest.raises(ValueError, match="starts"):
        problem.solve_all(starts=-1)


def test_a_segment_is_one_entry_also_without_a_kkt_system():
    problem = mvi.Problem(
        cp.Variable(2), lambda v: np.full(2, v.sum() - 1), prox=lambda v, _: np.clip(v, 0, 1)
    )
    assert list(problem.solve_all(starts=4).isolated) == [False]


def test_a_triple_root_is_isolated():
    problem = mvi.Problem(cp.Variable(), lambda v: (v - 1) ** 3, prox=lambda v, _: v)
    assert list(problem.solve_all(starts=2, tol=1e-6, max_iter=2000).isolated) == [True]


def test_monotone_only_along_the_equations():
    x = cp.Variable(30, nonneg=True)
    problem = mvi.Problem(x, x - 0.1 * cp.sum(x) + np.arange(30) / 30, None, [cp.sum(x) == 1])
    found = problem.solve_all(starts=0)
    assert found.complete and "strongly monotone" in found.message


def test_a_monotone_continuum_that_is_met_at_its_corner():
    x = cp.Variable(30, bounds=[0, 1])
    found = mvi.Problem(x, np.arange(30.0) + 0 * x).solve_all(starts=0)
    assert list(found.isolated) == [False] and "no others" in found.message
