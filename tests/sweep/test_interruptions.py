"""Sweeps and comparisons that are cut short: by Ctrl-C, an exception, or their executor's end."""

import contextvars
import gc
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvi_cvx as mvi

PACKAGE = str(Path(mvi.__file__).parent)
OF_STUDIES = "_sweep", "_runtime", "_output", "_compare"


def cut_short(action, step, error):
    """Raises the error at that step of the action, and returns whether there was such a step.

    A step is a line of the studies' own code, or every hundredth call of the rest of the package.
    """
    left = 100 * step

    def trace(frame, event, _):
        nonlocal left
        file = frame.f_code.co_filename
        if not file.startswith(PACKAGE):
            return None
        is_own = file[len(PACKAGE) + 1 :].startswith(OF_STUDIES)
        left -= 100 * (event == "line") if is_own else 1
        if left < 0 and frame.f_code.co_name != "<genexpr>":
            sys.settrace(None)
            raise error
        return trace if is_own else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        with suppress(error):
            action()
    finally:
        sys.settrace(before)
    return left < 0


def process():
    return dict(contextvars.copy_context()), list(warnings.filters), gc.isenabled(), np.geterr()


@pytest.mark.filterwarnings("ignore::mvi_cvx.ConvergenceWarning")
@pytest.mark.parametrize("study", ["sweep", "sweep on a thread", "compare"])
def test_ctrl_c_leaves_no_trace(study):
    x, p = cp.Variable(2, nonneg=True), cp.Parameter(nonneg=True, value=2.0)
    limit = p * x[0] + x[1] <= 2
    problem = mvi.Problem(x, x - np.array([3, 2]), None, [limit])
    problem.solve()
    with ThreadPoolExecutor(1) as pool:
        action = {
            "sweep": lambda: problem.sweep({p: [0.5]}),
            "sweep on a thread": lambda: problem.sweep({p: [0.5, 1.0]}, pool, chunk_size=1),
            "compare": lambda: mvi.compare(problem, ["auto"]),
        }[study]
        before, step, rng = process(), 0, np.random.default_rng(0)
        while cut_short(action, step, KeyboardInterrupt):
            pool.submit(int).result()
            assert process() == before and p.value == 2, step
            if study != "compare":
                assert_allclose([*x.value, limit.dual_value], [0.6, 0.8, 1.2], err_msg=str(step))
            assert_allclose(problem.solve().x, [0.6, 0.8], err_msg=str(step))
            step += 1 + rng.integers(5)
    assert step > 100


def test_an_exception_that_ends_a_sweep_leaves_no_trace():
    x, p = cp.Variable(), cp.Parameter(value=7.0)
    problem = mvi.Problem(x, lambda v: sys.exit() if p.value == 2 else v - p.value)
    problem.solve()
    with ThreadPoolExecutor(2) as pool:
        for executor in None, pool:
            with pytest.raises(SystemExit):
                problem.sweep({p: np.arange(30)}, executor, chunk_size=1)
            assert p.value == 7 and x.value == pytest.approx(7)


def test_ctrl_c_before_the_first_method_ends_a_comparison():
    calls = []

    def T(v):
        calls.append(v)
        if len(calls) == 1:
            raise KeyboardInterrupt
        return v - 1

    with pytest.raises(KeyboardInterrupt):
        mvi.compare(mvi.Problem(cp.Variable(), T))


def sweep_until(executor, stop, flag):
    """A sweep whose scenarios from the fourth on are slow. `stop` is called once they begin."""
    x, p = cp.Variable(), cp.Parameter(value=-1.0)

    def T(v):
        if p.value >= 3:
            flag.touch()
            time.sleep(0.02)
        return v - p.value

    def stop_soon():
        deadline = time.monotonic() + 600
        while not flag.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        time.sleep(0.3)
        stop()

    (stopper := threading.Thread(target=stop_soon)).start()
    with pytest.warns(mvi.ConvergenceWarning):
        sweep = mvi.Problem(x, T).sweep({p: np.arange(500.0)}, executor, chunk_size=1)
    stopper.join()
    assert sweep.solved.any() and sweep[-1].status == "numerical_error" and p.value == -1
    assert_allclose(sweep.x[sweep.solved], np.flatnonzero(sweep.solved), atol=1e-7)
    return sweep


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_a_sweep_returns_when_its_pool_is_shut_down(kind, tmp_path):
    spawn = get_context("spawn")
    with ThreadPoolExecutor(1) if kind == "threads" else ProcessPoolExecutor(1, spawn) as pool:
        sweep = sweep_until(pool, lambda: pool.shutdown(cancel_futures=True), tmp_path / "slow")
    assert sweep.solved[:3].all() and any("was shut down" in each.message for each in sweep)


@pytest.mark.parametrize("what", ["client", "cluster", "executor"])
def test_a_sweep_returns_when_dask_is_closed(what, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(processes=False, **options) as client:
        executor = client.get_executor()
        stop = {
            "client": client.close,
            "cluster": client.shutdown,
            "executor": lambda: executor.shutdown(wait=False),
        }
        sweep_until(executor, stop[what], tmp_path / "slow")


def test_compare_takes_one_model():
    x = cp.Variable()
    for wrong in [mvi.Problem(x, x)], cp.Problem(cp.Minimize(x**2)):
        with pytest.raises(TypeError, match="one Problem or Game"):
            mvi.compare(wrong)
