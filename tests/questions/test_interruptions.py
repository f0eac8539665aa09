"""Ctrl-C or an exception at any call leaves the model as it was, or as at the call's end."""

import os
import re
import sys
import warnings
from contextlib import suppress
from functools import partial
from itertools import count

import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx.markets import Firm, LinearDemand, Market

#: EVERY_CALL=1 interrupts at every call of the package, which takes many minutes. EVERY_CALL=site
#: takes the first and the last call from each line of the questions' own code.
EVERY_CALL = os.environ.get("EVERY_CALL")
OWN_CODE = re.compile("_questions|_sensitivity|parametric")


def run_watched(action, on_call, kind=KeyboardInterrupt):
    def hook(frame, event, _):
        # A generator is also entered when it is collected, where nothing can be raised.
        is_ours = "mvi_cvx" in frame.f_code.co_filename and not frame.f_code.co_flags & 0x20
        if event == "call" and is_ours:
            on_call(frame.f_back)

    with warnings.catch_warnings(action="ignore", category=mvi.ConvergenceWarning), suppress(kind):
        sys.setprofile(hook)
        try:
            action()
        finally:
            sys.setprofile(None)


def calls_to_interrupt(action, stride):
    callers = []
    run_watched(action, lambda caller: callers.append((caller.f_code.co_filename, caller.f_lineno)))
    if EVERY_CALL == "1":
        return range(len(callers))
    own = [(caller, at) for at, caller in enumerate(callers) if OWN_CODE.search(caller[0])]
    return sorted({*dict(own).values(), *dict(own[::-1]).values()})[:: 1 if EVERY_CALL else stride]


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
        (problem, "sensitivity", 13),
        (function, "sensitivity", 37),
        (game, "sensitivity", 61),
        (problem, "optimize", 23),
        (market, "optimize", 61),
        (function, "solve_all", 23),
    ],
)
def test_each_call_in_turn(build, question, stride):
    def prepared():
        p = cp.Parameter(nonneg=True, value=1.0)
        model, x = build(p)
        assert model.solve().solved
        return model, x, p

    calls = calls_to_interrupt(partial(QUESTIONS[question], *prepared()), stride)
    assert len(calls) > 3
    for turn, call in enumerate(calls):
        (model, x, p), kind, seen = prepared(), (KeyboardInterrupt, RuntimeError)[turn % 2], count()

        def interrupt(_, kind=kind, seen=seen, call=call):
            if next(seen) == call:
                raise kind

        run_watched(partial(QUESTIONS[question], model, x, p), interrupt, kind)
        # Only a design may move the parameter, and then to a better value.
        assert p.value == 1 or (question == "optimize" and 1 < p.value < 3)
        assert x.value == pytest.approx(p.value + 1)
        p.value = (0.5, 3.0)[turn // 2 % 2]
        assert model.gradient(x, p) == pytest.approx(2 if p.value < 1 else 1)
        assert x.value == pytest.approx(np.minimum(2 * p.value, p.value + 1))
