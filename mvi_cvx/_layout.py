"""The map between the user's variables and the flat vector that methods work on."""

from bisect import bisect_right
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mvi_cvx._errors import ModelError
from mvi_cvx._types import Array, Point, PointLike


class Layout:
    """Variables end to end, each with all its entries in NumPy's (row-major) order."""

    def __init__(
        self, shapes: Sequence[tuple[int, ...]], names: Sequence[str | None], single: bool
    ) -> None:
        """A name is None where the user gave none. `single`: x is a variable, and not a list."""
        self.shapes, self.names, self.single = tuple(shapes), tuple(names), single
        ends = np.cumsum([prod(shape) for shape in shapes]).tolist()
        self.slices = tuple(map(slice, [0, *ends], ends))
        self.size: int = ends[-1]

    def flatten(self, point: PointLike, name: str) -> Array:
        """Copy `point` into a flat vector. `name` says in an error what the point was."""
        if self.single:
            return _entries(point, self.shapes[0], name)
        if hasattr(point, "__array__") and np.ndim(point):
            point = np.asarray(point)  # A DataFrame iterates over its column names.
        elif not isinstance(point, list | tuple):
            raise ModelError(f"{name} must hold one array per variable, not {point!r}.")
        if len(point) != len(self.shapes):
            raise ModelError(
                f"{name} must hold one array per variable: "
                f"it has {len(point)} for {len(self.shapes)} variables."
            )
        return np.concatenate(
            [
                _entries(part, shape, f"{name}[{index}]")
                for index, (part, shape) in enumerate(zip(point, self.shapes, strict=True))
            ]
        )

    def entry_name(self, index: int) -> str:
        """An entry of the flat vector as the user would write it, such as `X[2, 3]`."""
        which = bisect_right([where.stop for where in self.slices], index)
        place = np.unravel_index(index - self.slices[which].start, self.shapes[which])
        name = self.names[which] or ("x" if self.single else f"x[{which}]")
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
