"""How often "solved" is wrong, over seeded problems whose answers are known.

python -m benchmarks.reliability 200 lost_load     # fewer problems, or only some kinds
"""

import sys
from collections import Counter

import numpy as np

from benchmarks.harness import report
from mvi_cvx._runtime.quiet import quietly
from tests.planted.cases import NO_SOLUTION, SOLVABLE, case
from tests.planted.traps import TRAPS

TOLERANCES = (1e-8, 1e-8, 1e-6, 1e-4, 1e-2)
#: An answer is wrong if it is off by this multiple of tol, or of 1e-8 to 1e-4 if tol is outside.
WRONG = 100
#: Iterations for a problem with a solution, and for one without.
PATIENT, BRIEF = 3_000, 200


def planted(seed, tol):
    made = case(SOLVABLE[seed % len(SOLVABLE)], 1 + seed // len(SOLVABLE))
    result = made.problem.solve(tol=tol, max_iter=PATIENT)
    if not result.solved:
        return "unsolved"
    near = np.abs(result.x / made.unit - made.structure.point).max() <= _allowed(tol)
    return "right" if near or not made.fault(result.x, _allowed(tol)) else "wrong point"


def unsolvable(seed, tol):
    made = case(NO_SOLUTION[seed % len(NO_SOLUTION)], 1 + seed // len(NO_SOLUTION))
    return "wrong point" if made.problem.solve(tol=tol, max_iter=BRIEF).solved else "right"


def trapped(name):
    def attempt(seed, tol):
        problem, errors = TRAPS[name](np.random.default_rng(seed))
        result = problem.solve(tol=tol, max_iter=PATIENT if errors else BRIEF)
        if not result.solved:
            return "unsolved" if errors else "right"
        point, multipliers = errors(result) if errors else (np.inf, 0.0)
        if not point <= _allowed(tol):
            return "wrong point"
        return "right" if multipliers <= _allowed(tol) else "wrong multiplier"

    return attempt


def _allowed(tol):
    return WRONG * min(max(tol, 1e-8), 1e-4)


#: Each kind, with how many of its problems are tried.
KINDS = {"planted": (planted, 1_400), "unsolvable": (unsolvable, 340)}
KINDS |= {name: (trapped(name), 450) for name in TRAPS}


def main(most=np.inf, *names):
    total = Counter()
    for name in names or KINDS:
        attempt, count = KINDS[name]
        with quietly():
            seeds = range(int(min(count, float(most))))
            found = [attempt(seed, TOLERANCES[(seed + seed // 5) % 5]) for seed in seeds]
        failures = [f"{seed} {outcome}" for seed, outcome in enumerate(found) if outcome != "right"]
        report(name, f"{found.count('right')} of {len(found)} right", "", ", ".join(failures[:12]))
        total.update(found)
    wrong = f"{total['wrong point']} points, {total['wrong multiplier']} multipliers"
    report(f"wrong, of {total.total():,} problems", wrong, "0", f"{total['unsolved']} unsolved")


if __name__ == "__main__":
    main(*sys.argv[1:])
