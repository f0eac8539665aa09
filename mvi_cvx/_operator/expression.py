"""T as CVXPY expressions."""

from typing import Any

import numpy as np

from mvi_cvx._cvxpy.expression import CompiledGraph, CompiledMap
from mvi_cvx._cvxpy.inputs import as_expression, check_data
from mvi_cvx._cvxpy.walk import Expression, leaves
from mvi_cvx._errors import ModelError
from mvi_cvx._layout import Layout
from mvi_cvx._operator.base import Operator
from mvi_cvx._types import Array, Matrix


class ExpressionOperator(Operator):
    def __init__(self, T: Any, layout: Layout) -> None:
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
