"""From a start near a planted solution of a T that is not monotone, Newton's method runs first."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import mvi_cvx as mvi
from benchmarks.economies import spatial_market


def banded(n, rng):
    """A band with a diagonal of both signs."""
    rows = np.tile(np.arange(n), 3)
    columns = (rows + rng.integers(-6, 7, rows.size)) % n
    band = sp.csr_array((rng.normal(size=rows.size), (rows, columns)), (n, n))
    return band + sp.diags_array(rng.choice([-1, 1], n) * rng.uniform(1.5, 3, n))


@pytest.mark.parametrize(("n", "as_function"), [(80, True), (3_200, True), (4_000, False)])
def test_a_square_system_with_shuffled_rows_in_other_units(n, as_function):
    rng = np.random.default_rng(0)
    A = (sp.diags_array(10 ** rng.uniform(-4, 4, n)) @ banded(n, rng))[rng.permutation(n)]
    x, answer = cp.Variable(n), rng.uniform(0.5, 2, n)
    T = (lambda v: A @ (v**3 - answer**3)) if as_function else A @ (x**3 - answer**3)
    result = mvi.Problem(x, T).solve(x0=1.05 * answer, max_iter=8)
    assert result.solved and result.x == pytest.approx(answer)


@pytest.mark.parametrize("inequalities", [0, 6])
@pytest.mark.parametrize("seed", range(3))
def test_on_a_polyhedron_in_other_units(seed, inequalities, n=80, m=16):
    rng = np.random.default_rng(seed)
    A, G, answer = banded(n, rng), rng.normal(size=(m, n)), rng.uniform(0.5, 2, n)
    y, x = rng.uniform(0.5, 2, m), cp.Variable(n)
    units, row_units = 10 ** rng.uniform(-4, 4, n), 10 ** rng.uniform(-4, 4, m)
    T = cp.multiply(units, A @ (cp.exp(cp.multiply(units, x)) - np.exp(answer)) - G.T @ y)
    rows = cp.multiply(row_units, G @ (cp.multiply(units, x) - answer))
    limits = [rows[inequalities:] == 0, rows[:inequalities] <= 0][: 1 + bool(inequalities)]
    start = answer * rng.uniform(0.99, 1.01, n) / units
    result = mvi.Problem(x, T, constraints=limits).solve(x0=start, max_iter=10)
    assert result.solved and units * result.x == pytest.approx(answer)


def test_a_singular_root_at_the_origin():
    """T's terms vanish with its value there, so progress is measured against the first ones."""
    x, A = cp.Variable(3), np.array([[0, 1.0, 2], [1, 0, -1], [-3, 1, 1]])
    result = mvi.Problem(x, A @ x**3).solve(x0=[0.1, 0.2, -0.1], max_iter=60)
    assert result.solved and np.abs(result.x).max() < 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_bounds_that_the_start_is_not_on_beyond_the_size_for_pivots(seed, n=700):
    rng = np.random.default_rng(seed)
    A, is_active, x = banded(n, rng), rng.random(n) < 0.25, cp.Variable(n, nonneg=True)
    answer, multipliers = rng.uniform(0.5, 2, n) * ~is_active, rng.uniform(0.5, 3, n) * is_active
    T = A @ (cp.log(x + 0.5) - np.log(answer + 0.5)) + multipliers
    start = answer * rng.uniform(0.9, 1.1, n) + 0.1 * rng.random(n) * is_active
    assert mvi.Problem(x, T).solve(x0=start, max_iter=15).solved
    assert np.abs(np.minimum(x.value, T.value)).max() < 1e-8


def test_pivots_solve_the_linearised_problems_on_which_active_sets_cycle():
    economy = spatial_market(20, 3)
    x = cp.Variable(economy.start.size, bounds=[economy.lower, economy.upper])
    assert economy.error(mvi.Problem(x, economy.F(x)).solve(x0=economy.start, max_iter=8).x) < 1e-9
