"""Each rule of the search for the best parameters, with a small problem that needs it."""

import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx._questions.design import search

pytestmark = pytest.mark.filterwarnings("ignore::mvi_cvx.ConvergenceWarning")


def minimised(start, f, constraints=lambda x: [], max_iter=200, **attributes):
    """The equilibrium is x = p, so this is an ordinary nonlinear program."""
    x = cp.Variable(len(start))
    p = cp.Parameter(len(start), value=np.array(start, dtype=float), **attributes)
    return mvi.Problem(x, x - p).optimize(cp.Minimize(f(x)), p, constraints(x), max_iter=max_iter)


@pytest.fixture
def bundle_alone(monkeypatch):
    """As when the smooth optimiser gives up at once."""
    monkeypatch.setattr(search, "descend", lambda trials, start: start)


def test_a_multiplier_above_the_first_penalty(bundle_alone):
    design = minimised([1, 1], lambda x: x[0], lambda x: [cp.abs(x[1]) <= 1e-3 * (x[0] - 0.5)])
    assert design.solved and design.value == pytest.approx(0.5, abs=1e-4)


def test_a_saddle_that_the_bundle_method_ends_on_is_probed(bundle_alone):
    design = minimised(
        [0.5, 0], lambda x: x[0] ** 2 + x[1] ** 2 * (x[0] - 0.1), bounds=[np.array([0, -1]), 1]
    )
    assert design.solved and design.value == pytest.approx(-0.1)


def test_a_probe_that_has_left_a_curved_constraint_is_brought_back(bundle_alone):
    design = minimised([1, 0], lambda x: x[0], lambda x: [cp.sum_squares(x) == 1], max_iter=12)
    assert not design.solved and design.value <= 1


def test_a_corner_from_which_only_a_joint_move_descends():
    design = minimised([0, 0, 0], lambda x: -cp.min(x), bounds=[0, 1])
    assert design.solved and design.value == pytest.approx(-1)


def test_constraints_that_cannot_be_met_are_given_up_soon():
    limits = lambda x: [cp.sum_squares(x) <= 1, cp.sum(x) >= 3]  # noqa: E731
    assert minimised([1, 1], lambda x: x[0], limits).status == "stalled"


def test_an_optimum_at_0():
    design = minimised([1, -2], lambda x: cp.norm1(x) + cp.abs(x[0] - 3 * x[1]))
    assert design.solved and design.value < 1e-3


def test_a_parameter_that_hardly_moves_the_equilibrium_is_still_resolved():
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    objective = cp.Minimize(x + cp.abs(p - 0.3) + 0.5 * p)
    assert mvi.Problem(x, x - 1 - 1e-9 * p).optimize(objective, p).solved
    assert p.value == pytest.approx(0.3, abs=1e-3)
