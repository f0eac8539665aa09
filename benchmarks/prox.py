"""The conic prox beside `cvxpy.Problem.solve`, over a converging sequence of points."""

from functools import partial
from statistics import median
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import mvi_cvx as mvi
from benchmarks.harness import isolated, report, timed
from benchmarks.peers import cvxpy_prox

CALLS = 200
REPEATS = 3
MAKERS = partial(mvi.Prox, closed_form=False), cvxpy_prox


def example_set(rng):
    x = cp.Variable(3)
    image = np.array([[1.0, 2, 1], [1, 1, 1]]) @ x + 0.5
    return x, None, [image >= 0, image <= 1]


def l1_polyhedron(rng):
    x = cp.Variable(400)
    G = sp.random_array((200, 400), density=5 / 400, rng=rng, data_sampler=rng.standard_normal)
    return x, 0.3 * cp.norm1(x), [G @ x <= 0.2]


def second_order(rng):
    x = cp.Variable(50)
    return x, cp.norm(x[:20]), [cp.norm(rng.standard_normal((30, 50)) @ x) <= 2]


def many_second_order(rng):
    x = cp.Variable((100, 3))
    return x, cp.sum(cp.norm(cp.diff(x), axis=1)), [cp.sum(x) <= 1]


def exponential(rng):
    x = cp.Variable(30)
    return x, -cp.sum(cp.entr(x)), [cp.sum(x) == 1]


def small_exponential(rng):
    x = cp.Variable(3)
    return x, None, [cp.log_sum_exp(x) <= -1]


def power(rng):
    x = cp.Variable(30)
    return x, None, [cp.pnorm(x, 3, approx=False) <= 1]


def semidefinite(rng):
    x = cp.Variable((12, 12), symmetric=True)
    return x, None, [x >> 0, cp.diag(x) == 1]


def visited(rng, x, g, constraints):
    """The points at which the paper's method takes the prox, for a random monotone T."""
    A, S = rng.standard_normal((2, x.size, x.size)) / np.sqrt(x.size)
    M, q = A @ A.T + S - S.T + 0.1 * np.eye(x.size), rng.standard_normal(x.size)
    prox, calls = mvi.Prox(x, g, constraints), []

    def recorded(v, step):
        calls.append((v.reshape(x.shape), step))
        return prox(*calls[-1]).ravel()

    oracle = SimpleNamespace(T=lambda u: M @ u + q, prox=recorded, retreat=lambda u: (u, M @ u + q))
    iterates = mvi.RIPCM.paper(step=0.5 / np.linalg.norm(M, 2)).iterate(oracle, np.zeros(x.size))
    while len(calls) <= CALLS:
        next(iterates)
    return calls


def scattered(rng, x, g, constraints):
    """A harder sequence: each point is drawn afresh, at 0.9 of the last one's distance."""
    limit = rng.standard_normal(x.shape)
    return [(limit + 0.9**k * rng.standard_normal(x.shape), 1.0) for k in range(CALLS + 1)]


def speed(model, sequence, target):
    rng = np.random.default_rng(0)
    x, g, constraints = model(rng)
    points = sequence(rng, x, g, constraints)
    seconds, answers = [np.inf] * 2, [None] * 2
    # The two alternate, and each keeps its best, so that a busy moment favours neither.
    for _ in range(REPEATS):
        for side, make in enumerate(MAKERS):
            prox = make(x, g, constraints)
            prox(*points[0])  # Both compile here.
            spent, values = timed(lambda prox=prox: [prox(*point) for point in points[1:]])
            seconds[side], answers[side] = min(seconds[side], spent / CALLS), np.array(values)
    report(
        f"prox, {model.__name__.replace('_', ' ')}, {sequence.__name__}",
        f"{seconds[1] / seconds[0]:.1f}x",
        target,
        f"ours {1e3 * seconds[0]:.3f} ms, CVXPY {1e3 * seconds[1]:.2f} ms, "
        f"apart by {np.abs(answers[0] - answers[1]).max():.0e}",
    )


def cold(model):
    """A first call, from the declaration on."""

    def first_call(make, seed):
        rng = np.random.default_rng(seed)
        x, g, constraints = model(rng)
        v = rng.standard_normal(x.shape)
        return timed(lambda: make(x, g, constraints)(v, 1.0))[0]

    ours, theirs = (
        median(min(first_call(make, seed) for _ in range(REPEATS)) for seed in range(5))
        for make in MAKERS
    )
    name = f"prox, {model.__name__.replace('_', ' ')}, cold"
    detail = f"ours {1e3 * ours:.1f} ms, CVXPY {1e3 * theirs:.1f} ms"
    report(name, f"{theirs / ours:.2f}x", ">= 0.67x", detail)


def total_variation(size):
    x = cp.Variable(size)
    prox = mvi.Prox(x, 0.3 * cp.tv(x), [x >= -1, x <= 1], closed_form=False)
    return timed(lambda: prox(np.random.default_rng(0).standard_normal(size)))[0]


TARGETS = {
    example_set: ">= 40x",
    l1_polyhedron: ">= 10x",
    second_order: ">= 1x",
    many_second_order: ">= 1x",
    exponential: ">= 1x",
    small_exponential: ">= 1x",
    power: ">= 1x",
    semidefinite: ">= 1x",
}


def speeds():
    for model, target in TARGETS.items():
        for sequence in (visited, scattered):
            speed(model, sequence, target)
        cold(model)


def main():
    speeds()
    memory, seconds = isolated(total_variation, 100_000)
    name = "prox, total variation at n = 100,000"
    report(name, f"{memory / 1e9:.2f} GB", "< 1 GB", f"first call {seconds:.1f} s")


if __name__ == "__main__":
    main()
