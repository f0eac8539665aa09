"""Each rule of the search for better replies, with a loss whose better reply it alone finds."""

import cvxpy as cp
import numpy as np
import pytest

from mvi_cvx import Game, Player
from mvi_cvx._games.replies import responses
from mvi_cvx._games.replies.reply import Reply


def well(x, centre, width):
    """-1 at the centre."""
    return -cp.exp(-cp.sum_squares((x - centre) / width))


def saturating(x):
    """0 at the origin, and below 1 everywhere."""
    return 1 - 1 / (1 + cp.sum_squares(x))


def gain(x, loss, present, constraints=()):
    return Game([Player(x, cp.Minimize(loss), constraints)]).best_responses([present])[0].gain


def noise(x):
    return 100 * (cp.nlp.sin(1e6 * x) ** 2 + cp.nlp.cos(1e6 * x) ** 2)


#: The bounds, the loss and the present choice. At least 0.5 can be gained.
ON_A_LINE = {
    "a choice that is 0 but for an error": (None, lambda x: x**2 / 1e4 + well(x, 31, 2), 1e-9),
    "a well a million units away": (None, lambda x: saturating(x) + 2 * well(x, 1e6, 2e5), 0),
    "a narrow well between two bounds": ([0, 10], lambda x: x / 1e3 + well(x, 8.05, 0.02), 0),
    "a narrow well behind rounding noise": (
        [-1, 5],
        lambda x: noise(x) + x**2 / 100 + well(x, 4.04, 0.0125),
        0,
    ),
    "a narrow well behind a wide one": (
        [-1, 5],
        lambda x: x**2 / 100 + 0.1 * well(x, 2, 0.3) + well(x, 4.04, 0.0125),
        0,
    ),
}


@pytest.mark.parametrize("name", ON_A_LINE)
def test_one_number(name):
    bounds, loss, present = ON_A_LINE[name]
    x = cp.Variable(bounds=bounds)
    assert gain(x, loss(x), present) > 0.5


OFF_AXIS = np.array([1.0, -2, 0.5, 1.5]) / 7.5**0.5
#: The same in four unknowns with no bounds, from the origin.
IN_SPACE = {
    "far along an axis": lambda x: saturating(x) + 2 * well(x, [0, 5e3, 0, 0], 300),
    "far, and off every axis": lambda x: saturating(x) + 2 * well(x, 1e3 * OFF_AXIS, 300),
    "just off an axis": lambda x: saturating(x) + 2 * well(x, [8, 0.5, 0, 0], 0.3),
    "off every axis": lambda x: saturating(10 * x) + 2 * well(x, 3 * OFF_AXIS, 0.7),
}


@pytest.mark.parametrize("is_projectable", [True, False])
@pytest.mark.parametrize("name", IN_SPACE)
def test_several_numbers(name, is_projectable):
    x = cp.Variable(4)
    curved = [] if is_projectable else [cp.multiply(x, x) <= 1e12]
    assert gain(x, IN_SPACE[name](x), np.zeros(4), curved) > 0.5


@pytest.mark.parametrize("name", ["far, and off every axis", "off every axis"])
def test_the_descents_on_an_expensive_loss_still_reach_a_wide_well(name, monkeypatch):
    monkeypatch.setattr(Reply, "evaluation_size", 10**5)
    x = cp.Variable(4)
    assert gain(x, IN_SPACE[name](x), np.zeros(4)) > 0.5


def two_valleys(x):
    """0 at the origin, and lower only close to a point that is on none of the rays."""
    far = 3 * np.random.default_rng(2).normal(size=2)
    return cp.sum_squares(x) * (cp.sum_squares(x - far) - 1e-3 * far @ far)


def test_the_lowest_descents_go_on_when_the_budget_is_spent(monkeypatch):
    monkeypatch.setattr(Reply, "evaluation_size", 10**6)
    x = cp.Variable(2)
    assert gain(x, two_valleys(x), np.zeros(2)) > 0


def test_random_starts_serve_under_a_curved_constraint():
    x = cp.Variable(2)
    assert gain(x, two_valleys(x), np.zeros(2), [cp.multiply(x, x) <= 1e12]) > 0


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("side", [1, -1])
def test_a_narrow_peak_at_the_edge_of_a_plateau(size, side, monkeypatch):
    """Beyond 50 nothing is sold, to rounding, and below 10 the loss is constant too."""
    monkeypatch.setattr(responses, "_polished", lambda *_: None)  # The samples alone must find it.
    x = cp.Variable(size)
    p = side * x
    profit = 2 * cp.nlp.tanh(20 * (p[0] - 10)) * cp.exp(
        -cp.logistic(20 * (p[0] - 12))
    ) + 0 * cp.sum(p)
    assert gain(x, -profit, np.full(size, side * 1e5), [p >= 0]) > 1.5
