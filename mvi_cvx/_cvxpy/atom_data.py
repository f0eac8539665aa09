"""Data of CVXPY's atoms that has no public name."""

import cvxpy as cp
import numpy as np

from mvi_cvx._types import Array


def geo_mean_weights(atom: cp.Expression) -> Array:
    """The exact weight of each entry, column-major. The atom's `p` leaves out the zeros."""
    # Before 1.9, CVXPY cut the argument down to the entries that have a weight.
    kept = getattr(atom, "_keep", np.ones(len(atom.p), dtype=bool))
    weights = np.zeros(len(kept))
    weights[kept] = np.array(atom.p, dtype=float)
    return weights / weights.sum()


def is_rounded(atom: cp.Expression) -> bool:
    """Whether CVXPY would round the atom's exponents, as it does unless `approx=False`."""
    return type(atom).__name__.endswith("Approx")


def is_power_of_two(number: float) -> bool:
    return bool(number >= 1 and np.frexp(number)[0] == 0.5)


def takes_either_sign(power: cp.Expression) -> bool:
    """Whether the base of a power in g or a constraint may be negative, by CVXPY's convention."""
    p = float(power.p.value)
    return p == 0 or is_power_of_two(p) or (not is_rounded(power) and p > 0 and p % 2 == 0)
