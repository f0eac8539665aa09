"""Each way of factorising a sparse pattern, judged by the residual of its solves."""

import numpy as np
import pytest
import scipy.sparse as sp

from mvi_cvx._linalg import Pattern, triplets
from mvi_cvx._linalg.block_angular import cheaper_partition, schur_solver
from mvi_cvx._linalg.dense_border import dense_lines
from mvi_cvx._linalg.sparse import split_by_symmetry


def quasi_definite(edges, skew):
    """Random entries on these edges, and a dominant diagonal of both signs."""
    rng, upper = np.random.default_rng(0), sp.triu(edges + edges.T, 1, format="csr")
    lower = upper.copy()
    upper.data = rng.uniform(-1, 1, upper.nnz)
    lower.data = upper.data + skew * rng.uniform(-1, 1, upper.nnz)
    matrix = upper + lower.T
    diagonal = (1 + abs(matrix).sum(axis=1)) * rng.choice([-1, 1], matrix.shape[0])
    return sp.csr_array(matrix + sp.diags_array(diagonal))


def mesh(side):
    line, eye = sp.eye_array(side, k=1), sp.eye_array(side)
    return sp.csr_array(sp.kron(line, eye) + sp.kron(eye, line))


def coupled_meshes(side, count):
    """Copies of a mesh, and for each of its nodes an unknown that is tied to all copies."""
    ties = sp.hstack([sp.eye_array(side * side)] * count)
    core = sp.block_diag([mesh(side)] * count)
    return sp.csr_array(sp.block_array([[core, ties.T], [ties, None]]))


def with_border(size, width):
    return sp.csr_array(sp.hstack([np.ones((size, width)), sp.eye_array(size, size - width)]))


def assert_solves(solve, matrix):
    right = np.random.default_rng(1).normal(size=matrix.shape[0])
    np.testing.assert_allclose(matrix @ solve(right), right, atol=1e-10)


@pytest.mark.parametrize("skew", [0.0, 0.5])
@pytest.mark.parametrize(
    ("edges", "is_supernodal"),
    [(mesh(12), False), (with_border(400, 30), False), (coupled_meshes(22, 12), True)],
    ids=["mesh", "dense border", "coupled blocks"],
)
def test_one_pattern_serves_several_matrices(edges, is_supernodal, skew):
    matrix = quasi_definite(edges, skew)
    rows, columns, values = triplets(matrix)
    pattern = Pattern(matrix.shape[0], rows, columns)
    solvers = [
        pattern.factorise(*split_by_symmetry(pattern.given, pattern.slots, columns - rows, each))
        for each in (values, 2 * values)
    ]
    assert_solves(solvers[0], matrix)
    assert_solves(solvers[1], 2 * matrix)
    assert pattern.is_supernodal == is_supernodal


@pytest.mark.parametrize("skew", [0.0, 0.5])
def test_the_schur_complement_is_taken_on_the_coupling_unknowns(skew):
    matrix = quasi_definite(coupled_meshes(8, 10), skew)
    order, border = cheaper_partition(matrix, 1e12)
    assert sorted(order[-border:]) == list(range(640, 704))
    permuted = sp.csc_array(matrix[order][:, order])
    assert_solves(schur_solver(permuted, border, is_symmetric=not skew), permuted)


def test_no_partition_is_made_of_a_mesh_or_at_a_higher_cost():
    assert cheaper_partition(quasi_definite(mesh(20), 0), 1e12) is None
    assert cheaper_partition(quasi_definite(coupled_meshes(8, 10), 0), 1e5) is None


def test_a_dense_block_is_a_border_only_if_it_is_coupled_with_the_rest():
    block = sp.block_diag([np.ones((80, 80)), sp.eye_array(320)])
    for edges, expected in (with_border(400, 30), 30), (block, 0):
        rows, columns, _ = triplets(sp.triu(edges + edges.T))
        assert dense_lines(400, rows, columns).sum() == expected
