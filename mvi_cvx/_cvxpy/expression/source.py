"""The numbers in a graph: constants, parameters and expressions of them."""

from collections.abc import Hashable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.numeric import constant_value, dense
from mvi_cvx._cvxpy.parameters import parameters_of
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._linalg import same_matrix
from mvi_cvx._types import Matrix

# Players who each write `A @ x` for a few shared totals each make a constant of their own.
_THIN = 16


class Source:
    """An expression without variables, and its value when it was last read."""

    def __init__(self, expression: cp.Expression) -> None:
        self.expression = expression
        is_plain = type(expression) is cp.Constant
        self.parameters: list[cp.Parameter] = [] if is_plain else parameters_of([expression])
        self.value: Matrix = None
        if not self.parameters:
            self.read()

    def read(self) -> None:
        value = constant_value(self.expression)
        sparse = sp.issparse(value)
        if value.dtype.kind == "c":
            raise ModelError(f"{describe(self.expression)} is complex; only real data is allowed.")
        value = value.astype(float, copy=False)
        if np.isnan(value.data if sparse else value).any():
            raise ModelError(f"The data {describe(self.expression)} contains NaN.")
        value = value if sparse else value.reshape(self.expression.shape)
        # An unchanged value keeps its identity, by which a kept Jacobian knows that it still holds.
        if self.value is None or not same_matrix(self.value, value):
            self.value = value.copy() if self.parameters else value

    @property
    def fingerprint(self) -> Hashable:
        """Equal for sources that always agree. Only thin data is worth comparing by value."""
        thin = isinstance(self.value, np.ndarray) and min(self.value.shape) <= _THIN
        if thin and not self.parameters:
            return self.value.shape, self.value.tobytes()
        return id(self.expression)

    def entries(self) -> Matrix:
        return dense(self.value).ravel()
