"""Run every benchmark, or those named: `python -m benchmarks prox solvers`."""

import sys
from importlib import import_module

from benchmarks.harness import report

AREAS = (
    "twins",
    "equilibria",
    "limits",
    "reliability",
    "prox",
    "cvxpy_loop",
    "solvers",
    "games",
    "questions",
    "circuits",
    "sweep",
)

if __name__ == "__main__":
    chosen = sys.argv[1:] or AREAS
    if unknown := set(chosen) - set(AREAS):
        sys.exit(f"No benchmark {', '.join(sorted(unknown))}; choose from {', '.join(AREAS)}.")
    report("benchmark", "figure", "target", "detail")
    for area in chosen:
        import_module(f"benchmarks.{area}").main()
