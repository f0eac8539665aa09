"""A form's rows as b - A z, and what it squares as B z + r."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.atoms.form import Form
from mvi_cvx._cvxpy.expression.affine import AffineGraph, with_unit_rows
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._types import Array, Indices, Matrix

# Totals, as in x - mean(x), become unknowns if multiplying them out takes this many entries.
_MAX_FILL = 100_000
# A squared row of more entries than this gets an unknown: that is sparser than its square.
_SHORT_ROW = 4


class FormRows:
    """Totals and long squared rows become unknowns after the form's, defined by rows before its."""

    def __init__(self, form: Form) -> None:
        self._form, self._height = form, 0
        for block in form.all_blocks():
            block.start, self._height = self._height, self._height + block.node.size
        outputs = [block.node for block in form.all_blocks()]
        outputs += [square.base for square in form.squares]
        self._squared = slice(self._height, sum(node.size for node in outputs))
        outputs += [matrix for _, matrix in form.symmetries]
        self._graph = AffineGraph(outputs, form.width)
        self.A: Matrix = None
        self.B: Matrix = None
        #: How many unknowns were added, and which squared rows the last of them stand for.
        self.added = 0
        self.long: Indices = np.empty(0, np.intp)

    def refresh(self) -> tuple[Array, Array]:
        """b and r at the parameters' values. A and B keep their identity while they hold."""
        if self._graph.refresh():
            self._read_matrices()
        offsets = self._graph.offset.copy()
        for rows, matrix in self._symmetries():
            own = offsets[rows]
            own[np.abs(own) <= DECOMPOSITION * np.abs(offsets[matrix]).max()] = 0.0
        # A long row's unknown includes its offset, so that no large terms cancel in g.
        r, totals = offsets[self._squared], np.zeros(self.added - self.long.size)
        b = np.concatenate([totals, r[self.long], offsets[: self._height]])
        r[self.long] = 0.0
        return b, r

    def _symmetries(self) -> Iterator[tuple[slice, slice]]:
        """Among the graph's outputs: the rows that equate two triangles, and their matrix.

        What is mere rounding in those rows is set to 0. Scaled up, it would be a constraint.
        """
        start = self._squared.stop
        for block, matrix in self._form.symmetries:
            yield (
                slice(block.start, block.start + block.node.size),
                slice(start, start + matrix.size),
            )
            start += matrix.size

    def _read_matrices(self) -> None:
        slopes, totals = self._graph.matrix(_MAX_FILL)
        for rows, matrix in self._symmetries():
            largest = abs(slopes[matrix]).max(axis=0).toarray().ravel()
            entries = slice(slopes.indptr[rows.start], slopes.indptr[rows.stop])
            data = slopes.data[entries]
            data[np.abs(data) <= DECOMPOSITION * largest[slopes.indices[entries]]] = 0.0
        definitions, self.B = [] if totals is None else [totals], None
        if slopes.shape[0] > self._height:
            slopes, self.B = slopes[: self._height], slopes[self._squared]
            long = np.diff(self.B.indptr) > _SHORT_ROW
            self.long = np.flatnonzero(long)
            if self.long.size:
                definitions.append(self.B[self.long])
                self.B = with_unit_rows(self.B, long)
        self.added = sum(each.shape[0] for each in definitions)
        if definitions:
            width = self._form.width + self.added
            for each in (*definitions, slopes):
                each.resize((each.shape[0], width))
            units = sp.eye_array(self.added, width, k=self._form.width, format="csr")
            slopes = sp.vstack([sp.vstack(definitions) - units, slopes], format="csr")
        np.negative(slopes.data, out=slopes.data)
        slopes.eliminate_zeros()
        slopes.sort_indices()
        self.A = slopes
