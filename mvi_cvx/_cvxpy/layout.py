"""The user's variables, and their places in the flat vector."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from mvi_cvx._cvxpy.numeric import dense
from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._errors import ModelError
from mvi_cvx._foreign import as_number
from mvi_cvx._layout import Layout
from mvi_cvx._types import Array, PointLike

#: A start: a whole point, or the values of some variables.
StartLike: TypeAlias = PointLike | Mapping[cp.Variable, ArrayLike]


class VariableLayout(Layout):
    def __init__(self, x: cp.Variable | Sequence[cp.Variable]) -> None:
        single = not isinstance(x, list | tuple)
        self.variables: tuple[cp.Variable, ...] = (x,) if single else tuple(x)
        if not self.variables:
            raise ModelError("x is an empty list; give at least one variable.")
        for variable in self.variables:
            if not isinstance(variable, cp.Variable):
                raise ModelError(
                    f"x must be a cvxpy.Variable or a list of them, not {type(variable).__name__}."
                )
        if len({variable.id for variable in self.variables}) < len(self.variables):
            raise ModelError("x lists the same variable twice.")
        # CVXPY names a variable "var" and its id if the user does not.
        names = [None if v.name() == f"var{v.id}" else v.name() for v in self.variables]
        super().__init__([variable.shape for variable in self.variables], names, single)

    def others_in(self, parts: Iterable[Any]) -> list[cp.Variable]:
        """The auxiliary variables of some expressions and constraints: those that are not ours."""
        own = {variable.id for variable in self.variables}
        return [variable for variable in leaves(parts).variables if variable.id not in own]

    def present_values(self) -> Array:
        """The variables' `.value`s, with 0 where one has none."""
        values = [np.zeros(v.shape) if v.value is None else dense(v.value) for v in self.variables]
        flat = np.concatenate(values, axis=None, dtype=float)
        return np.where(np.isfinite(flat), flat, 0.0)

    def completed(self, values: Mapping[cp.Variable, Any], name: str) -> Array:
        """The flat point with those values, a number being broadcast, and else the present ones."""
        places = {variable.id: at for at, variable in enumerate(self.variables)}
        flat = self.present_values()
        for variable, value in values.items():
            if not isinstance(variable, cp.Variable) or variable.id not in places:
                raise ModelError(f"{name} has the key {variable!s:.80}, which is no variable of x.")
            value = np.full(variable.shape, value) if np.isscalar(as_number(value)) else value
            entries = VariableLayout(variable).flatten(value, f"{name}[{variable.name()}]")
            flat[self.slices[places[variable.id]]] = entries
        return flat
