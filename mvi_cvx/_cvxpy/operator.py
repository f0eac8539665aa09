"""An `Operator` from each of the forms in which users give T."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from mvi_cvx._affine import Affine
from mvi_cvx._cvxpy.expression import CompiledGraph, CompiledMap
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.inputs import as_expression, check_data, is_expression
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.numeric import constant_value
from mvi_cvx._cvxpy.parameters import parameters_of, require_values
from mvi_cvx._cvxpy.walk import Expression, leaves
from mvi_cvx._errors import ModelError
from mvi_cvx._operator.affine import AffineOperator
from mvi_cvx._operator.base import Operator
from mvi_cvx._operator.function import FunctionOperator
from mvi_cvx._types import Array, Matrix


def build_operator(T: Any, layout: VariableLayout, jacobian: Any = None) -> Operator:
    if isinstance(T, Operator):
        return T
    if callable(T) and not is_expression(T):
        return FunctionOperator(T, layout, jacobian)
    if jacobian is not None:
        raise ModelError("jacobian= is for a function T; this T has an exact Jacobian of its own.")
    if isinstance(T, Affine):
        return _affine_operator(T, layout)
    return ExpressionOperator(T, layout)


def _affine_operator(T: Affine, layout: VariableLayout) -> AffineOperator:
    M: Matrix = T.M
    q: Matrix = T.q
    symbolic = {name: part for name, part in (("M", M), ("q", q)) if is_expression(part)}
    for name, part in symbolic.items():
        if leaves([part]).variables:
            raise ModelError(f"Affine's {name} holds a variable; give T as an expression.")
    parameters = parameters_of(symbolic.values())

    def read() -> tuple[Matrix, Matrix]:
        require_values(parameters)
        return constant_value(M) if "M" in symbolic else M, (
            constant_value(q) if "q" in symbolic else q
        )

    # Parameters may get their values later, so zeros stand for them now.
    first_M = sp.csr_array(M.shape or (1, 1)) if "M" in symbolic else M
    return AffineOperator(layout, first_M, np.zeros(q.shape) if "q" in symbolic else q, read)


class ExpressionOperator(Operator):
    def __init__(self, T: Any, layout: VariableLayout) -> None:
        if not layout.single and hasattr(T, "__array__") and np.ndim(T):
            T = list(np.asarray(T))  # Such as M @ np.array(variables), or a Series.
        if layout.single:
            parts = {"T": T}
        elif isinstance(T, list | tuple) and len(T) == len(layout.variables):
            parts = {f"T[{index}]": part for index, part in enumerate(T)}
        else:
            raise ModelError(
                f"x is a list of {len(layout.variables)} variables, so T must be a list of as "
                "many expressions, a function, or an Affine."
            )
        expressions = [
            _checked(part, name, shape)
            for (name, part), shape in zip(parts.items(), layout.shapes, strict=True)
        ]
        self._map: CompiledGraph = CompiledMap(expressions, layout)
        self.affine = self._map.is_affine

    @property
    def nodes(self) -> Sequence[Node]:
        return self._map.outputs

    def refresh(self) -> None:
        self._map.refresh()

    def __call__(self, x: Array) -> Array:
        return self._map.value(x)

    def jacobian(self, x: Array) -> Matrix:
        return self._map.jacobian(x, allow_operator=True)


def _checked(given: Any, name: str, shape: tuple[int, ...]) -> Expression:
    part = as_expression(given)
    if part is None:
        raise ModelError(
            f"{name} must be a function, a CVXPY expression or an Affine, "
            f"not {type(given).__name__}."
        )
    found = leaves([part])
    if part.shape != shape and not part.size == np.prod(shape) == 1:
        hint = " For T x = M x, write Affine(M)." if not found.variables and part.ndim == 2 else ""
        raise ModelError(f"{name} has shape {part.shape}, but its variable has {shape}.{hint}")
    check_data(found, name, part)
    return part
