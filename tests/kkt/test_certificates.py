"""The componentwise test of a Farkas certificate, and the cones that it must lie in."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.farkas import Alternative
from mvi_cvx._kkt.membership import Membership
from mvi_cvx._kkt.program import ConeSizes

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
