"""The data of CVXPY's atoms and constraints, most of which has no public name."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.diag import diag_vec
from cvxpy.constraints import Equality, Inequality

from mvi_cvx._types import Array, Matrix

Entry = TypeVar("Entry")

#: The exact atoms, and their variants whose exponents CVXPY's own compiler rounds to fractions.
POWERS = cp.Power, cp.PowerApprox
PNORMS = cp.Pnorm, cp.PnormApprox
GEO_MEANS = cp.GeoMean, cp.GeoMeanApprox


class Relation(NamedTuple):
    """The constraint says that `sign * constraint.expr` is zero, or else at most zero."""

    sign: int
    is_equation: bool


_RELATIONS = {
    Equality: Relation(1, True),
    cp.Zero: Relation(1, True),
    Inequality: Relation(1, False),
    cp.NonPos: Relation(1, False),
    cp.NonNeg: Relation(-1, False),
}


def for_constraint(table: Mapping[Any, Entry], constraint: Any) -> Entry | None:
    """The entry for a constraint's class. A subclass states what its base class states."""
    if (entry := table.get(type(constraint))) is not None:
        return entry
    return next((table[base] for base in type(constraint).__mro__ if base in table), None)


def relation_of(constraint: Any) -> Relation | None:
    """None for a cone."""
    return for_constraint(_RELATIONS, constraint)


def dense(value: Matrix) -> Matrix:
    return value if type(value) is np.ndarray or not sp.issparse(value) else value.toarray()


def name_of(atom: Any) -> str:
    return type(atom).__name__.removesuffix("Approx")


def fixed_exponent(atom: Any) -> float:
    """The exponent of a `cp.power`, if it is a number. Otherwise NaN, which equals nothing."""
    is_fixed = type(atom) in POWERS and isinstance(atom.p, cp.Constant)
    return float(atom.p.value) if is_fixed else np.nan


def norm_order(atom: Any) -> float:
    """The exact p of a `cp.pnorm`, and NaN for any other atom."""
    return float(atom.original_p) if type(atom) in PNORMS else np.nan


def diagonal_of(factor: Any) -> Any:
    """v, if a factor is diag(v): as a matrix that would take quadratic memory."""
    return factor.args[0] if type(factor) is diag_vec and not factor.k else None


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
