"""How often a verdict is false, over seeded problems whose answers are known.

python -m benchmarks.reliability --first-seed 50000
python -m benchmarks.reliability --most 200 lost_load     # fewer problems, or only some kinds
"""

import argparse
import multiprocessing
import os
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.harness import report
from mvi_cvx import ModelError
from mvi_cvx._runtime.quiet import quietly
from tests.planted.cases import NO_SOLUTION, SOLVABLE, case
from tests.planted.disguises import drawn
from tests.planted.traps import TRAPS
from tests.solve.far_or_empty import EMPTY, FAR, RAYS

TOLERANCES = (1e-8, 1e-8, 1e-6, 1e-4, 1e-2)
#: An answer is wrong if it is off by this multiple of tol, or of 1e-8 to 1e-4 if tol is outside.
WRONG = 100
#: Iterations for a problem with a solution, and for one without.
PATIENT, BRIEF = 1_000, 200
FALSE = ("wrong point", "wrong multiplier", "false infeasible", "false diverged")


def _failure(result):
    """Of a problem that has a solution."""
    return f"false {result.status}" if result.status in ("infeasible", "diverged") else "unsolved"


def _no_solution(result, is_empty):
    if result.solved:
        return "wrong point"
    return "false infeasible" if result.status == "infeasible" and not is_empty else "right"


def planted(seed, tol):
    made = case(SOLVABLE[seed % len(SOLVABLE)], 1 + seed // len(SOLVABLE))
    result = made.problem.solve(tol=tol, max_iter=PATIENT)
    if not result.solved:
        return _failure(result)
    return "wrong point" if made.fault(result.x, _allowed(tol)) else "right"


def disguised(seed, tol):
    made = drawn(seed)
    try:
        result = made.solve(tol=tol, max_iter=PATIENT)
    except ModelError:  # Its points keep failing the constraints as they are written.
        return "unsolved"
    if not result.solved:
        return _failure(result)
    return "wrong point" if made.fault(result.x, _allowed(tol)) else "right"


def unsolvable(seed, tol):
    name = NO_SOLUTION[seed % len(NO_SOLUTION)]
    result = case(name, 1 + seed // len(NO_SOLUTION)).problem.solve(tol=tol, max_iter=BRIEF)
    return _no_solution(result, "empty" in name)


def _member(family, seed):
    return list(family.values())[seed % len(family)](np.random.default_rng(seed))


def far(seed, tol):
    problem, solution = _member(FAR, seed)
    result = problem.solve(tol=tol, max_iter=PATIENT)
    if not result.solved:
        return _failure(result)
    return "right" if np.abs(result.x / solution - 1).max() <= _allowed(tol) else "wrong point"


def empty(seed, tol):
    return _no_solution(_member(EMPTY, seed).solve(tol=tol, max_iter=BRIEF), is_empty=True)


def ray(seed, tol):
    return _no_solution(_member(RAYS, seed).solve(tol=tol, max_iter=BRIEF), is_empty=False)


def trapped(name):
    def attempt(seed, tol):
        problem, errors = TRAPS[name](np.random.default_rng(seed))
        result = problem.solve(tol=tol, max_iter=PATIENT if errors else BRIEF)
        if errors is None:
            return _no_solution(result, "conflict" in name)
        if not result.solved:
            return _failure(result)
        point, multipliers = errors(result)
        if not point <= _allowed(tol):
            return "wrong point"
        return "right" if multipliers <= _allowed(tol) else "wrong multiplier"

    return attempt


def _allowed(tol):
    return WRONG * min(max(tol, 1e-8), 1e-4)


#: Each kind, with how many of its problems are tried.
KINDS = {
    "planted": (planted, 2_320),
    "disguised": (disguised, 1_500),
    "far": (far, 60),
    "unsolvable": (unsolvable, 170),
    "empty": (empty, 380),
    "ray": (ray, 300),
}
SLOW_TRAPS = {"fading_and_undefined_at_zero": 150, "big_m": 150, "far_solution": 200}
KINDS |= {name: (trapped(name), SLOW_TRAPS.get(name, 550)) for name in TRAPS}


def verdict(name, seed):
    """(what became of one problem, the CPU time that it took)."""
    began = time.process_time()
    with quietly():
        found = KINDS[name][0](seed, TOLERANCES[(seed + seed // 5) % 5])
    return found, time.process_time() - began


def main(names=(), first_seed=0, most=10**9, processes=2):
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
    total = Counter()
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        for name in names or KINDS:
            seeds = range(first_seed, first_seed + min(KINDS[name][1], most))
            results = pool.map(verdict, [name] * len(seeds), seeds, chunksize=10)
            found, seconds = zip(*results, strict=True)
            failures = [
                f"{s} {each}" for s, each in zip(seeds, found, strict=True) if each != "right"
            ]
            failures.sort(key=lambda text: text.endswith("unsolved"))
            figure = f"{found.count('right')} of {len(found)} right"
            report(name, figure, "", "; ".join([f"{sum(seconds):.0f} s", *failures[:20]]))
            total.update(found)
    for outcome in FALSE:
        report(f"{outcome}, of {total.total():,} problems", str(total[outcome]), "0")
    unsolved = f"{total['unsolved']} ({total['unsolved'] / total.total():.2%})"
    report(f"unsolved, of {total.total():,} problems", unsolved, "at most 1%")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(KINDS)}")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--most", type=int, default=10**9, help="problems of each kind")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    if unknown := set(options.names) - set(KINDS):
        parser.error(f"no kind {', '.join(sorted(unknown))}")
    main(**vars(options))
