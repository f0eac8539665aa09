"""The numbers in a graph: constants, parameters and expressions of them."""

from collections.abc import Hashable
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.expression.tape import ByValue
from mvi_cvx._cvxpy.numeric import constant_value, dense
from mvi_cvx._cvxpy.parameters import parameters_of
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import ModelError, UnsupportedError
from mvi_cvx._linalg import same_matrix
from mvi_cvx._types import Matrix


class Source:
    """An expression without variables, and its value when it was last read."""

    def __init__(self, expression: cp.Expression) -> None:
        self.expression = expression
        is_plain = type(expression) is cp.Constant
        self.parameters: list[cp.Parameter] = [] if is_plain else parameters_of([expression])
        self.value: Matrix = None
        if any(parameter.is_complex() for parameter in self.parameters):
            raise self._complex()
        if not self.parameters:
            self.read()

    def _complex(self) -> UnsupportedError:
        return UnsupportedError(f"{describe(self.expression)} is complex.")

    def read(self) -> None:
        value = constant_value(self.expression)
        sparse = sp.issparse(value)
        if value.dtype.kind == "c":
            raise self._complex()
        value = value.astype(float, copy=False)
        if np.isnan(value.data if sparse else value).any():
            raise ModelError(f"The data {describe(self.expression)} contains NaN.")
        value = value if sparse else value.reshape(self.expression.shape)
        # An unchanged value keeps its identity, by which a kept Jacobian knows that it still holds.
        if self.value is None or not same_matrix(self.value, value):
            self.value = value.copy() if self.parameters else value

    @cached_property
    def fingerprint(self) -> Hashable:
        """Equal for sources that always agree. Each `A @ x` makes a constant of its own."""
        return id(self.expression) if self.parameters else ByValue(self.value)

    def entries(self) -> Matrix:
        return dense(self.value).ravel()
