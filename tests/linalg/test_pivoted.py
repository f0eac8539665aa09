"""The LU with pivoting, dense and sparse, against NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._linalg.pivoted import explicit, padded, pivoted_lu


def shuffled(rng, size, rank):
    """A regular matrix with a nearly empty diagonal, and rows in units of their own."""
    rows = 10 ** rng.uniform(-3, 3, size) * rng.choice([-1, 1], size)
    core = 4 * sp.eye_array(size) + sp.random_array((size, size), density=2 / size, rng=rng)
    core = sp.csr_array(sp.diags_array(rows) @ core)[rng.permutation(size)]
    if not rank:
        return core
    left = abs(core).sum(axis=1)[:, None] * rng.normal(size=(size, rank))
    return SparsePlusLowRank(core, left, rng.normal(size=(rank, size)) / size)


@settings(max_examples=12, deadline=None)
@given(st.integers(0, 2**31), st.sampled_from([20, 300]), st.sampled_from([0, 2]))
def test_solutions_and_the_sign_of_the_determinant(seed, size, rank):
    rng, order = np.random.default_rng(seed), None
    for _ in range(2):  # The second matrix is eliminated in the order of the first.
        matrix, answer = shuffled(rng, size, rank), rng.normal(size=size)
        whole = explicit(matrix)
        assert sp.issparse(whole) == (size == 300)
        factors = pivoted_lu(whole, order)
        found = factors.solve(padded(matrix @ answer, whole.shape[0]))
        assert_allclose(found[:size], answer, atol=1e-6)
        assert factors.determinant_sign() == np.linalg.slogdet(matrix.toarray())[0]
        order = factors.order


@pytest.mark.parametrize("size", [3, 300])
@pytest.mark.parametrize("entry", [0.0, np.inf, np.nan])
def test_a_matrix_that_is_singular_or_not_finite_is_refused(size, entry):
    matrix = sp.diags_array(np.r_[entry, np.ones(size - 1)], format="csr")
    with pytest.raises(np.linalg.LinAlgError), np.errstate(invalid="ignore"):
        pivoted_lu(explicit(matrix))
