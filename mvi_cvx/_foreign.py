"""The scalars of NumPy, JAX and PyTorch, and the labelled vectors of pandas, as Python's own."""

from dataclasses import fields
from typing import Any

import numpy as np


def as_number(value: Any) -> Any:
    """A real array with no axes, such as an entry of a JAX vector, as a number. Else `value`."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "__array__"):
        number = np.asarray(value).item()
        if isinstance(number, int | float):
            return number
    return value


def store_numbers(record: Any) -> None:
    """Apply `as_number` to the fields of a frozen dataclass."""
    for field in fields(record):
        object.__setattr__(record, field.name, as_number(getattr(record, field.name)))


def as_dict(value: Any) -> Any:
    """A Series of numbers whose labels are not numbers, as a dict by label. Else `value`."""
    if hasattr(value, "to_dict") and value.ndim == 1:
        kinds = np.asarray(value).dtype.kind, np.asarray(value.index).dtype.kind
        if kinds[0] in "fiu" and kinds[1] not in "fiu":
            return value.to_dict()
    return value
