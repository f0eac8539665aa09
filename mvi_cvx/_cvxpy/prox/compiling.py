"""Handing g and the constraints to CVXPY's own compiler, so that they keep their meaning."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.atoms.table import rules_of
from mvi_cvx._cvxpy.curvature import prepare
from mvi_cvx._cvxpy.numeric import leaf_value
from mvi_cvx._cvxpy.walk import walk
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Multiplier

# `warnings.catch_warnings` changes the whole process's filters, so threads must take turns.
_FILTERS = threading.RLock()
# CVXPY raises AttributeError on a `partial_optimize` within a sum, and KeyError on an unknown cone.
_REFUSALS = cp.DCPError, NotImplementedError, AttributeError, KeyError, TypeError, ValueError


@contextmanager
def compiling() -> Iterator[None]:
    """Turn CVXPY's refusals into a `ModelError`, and keep back its advice on speed."""
    with _FILTERS, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            yield
        except RecursionError:
            raise ModelError(
                "The model is nested too deeply for CVXPY's compiler, which recurses. Give each "
                "step of a recurrence a variable and a constraint, or leave out solver=."
            ) from None
        except ModelError:
            raise
        except _REFUSALS as error:
            raise ModelError(f"CVXPY cannot compile g and the constraints: {error!r}") from error


def faithful_copy(parts: Sequence[Any], *, freeze: bool) -> list[Any]:
    """The parts with exact exponents, where CVXPY would round them to fractions.

    With `freeze`, each parameter is replaced by its present value. CVXPY does that itself for a
    model that is not DPP, but then keeps the first value of one in a nested `quad_form`.
    Whatever needs no change is shared with the original.
    """
    copies: dict[int, Any] = {}
    for part in walk(parts, below=lambda each: each.args if _is_copyable(each) else ()):
        args = [copies.get(id(arg), arg) for arg in part.args]
        if freeze and isinstance(part, cp.Parameter):
            copies[id(part)] = cp.Constant(leaf_value(part).copy())
        elif getattr(part, "approx_error", 0) and (unrounded := rules_of(part).unrounded):
            copies[id(part)] = unrounded(part, args[0])
        elif _is_copyable(part) and any(id(arg) in copies for arg in part.args):
            copies[id(part)] = part.copy(args)
    copied = [copies.get(id(part), part) for part in parts]
    prepare(copied if copies else [])
    return copied


def shaped_duals(constraint: cp.Constraint, raw: Any) -> Multiplier:
    """What `.dual_value` would be for a solver's flat multipliers. The constraint is unchanged."""
    if raw is None:  # CVXPY reports none for a cone that it only approximates.
        return np.full(constraint.shape, np.nan)
    # Only the constraint knows how to shape them, and only by storing them.
    kept = [variable.value for variable in constraint.dual_variables]
    try:
        constraint.save_dual_value(raw)
        return constraint.dual_value
    finally:
        for variable, value in zip(constraint.dual_variables, kept, strict=True):
            variable.save_value(value)


def _is_copyable(part: Any) -> bool:
    """A partial minimum holds a whole problem as its argument."""
    return not any(isinstance(arg, cp.Problem) for arg in part.args)
