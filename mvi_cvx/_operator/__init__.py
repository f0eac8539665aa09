"""T on flat vectors, from each of the forms in which users give it."""

from typing import Any

from mvi_cvx._affine import Affine
from mvi_cvx._cvxpy.inputs import is_expression
from mvi_cvx._errors import ModelError
from mvi_cvx._layout import Layout
from mvi_cvx._operator.affine import AffineOperator
from mvi_cvx._operator.base import Operator
from mvi_cvx._operator.expression import ExpressionOperator
from mvi_cvx._operator.function import FunctionOperator

__all__ = ["Operator", "build_operator"]


def build_operator(T: Any, layout: Layout, jacobian: Any = None) -> Operator:
    if isinstance(T, Operator):
        return T
    if callable(T) and not is_expression(T):
        return FunctionOperator(T, layout, jacobian)
    if jacobian is not None:
        raise ModelError("jacobian= is for a function T; this T has an exact Jacobian of its own.")
    if isinstance(T, Affine):
        return AffineOperator(T, layout)
    return ExpressionOperator(T, layout)
