"""The componentwise test of a Farkas certificate, and the cones that it must lie in."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.farkas import Alternative
from mvi_cvx._kkt.feasibility import separation
from mvi_cvx._kkt.membership import Membership
from mvi_cvx._kkt.program import ConeSizes
from tests.solve.far_or_empty import EMPTY

CONES = Cones(ConeSizes(1, 2, (3, 4), (3,), 2, (0.3, 0.8)))


def certificate(A, b, guess):
    """For A z <= b."""
    return Alternative(sp.csr_array(A.T), b, lambda y: y.clip(0), None, 1e-12).certificate_near(
        guess
    )


@pytest.mark.parametrize("capped", [False, True])
def test_a_tiny_residual_is_no_proof_but_a_rough_guess_may_become_one(capped):
    """z[0] >= 1 and z[t + 1] >= 2 z[t], with or without z[-1] <= 1."""
    n = 60
    A = np.vstack([2 * np.eye(n, k=-1) - np.eye(n), np.eye(n)[-1] * capped])
    b, y = np.r_[-1, np.zeros(n - 1), 1], 0.5 ** np.r_[np.arange(n), n - 1]
    assert abs(A.T @ y).max() < 1e-17
    found = certificate(A, b, y * np.random.default_rng(0).uniform(0.999, 1.001, n + 1))
    if capped:
        assert_allclose(found / found[0], y, rtol=1e-10)
    else:
        assert found is None


@given(st.integers(0, 10_000), st.booleans())
def test_a_vector_is_moved_into_the_cone_and_then_stays(seed, dual):
    rng = np.random.default_rng(seed)
    membership = Membership(sp.eye_array(CONES.size, format="csr"), CONES)
    vector = rng.normal(size=CONES.size) * (rng.random(CONES.size) < 0.8)
    inside = membership.moved_inside(vector, dual)
    with np.errstate(all="ignore"):
        outside = CONES.split(inside)[1] if dual else CONES.split(-inside)[0]
    assert abs(outside).max() < 1e-9 * abs(inside).max()
    assert_allclose(membership.moved_inside(inside, dual), inside, rtol=1e-12)


def is_proved_empty(problem):
    return separation(problem._refreshed()[1].conic.model.data) is not None


def test_a_certificate_that_the_objective_spoils_is_sought_without_it():
    assert is_proved_empty(EMPTY["savings_that_fall_short"](np.random.default_rng(1)))


@pytest.mark.parametrize("gap", [3e-9, 1e-8, 1e-7])
@pytest.mark.parametrize("bound", [10, 1e12, 1e18])
def test_a_gap_near_clarabels_tolerance_and_beside_a_far_row(gap, bound):
    x = cp.Variable(3)
    limits = [cp.sum(x) >= 1 + gap, cp.sum(x) <= 1, x[0] - x[1] <= bound]
    assert is_proved_empty(mvi.Problem(x, x, None, limits))


def test_a_rounded_zero_proves_nothing():
    A, b = np.array([[1.0], [-1]]), np.array([0, 0.3 - 0.2 - 0.1])
    assert b[1] < 0 and certificate(A, b, np.ones(2)) is None
