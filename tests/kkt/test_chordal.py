"""Sparse matrix inequalities, against Clarabel and against the KKT conditions of the whole cone."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import mvi_cvx as mvi
from mvi_cvx._kkt.chordal import decomposition_of
from mvi_cvx._kkt.program import ConeSizes
from tests.kkt.systems import unscaled

N = 36


def pattern(kind):
    """A symmetric matrix with a zero diagonal. The grid and the random graph are not chordal."""
    rng, (i, j) = np.random.default_rng(0), np.mgrid[:N, :N]
    edges = {
        "band": j - i <= 2,
        "arrow": i == 0,
        "grid": (j - i == 6) | ((j - i == 1) & (j % 6 > 0)),
        "random": rng.random((N, N)) < 0.06,
        "full": i >= 0,
    }[kind]
    upper = np.triu(edges * rng.normal(size=(N, N)), 1)
    return upper + upper.T


@pytest.mark.parametrize("kind", ["band", "arrow", "grid", "random", "full"])
def test_only_a_sparse_pattern_is_decomposed(kind):
    i, j = np.tril_indices(N)
    A = -sp.eye_array(i.size, format="csr")[:, i == j]
    data = unscaled(A, pattern(kind)[i, j], ConeSizes(semidefinite=(N,))).data
    if kind == "full":
        assert decomposition_of(data) is None
    else:
        assert max(decomposition_of(data).data.program.sizes.semidefinite) <= 10


@pytest.mark.parametrize("kind", ["band", "arrow", "grid", "random"])
def test_the_multiplier_of_the_whole_cone_is_completed(kind):
    B, v, x = pattern(kind), np.random.default_rng(1).normal(size=N), cp.Variable(N)
    M = np.eye(N) + 0.5 * (np.eye(N, k=1) - np.eye(N, k=-1))
    cone = cp.diag(x) + sp.csr_array(B) >> 0
    assert mvi.Problem(x, M @ x - v, constraints=[cone]).solve().solved
    S, Y = np.diag(x.value) + B, cone.dual_value
    np.testing.assert_allclose(np.diag(Y), M @ x.value - v, atol=1e-7)
    assert min(np.linalg.eigvalsh(S)[0], np.linalg.eigvalsh(Y)[0]) > -1e-8
    assert abs(np.sum(S * Y)) < 1e-6


def test_other_cones_stand_before_and_after_and_a_parameter_changes_the_pattern():
    v, x, corner = np.random.default_rng(1).normal(size=N), cp.Variable(N), cp.Parameter()
    ends = np.zeros((N, N))
    ends[0, -1] = ends[-1, 0] = 1
    limits = [
        cp.diag(x) + pattern("band") + corner * ends >> 0,
        cp.bmat([[x[0], 3], [3, x[1]]]) >> 0,
        cp.norm(x[2:5] - 4) <= 1,
        cp.exp(1 - x[5] / 5) <= 1,
        x[6] == 5,
    ]
    ours = mvi.Problem(x, x - v, constraints=limits)
    twin = cp.Problem(cp.Minimize(cp.sum_squares(x - v)), limits)
    for corner.value in 0.0, 4.0:
        result = ours.solve()
        twin.solve(cp.CLARABEL)
        assert result.solved
        np.testing.assert_allclose(result.x, x.value, atol=1e-3)


def test_an_empty_sparse_matrix_inequality_is_found_out():
    x = cp.Variable(N)
    limits = [cp.diag(x) + pattern("band") >> 0, cp.sum(x) <= 1]
    with pytest.warns(mvi.ConvergenceWarning):
        assert mvi.Problem(x, x, constraints=limits).solve().status == "infeasible"
