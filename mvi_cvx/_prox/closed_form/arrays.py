"""Index bookkeeping shared by the closed forms."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array, Indices, Mask

#: The relative error of a few roundings.
ROUNDING = FEW_OPERATIONS / 2

Record = TypeVar("Record", bound=Any)


def totals(labels: Indices, values: Array, size: int = 0) -> Array:
    """The sum of the values under each label."""
    return np.bincount(labels, values, size).astype(float, copy=False)


def ranges(starts: Indices, counts: Indices) -> Indices:
    """The ranges start, ..., start + count - 1, end to end."""
    return np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts)


def is_uniform(groups: Array) -> bool:
    """Whether each row holds one value throughout."""
    return bool((groups == groups[..., :1]).all())


def joined(records: Sequence[Record]) -> Record:
    """Dataclasses of one type as one, their arrays end to end."""
    first = records[0]
    if len(records) == 1:
        return first
    arrays = {
        field.name: np.concatenate([getattr(record, field.name) for record in records])
        for field in fields(first)
        if isinstance(getattr(first, field.name), np.ndarray)
    }
    return replace(first, **arrays)


def subset(piece: Record, keep: Mask | Indices) -> Record:
    """Some entries of a piece that acts entry by entry."""
    return type(piece)(*(array[keep] for array in vars(piece).values()))


def has_repeats(columns: Indices) -> bool:
    flat = columns.ravel()
    if flat.size < 2 or (flat[1:] > flat[:-1]).all():
        return False
    flat = np.sort(flat)
    return bool((flat[1:] == flat[:-1]).any())


def distinct(columns: Indices) -> Indices:
    """Sorted. Much quicker than `np.unique` on the sorted runs that index arrays consist of."""
    columns = np.sort(columns, kind="stable")
    return columns[np.append(True, columns[1:] != columns[:-1])] if columns.size else columns


def by_length(labels: Indices) -> list[tuple[Indices, Indices]]:
    """Batches of equally large groups: their labels, and a row of positions for each group."""
    if not labels.size:
        return []
    if (labels == labels[0]).all():
        return [(labels[:1], np.arange(labels.size)[None])]
    order = np.argsort(labels, kind="stable")
    names, starts, counts = np.unique(labels[order], return_index=True, return_counts=True)
    return [
        (names[counts == count], order[starts[counts == count, None] + np.arange(count)])
        for count in np.unique(counts)
    ]
