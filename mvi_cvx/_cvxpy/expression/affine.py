"""The coefficients of an affine graph, by forward substitution.

Each slot of its tape is a weighted sum of earlier slots, so the weights form one sparse triangular
matrix. Multiplying it out takes a product for each level of nesting, however many stages it has.
A slot that only scales or shifts another shares that slot's row, and keeps just its factor.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.expression.tape import Slots, Stage, Tape, joined
from mvi_cvx._cvxpy.expression.totals import TOTALS
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._prox.closed_form.arrays import ranges
from mvi_cvx._types import Array, Indices, Mask, Matrix

# A product of up to this many entries is gathered, repeats and all, faster than SciPy sets one up.
_FEW_ENTRIES = 2_000


class _WeightedSums(NamedTuple):
    """A stage's rows of the triangular matrix: their lengths, and their entries end to end."""

    counts: Indices
    slots: Indices
    weights: Array


class AffineGraph:
    """Nodes, end to end, that are affine in `width` unknowns."""

    def __init__(self, outputs: Sequence[Node], width: int) -> None:
        tape = self._tape = Tape(outputs, width)
        self._sources = [each for each in dict.fromkeys(tape.sources) if each.parameters]
        varies = np.zeros(tape.length, dtype=bool)
        varies[:width] = True
        #: For each stage that only scales or shifts: the slots that vary, and those of the data.
        self._scalings: dict[Stage, tuple[Any, Any]] = {}
        #: Lists of stages that draw only on the lists before.
        self._levels: list[list[Stage]] = []
        for stage in tape.stages:
            moving = [varies[each] for each in stage.picks]
            if stage.op in ("add", "multiply", "divide"):
                if not moving[1].any():
                    self._scalings[stage] = stage.picks[0], stage.picks[1]
                elif not moving[0].any():
                    self._scalings[stage] = stage.picks[1], stage.picks[0]
                elif not (moving[0] & moving[1]).any():
                    a, b = stage.operands
                    self._scalings[stage] = np.where(moving[0], a, b), np.where(moving[0], b, a)
            pairs = zip(stage.operands, moving, strict=True)
            start = self._levels[-1][0].where.start if self._levels else 0
            if not start or any(((slots >= start) & own).any() for slots, own in pairs):
                self._levels.append([])
            self._levels[-1].append(stage)
            varies[stage.where] = True
        self._made_of: dict[Stage, Matrix] | None = None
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
        values = tape.slot_values(np.zeros(tape.width))
        self.offset = values[tape.outputs]
        before, self._made_of = self._made_of, {}
        for stage in tape.stages:
            if stage.op == "product":
                self._made_of[stage] = stage.data.source.value
            elif stage.op in ("multiply", "divide"):
                data = values[self._scalings[stage][1]]
                self._made_of[stage] = data if stage.op == "multiply" else 1 / data
        return before is None or not all(
            before[stage] is new or (new.ndim == 1 and np.array_equal(before[stage], new))
            for stage, new in self._made_of.items()
        )

    def gradient(self) -> Array:
        """The coefficients of a single output, by a reverse sweep."""
        tape = self._tape
        adjoint = np.zeros(tape.length)
        adjoint[tape.outputs] = 1.0
        for stage in reversed(tape.stages):
            passed = adjoint[stage.where]
            if stage in self._scalings:
                np.add.at(adjoint, self._scalings[stage][0], passed * self._factors(stage))
            elif stage.op == "product":
                passed = stage.data.matrix().T @ passed.reshape(-1, stage.data.columns)
                np.add.at(adjoint, stage.operands[0], passed.ravel())
            else:
                counts, slots, _ = _weighted_sums(stage)
                np.add.at(adjoint, slots, np.repeat(passed, counts))
        return adjoint[: tape.width]

    def matrix(self, max_fill: float) -> tuple[Matrix, Matrix | None]:
        """The outputs' coefficients as canonical CSR, and the rows that define the totals, if any.

        Totals are kept apart if multiplying them out would take `max_fill` entries. Each is then a
        further unknown, after the others, and equals its row times the unknowns.
        """
        tape, totals, uses = self._tape, [], None
        sums = {each: _weighted_sums(each) for each in tape.stages if each not in self._scalings}
        rows = _SlotRows(tape.width, tape.length)
        for level in self._levels:
            for stage in level:
                if stage in self._scalings:
                    rows.scale(stage.where, self._scalings[stage][0], self._factors(stage))
            if own := {stage: sums[stage] for stage in level if stage in sums}:
                rows.combine(own)
            if rows.longest < TOTALS.min_count:
                continue
            if uses is None:
                uses = self._uses(sums)
            first, last = level[0].where.start, level[-1].where.stop
            chosen = first + np.flatnonzero(uses[first:last] >= TOTALS.min_count)
            chosen = chosen[rows.lengths(chosen) >= TOTALS.min_count]
            if rows.lengths(chosen) @ uses[chosen] >= max_fill:
                totals.append(rows.matrix(chosen))
                rows.make_unknowns(chosen)
        for block in totals:
            block.resize((block.shape[0], rows.width))
        return rows.matrix(tape.outputs), sp.vstack(totals, format="csr") if totals else None

    def _factors(self, stage: Stage) -> Array | float:
        assert self._made_of is not None
        return self._made_of.get(stage, 1.0)

    def _uses(self, sums: dict[Stage, _WeightedSums]) -> Indices:
        """How many outputs and other slots draw on each slot directly."""
        uses = np.bincount(self._tape.outputs, minlength=self._tape.length)
        for stage in self._tape.stages:
            np.add.at(uses, sums[stage].slots if stage in sums else self._scalings[stage][0], 1)
        return uses


