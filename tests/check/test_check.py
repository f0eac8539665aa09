"""The check's three errors, recomputed in NumPy, and what failures say."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvi_cvx as mvi
from benchmarks.reliability import TOLERANCES, trapped
from mvi_cvx._runtime.quiet import quietly
from tests.planted.traps import TRAPS


def polyhedral(seed):
    rng = np.random.default_rng(seed)
    B, S, A = rng.standard_normal((3, 6, 6))
    M, q, b = B @ B.T / 6 + S - S.T + np.eye(6), 5 * rng.standard_normal(6), rng.uniform(0.5, 1, 6)
    x = cp.Variable(6, name="x")
    return mvi.Problem(x, M @ x + q, constraints=[A @ x <= b]), (M, q, A, b)


def three_errors(result, M, q, A, b):
    """By the formulas of docs/solver.md, row by row."""
    x, (y,) = result.x, result.multipliers
    slack, row_terms = b - A @ x, abs(A) @ abs(x) + abs(b)
    terms = abs(M @ x + q) + abs(M) @ abs(x) + abs(A.T) @ abs(y)
    least = (terms / abs(A)).min(axis=1)
    return (
        np.maximum(-slack, 0) / row_terms,
        abs(M @ x + q + A.T @ y) / terms,
        abs(slack * y) / (row_terms * np.maximum(abs(y), least)),
    )


@given(st.integers(0, 10_000), st.sampled_from(["auto", "ripcm"]), st.sampled_from([1e-4, 1e-8]))
def test_the_three_errors_in_plain_numpy(seed, method, tol):
    problem, data = polyhedral(seed)
    result = problem.solve(method, tol=tol)
    assert result.multipliers[0].min() >= 0
    for ours, theirs in zip(vars(result.check).values(), three_errors(result, *data), strict=True):
        # The check adds floors to small rows, and caps the terms that cancel.
        assert ours <= tol and ours / 3 - 1e-13 <= theirs.max() <= 3 * ours + 1e-13


def test_the_check_says_where_an_error_is_worst():
    problem, data = polyhedral(0)
    result = problem.solve("ripcm", tol=1e-4)
    assert result.check.stationarity.where == f"x[{three_errors(result, *data)[1].argmax()}]"


def failure(problem, method="auto", **options):
    with pytest.warns(mvi.ConvergenceWarning):
        return problem.solve(method, **options)


@pytest.mark.parametrize("method", ["auto", "ripcm"])
def test_a_conflict_is_named_without_its_bystanders(method):
    x = cp.Variable(4, name="x")
    limits = [x <= 10, x[0] + x[1] >= 3, cp.sum(x) <= 50, x[0] <= 1, cp.norm(x) <= 99, x[1] <= 1]
    message = failure(mvi.Problem(x, x - 1, constraints=limits), method).message
    assert [i for i in range(6) if f"constraints[{i}]" in message] == [1, 3, 5]
    assert "x[0] <= 1" in message


@pytest.mark.parametrize("method", ["auto", "ripcm"])
def test_only_the_variable_that_runs_off_is_named(method):
    x, y = cp.Variable(4, name="steady"), cp.Variable(name="runaway")
    result = failure(mvi.Problem([x, y], [x - 1, -1.0], None, [y >= x[0], x >= 0]), method)
    assert result.status == "diverged"
    assert "runaway" in result.message and "steady" not in result.message


def test_an_unfinished_solve_names_its_worst_entry_and_returns_a_better_point():
    x = cp.Variable(3, name="x")
    problem = mvi.Problem(x, cp.multiply([1, 0.01, 1], x - 5), constraints=[x >= 0])
    result = failure(problem, "ripcm", max_iter=30)
    assert "errors are at x[1]" in result.message and result.residual < problem.residual([0] * 3)


@pytest.mark.parametrize("far", [1e10, 1e22, 1e28])
def test_a_far_start_lends_no_size_to_the_other_rows(far):
    """The second row needs x[1] <= 1, and the third x[1] >= 5."""
    x = cp.Variable(4, bounds=[np.array([0, -np.inf, 0, -np.inf]), None])
    M = np.array([[2, 0, 0, 1], [1, 1, 0, 0], [0, 1, 0, 0], [0, 0, -1, 1]])
    limits = [x[2] + x[3] + x[0] >= 0, x[1] - x[2] <= 1]
    problem = mvi.Problem(x, mvi.Affine(M, [-2, -1, -5, 0]), None, limits)
    assert not failure(problem, x0=[0, 0, far, far], max_iter=100).solved


@pytest.mark.parametrize("name", TRAPS)
def test_a_sample_of_the_traps(name):
    with quietly():
        found = [trapped(name)(seed, TOLERANCES[seed % 5]) for seed in range(25, 35)]
    assert found == ["right"] * 10
