"""Ctrl-C or an exception at any call leaves the model as it was, or as at the call's end."""

import os
import sys
import warnings
from contextlib import suppress
from itertools import count

import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx.markets import Firm, LinearDemand, Market

#: EVERY_CALL=1 interrupts at every call of the package, which takes several minutes.
EVERY_CALL = bool(os.environ.get("EVERY_CALL"))


def interrupted(action, calls, kind):
    """Raise at that call of one of the package's functions. False if it makes fewer calls."""

    def hook(frame, event, _):
        nonlocal calls
        # A generator is also entered when it is collected, where nothing can be raised.
        is_ours = "mvi_cvx" in frame.f_code.co_filename and not frame.f_code.co_flags & 0x20
        if event == "call" and is_ours and (calls := calls - 1) < 0:
            sys.setprofile(None)
            raise kind

    with warnings.catch_warnings(action="ignore", category=mvi.ConvergenceWarning), suppress(kind):
        sys.setprofile(hook)
        try:
            action()
        finally:
            sys.setprofile(None)
    return calls < 0


def problem(p):
    x = cp.Variable(nonneg=True)
    return mvi.Problem(x, x - 2 * p, constraints=[x <= p + 1]), x


def function(p):
    x = cp.Variable(nonneg=True)
    return mvi.Problem(x, lambda v: v - 2 * p.value, constraints=[x <= p + 1]), x


def game(p):
    x = cp.Variable(nonneg=True)
    return mvi.Game([mvi.Player(x, cp.Minimize((x - 2 * p) ** 2), [x <= p + 1])]), x


def market(p):
    model = Market([Firm("a", 0, capacity=p + 1, conduct=0)], LinearDemand(2 * p, 1))
    return model, model.expression("outputs")[0]


#: In each model x = min(2 p, p + 1), which has a kink at p = 1.
QUESTIONS = {
    "sensitivity": lambda model, x, p: model.sensitivity(p, x, at_kink="one-sided"),
    "optimize": lambda model, x, p: model.optimize(cp.Minimize(cp.square(x - 3)), p),
    "solve_all": lambda model, x, p: model.solve_all(starts=1),
}


@pytest.mark.parametrize(
    ("build", "question", "stride"),
    [
        (problem, "sensitivity", 149),
        (function, "sensitivity", 499),
        (game, "sensitivity", 499),
        (problem, "optimize", 499),
        (market, "optimize", 997),
        (function, "solve_all", 499),
    ],
)
def test_each_call_in_turn(build, question, stride):
    p = cp.Parameter(nonneg=True, value=1.0)
    model, x = build(p)
    for turn, calls in enumerate(count(0, 1 if EVERY_CALL else stride)):
        p.value = 1.0
        assert model.solve().solved and x.value == pytest.approx(2)
        kind = (KeyboardInterrupt, RuntimeError)[turn % 2]
        was_cut = interrupted(lambda: QUESTIONS[question](model, x, p), calls, kind)
        # Only a design that ends, or that Ctrl-C stops, may move the parameter: to a better value.
        may_move = question == "optimize" and (kind is KeyboardInterrupt or not was_cut)
        assert p.value == 1 or (may_move and 1 < p.value < 3)
        assert x.value == pytest.approx(p.value + 1)
        if not was_cut:
            break
        p.value = (0.5, 3.0)[turn // 2 % 2]
        assert model.gradient(x, p) == pytest.approx(2 if p.value < 1 else 1)
        assert x.value == pytest.approx(np.minimum(2 * p.value, p.value + 1))
    assert turn > 3
