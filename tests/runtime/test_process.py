"""Warnings and the cycle collector, when calls nest or overlap."""

import gc
import sys
import threading

import cvxpy as cp
import pytest

import mvi_cvx as mvi


@pytest.mark.parametrize("study", ["sweep", "compare"])
def test_a_failure_inside_T_warns_although_the_study_is_quiet(study):
    y, x, p = cp.Variable(), cp.Variable(), cp.Parameter(value=1.0)
    inner = mvi.Problem(y, y, constraints=[y >= 1, y <= 0])
    outer = mvi.Problem(x, lambda v: v - p.value + inner.solve().x)
    with pytest.warns(mvi.ConvergenceWarning, match="infeasible") as caught:
        outer.sweep({p: [1.0]}) if study == "sweep" else mvi.compare(outer, "auto")
    assert caught[0].filename == __file__


def test_the_collector_runs_again_whichever_thread_finishes_first():
    x, y, inside, go = cp.Variable(), cp.Variable(), threading.Event(), threading.Event()

    def players():
        inside.set()
        go.wait(30)
        yield mvi.Player(x, cp.Minimize(x**2))

    def let_the_other_finish(frame, event, function):
        if event == "c_return" and function is gc.isenabled and "collector" in str(frame.f_code):
            go.set()
            other.join()

    (other := threading.Thread(target=lambda: mvi.Game(players()))).start()
    inside.wait(30)
    sys.setprofile(let_the_other_finish)
    try:
        mvi.Game([mvi.Player(y, cp.Minimize(y**2))])
        assert go.is_set() and gc.isenabled()
    finally:
        sys.setprofile(None)
        go.set()
        gc.enable()
