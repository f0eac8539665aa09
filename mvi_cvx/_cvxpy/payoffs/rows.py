"""Constraints as rows of numbers that must vanish, or must not be positive."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Inequality

from mvi_cvx._cvxpy.atom_data import relation_of

_STRUCTURES = ("symmetric", "diag", "PSD", "NSD", "sparsity")


class ConstraintRows(NamedTuple):
    """`excess == 0` or `excess <= 0`, signed so that its multiplier is CVXPY's `dual_value`."""

    excess: cp.Expression
    is_equation: bool


def plain_rows(constraint: Any) -> ConstraintRows | None:
    """The rows of an equation or inequality; None for a cone."""
    if (relation := relation_of(constraint)) is None:
        return None
    excess = constraint.expr if relation.sign > 0 else -constraint.expr
    return ConstraintRows(excess, relation.is_equation)


def rows_of(constraint: Any) -> ConstraintRows | None:
    """Like `plain_rows`, with a self-dual cone as a bound on a norm or an eigenvalue."""
    if type(constraint) is cp.SOC:
        top, vectors = constraint.args
        return ConstraintRows(
            cp.norm(vectors, 2, axis=constraint.axis if vectors.ndim > 1 else None) - top, False
        )
    if type(constraint) is cp.PSD:
        return ConstraintRows(cp.lambda_max(-(constraint.expr + constraint.expr.T) / 2), False)
    if type(constraint) is Inequality:
        sides = constraint.args
        finite = [np.isfinite(side.value) if _is_dense(side) else True for side in sides]
        if not (kept := np.broadcast_to(finite[0] & finite[1], constraint.shape)).all():
            # An infinite limit becomes the row -1 <= 0, for 0 * inf is NaN.
            left, right = (
                np.where(mask, side.value, 0.0) if _is_dense(side) else side
                for side, mask in zip(sides, finite, strict=True)
            )
            impossible = [
                _is_dense(side) and np.equal(side.value, end)
                for side, end in zip(sides, (np.inf, -np.inf), strict=True)
            ]
            rest = np.where(impossible[0] | impossible[1], 1.0, -1.0) * ~kept
            return ConstraintRows(cp.multiply(1.0 * kept, left - right) + rest, False)
    return plain_rows(constraint)


def _is_dense(side: Any) -> bool:
    return isinstance(side, cp.Constant) and not sp.issparse(side.value)


def has_structure(variable: cp.Variable) -> bool:
    """Whether its attributes say more than bounds can."""
    return any(variable.attributes[name] for name in _STRUCTURES)


def bounds_of(variable: cp.Variable) -> list[tuple[int, Any]]:
    """(-1, a lower bound) and (1, an upper bound) for each that its attributes state."""
    found: list[tuple[int, Any]] = []
    if variable.attributes["nonneg"] or variable.attributes["pos"]:
        found.append((-1, 0.0))
    if variable.attributes["nonpos"] or variable.attributes["neg"]:
        found.append((1, 0.0))
    sides = zip((-1, 1), variable.bounds or (), strict=False)
    return found + [(side, bound) for side, bound in sides if bound is not None]


def copy_of(variable: cp.Variable) -> cp.Variable:
    """A new variable with the same shape, name and attributes."""
    attributes = {key: value for key, value in variable.attributes.items() if value}
    return cp.Variable(variable.shape, name=variable.name(), **attributes)
