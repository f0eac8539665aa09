"""Rough costs of the stages, in operations at the speed of BLAS. They only choose the order."""

from math import sqrt

import numpy as np

from mvi_cvx._kkt.snapshot import Snapshot
from mvi_cvx._low_rank import SparsePlusLowRank
from mvi_cvx._types import Matrix

#: Factorisations in an interior-point run with its polish.
FACTORISATIONS = 18
#: Python's own cost in one first-order iteration.
OVERHEAD = 5e6
# Compiling the cones and a run on a small model, in iterations of the loop.
_SMALL_RUN = 100


def semidefinite_flops(snapshot: Snapshot) -> float:
    """What the dense blocks of semidefinite cones add to one factorisation."""
    total, counts = 0.0, np.diff(snapshot.program.A.indptr)
    for batch in snapshot.cones.curved:
        if not batch.has_diagonal:
            columns = np.minimum(counts[batch.rows].sum(axis=1), snapshot.width).astype(float)
            total += (columns * (8 * batch.degree**3 + batch.rank * columns + columns**2)).sum()
    return total


def run_in_iterations(J: Matrix) -> float:
    """An interior-point run on other cones, in iterations of the loop with this Jacobian."""
    if isinstance(J, np.ndarray):
        return _SMALL_RUN + len(J) / 4
    return _SMALL_RUN + (J.rank if isinstance(J, SparsePlusLowRank) else 0) + sqrt(J.shape[0])
