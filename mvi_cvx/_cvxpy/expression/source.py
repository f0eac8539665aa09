"""The numbers in a graph: constants, parameters and expressions of them."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.parameters import stored_value
from mvi_cvx._declaration import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Matrix


class Source:
    """An expression without variables, and its value when it was last read."""

    def __init__(self, expression: cp.Expression) -> None:
        self.expression = expression
        self.parameters: list[cp.Parameter] = expression.parameters()
        self.value: Matrix = None
        if not self.parameters:
            self.read()

    def read(self) -> None:
        for parameter in self.parameters:
            if stored_value(parameter) is None:
                raise ModelError(f"The parameter {parameter.name()} has no value.")
        if isinstance(self.expression, cp.Parameter):
            value = stored_value(self.expression).copy()
        elif isinstance(self.expression, cp.Constant):
            value = self.expression.value
        else:
            with np.errstate(all="ignore"):
                value = self.expression.value
        sparse = sp.issparse(value)
        value = value if sparse else np.asarray(value)
        if value.dtype.kind == "c":
            raise ModelError(f"{describe(self.expression)} is complex; only real data is allowed.")
        value = value.astype(float, copy=False)
        if np.isnan(value.data if sparse else value).any():
            raise ModelError(f"The data {describe(self.expression)} contains NaN.")
        self.value = value if sparse else value.reshape(self.expression.shape)

    def entries(self) -> Matrix:
        return (self.value.toarray() if sp.issparse(self.value) else self.value).ravel()
