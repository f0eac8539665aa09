"""Solving in threads leaves the process's warning filters alone."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi


def test_threads_leave_the_warning_filters_alone():
    def sweep(_):
        x, p = cp.Variable(3), cp.Parameter()
        mvi.Problem(x, x - p, cp.tv(x)).sweep({p: np.linspace(0, 1, 20)}, progress=False)

    sweep(0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(sweep, range(24)))
    assert warnings.filters == before


def test_a_sweep_in_one_thread_does_not_silence_another():
    inside, finish, level = threading.Event(), threading.Event(), cp.Parameter()

    def waiting(v):
        inside.set()
        finish.wait(30)
        return v - level.value

    x = cp.Variable()
    with ThreadPoolExecutor(1) as thread:
        sweep = thread.submit(mvi.Problem(cp.Variable(), waiting).sweep, {level: [1.0]})
        inside.wait(30)
        try:
            with pytest.warns(mvi.ConvergenceWarning, match="infeasible") as caught:
                mvi.Problem(x, x, constraints=[x >= 1, x <= 0]).solve()
        finally:
            finish.set()
    assert sweep.result().solved.all() and caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_cvxpy_keeps_its_advice_on_dpp_to_itself():
    x, p = cp.Variable(3), cp.Parameter(nonneg=True, value=1.0)
    result = mvi.Problem(x, x - np.array([0, 5, 10]), p * p * cp.tv(x)).solve()
    np.testing.assert_allclose(result.x, [1, 5, 9], atol=1e-7)
