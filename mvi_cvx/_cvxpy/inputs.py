"""What users pass for an expression or a constraint, as CVXPY's objects."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import Leaves, leaves
from mvi_cvx._errors import ModelError


def is_expression(value: Any) -> bool:
    return isinstance(value, cp.Expression)


def as_expression(value: Any) -> cp.Expression | None:
    """Numbers, arrays, and lists or arrays of expressions as one expression; None if it is not."""
    if isinstance(value, cp.Expression):
        return value
    if sp.issparse(value):
        return cp.Constant(value.toarray())
    if isinstance(value, Real | np.generic | complex):
        return cp.Constant(value)
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return _stacked(value)
    return cp.Constant(np.asarray(value)) if hasattr(value, "__array__") else None


def _stacked(items: Any) -> cp.Expression | None:
    if not getattr(items, "ndim", 1):
        return as_expression(items.item())
    if all(isinstance(item, Real) for item in items):
        return cp.Constant(np.array(list(items), dtype=float))
    rows: list[Any] = [as_expression(item) for item in items]
    if any(row is None for row in rows):
        return None
    single = all(row.size == 1 for row in rows)
    if not single and len({row.shape for row in rows}) > 1:
        return None
    flat = cp.hstack([row if row.ndim < 2 else cp.vec(row, order="C") for row in rows])
    if single and getattr(items, "ndim", 1) == 1:
        return flat
    return cp.reshape(flat, (len(rows), *rows[0].shape), order="C")


def holds_complex(parts: Iterable[Any]) -> bool:
    _, parameters, constants = leaves(parts)
    return any(leaf.is_complex() for leaf in (*parameters, *constants))


def check_data(found: Leaves, name: str, part: Any, *, real: bool = True) -> None:
    """Refuse NaN, and if `real` complex numbers, among the leaves of a part of the model."""
    for constant in found.constants:
        value = constant.value
        entries = value.tocoo().data if sp.issparse(value) else value
        if real and np.iscomplexobj(entries):
            raise ModelError(f"{name} holds complex numbers; only real models are supported.")
        if np.isnan(entries).any():
            raise ModelError(f"{name} holds NaN: {describe(part)}")
    for parameter in found.parameters:
        if real and parameter.is_complex():
            raise ModelError(f"{name} holds the complex parameter {parameter.name()}.")
