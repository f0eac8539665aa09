"""The coefficients of an affine graph.

Each slot of its tape is a weighted sum of earlier slots, so the weights form one sparse triangular
matrix. Multiplying it out takes a product for each level of nesting, however many stages it has.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.expression.tape import Stage, Tape
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._types import Array, Indices, Mask, Matrix

# A total draws on at least this many unknowns and is used at least as often, as in x - mean(x).
_MANY = 16
# Totals become unknowns only if multiplying them out takes this many entries.
_COSTLY = 100_000


class _AffineRows(NamedTuple):
    """A stage's rows of the triangular matrix."""

    counts: Indices | int
    slots: Indices
    weights: Array


class AffineGraph:
    """Nodes, end to end, that are affine in `width` unknowns."""

    def __init__(self, outputs: Sequence[Node], width: int) -> None:
        tape = self._tape = Tape(outputs, width)
        self._sources = [each for each in dict.fromkeys(tape.sources) if each.parameters]
        self._varies = np.zeros(tape.length, dtype=bool)
        self._varies[:width] = True
        #: Ranges of slots that draw only on those before the range.
        self._levels: list[slice] = []
        for stage in tape.stages:
            self._varies[stage.where] = True
            latest = max(each.max(initial=0, where=self._varies[each]) for each in stage.operands)
            start = self._levels[-1].stop if self._levels else width
            if self._levels and latest < self._levels[-1].start:
                start = self._levels.pop().start
            self._levels.append(slice(start, stage.where.stop))
        self._made_of: list[Matrix] | None = None
        #: The outputs where the unknowns are 0.
        self.offset: Array

    def refresh(self) -> bool:
        """Read the parameters, and say whether any coefficient has changed."""
        tape = self._tape
        if self._made_of is not None and not self._sources:
            return False
        for source in self._sources:
            source.read()
        tape.load()
        self._values = tape.slot_values(np.zeros(tape.width))
        self.offset = self._values[tape.outputs]
        before = self._made_of
        self._made_of = [
            stage.data.source.value if stage.op == "product" else self._factors(stage)[1]
            for stage in tape.stages
            if stage.op not in ("add", "sum")
        ]
        return before is None or not all(
            old is new or (new.ndim == 1 and np.array_equal(old, new))
            for old, new in zip(before, self._made_of, strict=True)
        )

    def gradient(self) -> Array:
        """The coefficients of a single output."""
        tape = self._tape
        adjoint = np.zeros(tape.length)
        adjoint[tape.outputs] = 1.0
        for stage in reversed(tape.stages):
            passed = adjoint[stage.where]
            if stage.op == "product":
                passed = stage.data.matrix().T @ passed.reshape(-1, stage.data.columns)
                np.add.at(adjoint, stage.operands[0], passed.ravel())
            else:
                counts, slots, weights = self._rows(stage)
                np.add.at(adjoint, slots, weights * np.repeat(passed, counts))
        return adjoint[: tape.width]

    def matrix(self) -> tuple[Matrix, Matrix | None]:
        """The outputs' coefficients as CSR, and the rows that define the totals, if any.

        Each total is a further unknown, after the others, and equals its row times the unknowns.
        """
        tape = self._tape
        counts, rows = np.zeros(tape.length, np.intp), [self._rows(each) for each in tape.stages]
        for stage, row in zip(tape.stages, rows, strict=True):
            counts[stage.where] = row.counts
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        slots = np.concatenate([starts[:0], *(row.slots for row in rows)], dtype=np.int32)
        weights = np.concatenate([np.empty(0), *(row.weights for row in rows)])
        fixed = ~self._varies[slots]
        slots[fixed], weights[fixed] = 0, 0.0
        uses = np.bincount(np.concatenate([slots, tape.outputs]), minlength=tape.length)
        known, totals = _Growing(tape.width, tape.length), []
        for level in self._levels:
            local = starts[level.start : level.stop + 1]
            part = slice(local[0], local[-1])
            shape = (level.stop - level.start, level.start)
            block = sp.csr_array((weights[part], slots[part], local - local[0]), shape)
            block = block @ known.matrix()
            lengths = np.diff(block.indptr)
            chosen = np.minimum(lengths, uses[level]) >= _MANY
            if lengths[chosen] @ uses[level][chosen] >= _COSTLY:
                totals.append(block[np.flatnonzero(chosen)])
                block = with_unit_rows(block, chosen)
            known.extend(block)
        for block in totals:
            block.resize((block.shape[0], known.width))
        known.pad()
        return known.matrix()[tape.outputs], sp.vstack(totals, format="csr") if totals else None

    def _factors(self, stage: Stage) -> tuple[Indices, Array]:
        """For entrywise products and quotients: the slot that varies, and its weight."""
        first, second = stage.operands
        if stage.op == "divide":
            return first, 1 / self._values[second]
        leads = self._varies[first]
        return np.where(leads, first, second), self._values[np.where(leads, second, first)]

    def _rows(self, stage: Stage) -> _AffineRows:
        if stage.op == "add":
            return _AffineRows(2, np.column_stack(stage.operands).ravel(), np.ones(2 * stage.size))
        if stage.op == "sum":
            slots = stage.operands[0][np.argsort(stage.targets, kind="stable")]
            return _AffineRows(
                np.bincount(stage.targets, minlength=stage.size), slots, np.ones(slots.size)
            )
        if stage.op != "product":
            return _AffineRows(1, *self._factors(stage))
        matrix, columns, slots = stage.data.matrix(), stage.data.columns, stage.operands[0]
        if not sp.issparse(matrix):
            if columns == 1 and matrix.all():
                return _AffineRows(slots.size, np.tile(slots, len(matrix)), matrix.ravel())
            if columns == 1:
                filled = matrix != 0
                return _AffineRows(filled.sum(axis=1), slots[filled.nonzero()[1]], matrix[filled])
        matrix = sp.csr_array(matrix)
        if columns > 1:
            matrix = sp.kron(matrix, sp.eye_array(columns, format="csr"), format="csr")
        return _AffineRows(np.diff(matrix.indptr), slots[matrix.indices], matrix.data)


