"""The map between the user's variables and the flat vector that methods work on."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Array, Point, PointLike


class Layout:
    """Variables end to end, each with all its entries in NumPy's (row-major) order."""

    def __init__(self, x: cp.Variable | Sequence[cp.Variable]) -> None:
        self.single = not isinstance(x, list | tuple)
        self.variables: tuple[cp.Variable, ...] = (x,) if self.single else tuple(x)
        if not self.variables:
            raise ModelError("x is an empty list; give at least one variable.")
        for variable in self.variables:
            if not isinstance(variable, cp.Variable):
                raise ModelError(
                    f"x must be a cvxpy.Variable or a list of them, not {type(variable).__name__}."
                )
        if len({variable.id for variable in self.variables}) < len(self.variables):
            raise ModelError("x lists the same variable twice.")
        ends = np.cumsum([variable.size for variable in self.variables]).tolist()
        self.slices = tuple(map(slice, [0, *ends], ends))
        self.shapes = tuple(variable.shape for variable in self.variables)
        self.size: int = ends[-1]

    def flatten(self, point: PointLike, name: str) -> Array:
        """Copy `point` into a flat vector. `name` says in an error what the point was."""
        if self.single:
            return _entries(point, self.shapes[0], name)
        if not (isinstance(point, list | tuple) or (isinstance(point, np.ndarray) and point.ndim)):
            raise ModelError(f"{name} must hold one array per variable, not {point!r}.")
        if len(point) != len(self.variables):
            raise ModelError(
                f"{name} must hold one array per variable: "
                f"it has {len(point)} for {len(self.variables)} variables."
            )
        return np.concatenate(
            [
                _entries(part, shape, f"{name}[{index}]")
                for index, (part, shape) in enumerate(zip(point, self.shapes, strict=True))
            ]
        )

    def others_in(self, parts: Iterable[Any]) -> list[cp.Variable]:
        """The auxiliary variables of some expressions and constraints: those that are not ours."""
        own = {variable.id for variable in self.variables}
        return [variable for variable in leaves(parts).variables if variable.id not in own]

    def entry_name(self, index: int) -> str:
        """An entry of the flat vector as the user would write it, such as `X[2, 3]`."""
        which = bisect_right([where.stop for where in self.slices], index)
        place = np.unravel_index(index - self.slices[which].start, self.shapes[which])
        name = self.variables[which].name()
        if name == f"var{self.variables[which].id}":  # CVXPY's stand-in for a missing name.
            name = "x" if self.single else f"x[{which}]"
        return f"{name}[{', '.join(map(str, place))}]" if place else name

    def split(self, flat: Array) -> tuple[Array, ...]:
        """One fresh array per variable."""
        return tuple(
            flat[where].reshape(shape).copy()
            for where, shape in zip(self.slices, self.shapes, strict=True)
        )

    def unflatten(self, flat: Array) -> Point:
        """A fresh array for a single variable, a tuple of them for a list."""
        return flat.reshape(self.shapes[0]).copy() if self.single else self.split(flat)


def _entries(value: Any, shape: tuple[int, ...], name: str) -> Array:
    if type(value) is not np.ndarray or value.dtype != np.float64:
        if sp.issparse(value):
            value = value.toarray()
        try:
            if value is None or np.iscomplexobj(value):
                raise TypeError
            value = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"{name} must be real numbers, not {value!r:.80}.") from None
    if value.shape != shape and not (value.size == 1 and np.prod(shape) == 1):
        raise ModelError(f"{name} has shape {value.shape}, but the variable has shape {shape}.")
    return value.flatten()
