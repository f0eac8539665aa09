"""Sparse matrices from products and from differences."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mvi_cvx._operator.differences import DifferenceJacobian
from mvi_cvx._operator.sparsity import colouring, matrix_of


class Counted(LinearOperator):
    def __init__(self, matrix):
        super().__init__(float, matrix.shape)
        self.matrix, self.products = matrix, 0

    def _matvec(self, vector):
        self.products += 1
        return self.matrix @ vector


def blur(side):
    line = sp.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(side, side))
    return sp.kron(line @ line, line @ line, format="csr")


def scattered(size, per_row, rng):
    return sp.random_array((size, size), density=per_row / size, rng=rng, format="csr")


def test_a_stencil_takes_a_few_products_for_each_of_its_entries():
    operator = Counted(blur(50))
    found = matrix_of(operator, budget=600)
    assert abs(found - operator.matrix).max() < 1e-14 and found.nnz == operator.matrix.nnz
    assert operator.products <= 4 * 25


@given(st.integers(0, 10**6), st.integers(1, 1_500), st.floats(0.1, 8))
def test_a_scattered_matrix_is_found_whatever_the_units_of_its_rows(seed, size, per_row):
    rng = np.random.default_rng(seed)
    units = sp.diags_array(10.0 ** rng.uniform(-8, 8, size))
    plain = scattered(size, min(per_row, size), rng)
    found = matrix_of(aslinearoperator(units @ plain), budget=600)
    assert abs(units.power(-1) @ found - plain).max() < 1e-11


@pytest.mark.parametrize("kind", ["dense", "total", "long row", "nan"])
def test_anything_else_is_refused_within_the_budget(kind):
    rng, size = np.random.default_rng(0), 1_000
    matrix = {
        "dense": lambda: rng.normal(size=(size, size)),
        "total": lambda: np.eye(size) + 1e-9,
        "long row": lambda: np.vstack([np.eye(size)[1:], np.ones(size)]),
        "nan": lambda: sp.diags_array(np.r_[np.nan, np.ones(size - 1)]),
    }[kind]()
    operator = Counted(matrix)
    assert matrix_of(operator, budget=200) is None and operator.products <= 200


def test_a_recovered_matrix_follows_changes_in_place():
    operator, source = Counted(blur(20)), DifferenceJacobian()
    first = source.recovered(operator)
    assert source.recovered(operator) is first
    operator.matrix.data[7] *= 1.001
    assert abs(source.recovered(operator) - operator.matrix).max() < 1e-14


@pytest.mark.parametrize("shape", ["stencil", "scattered"])
def test_a_nonlinear_function_is_differenced_in_few_calls(shape):
    rng, size = np.random.default_rng(0), 4_900
    M, calls = blur(70) if shape == "stencil" else scattered(size, 4, rng), []

    def T(x):
        calls.append(None)
        return M @ np.sin(x) + x**3 - 1

    source = DifferenceJacobian()
    for x, most in ((np.zeros(size), 300), (rng.normal(size=size), 60)):
        calls.clear()
        exact = M @ sp.diags_array(np.cos(x)) + sp.diags_array(3 * x**2)
        # An entry a thousand times weaker than its row may be left out.
        assert abs(source.sparse(T, x, T(x)) - exact).max() < 1e-3 and len(calls) < most


@given(st.integers(0, 10**6))
def test_no_row_holds_two_columns_of_one_colour(seed):
    pattern = scattered(60, 3, np.random.default_rng(seed))
    colours = colouring(pattern)
    assert (pattern.sign() @ np.eye(colours.max() + 1)[colours]).max() == 1
