"""The memory guard, on made-up files of the system, and errors from beneath Python."""

import math
import os
from pathlib import Path

import clarabel
import cvxpy as cp
import numpy as np
import pytest

import mvi_cvx as mvi
from mvi_cvx import _memory
from mvi_cvx.markets import Firm, LinearDemand, Market

GB = 10**9
V2, V1 = "/sys/fs/cgroup", "/sys/fs/cgroup/memory"
SYSTEMS = {
    "its own limit, less what its neighbours use": {
        "/proc/self/cgroup": "0::/batch/job\n",
        f"{V2}/batch/memory.max": "max\n",
        f"{V2}/batch/job/memory.max": 8 * GB,
        f"{V2}/batch/job/memory.current": 6 * GB,
    },
    "an ancestor with less left": {
        "/proc/self/cgroup": "0::/batch/job\n",
        f"{V2}/batch/memory.max": 64 * GB,
        f"{V2}/batch/memory.current": 62 * GB,
        f"{V2}/batch/job/memory.max": 8 * GB,
        f"{V2}/batch/job/memory.current": GB,
    },
    "cached files are free": {
        "/proc/self/cgroup": "0::/\n",
        f"{V2}/memory.max": 4 * GB,
        f"{V2}/memory.current": 4 * GB,
        f"{V2}/memory.stat": f"file {3 * GB}\ninactive_file {GB // 2}\nactive_file {3 * GB // 2}\n",
    },
    "version 1": {
        "/proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job\n0::/\n",
        f"{V1}/memory.limit_in_bytes": 9223372036854771712,
        f"{V1}/slurm/job/memory.limit_in_bytes": 5 * GB,
        f"{V1}/slurm/job/memory.usage_in_bytes": 4 * GB,
        f"{V1}/slurm/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}\n",
    },
    "a container that mounts a part of the tree elsewhere": {
        "/proc/self/cgroup": "4:memory:/pods/a/task\n",
        "/proc/self/mountinfo": "31 25 0:27 /pods/a /groups rw shared:9 - cgroup none rw,memory\n",
        "/groups/task/memory.limit_in_bytes": 3 * GB,
        "/groups/task/memory.usage_in_bytes": GB,
    },
}


@pytest.fixture
def files(monkeypatch):
    files = {}

    def read(path, *_, **__):
        if path.as_posix() not in files:
            raise FileNotFoundError(path)
        return str(files[path.as_posix()])

    monkeypatch.setattr(Path, "read_text", read)
    monkeypatch.setattr(_memory, "_left_by_resource_limits", list)
    return files


@pytest.mark.parametrize("name", SYSTEMS)
def test_what_the_cgroups_leave(name, files):
    files |= SYSTEMS[name] | {"/proc/meminfo": "MemTotal: 9 kB\nMemAvailable:  500000000 kB\n"}
    assert _memory.available_bytes() == 2 * GB
    with pytest.raises(mvi.ModelError, match="needs about 3 GB, and 2 GB are free"):
        _memory.require_bytes(3 * GB, "This")


def test_no_limit_is_assumed_where_the_system_reports_none(files, monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert _memory.available_bytes() == math.inf


class PanicException(BaseException):
    """As PyO3 raises it."""


def entries(fail):
    """Public calls that run `fail` somewhere inside."""
    x, p = cp.Variable(2), cp.Parameter(value=1.0)
    problem = mvi.Problem(x, fail)

    def lazily():
        yield fail()

    return [
        problem.solve,
        lambda: problem.residual([0, 0]),
        lambda: problem.sensitivity(p),
        lambda: problem.sweep({p: [1, 2]}),
        lambda: mvi.compare(problem),
        lambda: mvi.Problem(x, x, None, lazily()),
        lambda: mvi.Prox(x, None, lazily()),
        lambda: mvi.verify_prox(np.minimum, x, None, lazily()),
        lambda: mvi.Game(lazily()),
        lambda: Market([Firm("a", 1)], LinearDemand(9, 1)).solve(callback=fail),
    ]


@pytest.mark.parametrize(
    ("raw", "ours", "words"),
    [(MemoryError, mvi.ModelError, "too large"), (PanicException, mvi.ProxError, "cone solver")],
)
def test_no_error_from_beneath_python_is_passed_on_raw(raw, ours, words):
    def fail(*_):
        raise raw("the cause")

    for entry in entries(fail):
        with pytest.raises(ours, match=f"{words}.*the cause"):
            entry()


def test_a_solve_survives_a_panic_of_clarabel(monkeypatch):
    def panic(*_):
        raise PanicException

    monkeypatch.setattr(clarabel, "DefaultSolver", panic)
    x = cp.Variable(3)
    result = mvi.Problem(x, x - np.array([0, 5, 10]), cp.tv(x)).solve("ripcm")
    np.testing.assert_allclose(result.x, [1, 5, 9], atol=1e-6)
