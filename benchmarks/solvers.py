"""The default method beside specialised solvers: from declaration to a residual of 1e-8."""

from functools import partial
from itertools import product
from statistics import median

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import splu

import mvi_cvx as mvi
from benchmarks import peers
from benchmarks.harness import installed, isolated, report, skip, timed
from mvi_cvx.problems import _families as families

SEEDS = (0, 1, 2)
REPEATS = 3


def ours(instance, repeats=REPEATS):
    """The best time of a few fresh declarations and solves."""
    runs = [timed(lambda: instance.declare().solve()) for _ in range(repeats)]
    for _, result in runs:
        if not (result.solved and result.residual <= 1e-8):
            raise RuntimeError(repr(result))
    return min(seconds for seconds, _ in runs)


def beside(family, name, peer, target, goal=1e-6):
    instances = [family(seed) for seed in SEEDS]
    mine, theirs = [ours(instance) for instance in instances], list(map(peer, instances))
    reached = [
        np.isfinite(x).all() and instance.declare().residual(x) <= goal
        for instance, (_, x) in zip(instances, theirs, strict=True)
    ]
    ratios = [seconds / own for own, (seconds, _) in zip(mine, theirs, strict=True)]
    figure = f"{median(ratios):.1f}x ({min(ratios):.1f} to {max(ratios):.1f})"
    report(
        f"{family.__name__} beside {name}",
        figure if all(reached) else f"peer solved {sum(reached)} of {len(SEEDS)}",
        target,
        f"ours {median(mine):.3f} s, peer {median(seconds for seconds, _ in theirs):.3f} s",
    )


def general_g():
    def plain(instance):
        return peers.best_plain_loop(instance, instance.declare().residual, 1e-4)

    beside(families.general_g, "the plain loop at 1e-4", plain, "", goal=1e-4)


def dense():
    for family, target in [
        (families.box_mild, ""),
        (families.box_ill_conditioned, ">= 10x"),
        (families.box_rotation, "solved"),
        (families.dense_game, ">= 1.5x"),
    ]:
        if installed("daqp"):
            beside(family, "DAQP", peers.daqp, target)
        else:
            skip(family.__name__, "DAQP")


def boxes():
    for family, target, repeats in [
        (families.box_mild, ">= 1x", REPEATS),
        (families.box_ill_conditioned, ">= 1x", REPEATS),
        (families.box_rotation, "solved", 1),
    ]:
        if peers.has_siconos():
            beside(family, "Siconos", lambda data, n=repeats: peers.siconos(data, n), target)
        else:
            skip(family.__name__, "Siconos")


def obstacle(size):
    """Seconds for the solve, over the seeds."""
    return median(ours(families.sparse_obstacle(seed, size), 1) for seed in SEEDS)


def best_lu(size):
    """Seconds for SuperLU on M, at the best of its orderings and supernode settings."""
    M = families.sparse_obstacle(0, size).M.tocsc()
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    settings = [{}, symmetric, symmetric | {"relax": 1, "panel_size": 4}]
    tries = product(["COLAMD", "MMD_AT_PLUS_A", "MMD_ATA"], settings * 2)
    return min(timed(partial(splu, M, ordering, **options))[0] for ordering, options in tries)


def sparse():
    (_, small), (memory, large) = isolated(obstacle, 10_000), isolated(obstacle, 100_000)
    factoring = isolated(best_lu, 100_000)[1]
    detail = f"ours {large:.2f} s, one LU {factoring:.2f} s"
    report("sparse_obstacle, n = 100,000", f"{large / factoring:.1f} LUs", "<= 15 LUs", detail)
    report("sparse_obstacle, peak memory", f"{memory / 1e9:.2f} GB", "< 2 GB")
    report("sparse_obstacle, from n = 10,000", f"{large / small:.1f}x the time")


def second_solve(instance, seed):
    """Seconds for a first solve, and for the next after every entry of q moves by 1%."""
    x, g, constraints = instance.model()
    q = cp.Parameter(x.size, value=instance.q)
    problem = mvi.Problem(x, mvi.Affine(instance.M, q), g, constraints)
    first, _ = timed(problem.solve)
    q.value = instance.q * (1 + 0.01 * np.random.default_rng(seed).choice([-1, 1], x.size))
    second, result = timed(problem.solve)
    if not result.solved:
        raise RuntimeError(repr(result))
    return first, second


def again():
    for name, family in families.FAMILIES.items():
        times = [
            np.min([second_solve(family(seed), seed) for _ in range(2)], axis=0) for seed in SEEDS
        ]
        ratios = [first / second for first, second in times]
        report(
            f"{name}, solved again after 1%",
            f"{median(ratios):.1f}x ({min(ratios):.1f} to {max(ratios):.1f})",
            ">= 5x",
            "first {:.3f} s, second {:.4f} s".format(*np.median(times, axis=0)),
        )


def main():
    for part in (general_g, dense, boxes, sparse, again):
        part()


if __name__ == "__main__":
    main()
