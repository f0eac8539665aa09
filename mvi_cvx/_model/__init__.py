"""The problem on flat vectors: all that the solver and the check see of a declaration."""

from math import isfinite

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model.declared import Declared
from mvi_cvx._operator import Operator
from mvi_cvx._operator.differences import DifferenceJacobian
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._types import Array


class Model:
    """T and the prox, uncounted. `conic` is the same g and C as cones; None with a user's prox."""

    def __init__(
        self, declared: Declared, operator: Operator, prox: FlatProx, conic: ConicProx | None
    ) -> None:
        self.declared, self.operator, self.prox, self.conic = declared, operator, prox, conic
        self.differences = DifferenceJacobian()

    def T(self, x: Array) -> Array:
        value = self.operator(x)
        if not isfinite(value.dot(value)):
            raise UndefinedError("T is undefined, or too large to work with, at this point.")
        return value

    def residual(self, x: Array, Tx: Array) -> float:
        return norm_inf(x - self.prox(x - Tx, 1.0))
