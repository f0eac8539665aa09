"""Ctrl-C or an exception at any call leaves a model as if that solve had not begun, or ended."""

import gc
import sys
import warnings
from contextlib import suppress
from itertools import count

import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx._runtime.clock import time_left

pytestmark = pytest.mark.filterwarnings("ignore::mvi_cvx.ConvergenceWarning")
V = np.array([3.0, 2, 1])


def interrupted(action, calls, kind):
    """Raise at that call of one of the package's functions. False if it makes fewer calls."""

    def hook(frame, event, _):
        nonlocal calls
        code = frame.f_code
        # A generator is also entered when it is collected, where nothing can be raised.
        is_ours = "mvi_cvx" in code.co_filename and not code.co_flags & 0x20
        if event == "call" and is_ours and (calls := calls - 1) < 0:
            sys.setprofile(None)
            raise kind

    sys.setprofile(hook)
    try:
        with suppress(kind):
            action()
    finally:
        sys.setprofile(None)
    return calls < 0


def model(name, x, p):
    """T, g and the constraints."""
    return {
        "rows": (x - V, None, [p * x[0] + x[1] <= 1, x[1] + x[2] <= 1]),
        "closed form": (p * x - V, p * cp.norm1(x), [x <= p]),
        "curved": (x + p * x**3 - V, p * cp.tv(x), [cp.norm(p * x - 0.1) <= 1]),
    }[name]


def answer(name, value):
    x = cp.Variable(3, nonneg=True)
    return mvi.Problem(x, *model(name, x, value)).solve()


@pytest.mark.parametrize(
    ("name", "options", "stride"),
    [("rows", {}, 1), ("closed form", {}, 1), ("curved", {}, 23), ("rows", {"solver": "OSQP"}, 41)],
)
def test_a_solve_after_an_interrupted_one_is_right(name, options, stride):
    x, p = cp.Variable(3, nonneg=True), cp.Parameter(nonneg=True, value=2.0)
    problem = mvi.Problem(x, *model(name, x, p))
    answers, filters = {value: answer(name, value) for value in (2.0, 0.5)}, list(warnings.filters)
    problem.solve(**options)
    for calls in count(0, stride):
        # Every other time the next solve is at the value that the interrupted one was leaving.
        turn, left = calls // stride, float(p.value)
        p.value = 2.5 - left
        kind = KeyboardInterrupt if turn % 3 else RuntimeError
        if not interrupted(lambda: problem.solve(**options), calls, kind):
            break
        stored = [x.value, *(each.dual_value for each in problem.constraints)]
        assert len({value is None for value in stored}) == 1, calls
        assert gc.isenabled() and time_left() == np.inf and warnings.filters == filters
        p.value = left if turn % 2 else p.value
        result, expected = problem.solve(**options), answers[float(p.value)]
        assert result.solved and np.allclose(result.x, expected.x, atol=1e-6), calls
        assert np.allclose(result.multipliers[0], expected.multipliers[0], atol=1e-5), calls
    assert calls > 50


@pytest.mark.parametrize("name", ["rows", "closed form"])
def test_a_prox_after_an_interrupted_call_is_right(name):
    x, p = cp.Variable(3, nonneg=True), cp.Parameter(nonneg=True, value=2.0)
    prox = mvi.Prox(x, *model(name, x, p)[1:])
    answers = {value: mvi.Prox(x, *model(name, x, value)[1:])(V) for value in (2.0, 0.5)}
    prox(V)
    for calls in count(0, 3):
        p.value = 2.5 - p.value
        if not interrupted(lambda: prox(V), calls, KeyboardInterrupt):
            break
        assert np.allclose(prox(V), answers[float(p.value)], atol=1e-8), calls
    assert calls > 20
