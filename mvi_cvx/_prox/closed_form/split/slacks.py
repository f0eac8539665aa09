"""The unknowns w = A z - b that splitting adds after the entries of z."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._types import Array, Indices, Matrix


class SlackRows(NamedTuple):
    rows: Indices
    columns: Indices
    values: Array
    b: Array
    owners: Indices


class Slacks:
    def __init__(self, width: int) -> None:
        #: The length of z, and that of z and w together.
        self.width = self.size = width
        self.parts: list[SlackRows] = []

    def add(
        self, rows: Indices, columns: Indices, values: Array, b: Array, owners: int | Indices
    ) -> Indices:
        """Append rows of A, given by their entries, and return the columns of their slacks."""
        first, self.size = self.size, self.size + b.size
        rows = rows + (first - self.width)
        self.parts.append(SlackRows(rows, columns, values, b, np.full(b.size, owners)))
        return np.arange(first, self.size)

    def copies(self, columns: Indices, owners: int | Indices) -> Indices:
        """A slack equal to each of these entries, in their shape."""
        count = columns.size
        new = self.add(np.arange(count), columns.ravel(), np.ones(count), np.zeros(count), owners)
        return new.reshape(columns.shape)

    def keep_first(self, count: int) -> None:
        self.size -= sum(part.b.size for part in self.parts[count:])
        del self.parts[count:]

    def joined(self) -> tuple[Matrix, Array, Indices]:
        """A, b, and the position of each row's constraint."""
        none = np.empty(0, dtype=np.intp)
        parts = [SlackRows(none, none, np.empty(0), np.empty(0), none), *self.parts]
        rows, columns, values, b, owners = map(np.concatenate, zip(*parts, strict=True))
        return sp.csr_array((values, (rows, columns)), shape=(b.size, self.width)), b, owners
