"""On the large models: how far a solve overruns its time limit, and what its check costs."""

import time
from unittest import mock

from benchmarks.harness import isolated, report, timed
from benchmarks.twins import EVERY, SIZES
from mvi_cvx._runtime.quiet import quietly
from mvi_cvx._solve.stopping import StoppingTest

LIMIT = 0.5
#: Shorter solves are left out of the check's share.
LONG = 1.0


def large(name):
    build, sizes = EVERY[name]
    return build(sizes[SIZES["large"]]).problem()


def overrun(name, method):
    with quietly():
        return large(name).solve(method, time_limit=LIMIT).solve_time - LIMIT


def share_of_check(name):
    spent, examine = [], StoppingTest.examine

    def timed_examine(*arguments):
        began = time.perf_counter()
        try:
            return examine(*arguments)
        finally:
            spent.append(time.perf_counter() - began)

    with mock.patch.object(StoppingTest, "examine", timed_examine):
        seconds = timed(lambda: large(name).solve())[0]
    return sum(spent) / seconds if seconds > LONG else 0.0


def worst(function, *arguments):
    found = sorted((isolated(function, name, *arguments)[1], name) for name in EVERY)
    return found[-1][0], ", ".join(f"{name} {value:.2f}" for value, name in found[:-4:-1])


def main():
    for method in ("auto", "ripcm"):
        seconds, detail = worst(overrun, method)
        report(f"beyond a limit of {LIMIT} s, {method}", f"{seconds:.2f} s", "1 s + a step", detail)
    share, detail = worst(share_of_check)
    report("the check's share of a long solve", f"{share:.0%}", "at most 10%", detail)
