"""x, g and the constraints, checked once."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.as_written import AsWritten
from mvi_cvx._cvxpy.curvature import prepare_walked
from mvi_cvx._cvxpy.identities import keep_apart
from mvi_cvx._cvxpy.inputs import as_expression, check_data, holds_complex
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import Leaves, leaves, leaves_among, walk
from mvi_cvx._errors import ModelError
from mvi_cvx._proximable import Proximable


class Declaration:
    """The numerical code sees this as a `Declared`."""

    def __init__(
        self,
        x: cp.Variable | Sequence[cp.Variable],
        g: cp.Expression | float | None,
        constraints: Iterable[cp.Constraint | bool] | None,
    ) -> None:
        self.layout = VariableLayout(x)
        self.g = _as_g(g)
        listed, booleans = _as_constraints(constraints)
        #: Where each constraint first stands in the user's list, which may hold it twice.
        self._places = keep_apart(listed)
        self.constraints = tuple(listed[place] for place in self._places)
        self._texts = {i: booleans[at] for i, at in enumerate(self._places) if at in booleans}
        self.parts = [*self.constraints, *([] if self.g is None else [self.g])]
        walked = walk([*self.layout.variables, *self.parts])
        self._leaves = leaves_among(walked)
        self.auxiliary = tuple(self._leaves.variables[len(self.layout.variables) :])
        self.constraint_ids = tuple(constraint.id for constraint in self.constraints)
        self.has_g, self.has_auxiliary = self.g is not None, bool(self.auxiliary)
        self.is_bare = not self.parts
        self._check_data(self._leaves)
        data = (*self._leaves.parameters, *self._leaves.constants)
        self._has_complex_data = any(leaf.is_complex() for leaf in data)
        if self._has_complex_data and self.g is not None and self.g.is_complex():
            raise ModelError(f"g must be real, but {describe(self.g)} is complex.")
        prepare_walked(walked)
        self._check_convexity()
        for variable in self._leaves.variables:
            _check_variable(variable)

    @property
    def parameters(self) -> list[cp.Parameter]:
        return self._leaves.parameters

    @cached_property
    def as_written(self) -> AsWritten:
        """Parts with complex data have no measure of their terms there, and are left out."""
        g, constraints = self.g, self.constraints
        if self._has_complex_data:
            g = None if g is None or holds_complex([g]) else g
            true = cp.Constant(0.0) <= 1
            constraints = tuple(true if holds_complex([each]) else each for each in constraints)
        return AsWritten(self.layout, g, constraints)

    def constraint_name(self, index: int) -> str:
        """`self.constraints[index]` by its place in the user's list, and its text."""
        if index not in self._texts:
            self._texts[index] = describe(self.constraints[index])
        return f"constraints[{self._places[index]}] ({self._texts[index]})"

    def index_of(self, constraint_id: int) -> int:
        return self.constraint_ids.index(constraint_id)

    def _check_data(self, found: Leaves) -> None:
        try:
            check_data(found, "A bound of a variable", self.layout.variables[0], real=False)
        except ModelError:
            # Only now is it worth a walk of each part, to name the one at fault.
            names = [*(f"constraints[{place}]" for place in self._places), "g"]
            for name, part in zip(names, self.parts, strict=False):
                check_data(leaves([part]), name, part, real=False)
            raise

    def _check_convexity(self) -> None:
        if self.g is not None and not self.g.is_convex():
            raise ModelError(
                f"g is not convex by CVXPY's rules: {describe(self.g)}. A smooth nonconvex term "
                "can go into T as its gradient."
            )
        for place, constraint in zip(self._places, self.constraints, strict=True):
            if isinstance(constraint, cp.FiniteSet) or not constraint.is_dcp():
                raise ModelError(
                    f"constraints[{place}] is not convex by CVXPY's rules: {describe(constraint)}"
                )


def _check_variable(variable: cp.Variable) -> None:
    if variable.attributes["integer"] or variable.attributes["boolean"]:
        raise ModelError(f"The variable {variable.name()} is integer, so C is not convex.")
    if variable.is_complex():
        raise ModelError(
            f"The variable {variable.name()} is complex; declare its real and imaginary parts."
        )
    if not variable.size:
        raise ModelError(f"The variable {variable.name()} has no entries.")


def _as_g(given: Any) -> cp.Expression | None:
    if given is None or (isinstance(given, Real) and np.isfinite(float(given))):
        return None
    g = None if isinstance(given, Real) else as_expression(given)
    if g is None:
        if isinstance(given, Proximable):
            raise ModelError(
                "A Proximable serves as the g of a Problem only; call its prox yourself."
            )
        parts = given if isinstance(given, list | tuple) else [given]
        is_misplaced = any(isinstance(part, cp.Constraint) for part in parts)
        hint = " Pass constraints as constraints=[...]." if is_misplaced else ""
        raise ModelError(f"g must be a CVXPY expression, not {describe(repr(given))}.{hint}")
    if g.size != 1:
        raise ModelError(f"g must be scalar, but it has shape {g.shape}; sum its entries.")
    return cp.sum(g) if g.shape else g


def _as_constraints(constraints: Any) -> tuple[list[cp.Constraint], dict[int, str]]:
    """The constraints, and by place the text of those that were given as True or False."""
    if constraints is None:
        return [], {}
    if isinstance(constraints, cp.Constraint):
        constraints = [constraints]
    if not isinstance(constraints, Iterable) or isinstance(constraints, cp.Expression):
        raise ModelError(f"constraints must be a list, not {type(constraints).__name__}.")
    listed, booleans = [], {}
    for index, constraint in enumerate(constraints):
        if isinstance(constraint, bool | np.bool_):
            # A comparison of numbers, as when a sum turns out to be empty.
            booleans[index] = str(constraint)
            constraint = cp.Constant(0.0 if constraint else 2.0) <= 1
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(
                f"constraints[{index}] is not a CVXPY constraint: {describe(repr(constraint))}"
            )
        listed.append(constraint)
    return listed, booleans
