"""RIPCM on both of our proxes, beside the same loop written by hand on a `cvxpy.Problem`.

The hand-written loop has RIPCM's default parameters, one DPP problem with warm starts, and fixed
tolerances. It stops on its own residual at 1e-6, or when that has stopped falling, and checks
nothing. Ours goes on to a checked 1e-8. Times are CPU seconds from the declaration on.
"""

import time
import warnings

import cvxpy as cp
import numpy as np

import mvi_cvx as mvi
from benchmarks.harness import report

#: The loosest fixed tolerances with which the hand-written loop gets near 1e-6.
OPTIONS = {"CLARABEL": {}, "SCS": {"eps": 1e-8}, "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8}}
HAND_TOL, HAND_PATIENCE, SECONDS = 1e-6, 15, 20


def polyhedral(n, rng):
    x = cp.Variable(n)
    return x, 0.3 * cp.tv(x), [rng.standard_normal((n // 2, n)) @ x <= 0.2]


def exponential(n, rng):
    x = cp.Variable(n)
    return x, cp.log_sum_exp(x) + 0.2 * cp.norm1(x), [cp.sum(x) == 1]


def nuclear(order, rng):
    X = cp.Variable((order, order))
    return X, cp.normNuc(X), [X >= 0]


MODELS = [
    *((polyhedral, n, "OSQP") for n in (30, 200)),
    *((exponential, n, "CLARABEL") for n in (30, 200)),
    *((nuclear, order, "SCS") for order in (10, 20, 30)),
]


def declared(make, size):
    rng = np.random.default_rng(0)
    x, g, constraints = make(size, rng)
    A, S = rng.standard_normal((2, x.size, x.size)) / np.sqrt(x.size)
    M, q = A @ A.T + S - S.T + 0.3 * np.eye(x.size), rng.standard_normal(x.size)
    return x, M, q, g, constraints


def by_hand(x, M, q, g, constraints, solver):
    """The point, and the number of solves."""
    s, w_over_step = cp.Parameter(nonneg=True), cp.Parameter(x.size)
    objective = g + s * cp.sum_squares(x) / 2 - w_over_step @ cp.vec(x, order="C")
    problem, method = cp.Problem(cp.Minimize(objective), constraints), mvi.RIPCM()
    alpha, delta, theta = method.alpha, method._delta, method.theta
    point = before = w_1 = w_2 = np.zeros(x.size)
    step, least, least_at = 1.0, np.inf, 0
    for count in range(1, 10_000):
        w = point + alpha * (point - before) + delta * (1 + alpha) * (w_1 - point)
        w = w - alpha * delta * (w_2 - before)
        s.value, w_over_step.value = 1 / step, w / step - (M @ w + q)
        problem.solve(solver, warm_start=True, **OPTIONS[solver])
        y = x.value.ravel()
        change = M @ (w - y)
        d = w - y - step * change
        if (residual := np.abs(d).max() / step) < 0.9 * least:
            least, least_at = residual, count
        if residual < HAND_TOL or count - least_at > HAND_PATIENCE:
            break
        z = w - method.gamma * ((w - y) @ d) / (d @ d) * d
        step = min(method.mu * np.linalg.norm(w - y) / np.linalg.norm(change), step)
        before, point, w_2, w_1 = point, (1 - theta) * w + theta * z, w_1, w
    return y, count


def ours(x, M, q, g, constraints, method, solver):
    problem = mvi.Problem(x, mvi.Affine(M, q), g, constraints)
    result = problem.solve(method, solver=solver, time_limit=SECONDS)
    assert result.solved, result.message
    return result


def best_time(run, make, size, *options):
    found = []
    while len(found) < 3 and sum(seconds for seconds, _ in found) < 4:
        model, began = declared(make, size), time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            value = run(*model, *options)
        found.append((time.process_time() - began, value))
    return min(found, key=lambda each: each[0])


def main():
    for make, size, solver in MODELS:
        default_time, exact = best_time(ours, make, size, "auto", None)
        hand_time, (point, solves) = best_time(by_hand, make, size, solver)
        time_with, given = best_time(ours, make, size, "ripcm", solver)
        time_without, plain = best_time(ours, make, size, "ripcm", None)
        each = (time_with / given.prox_calls) / (hand_time / solves)
        report(
            f"{make.__name__} {size}, RIPCM over the hand loop",
            f"{time_with / hand_time:.2f} with {solver}",
            "",
            f"{each:.2f} a prox; {time_without / hand_time:.2f} with no solver ({plain.prox_kind});"
            f" {default_time / hand_time:.2f} by default; hand {hand_time:.2f} s, {solves} solves,"
            f" error {np.abs(point - exact.x.ravel()).max():.0e}; ours {given.prox_calls} solves,"
            f" error {np.abs(given.x - exact.x).max():.0e}, {' > '.join(given.path)}",
        )
