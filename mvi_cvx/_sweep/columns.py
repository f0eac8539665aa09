"""Results' values, of any shape, as stacked arrays and as named columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from mvi_cvx._types import Array


def dense(value: Any) -> Array:
    if isinstance(value, Mapping):
        value = list(value.values())
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def stacked(values: Sequence[Any], example: Any) -> Array:
    stack = np.full((len(values), *dense(example).shape), np.nan)
    for index, value in enumerate(values):
        if value is not None:
            stack[index] = dense(value)
    return stack


def named_entries(name: str, value: Any) -> Iterator[tuple[str, float]]:
    if isinstance(value, Mapping | tuple | list):
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from named_entries(f"{name}[{_key(key)}]", part)
    elif value is not None:
        for index, entry in np.ndenumerate(dense(value)):
            yield f"{name}[{_key(index)}]" if index else name, float(entry)


def _key(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def distinct(names: list[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        while name in taken:
            name += "'"
        taken[name] = None
    return list(taken)
