"""Bounds that equations imply, against linear programs."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from mvi_cvx._kkt.bounds import implied_bounds


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_no_feasible_point_is_cut_off(seed):
    rng = np.random.default_rng(seed)
    A, z = rng.integers(-2, 3, (3, 6)) * (rng.random((3, 6)) < 0.6) * 1.0, rng.normal(size=6)
    stated = z + np.where(rng.random((2, 6)) < 0.6, 1.0, np.inf) * [[-1], [1]]
    lower, upper = implied_bounds(sp.csr_array(A), A @ z, *stated)
    for sign, bounds in (1, lower), (-1, upper):
        for j in np.flatnonzero(np.isfinite(bounds)):
            found = linprog(sign * np.eye(6)[j], A_eq=A, b_eq=A @ z, bounds=stated.T)
            assert found.status == 0 and found.fun >= sign * bounds[j] - 1e-9


def test_a_total_of_totals_is_exactly_nonnegative_beside_its_capacity():
    A = sp.csr_array([[1.0, 1, -1, 0], [0, 0, 3, -1]])
    stated = np.array([0, 0, -np.inf, -np.inf]), np.array([np.inf, np.inf, 7e3, np.inf])
    assert not implied_bounds(A, np.zeros(2), *stated)[0].any()


def test_a_far_bound_does_not_round_the_others_away():
    stated = np.array([-np.inf, 0]), np.array([1e19, 0.5])
    assert implied_bounds(sp.csr_array([[1.0, 1]]), np.ones(1), *stated)[0][0] <= 0.5
