"""`verify_prox` with CVXPY as its second reference, and as its only one."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx._cvxpy.prox.problem import ParametrisedProx
from mvi_cvx._prox.conic import ConicProx

x = cp.Variable(4)


def shrink(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def too_far(v, step):
    return shrink(v, 1.01 * step)


def test_a_closed_form_is_held_to_cvxpy_too():
    with mock.patch.object(cp.Problem, "solve", autospec=True, side_effect=cp.Problem.solve) as run:
        report = mvi.verify_prox(shrink, x, cp.norm1(x), trials=100)
    assert report.ok and run.call_count >= 24 and report.cvxpy_error < 1e-4
    assert "CVXPY" in report.message and "disagree" not in report.message
    wrong = mvi.verify_prox(too_far, x, cp.norm1(x), trials=100)
    assert not wrong.ok and wrong.cvxpy_error > 1e-3


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "OSQP", "HIGHS"])
def test_with_a_solver_cvxpy_is_the_only_reference(solver):
    with mock.patch.object(ConicProx, "solution", side_effect=AssertionError):
        right = mvi.verify_prox(shrink, x, cp.norm1(x), trials=100, solver=solver)
        wrong = mvi.verify_prox(too_far, x, cp.norm1(x), trials=100, solver=solver)
    assert right.ok and right.cvxpy_error == right.max_error and not wrong.ok


@pytest.mark.parametrize(("owner", "name"), [(ConicProx, "__call__"), (ParametrisedProx, "solve")])
def test_a_reference_that_is_wrong_does_not_blame_the_candidate(owner, name):
    right = getattr(owner, name)
    with mock.patch.object(owner, name, lambda *args: 1.05 * right(*args)):
        report = mvi.verify_prox(shrink, x, cp.norm1(x), trials=60)
    assert report.ok and "references disagree" in report.message
