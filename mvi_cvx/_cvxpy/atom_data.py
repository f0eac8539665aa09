"""Data of CVXPY's atoms that has no public name."""

import cvxpy as cp
import numpy as np

from mvi_cvx._types import Array


def geo_mean_weights(atom: cp.Expression) -> Array:
    """The exact weight of each entry, column-major. The atom's `p` leaves out the zeros."""
    weights = np.zeros(len(atom._keep))
    weights[atom._keep] = np.array(atom.p, dtype=float)
    return weights / weights.sum()
