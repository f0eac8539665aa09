"""T on flat vectors, from each of the forms in which users give it."""

from typing import Any

import cvxpy as cp

from mvi_cvx._errors import ModelError
from mvi_cvx._layout import Layout
from mvi_cvx._operator.affine import Affine, AffineOperator
from mvi_cvx._operator.base import Operator
from mvi_cvx._operator.expression import ExpressionOperator
from mvi_cvx._operator.function import FunctionOperator

__all__ = ["Affine", "Operator", "build_operator"]


def build_operator(T: Any, layout: Layout, jacobian: Any = None) -> Operator:
    if isinstance(T, Operator):
        return T
    if callable(T) and not isinstance(T, Affine | cp.Expression):
        return FunctionOperator(T, layout, jacobian)
    if jacobian is not None:
        raise ModelError("jacobian= is for a function T; this T has an exact Jacobian of its own.")
    if isinstance(T, Affine):
        return AffineOperator(T, layout)
    return ExpressionOperator(T, layout)
