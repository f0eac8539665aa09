"""A user's function of one quantity, called once and kept as an expression."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from mvi_cvx._cvxpy.payoffs.fixing import replaced
from mvi_cvx._errors import ModelError
from mvi_cvx.markets._numbers import Entry, check


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """Unlike a lambda, it pickles, and does not change with a loop variable that it names."""

    quantity: cp.Variable
    expression: cp.Expression

    def __call__(self, quantity: Any) -> cp.Expression:
        return replaced(self.expression, {self.quantity.id: cp.Expression.cast(quantity)})

    def __repr__(self) -> str:
        return f"q -> {self.expression}"


def formula(function: Callable[[Any], Any], what: str) -> Formula:
    if isinstance(function, Formula):
        return function
    quantity = cp.Variable(nonneg=True, name="q")
    value = function(quantity)
    if not isinstance(value, cp.Expression):
        check([Entry(value, what)])
        value = cp.Constant(value)
    if value.size != 1:
        raise ModelError(f"{what} must be one number, but it has shape {value.shape}.")
    for variable in value.variables():
        if variable.id != quantity.id:
            raise ModelError(
                f"{what} may depend only on its argument and on parameters, not on the variable "
                f"{variable.name()}. For richer payoffs, declare a Game."
            )
    return Formula(quantity, cp.sum(value) if value.shape else value)