def _weighted_sums(stage: Stage) -> _WeightedSums:
    slots = stage.operands[0]
    if stage.op == "add":
        slots = np.column_stack(stage.operands).ravel()
        return _WeightedSums(np.full(stage.size, 2), slots, np.ones(slots.size))
    if stage.op == "sum":
        counts, order = (
            np.bincount(stage.targets, None, stage.size),
            stage.targets.argsort(kind="stable"),
        )
        return _WeightedSums(counts, slots[order], np.ones(slots.size))
    matrix, columns = stage.data.matrix(), stage.data.columns
    if columns == 1 and not sp.issparse(matrix):
        if matrix.all():
            counts = np.full(stage.size, slots.size)
            return _WeightedSums(counts, np.tile(slots, stage.size), matrix.ravel())
        filled = matrix != 0
        return _WeightedSums(filled.sum(axis=1), slots[filled.nonzero()[1]], matrix[filled])
    matrix = sp.csr_array(matrix)
    if columns > 1:
        matrix = sp.kron(matrix, sp.eye_array(columns, format="csr"), format="csr")
    return _WeightedSums(np.diff(matrix.indptr), slots[matrix.indices], matrix.data)


class _SlotRows:
    """The coefficients of each slot, as a factor times one row of a CSR matrix.

    That matrix starts as the identity, and gains each row at constant cost. Data have the factor 0.
    """

    def __init__(self, width: int, slots: int) -> None:
        self.width = self._height = self._inputs = width
        self.longest = 1
        self._row, self._factor = np.zeros(slots, np.intp), np.zeros(slots)
        self._row[:width], self._factor[:width] = np.arange(width), 1.0
        self._starts: Matrix = np.arange(2 * slots - width + 1, dtype=np.int32)
        self._columns: Matrix = np.arange(width, dtype=np.int32)
        self._data: Matrix = np.ones(width)

    def scale(self, targets: slice, slots: Slots, factors: Array | float) -> None:
        self._row[targets], self._factor[targets] = self._row[slots], self._factor[slots] * factors

    def combine(self, sums: dict[Stage, _WeightedSums]) -> None:
        counts, slots, weights = map(joined, zip(*sums.values(), strict=True))
        data, columns = weights * self._factor[slots], self._row[slots]
        starts = np.concatenate([[0], counts.cumsum()])
        if columns.max(initial=0) < self._inputs:
            pass  # The rows drawn on are those of the identity.
        elif columns.size * self.longest <= _FEW_ENTRIES:
            lengths = self.lengths(slots)
            entries = ranges(self._starts[columns], lengths)
            data, columns = self._data[entries] * data.repeat(lengths), self._columns[entries]
            starts = np.concatenate([[0], lengths.cumsum()])[starts]
        else:
            known = self._data, self._columns, self._starts[: self._height + 1]
            arrays = data, columns.astype(np.int32), starts.astype(np.int32)
            block = sp.csr_array(arrays, (counts.size, self._height))
            block = block @ sp.csr_array(known, (self._height, self.width))
            data, columns, starts = block.data, block.indices, block.indptr
        targets = joined([np.arange(each.where.start, each.where.stop) for each in sums])
        self._append(targets, data, columns, starts)

    def make_unknowns(self, slots: Indices) -> None:
        counting = np.arange(slots.size + 1)
        self._append(slots, np.ones(slots.size), self.width + counting[:-1], counting)
        self.width += slots.size

    def lengths(self, slots: Indices) -> Indices:
        rows = self._row[slots]
        return self._starts[rows + 1] - self._starts[rows]

    def matrix(self, slots: Indices) -> Matrix:
        data, columns = self._factor[slots], self._row[slots]
        starts = np.arange(slots.size + 1, dtype=np.int32)
        if self._height > self._inputs:
            counts = self.lengths(slots)
            np.cumsum(counts, out=starts[1:])
            entries = ranges(self._starts[columns], counts)
            data, columns = self._data[entries] * data.repeat(counts), self._columns[entries]
        arrays = data, columns.astype(np.int32, copy=False), starts
        matrix = sp.csr_array(arrays, (slots.size, self.width))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def _append(self, targets: Indices, data: Array, columns: Indices, starts: Indices) -> None:
        start = self._starts[self._height]
        end = start + data.size
        if end > self._data.size:
            self._columns, self._data = (
                np.concatenate([old[:start], np.empty(data.size + start // 2, old.dtype)])
                for old in (self._columns, self._data)
            )
        self._columns[start:end], self._data[start:end] = columns, data
        self._starts[self._height : self._height + starts.size] = start + starts
        self._row[targets] = np.arange(self._height, self._height + targets.size)
        self._factor[targets] = 1.0
        self._height += targets.size
        self.longest = max(self.longest, (starts[1:] - starts[:-1]).max(initial=0))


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
