"""The values of constant expressions, each worked out once."""

from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.numeric import constant_value, dense
from mvi_cvx._prox.closed_form.pieces import NoClosedForm
from mvi_cvx._types import Array, Matrix


class Constants:
    """At the parameters' current values. The expressions must outlive it."""

    def __init__(self) -> None:
        self._values: dict[int, Matrix] = {}

    def value(self, constant: cp.Expression) -> Matrix:
        """An array, or CSR for a sparse matrix."""
        value = constant_value(constant, self._values)
        if np.iscomplexobj(value):
            raise NoClosedForm("its data are complex")
        return value

    def dense(self, constant: Any) -> Array:
        """A constant expression or an array, as floats in its own shape."""
        value = self.value(constant) if isinstance(constant, cp.Expression) else constant
        return np.array(dense(value), dtype=float).reshape(np.shape(constant))

    def fixed(self, expression: cp.Expression, shape: tuple[int, ...] = ()) -> Array:
        """An atom's constant argument, flat and spread over `shape`."""
        if not expression.is_constant():
            raise NoClosedForm("it has a variable where a closed form needs a constant")
        value = self.dense(expression)
        if not np.isfinite(value).all():
            raise NoClosedForm("its data are not finite")
        return np.broadcast_to(value if value.size > 1 else value.item(), shape).flatten()
