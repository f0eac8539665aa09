"""Taking the variables t >= max(a, b) of abs, tv and hinge terms out of the linear system.

The two rows of such a t act as one spring along their difference, with the compliances in
series. That halves the system, and turns the rows of |x| into entries of the diagonal.
"""

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.cones import Stiffness
from mvi_cvx._kkt.factor import REGULARISATION, Factor
from mvi_cvx._kkt.rows import Rows
from mvi_cvx._kkt.scaled import ScaledProgram
from mvi_cvx._kkt.system import Ratio
from mvi_cvx._types import Array, Indices, Matrix

# Below this many, the bookkeeping costs more than it saves.
_WORTHWHILE = 50


_FOUND: WeakKeyDictionary[Rows, "_Epigraphs"] = WeakKeyDictionary()


def factorise(
    scaled: ScaledProgram,
    H: Matrix,
    stiffness: Stiffness,
    balance: Ratio,
    damping: Array | float,
    regularisation: float = REGULARISATION,
) -> "Factor | _Condensed":
    if scaled.rows not in _FOUND:
        _FOUND[scaled.rows] = _Epigraphs(scaled)
    found = _FOUND[scaled.rows]
    if not found.columns.size:
        return Factor(scaled.rows, H, stiffness, balance, damping, regularisation)
    damping = damping[found.others] if isinstance(damping, np.ndarray) else damping
    if isinstance(balance.columns, np.ndarray):
        balance = balance._replace(columns=balance.columns[found.others])
    return _Condensed(found, found.reduced(H), stiffness, balance, damping, regularisation)


class _Epigraphs:
    def __init__(self, scaled: ScaledProgram) -> None:
        self.A, self.At = scaled.A, scaled.At
        self.columns, self.pairs, self.weights = _find(scaled)
        if not self.columns.size:
            return
        height = scaled.rows.height
        self.others = np.delete(np.arange(scaled.rows.width), self.columns)
        (first, second), (a, b) = self.pairs, self.weights
        diagonal = np.ones(height)
        diagonal[first], diagonal[second] = b, 0.0
        mix = sp.diags_array(diagonal) + sp.csr_array((-a, (first, second)), (height, height))
        reduced = (mix @ scaled.rows.csr[:, self.others]).tocsr()
        self.rows = Rows(reduced)
        self._reduced: tuple[Matrix, Matrix] = None, None

    def reduced(self, H: Matrix) -> Matrix:
        if self._reduced[0] is not H:
            self._reduced = H, H[self.others][:, self.others]
        return self._reduced[1]


class _Condensed:
    """The stiffer row of each pair carries the force on t, and fixes t afterwards."""

    def __init__(
        self,
        found: _Epigraphs,
        H: Matrix,
        stiffness: Stiffness,
        balance: Ratio,
        damping: Array | float,
        regularisation: float,
    ) -> None:
        self._found = found
        (first, second), (a, b) = found.pairs, found.weights
        compliance = stiffness.compliance.copy()
        parts = b**2 * compliance[first], a**2 * compliance[second]
        use_first = parts[0] <= parts[1]
        self._pivots, self._weight = np.where(use_first, first, second), np.where(use_first, a, b)
        # With neither row active nothing would hold t, and its cost pushes it onto one of them.
        self._give = np.where(np.isinf(compliance[self._pivots]), 0.0, compliance[self._pivots])
        self._stretch = np.where(use_first, b, -a) * self._give
        compliance[first], compliance[second] = parts[0] + parts[1], np.inf
        self._inner = Factor(
            found.rows,
            H,
            stiffness._replace(compliance=compliance),
            balance,
            damping,
            regularisation,
        )

    def solve(self, f: Array, e: Array, refinements: int = 1) -> tuple[Array, Array]:
        found, pivots = self._found, self._pivots
        (first, second), (a, b) = found.pairs, found.weights
        carried, reduced = np.zeros(e.size), e.copy()
        carried[pivots] = load = f[found.columns] / self._weight
        reduced[first] = b * e[first] - a * e[second] + self._stretch * load
        dz = np.zeros(f.size)
        left = (f - found.At @ carried)[found.others]
        dz[found.others], dy = self._inner.solve(left, reduced, refinements)
        dy[second] = -a * dy[first]
        dy[first] *= b
        dy += carried
        missing = (e - found.A @ dz)[pivots] + self._give * dy[pivots]
        dz[found.columns] = missing / self._weight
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
