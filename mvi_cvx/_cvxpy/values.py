"""Storing answers on CVXPY's variables and constraints, as its own solvers do."""

from copy import copy
from typing import Any

import cvxpy as cp

from mvi_cvx._types import Array


def store_value(variable: cp.Variable, value: Array | None) -> None:
    # The public setter rejects a point that rounding left just outside the variable's attributes.
    variable.save_value(value)


def store_dual(constraint: cp.Constraint, dual: Any) -> None:
    parts = dual if isinstance(dual, list) else [dual]
    for index, variable in enumerate(constraint.dual_variables):
        part = parts[index] if index < len(parts) else None
        variable.save_value(copy(part))
