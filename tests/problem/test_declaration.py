"""Models that cannot be right are refused by name; unusual ones that can are ordinary input."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mvi_cvx as mvi

x = cp.Variable(3, name="x")
A = np.array([1.0, -2.0, 3.0])
NAN = np.array([1.0, np.nan, 0.0])


def pull(v):
    return v - A


BAD = {
    "g is not convex": lambda: mvi.Problem(x, pull, g=-cp.norm1(x)),
    "g must be scalar": lambda: mvi.Problem(x, pull, g=cp.abs(x)),
    "g must be a CVXPY": lambda: mvi.Problem(x, pull, g=np.sum),
    "g holds NaN": lambda: mvi.Problem(x, pull, g=NAN @ x),
    r"constraints\[1\] is not convex": lambda: mvi.Problem(x, pull, None, [x >= 0, x**2 >= 1]),
    r"constraints\[0\] is not a CVXPY": lambda: mvi.Problem(x, pull, None, ["x >= 0"]),
    r"constraints\[0\] holds NaN": lambda: mvi.Problem(x, pull, None, [x <= NAN]),
    "n is integer": lambda: mvi.Problem(cp.Variable(3, name="n", integer=True), pull),
    "b is integer": lambda: mvi.Problem(x, pull, None, [x <= cp.Variable(name="b", boolean=True)]),
    "z is complex": lambda: mvi.Problem(cp.Variable(3, name="z", complex=True), pull),
    "must be a cvxpy.Variable": lambda: mvi.Problem(x[:2], pull),
    "same variable twice": lambda: mvi.Problem([x, x], [x, x]),
    r"T has shape \(2,\)": lambda: mvi.Problem(x, x[:2]),
    r"T\(x\) has shape \(2,\)": lambda: mvi.Problem(x, lambda v: v[:2]).solve(),
    r"T\(x\) must be real": lambda: mvi.Problem(x, lambda v: None).solve(),
    "is complex at every": lambda: mvi.Problem(x, lambda v: v - 1j).solve(),
    "write Affine": lambda: mvi.Problem(x, np.eye(3)),
    "M has shape": lambda: mvi.Problem(x, mvi.Affine(np.eye(2), A)),
    "q has shape": lambda: mvi.Problem(x, mvi.Affine(np.eye(3), A[:2])),
    "q holds NaN": lambda: mvi.Problem(x, mvi.Affine(np.eye(3), NAN)),
    "M holds NaN": lambda: mvi.Problem(x, mvi.Affine(sp.diags_array(NAN), A)),
    "T holds NaN": lambda: mvi.Problem(x, x + NAN),
    "x0 has shape": lambda: mvi.Problem(x, pull).solve(x0=[1, 2]),
    "x0 holds NaN": lambda: mvi.Problem(x, pull).solve(x0=NAN),
    r"jacobian\(x\) has shape": lambda: mvi.Problem(x, pull, jacobian=np.abs).solve(),
    "p has no value": lambda: mvi.Problem(x, pull, None, [x <= cp.Parameter(name="p")]).solve(),
    "r has no value": lambda: mvi.Problem(x, x - cp.Parameter(name="r")).solve(),
    "s has no value": lambda: mvi.Problem(x, mvi.Affine(np.eye(3), cp.Parameter(3, "s"))).solve(),
}


@pytest.mark.parametrize("words", BAD)
def test_a_bad_model_is_named(words):
    with pytest.raises(mvi.ModelError, match=words):
        BAD[words]()


@pytest.mark.parametrize(
    "option", [{"tol": 0}, {"tol": np.nan}, {"max_iter": -1}, {"time_limit": -1}, {"method": "x"}]
)
def test_a_bad_option_is_named_and_loses_no_answer(option):
    problem = mvi.Problem(x, pull)
    problem.solve()
    with pytest.raises(ValueError, match=next(iter(option))):
        problem.solve(**option)
    assert_allclose(x.value, A)


@pytest.mark.parametrize("method", ["auto", "ripcm"])
def test_infinite_bounds_redundant_rows_and_an_unmentioned_variable(method):
    y = cp.Variable()
    limits = [
        x <= [np.inf, np.inf, 2],
        x >= -np.inf,
        cp.sum(x) <= 0,
        2 * cp.sum(x) <= 0,
        x[1] >= -9,
    ]
    limits += [x[0] - x[1] <= np.inf, 0 * x[0] <= 1]
    result = mvi.Problem([x, y], [x - A, y - 7], constraints=limits).solve(method)
    assert_allclose(result.x[0], [0.5, -2.5, 2], atol=1e-7)
    assert result.x[1] == pytest.approx(7)
    assert_allclose(limits[0].dual_value, [0, 0, 0.5], atol=1e-7)
    assert limits[2].dual_value + 2 * limits[3].dual_value == pytest.approx(0.5, abs=1e-7)


M = np.array([[1.0, 2.0], [-4.0, -3.0]])
SYMMETRIC = (M + M.T) / 2
VALUES, VECTORS = np.linalg.eigh(SYMMETRIC)
ATTRIBUTES = {
    "nonneg": ({"nonneg": True}, np.maximum(M, 0)),
    "bounds": ({"bounds": [-1, 1.5]}, np.clip(M, -1, 1.5)),
    "symmetric": ({"symmetric": True}, SYMMETRIC),
    "PSD": ({"PSD": True}, VECTORS * np.maximum(VALUES, 0) @ VECTORS.T),
    "diag": ({"diag": True}, np.diag(np.diag(M))),
}


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes_are_honoured_on_both_paths(name):
    attributes, nearest = ATTRIBUTES[name]
    X = cp.Variable((2, 2), **attributes)
    assert_allclose(mvi.Prox(X, closed_form=False)(M), nearest, atol=1e-10)
    idle = [cp.norm(cp.vec(X, order="C")[:3] + cp.vec(X, order="C")[1:]) <= 100]
    for constraints in ([], idle):
        assert_allclose(
            mvi.Problem(X, lambda V: V - M, None, constraints).solve().x, nearest, atol=1e-8
        )
        assert_allclose(X.value, nearest, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"method": "ripcm"}, {"solver": "OSQP"}])
def test_a_parameter_that_makes_a_constant_row_false_ends_a_later_solve_infeasible(options):
    x, p = cp.Variable(2), cp.Parameter(value=0.0)
    rows = np.array([[1.0, 1], [1, -2], [0, 0]]) @ x <= 1 + p
    problem = mvi.Problem(x, x - 3, None, [rows])
    assert problem.solve(**options).solved
    p.value = -2.0
    with pytest.warns(mvi.ConvergenceWarning, match="infeasible"):
        problem.solve(**options)
