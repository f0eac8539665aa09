"""Sweeps on thread pools, process pools and a real Dask cluster."""

import multiprocessing
import os
import pickle
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait

import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx._sweep.dispatch import count_workers

SHIFTS = np.linspace(0, 9, 19)
SHIFTED = SHIFTS[:, None] + np.arange(3.0)


@pytest.fixture(params=["threads", "processes"])
def executor(request):
    if request.param == "processes":
        yield request.getfixturevalue("pool")
    else:
        with ThreadPoolExecutor(4) as threads:
            yield threads


def test_gives_the_serial_answers(executor):
    x, cap = cp.Variable(3), cp.Parameter(value=1.0)
    limit = cp.sum(x) <= cap
    problem = mvi.Problem(x, mvi.Affine(np.eye(3) + 0.5, -np.arange(3, 12, 3)), cp.tv(x), [limit])
    serial, parallel = problem.sweep({cap: SHIFTS}), problem.sweep({cap: SHIFTS}, executor)
    assert parallel.solved.all() and cap.value == 1 and x.value is None
    np.testing.assert_allclose(parallel.x, serial.x, atol=1e-7)
    np.testing.assert_allclose(parallel.dual(limit), serial.dual(limit), atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_function_sees_the_global_parameters(executor, user_module, monkeypatch):
    monkeypatch.setattr(user_module.OFFSET, "value", 100.0)
    problem = mvi.Problem(cp.Variable(3), user_module.by_name)
    sweep = problem.sweep({user_module.SHIFT: SHIFTS}, executor)
    np.testing.assert_allclose(sweep.x, SHIFTED + 100)


def test_a_parameter_that_the_workers_cannot_see_is_noticed(pool, user_module):
    problem = mvi.Problem(cp.Variable(3), user_module.through_the_module)
    with pytest.warns(RuntimeWarning, match="solved again here"):
        sweep = problem.sweep({user_module.SHIFT: SHIFTS}, pool)
    np.testing.assert_allclose(sweep.x, SHIFTED, atol=1e-7)


def test_an_exception_costs_one_scenario(executor, user_module):
    problem = mvi.Problem(cp.Variable(3), user_module.fragile)
    with pytest.warns(mvi.ConvergenceWarning, match="Awkward: does not unpickle"):
        sweep = problem.sweep({user_module.SHIFT: SHIFTS}, executor, chunk_size=10)
    assert sweep.solved.tolist() == (SHIFTS != 2).tolist()
    assert "fragile" in sweep.errors[4]


def test_an_interrupted_worker_takes_no_further_chunks(user_module):
    problem = mvi.Problem(cp.Variable(3), user_module.fragile)
    with ThreadPoolExecutor(1) as thread, pytest.warns(mvi.ConvergenceWarning):
        sweep = problem.sweep({user_module.SHIFT: [0, -2, 1, 3]}, thread, chunk_size=2)
    assert [r.status for r in sweep] == ["solved"] + ["stopped"] * 3


def test_a_dead_worker_loses_only_what_was_unfinished(user_module):
    problem = mvi.Problem(cp.Variable(3), user_module.fragile)
    alone = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn"))
    with alone, pytest.warns(mvi.ConvergenceWarning, match="BrokenProcessPool"):
        sweep = problem.sweep({user_module.SHIFT: [0, 1, -1, 3]}, alone, chunk_size=1)
    assert [r.status for r in sweep] == ["solved"] * 2 + ["numerical_error"] * 2


def test_a_lambda_on_a_spawned_pool(pool):
    """Spawning is the default on macOS and Windows."""
    x, p = cp.Variable(2), cp.Parameter()
    sweep = mvi.Problem(x, lambda v: v - p.value).sweep({p: [1.0, 2.0]}, pool)
    np.testing.assert_allclose(sweep.x, [[1, 1], [2, 2]])


def test_a_local_exception_comes_back_as_itself(pool):
    class Refusal(Exception):
        pass

    def refuse(v):
        raise Refusal

    with pytest.raises(Refusal):
        mvi.Problem(cp.Variable(), refuse).sweep({cp.Parameter(): [1, 2]}, pool)


def test_a_model_that_cannot_be_sent_says_why(pool):
    level, lock = cp.Parameter(), threading.Lock()
    problem = mvi.Problem(cp.Variable(), lambda v: v - level.value - lock.locked())
    with pytest.raises(TypeError, match=r"(?s)cannot pickle.*lock.*its functions read"):
        problem.sweep({level: SHIFTS}, pool)


def test_later_chunks_travel_without_the_model():
    class Weighing(ProcessPoolExecutor):
        def submit(self, function, chunk):
            sizes.append(len(pickle.dumps(chunk)))
            return super().submit(function, chunk)

    sizes, level, ballast = [], cp.Parameter(), np.zeros(100_000)
    problem = mvi.Problem(cp.Variable(), lambda v: v - level.value + ballast[0])
    with Weighing(1, mp_context=multiprocessing.get_context("spawn")) as alone:
        sweep = problem.sweep({level: SHIFTS}, alone, chunk_size=1)
    np.testing.assert_allclose(sweep.x, SHIFTS, atol=1e-7)
    assert [size > ballast.nbytes for size in sizes] == [True] + [False] * (len(SHIFTS) - 1)


def test_a_worker_builds_the_model_once(monkeypatch):
    class Pickling(ThreadPoolExecutor):
        def submit(self, function, chunk):
            return super().submit(function, pickle.loads(pickle.dumps(chunk)))

    x, level = cp.Variable(), cp.Parameter()
    problem, builds, build = mvi.Problem(x, x - level), [], mvi.Problem.__init__
    monkeypatch.setattr(mvi.Problem, "__init__", lambda *a, **k: builds.append(build(*a, **k)))
    with Pickling(3) as executor:
        sweep = problem.sweep({level: SHIFTS}, executor, chunk_size=2)
    np.testing.assert_allclose(sweep.x, SHIFTS, atol=1e-7)
    assert len(builds) == 1


def test_ctrl_c_while_waiting_keeps_what_is_finished(monkeypatch):
    reached = threading.Event()

    def slow(v):
        if level.value == 3:
            reached.set()
            time.sleep(0.05)
        return v - level.value

    def interrupt(futures, timeout=None, return_when=None):
        if return_when is None:
            return wait(futures, timeout)
        reached.wait(30)
        raise KeyboardInterrupt

    monkeypatch.setattr("mvi_cvx._sweep.run.wait", interrupt)
    level = cp.Parameter(value=-1.0)
    with ThreadPoolExecutor(1) as thread, pytest.warns(mvi.ConvergenceWarning):
        sweep = mvi.Problem(cp.Variable(), slow).sweep({level: range(5000)}, thread)
    np.testing.assert_allclose(sweep.x[:4], range(4), atol=1e-7)
    assert sweep[-1].status == "stopped" and level.value == -1


def test_a_dask_cluster_gives_the_serial_answers_when_a_worker_stops(tmp_path):
    distributed = pytest.importorskip("distributed")
    x, level, marker = cp.Variable(3), cp.Parameter(), tmp_path / "stopped"
    here = os.getpid()

    def operator(v):
        if level.value == 5 and os.getpid() != here and stop and not marker.exists():
            marker.touch()
            os._exit(1)
        return v + 0.1 * v**3 - level.value * np.arange(3.0)

    limit = cp.sum(x) <= 6
    problem, stop = mvi.Problem(x, operator, cp.tv(x), [limit]), False
    serial = problem.sweep({level: SHIFTS})
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # The scheduler serves its health pages even without a dashboard.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        with pytest.raises(TypeError, match="get_executor"):
            problem.sweep({level: SHIFTS}, client)
        assert count_workers(client.get_executor()) == 2
        for stop in (False, True):
            sweep = problem.sweep({level: SHIFTS}, client.get_executor(), chunk_size=3)
            assert sweep.solved.all() and marker.exists() == stop
            np.testing.assert_allclose(sweep.x, serial.x, atol=1e-6)
            np.testing.assert_allclose(sweep.dual(limit), serial.dual(limit), atol=1e-6)
