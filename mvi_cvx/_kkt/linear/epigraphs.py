"""Presolve for the linear system: eliminates the unknowns t >= max(a, b) of abs, tv and hinges.

Gaussian elimination of such a t leaves one term along the difference of its two rows. That halves
the system, and turns the rows of |x| into entries of the diagonal.
"""

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.linear.regularised import Regularised
from mvi_cvx._kkt.linear.terms import Terms
from mvi_cvx._kkt.rows import Rows
from mvi_cvx._kkt.scaled import ScaledProgram
from mvi_cvx._linalg.low_rank import submatrix
from mvi_cvx._types import Array, Indices, Matrix

#: With fewer such unknowns, the bookkeeping costs more than it saves.
_MIN_COLUMNS = 50


class Epigraphs:
    """The columns t of a program, and its rows without them."""

    def __init__(self, scaled: ScaledProgram) -> None:
        self.A, self.At = scaled.A, scaled.At
        self.columns, self.pairs, self.entries = _find(scaled)
        if not self.columns.size:
            return
        height = scaled.rows.height
        self.others = np.delete(np.arange(scaled.rows.width), self.columns)
        (first, second), (a, b) = self.pairs, self.entries
        diagonal = np.ones(height)
        diagonal[first], diagonal[second] = b, 0.0
        mix = sp.diags_array(diagonal) + sp.csr_array((-a, (first, second)), (height, height))
        self.rows = Rows((mix @ scaled.rows.csr[:, self.others]).tocsr())
        self._reduced: tuple[Matrix, Matrix] = None, None

    def reduced(self, H: Matrix) -> Matrix:
        if self._reduced[0] is not H:
            self._reduced = H, submatrix(H, self.others)
        return self._reduced[1]


class Condensed(Regularised):
    """The system without t. In each pair, the row of larger weight is the pivot for t."""

    def __init__(
        self,
        epigraphs: Epigraphs,
        delta: float,
        H: Matrix,
        scale: float,
        diagonal: Array,
        G: Terms,
        relative: Array,
    ) -> None:
        self._epigraphs = epigraphs
        (first, second), (a, b) = epigraphs.pairs, epigraphs.entries
        w_first, w_second = 1 / G.weights[first], 1 / G.weights[second]
        use_first = b**2 * w_first <= a**2 * w_second
        self._pivots, self._entry = np.where(use_first, first, second), np.where(use_first, a, b)
        # With neither row active t would be free. Its cost makes one of them active.
        w = np.where(use_first, w_first, w_second)
        self._w = np.where(np.isinf(w), delta, w)
        self._shift = np.where(use_first, b, -a) * self._w
        weights, relative = G.weights.copy(), relative.copy()
        weights[first] = relative[first] = 1 / (b**2 * w_first + a**2 * w_second)
        weights[second] = 0.0
        reduced = H, scale, diagonal[epigraphs.others], G.with_weights(weights)
        super().__init__(epigraphs.rows, *reduced, relative)

    def solve(self, f: Array, e: Array) -> tuple[Array, Array]:
        epigraphs, pivots = self._epigraphs, self._pivots
        (first, second), (a, b) = epigraphs.pairs, epigraphs.entries
        on_pivots, reduced = np.zeros(e.size), e.copy()
        on_pivots[pivots] = multipliers = f[epigraphs.columns] / self._entry
        reduced[first] = b * e[first] - a * e[second] + self._shift * multipliers
        dz = np.zeros(f.size)
        dz[epigraphs.others], dy = super().solve(
            (f - epigraphs.At @ on_pivots)[epigraphs.others], reduced
        )
        dy[second] = -a * dy[first]
        dy[first] *= b
        dy += on_pivots
        dz[epigraphs.columns] = (
            (e - epigraphs.A @ dz)[pivots] + self._w * dy[pivots]
        ) / self._entry
        return dz, dy


def _find(scaled: ScaledProgram) -> tuple[Indices, Indices, Array]:
    """The columns t, their two rows each, and their entries in those rows."""
    data, linear = scaled.data, scaled.cones.inequalities
    columns = np.flatnonzero(
        (data.copies == 0) & (scaled.c > 0) & (np.diff(data.program.P.indptr) == 0)
    )
    if columns.size >= _MIN_COLUMNS:
        A = scaled.rows.csr.tocsc()
        columns = columns[np.diff(A.indptr)[columns] == 2]
        places = A.indptr[columns] + np.array([[0], [1]])
        pairs, weights = A.indices[places], A.data[places]
        alone = np.bincount(pairs.ravel(), minlength=A.shape[0])[pairs] == 1
        good = (alone & (weights < 0) & (pairs >= linear.start) & (pairs < linear.stop)).all(axis=0)
        if good.sum() >= _MIN_COLUMNS:
            return columns[good], pairs[:, good].astype(np.intp), weights[:, good]
    return columns[:0], columns[:0], np.empty(0)
