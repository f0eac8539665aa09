"""Taking the variables t >= max(a, b) of abs, tv and hinge terms out of the linear system.

Eliminating such a t leaves one term along the difference of its two rows. That halves the system,
and turns the rows of |x| into entries of the diagonal.
"""

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.linear.regularised import Regularised
from mvi_cvx._kkt.linear.terms import Terms
from mvi_cvx._kkt.rows import Rows
from mvi_cvx._kkt.scaled import ScaledProgram
from mvi_cvx._linalg.low_rank import submatrix
from mvi_cvx._types import Array, Indices, Matrix

# Below this many, the bookkeeping costs more than it saves.
_WORTHWHILE = 50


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
    """The heavier row of each pair takes up t's right side, and gives t afterwards."""

    def __init__(
        self,
        found: Epigraphs,
        delta: float,
        H: Matrix,
        scale: float,
        diagonal: Array,
        G: Terms,
        relative: Array,
    ) -> None:
        self._found = found
        (first, second), (a, b) = found.pairs, found.entries
        w_first, w_second = 1 / G.weights[first], 1 / G.weights[second]
        use_first = b**2 * w_first <= a**2 * w_second
        self._pivots, self._entry = np.where(use_first, first, second), np.where(use_first, a, b)
        # With neither row active nothing would hold t, and its cost pushes it onto one of them.
        w = np.where(use_first, w_first, w_second)
        self._w = np.where(np.isinf(w), delta, w)
        self._shift = np.where(use_first, b, -a) * self._w
        weights, relative = G.weights.copy(), relative.copy()
        weights[first] = relative[first] = 1 / (b**2 * w_first + a**2 * w_second)
        weights[second] = 0.0
        reduced = H, scale, diagonal[found.others], G.with_weights(weights)
        super().__init__(found.rows, *reduced, relative)

    def solve(self, f: Array, e: Array) -> tuple[Array, Array]:
        found, pivots = self._found, self._pivots
        (first, second), (a, b) = found.pairs, found.entries
        taken_up, reduced = np.zeros(e.size), e.copy()
        taken_up[pivots] = share = f[found.columns] / self._entry
        reduced[first] = b * e[first] - a * e[second] + self._shift * share
        dz = np.zeros(f.size)
        dz[found.others], dy = super().solve((f - found.At @ taken_up)[found.others], reduced)
        dy[second] = -a * dy[first]
        dy[first] *= b
        dy += taken_up
        dz[found.columns] = ((e - found.A @ dz)[pivots] + self._w * dy[pivots]) / self._entry
        return dz, dy


def _find(scaled: ScaledProgram) -> tuple[Indices, Indices, Array]:
    """The columns t, their two rows each, and their entries in those rows."""
    snapshot, linear = scaled.snapshot, scaled.cones.inequalities
    columns = np.flatnonzero(
        (snapshot.copies == 0) & (scaled.c > 0) & (np.diff(snapshot.program.P.indptr) == 0)
    )
    if columns.size >= _WORTHWHILE:
        A = scaled.rows.csr.tocsc()
        columns = columns[np.diff(A.indptr)[columns] == 2]
        places = A.indptr[columns] + np.array([[0], [1]])
        pairs, weights = A.indices[places], A.data[places]
        alone = np.bincount(pairs.ravel(), minlength=A.shape[0])[pairs] == 1
        good = (alone & (weights < 0) & (pairs >= linear.start) & (pairs < linear.stop)).all(axis=0)
        if good.sum() >= _WORTHWHILE:
            return columns[good], pairs[:, good].astype(np.intp), weights[:, good]
    return columns[:0], columns[:0], np.empty(0)
