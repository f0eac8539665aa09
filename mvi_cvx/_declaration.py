"""x, g and the constraints, checked once."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.parameters import ParameterWatch
from mvi_cvx._errors import ModelError
from mvi_cvx._layout import Layout


class Declaration:
    def __init__(
        self,
        x: cp.Variable | Sequence[cp.Variable],
        g: cp.Expression | float | None,
        constraints: Iterable[cp.Constraint] | None,
    ) -> None:
        self.layout = Layout(x)
        self.g = _checked_g(g)
        self.constraints = _checked_constraints(constraints)
        self.parts = [*self.constraints, *([] if self.g is None else [self.g])]
        self.auxiliary = tuple(self.layout.others_in(self.parts))
        for variable in (*self.layout.variables, *self.auxiliary):
            _check_variable(variable)

    @cached_property
    def parameters(self) -> ParameterWatch:
        return ParameterWatch([*self.parts, *self.layout.variables, *self.auxiliary])


def describe(part: Any) -> str:
    """An expression or a constraint on one short line, for an error message."""
    text = " ".join(str(part).split())
    return text if len(text) <= 100 else f"{text[:60]} ... {text[-35:]}"


def check_data(part: Any, name: str) -> None:
    """Refuse NaN and complex numbers in an expression or a constraint."""
    for constant in part.constants():
        value = constant.value
        entries = value.tocoo().data if sp.issparse(value) else value
        if np.iscomplexobj(entries):
            raise ModelError(f"{name} holds complex numbers; only real models are supported.")
        if np.isnan(entries).any():
            raise ModelError(f"{name} holds NaN: {describe(part)}")
    for parameter in part.parameters():
        if parameter.is_complex():
            raise ModelError(f"{name} holds the complex parameter {parameter.name()}.")


def _check_variable(variable: cp.Variable) -> None:
    if variable.attributes["integer"] or variable.attributes["boolean"]:
        raise ModelError(f"The variable {variable.name()} is integer, so C is not convex.")
    if variable.is_complex():
        raise ModelError(
            f"The variable {variable.name()} is complex; declare its real and imaginary parts."
        )
    if not variable.size:
        raise ModelError(f"The variable {variable.name()} has no entries.")


def _checked_g(g: Any) -> cp.Expression | None:
    if g is None or (isinstance(g, Real) and np.isfinite(float(g))):
        return None
    if not isinstance(g, cp.Expression):
        raise ModelError(f"g must be a CVXPY expression, not {describe(repr(g))}.")
    if g.size != 1:
        raise ModelError(f"g must be scalar, but it has shape {g.shape}; sum its entries.")
    check_data(g, "g")
    if not g.is_convex():
        raise ModelError(
            f"g is not convex by CVXPY's rules: {describe(g)}. A smooth nonconvex term can go "
            "into T as its gradient."
        )
    return cp.sum(g) if g.shape else g


def _checked_constraints(constraints: Any) -> tuple[cp.Constraint, ...]:
    if constraints is None:
        return ()
    if isinstance(constraints, cp.Constraint):
        constraints = [constraints]
    if not isinstance(constraints, Iterable) or isinstance(constraints, cp.Expression):
        raise ModelError(f"constraints must be a list, not {type(constraints).__name__}.")
    checked = {}
    for index, constraint in enumerate(constraints):
        name = f"constraints[{index}]"
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(f"{name} is not a CVXPY constraint: {describe(repr(constraint))}")
        check_data(constraint, name)
        if isinstance(constraint, cp.FiniteSet) or not constraint.is_dcp():
            raise ModelError(f"{name} is not convex by CVXPY's rules: {describe(constraint)}")
        checked[constraint.id] = constraint
    return tuple(checked.values())