class _Growing:
    """A CSR matrix that starts as the identity and gains rows, each at constant cost."""

    def __init__(self, width: int, most_rows: int) -> None:
        self.width = self._height = width
        self._starts = np.arange(most_rows + 1, dtype=np.int32)
        self._columns: Matrix = np.arange(width, dtype=np.int32)
        self._data: Matrix = np.ones(width)

    def extend(self, block: Matrix) -> None:
        start = self._starts[self._height]
        end = start + block.nnz
        if end > self._data.size:
            self._columns, self._data = (
                np.concatenate([old[:start], np.empty(block.nnz + end // 2, old.dtype)])
                for old in (self._columns, self._data)
            )
        self._columns[start:end], self._data[start:end] = block.indices, block.data
        self._starts[self._height : self._height + block.indptr.size] = start + block.indptr
        self._height, self.width = self._height + block.shape[0], block.shape[1]

    def pad(self) -> None:
        """Leave the remaining rows empty."""
        self._starts[self._height :] = self._starts[self._height]
        self._height = self._starts.size - 1

    def matrix(self) -> Matrix:
        arrays = self._data, self._columns, self._starts[: self._height + 1]
        return sp.csr_array(arrays, (self._height, self.width))


def with_unit_rows(block: Matrix, chosen: Mask) -> Matrix:
    """The block with a new column for each chosen row, which holds a 1 there and nothing else."""
    (height, width), count = block.shape, np.count_nonzero(chosen)
    lengths = np.diff(block.indptr)
    starts = np.concatenate([[0], np.cumsum(np.where(chosen, 1, lengths))])
    kept = np.repeat(~chosen, lengths)
    kept[block.indptr[:-1][chosen]] = True
    columns, data = block.indices[kept], block.data[kept]
    columns[starts[:-1][chosen]], data[starts[:-1][chosen]] = width + np.arange(count), 1.0
    return sp.csr_array((data, columns, starts), (height, width + count))
