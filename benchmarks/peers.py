"""Other solvers on the benchmark families. Each returns (seconds, x)."""

import json
import os
import subprocess
import tempfile
from functools import cache
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np

from benchmarks.harness import timed

# Debian installs Siconos for its own Python, not for virtual environments.
SICONOS_PYTHON = os.environ.get("SICONOS_PYTHON", "/usr/bin/python3")


@cache
def has_siconos():
    try:
        command = [SICONOS_PYTHON, "-c", "import siconos.numerics"]
        return subprocess.run(command, capture_output=True).returncode == 0
    except OSError:
        return False


def siconos(instance, repeats):
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data.npz")
        np.savez(data, M=instance.M, q=instance.q)
        command = [SICONOS_PYTHON, Path(__file__).with_name("siconos_box.py"), data, str(repeats)]
        output = subprocess.run(command, capture_output=True, check=True).stdout
    seconds, x = json.loads(output.splitlines()[-1])
    return seconds, np.array(x)


def daqp(instance):
    import daqp

    size = instance.q.size
    G, h = (np.zeros((0, size)), []) if instance.G is None else (instance.G, instance.h)
    upper = np.r_[np.full(size, instance.upper), h]
    lower = np.r_[np.full(size, instance.lower), np.full(len(h), -1e30)]
    M, q = instance.M.copy(), instance.q.copy()
    return timed(lambda: np.array(daqp.solve(M, q, G, upper, lower, is_avi=True)[0]))


def cvxpy_prox(x, g, constraints):
    """The prox as users write it today: a parametrised problem, solved again for each call."""
    v, step = cp.Parameter(x.shape), cp.Parameter(nonneg=True)
    distance = cp.sum_squares(x - v) / 2
    problem = cp.Problem(cp.Minimize(distance if g is None else step * g + distance), constraints)

    def prox(point, length=1.0):
        v.value, step.value = point, length
        problem.solve(solver=cp.CLARABEL)
        return x.value

    return prox


def best_plain_loop(instance, residual, goal):
    """The quickest over a grid of parameters. The paper's corrections only slow it down."""
    best = np.inf, np.full(instance.q.size, np.nan)
    for alpha, gamma, reach in product((0.0, 0.2), (1.5, 1.9, 1.0), (0.5, 0.9, 2.0)):
        run = plain_loop(instance, residual, goal, (alpha, 0.0, gamma, 1.0, 0.9), reach, best[0])
        best = min(best, run, key=lambda each: each[0])
    return best


def plain_loop(instance, residual, goal, parameters, reach, patience):
    """Algorithm 3.3 on `cvxpy_prox`, from a step of `reach` / |M|. The residual is not timed."""
    alpha, delta, gamma, theta, mu = parameters
    M, q = instance.M, instance.q
    seconds, prox = timed(lambda: cvxpy_prox(*instance.model()))
    step = reach / np.linalg.norm(M, 2)
    x = x1 = w1 = w2 = np.zeros(q.size)

    def advance():
        nonlocal x, x1, w1, w2, step
        w = x + alpha * (x - x1) + delta * (1 + alpha) * (w1 - x) - alpha * delta * (w2 - x1)
        y = prox(w - step * (M @ w + q), step)
        change = M @ (w - y)
        d = w - y - step * change
        z = w - gamma * ((w - y) @ d) / (d @ d) * d
        step = min(mu * np.linalg.norm(w - y) / np.linalg.norm(change), step)
        x1, x, w2, w1 = x, (1 - theta) * w + theta * z, w1, w
        return y

    for _ in range(2_000):
        spent, y = timed(advance)
        seconds += spent
        if seconds > patience:
            break
        if residual(y) <= goal:
            return seconds, y
    return np.inf, y
