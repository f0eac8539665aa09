"""Affine maps as bare triplets: SciPy's constructors cost more than a whole small model may."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from mvi_cvx._cvxpy.atoms.closed_forms import Entries
from mvi_cvx._prox.closed_form.arrays import ranges, totals
from mvi_cvx._prox.closed_form.pieces import NoClosedForm
from mvi_cvx._types import Array, Indices

_NO_INDICES = np.empty(0, dtype=np.intp)
# A product of maps may have this many entries, plus this many times those of its factors.
_FREE_ENTRIES, _FILL_IN = 1_000_000, 8


@dataclass
class AffineMap:
    """Entry r, in row-major order, is offset[r] plus the sum of values * u[columns] in row r.

    `rows` is None when every row has exactly one triplet, in order.
    """

    shape: tuple[int, ...]
    rows: Indices | None
    columns: Indices
    values: Array
    offset: Array

    @classmethod
    def constant(cls, value: Array) -> "AffineMap":
        return cls(value.shape, _NO_INDICES, _NO_INDICES, np.empty(0), value.ravel())

    @classmethod
    def identity(cls, shape: tuple[int, ...], start: int) -> "AffineMap":
        size = prod(shape)
        return cls(shape, None, np.arange(start, start + size), np.ones(size), np.zeros(size))

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def row_indices(self) -> Indices:
        return np.arange(self.size) if self.rows is None else self.rows

    def scaled(self, factor: Array) -> "AffineMap":
        """Times one number, or one for each row."""
        spread = factor if self.rows is None or factor.size == 1 else factor[self.rows]
        return AffineMap(
            self.shape, self.rows, self.columns, self.values * spread, self.offset * factor
        )

    def picked(self, picks: Indices) -> "AffineMap":
        """The rows `picks`, in the shape of that array."""
        flat = picks.ravel()
        if self.rows is None:
            return AffineMap(
                picks.shape, None, self.columns[flat], self.values[flat], self.offset[flat]
            )
        return self.combined(picks.shape, np.arange(flat.size), flat, np.ones(flat.size))

    def broadcast(self, shape: tuple[int, ...]) -> "AffineMap":
        if shape == self.shape:
            return self
        if prod(shape) == self.size:
            return AffineMap(shape, self.rows, self.columns, self.values, self.offset)
        return self.picked(np.broadcast_to(np.arange(self.size).reshape(self.shape), shape))

    def combined(
        self, shape: tuple[int, ...], into: Indices, source: Indices, weights: Array
    ) -> "AffineMap":
        """The map whose row into[k] receives weights[k] times row source[k]."""
        offset = totals(into, weights * self.offset[source], prod(shape))
        if self.rows is None:
            values = weights * self.values[source]
            return AffineMap(shape, into, self.columns[source], values, offset)
        _, columns, values = self.triplets
        starts = self._row_starts[source]
        counts = self._row_starts[source + 1] - starts
        if counts.sum() > _FREE_ENTRIES + _FILL_IN * (source.size + columns.size):
            raise NoClosedForm("it multiplies out to a large dense matrix")
        taken = ranges(starts, counts)
        values = values[taken] * weights.repeat(counts)
        return AffineMap(shape, into.repeat(counts), columns[taken], values, offset)

    @cached_property
    def triplets(self) -> tuple[Indices, Indices, Array]:
        """(rows, columns, values), sorted, with no repeats and no zeros."""
        rows, columns, values = self.row_indices, self.columns, self.values
        if self.rows is not None and rows.size > 1:
            keys = rows * (columns.max() + 1) + columns
            if not (keys[1:] > keys[:-1]).all():
                order = np.argsort(keys, kind="stable")
                starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
                values, first = np.add.reduceat(values[order], starts), order[starts]
                rows, columns = rows[first], columns[first]
        if not np.isfinite(values).all():
            raise NoClosedForm("its coefficients are not finite")
        if not values.all():
            kept = values != 0
            rows, columns, values = rows[kept], columns[kept], values[kept]
        return rows, columns, values

    @cached_property
    def _row_starts(self) -> Indices:
        return np.searchsorted(self.triplets[0], np.arange(self.size + 1))

    def entries(self) -> Entries | None:
        """The map entry by entry, unless a row mixes several columns."""
        rows, columns, values = self.triplets
        if self.rows is None:
            return Entries(self.columns, self.values, self.offset)
        if (rows[1:] == rows[:-1]).any():
            return None
        entries = Entries(np.zeros(self.size, dtype=np.intp), np.zeros(self.size), self.offset)
        entries.columns[rows], entries.scale[rows] = columns, values
        return entries


def added(maps: Sequence[AffineMap]) -> AffineMap:
    """The sum of maps of one shape."""
    offset = sum((part.offset for part in maps[1:]), maps[0].offset)
    varying = [part for part in maps if part.columns.size] or maps[:1]
    if len(varying) == 1:
        only = varying[0]
        return AffineMap(only.shape, only.rows, only.columns, only.values, offset)
    total = AffineMap(
        maps[0].shape,
        np.concatenate([part.row_indices for part in varying]),
        np.concatenate([part.columns for part in varying]),
        np.concatenate([part.values for part in varying]),
        offset,
    )
    # A recurrence that uses its state twice would double the repeated triplets at every step.
    longest = max(part.columns.size for part in varying)
    is_summed = any(part.rows is not None for part in varying)
    if is_summed and total.columns.size.bit_length() > longest.bit_length():
        return AffineMap(total.shape, *total.triplets, offset)
    return total


def chained(maps: Sequence[AffineMap]) -> AffineMap:
    """The maps' rows end to end, as a vector."""
    if len(maps) == 1:
        return maps[0]
    rows = None
    if any(part.rows is not None for part in maps):
        starts = np.cumsum([0, *(part.size for part in maps[:-1])])
        rows = np.concatenate(
            [part.row_indices + start for part, start in zip(maps, starts, strict=True)]
        )
    offset = np.concatenate([part.offset for part in maps])
    columns = np.concatenate([part.columns for part in maps])
    values = np.concatenate([part.values for part in maps])
    return AffineMap(offset.shape, rows, columns, values, offset)
