"""The default method beside CVXPY on the same model's optimisation twin.

    python -m benchmarks.twins cournot traffic     # some models only

Each model runs in a process of its own, on one thread, from declaration to answer.
"""

import dataclasses
import sys
from statistics import geometric_mean

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import mvi_cvx as mvi
from benchmarks.harness import isolated, timed
from benchmarks.models import MODELS
from benchmarks.more_models import DEGENERATE, MORE
from mvi_cvx._runtime.quiet import quietly

EVERY = MODELS | MORE | DEGENERATE
SIZES = {"usual": 1, "large": 2}
#: The skew terms, as shares of T's own slope.
SMALL_SKEW, LARGE_SKEW = 0.01, 1.0
#: Runs are repeated, up to five times, until they have taken this many seconds.
ENOUGH = 2.0
TIME_LIMIT = 300


def skewed(case, share):
    """The case with K x added to T, where K is skew and ties each entry of x to the next."""
    first = case.x[0] if isinstance(case.x, list) else case.x
    size, T = first.size, case.T[0] if isinstance(case.x, list) else case.T
    chain = sp.diags_array([1.0, -1.0], offsets=[1, -1], shape=(size, size), format="csr")
    if isinstance(T, mvi.Affine):
        return dataclasses.replace(case, T=mvi.Affine(T.M + aslinearoperator(share * chain), T.q))
    if first.ndim == 2 and first.is_symmetric():
        turn = chain[: first.shape[0], : first.shape[0]] / 2
        term = turn @ first - first @ turn
    else:
        term = cp.reshape(chain @ cp.vec(first, order="C"), first.shape, order="C")
    T = T + share * _slope(case, first, T) * term
    return dataclasses.replace(case, T=[T, *case.T[1:]] if isinstance(case.x, list) else T)


def _slope(case, first, T):
    """How fast an affine T changes; otherwise its size over that of x at the solution."""
    T, rng = cp.Constant(T) if isinstance(T, np.ndarray) else T, np.random.default_rng(0)
    if T.is_constant() or not T.is_affine():
        case.problem().solve()
        slope = (np.linalg.norm(T.value) or 1.0) / np.linalg.norm(first.value)
    else:
        values = []
        for weight in (0.0, 1.0):
            for variable in T.variables():
                variable.save_value(weight * rng.choice([-1.0, 1.0], variable.shape))
            values.append(T.value)
        slope = np.sqrt(np.mean((values[1] - values[0]) ** 2))
    for variable in cp.Problem(cp.Minimize(0), [T == 0, *case.constraints]).variables():
        variable.save_value(None)
    return slope


def _best_of(build, solve):
    """(the least seconds, the last case, what its solve returned)."""
    times = []
    while len(times) < 5 and sum(times) < ENOUGH:
        case = build()
        seconds, value = timed(lambda case=case: solve(case))
        times.append(seconds)
    return min(times), case, value


def _objective(case):
    return float(case.potential.value + (0 if case.g is None else case.g.value))


def ours(name, size, skew):
    build, sizes = EVERY[name]
    build(sizes[0]).problem().solve()

    def made():
        return skewed(build(sizes[size]), skew) if skew else build(sizes[size])

    with quietly():
        seconds, case, result = _best_of(made, lambda c: c.problem().solve(time_limit=TIME_LIMIT))
    found = {"seconds": seconds, "status": str(result.status)}
    if result.solved and not skew:
        found["error"] = case.check(result.x) if case.check else None
        found["objective"] = None if case.potential is None else _objective(case)
    return found


def twin(name, size):
    build, sizes = EVERY[name]
    if build(sizes[0]).peer() is None:
        return None

    def solve(case):
        peer = case.peer()
        peer.solve(case.solver, **({"eps": 1e-8} if case.solver == "SCS" else {"max_threads": 1}))
        return peer.value

    solve(build(sizes[0]))
    seconds, case, value = _best_of(lambda: build(sizes[size]), solve)
    return {"seconds": seconds, "objective": value, "solver": case.solver}


def row(name, size):
    """Prints one line, and returns our time over the twin's, if there is one."""
    memory, mine = isolated(ours, name, size, 0.0)
    theirs = isolated(twin, name, size)[1]
    small, large = (isolated(ours, name, size, skew)[1] for skew in (SMALL_SKEW, LARGE_SKEW))
    ratio, error = theirs and mine["seconds"] / theirs["seconds"], mine.get("error")
    if error is None and mine["status"] == "solved":
        error = (mine["objective"] - theirs["objective"]) / max(abs(theirs["objective"]), 1e-3)

    def beside_ours(run):
        solved = run["status"] == "solved"
        return f"{run['seconds'] / mine['seconds']:.1f}" if solved else run["status"]

    cells = [
        f"{mine['seconds']:.3f}" if mine["status"] == "solved" else mine["status"],
        f"{theirs['seconds']:.3f}" if theirs else "-",
        f"{ratio:.2f}" if theirs else "-",
        "-" if error is None else f"{error:.0e}",
        f"{memory / 1e9:.2f}",
        beside_ours(small),
        beside_ours(large),
    ]
    _line(name, cells)
    return ratio


def _line(name, cells):
    print(f"{name:<26}" + "".join(f"{cell:>12}" for cell in cells), flush=True)


def main(names=()):
    header = ["ours, s", "twin, s", "ratio", "error", "peak, GB", "small skew", "large skew"]
    for label, size in SIZES.items():
        for title, table in (
            ("models", MODELS),
            ("further models", MORE),
            ("degenerate", DEGENERATE),
        ):
            if chosen := [name for name in table if name in names or not names]:
                _line(f"{title}, {label}", header)
                ratios = [ratio for name in chosen if (ratio := row(name, size))]
                if ratios:
                    print(f"geometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}\n")


if __name__ == "__main__":
    main(sys.argv[1:])
