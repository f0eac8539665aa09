"""Sparse factorisations: ordered once for a pattern, and never pivoted.

Without pivoting the fill is what the ordering planned. That is safe for a quasi-definite matrix,
so callers regularise theirs, and refine against the true one.
"""

import weakref
from math import sqrt

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mvi_cvx._linalg.arrays import Solver, triplets
from mvi_cvx._linalg.dense import bordered_solver
from mvi_cvx._linalg.fill import AMD_DENSE, require_room
from mvi_cvx._types import Array, Indices, Mask, Matrix

# With more operations than this for each entry of L, SuperLU's supernodes beat QDLDL's scalar
# loops, although they compute both triangles.
_HEAVY = 250
# With this many, a factorisation takes as long as ten solves.
_DEAR = 70
# From this many dense rows, BLAS on their Schur complement beats leaving them in the pattern.
_WIDE_BORDER = 25
# A border is stored dense, so at least this share of its entries must be there.
_BORDER_DENSITY = 0.15
# A longer row delays the ordering.
_LONG_ROW = 400
# Below this order the first factorisation is too quick to be worth a look at its fill.
_SMALL_ORDER = 1_000
# The share of its terms that rounding may leave in a pivot.
_GUARD = 2e-15
# Scaling rows and columns in turn can leave mirror images this far apart.
_UNSYMMETRIC = 1e-14


class Pattern:
    """A symmetric pattern with a full diagonal, stored as its upper triangle, column by column.

    A matrix on it is two vectors on those slots: above the diagonal it is `symmetric + skew`, and
    below it `symmetric - skew`.
    """

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        every = np.arange(size, dtype=np.int64)
        self.size = size
        keys = np.concatenate([self._key(rows, columns), every * (size + 1)])
        self._keys, slots = np.unique(keys, return_inverse=True)
        #: The slot of each of the given entries, and of each entry of the diagonal.
        self.given, self.diagonal = slots[: rows.size], slots[rows.size :]
        self.slots = self._keys.size
        columns, rows = np.divmod(self._keys, size)
        dense = _dense_lines(size, rows, columns)
        self._factors = _Bordered(rows, columns, dense) if dense.any() else _Ordered(rows, columns)

    def find(self, rows: Indices, columns: Indices) -> Indices:
        """The slots of some entries; -1 where the pattern lacks one."""
        keys = self._key(rows, columns)
        slots = np.searchsorted(self._keys, keys)
        return np.where(self._keys[slots] == keys, slots, -1)

    @property
    def is_heavy(self) -> bool:
        """Whether a skew part costs nothing more to factorise."""
        return self._factors.work > _HEAVY

    @property
    def is_dear(self) -> bool:
        """Whether a factorisation costs many solves."""
        return isinstance(self._factors, _Bordered) or self._factors.work > _DEAR

    def factorise(self, symmetric: Array, skew: Array | None = None) -> Solver:
        """A zero pivot may raise `LinAlgError`, or may show only in the residual of a solve."""
        return self._factors.factorise(symmetric, skew)

    def _key(self, rows: Indices, columns: Indices) -> Indices:
        return np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)


class _Ordered:
    """QDLDL orders the pattern by AMD, and serves symmetric matrices with light fill.

    SuperLU takes the others, in the same order.
    """

    def __init__(self, rows: Indices, columns: Indices) -> None:
        self._rows, self._columns, size = rows, columns, int(columns[-1]) + 1
        starts = np.searchsorted(columns, np.arange(size + 1))
        self._upper = _with_spare_columns(rows, starts)
        #: Each QDLDL analysis holds one factor at a time, so it is lent to one solver at a time.
        self._analyses: list[tuple[qdldl.Solver, weakref.ref[Solver]]] = []
        self._order: Indices | None = None
        self._diagonal = starts[1:] - 1
        self._crossing: tuple[Indices, Indices, Indices] | None = None
        self._whole: tuple[Matrix, Indices] | None = None
        #: Operations for each entry of L.
        self.work = 0.0

    def factorise(self, symmetric: Array, skew: Array | None) -> Solver:
        if self._order is None:
            solve = self._by_qdldl(symmetric)
            if skew is None:
                return solve
        symmetric = self._guarded(symmetric)
        if skew is None and self.work <= _HEAVY:
            return self._by_qdldl(symmetric)
        return self._by_superlu(symmetric, 0.0 if skew is None else skew)

    def _guarded(self, values: Array) -> Array:
        """Each pivot raised above the rounding that earlier pivots of the other sign leave in it.

        A dependent row's pivot is all rounding. Solvers that see their pivots replace it then.
        """
        pivots, size = values[self._diagonal], self._diagonal.size
        if self._crossing is None:
            assert self._order is not None
            place, signs = np.argsort(self._order), pivots > 0
            slots = np.flatnonzero(signs[self._rows] != signs[self._columns])
            ends = self._rows[slots], self._columns[slots]
            is_first = place[ends[0]] < place[ends[1]]
            self._crossing = slots, np.where(is_first, *ends), np.where(is_first, *ends[::-1])
        slots, earlier, later = self._crossing
        if not slots.size:
            return values
        squares, grown, values = values[slots] ** 2, np.zeros(size), values.copy()
        for _ in range(2):  # The earlier pivots have grown as well.
            grown[:] = np.bincount(later, squares / (np.abs(pivots) + grown)[earlier], size)
        values[self._diagonal] += np.copysign(_GUARD * grown, pivots)
        return values

    def _by_qdldl(self, values: Array) -> Solver:
        self._upper.data[: values.size] = values
        size, spare = self._diagonal.size, np.zeros(self._upper.shape[0] - self._diagonal.size)
        free = next((i for i, (_, user) in enumerate(self._analyses) if user() is None), None)
        if free is None:
            analysis = self._analyse()
        else:
            analysis = self._analyses.pop(free)[0]
            analysis.update(self._upper, upper=True)

        def solve(right: Array) -> Array:
            return analysis.solve(np.append(right, spare) if spare.size else right)[:size]

        if self.work <= _HEAVY:
            self._analyses.append((analysis, weakref.ref(solve)))
        return solve

    def _analyse(self) -> qdldl.Solver:
        if self._order is None:
            require_room(self._upper)
        try:
            analysis = qdldl.Solver(self._upper, upper=True)
        except RuntimeError as error:
            raise np.linalg.LinAlgError("zero pivot") from error
        if self._order is None:
            L, _, order = analysis.factors()
            self._order = order[order < self._diagonal.size]
            counts = np.diff(L.indptr).astype(float)
            self.work = counts @ counts / max(L.nnz, 1) if counts.size > _SMALL_ORDER else 0.0
        return analysis

    def _by_superlu(self, symmetric: Array, skew: Array | float) -> Solver:
        order = self._order
        assert order is not None
        if self._whole is None:
            place, off = np.argsort(order), np.flatnonzero(self._rows != self._columns)
            rows, columns = place[self._rows], place[self._columns]
            sources = np.concatenate([np.arange(rows.size), rows.size + off])
            places = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
            whole = sp.csc_array((sources, places), shape=(order.size,) * 2)
            self._whole = whole.astype(float), whole.data
        matrix, sources = self._whole
        matrix.data = np.concatenate([symmetric + skew, symmetric - skew])[sources]
        lu = _superlu(matrix, "NATURAL", self.work > _HEAVY)

        def solve(right: Array) -> Array:
            answer = np.empty(right.size)
            answer[order] = lu(right[order])
            return answer

        return solve


class _Bordered:
    """A sparse core, with the dense rows and columns as a Schur complement."""

    def __init__(self, rows: Indices, columns: Indices, dense: Mask) -> None:
        self._core, self._border = np.flatnonzero(~dense), np.flatnonzero(dense)
        place = np.where(dense, np.cumsum(dense), np.cumsum(~dense)) - 1
        self._inner = np.flatnonzero(~(dense[rows] | dense[columns]))
        self._ordered = _Ordered(place[rows[self._inner]], place[columns[self._inner]])
        # The border's rows in full, with the core's columns first.
        spot = place + dense * self._core.size
        above, below = np.flatnonzero(dense[rows]), np.flatnonzero(dense[columns])
        self._above = above, place[rows[above]] * dense.size + spot[columns[above]]
        self._below = below, place[columns[below]] * dense.size + spot[rows[below]]

    @property
    def work(self) -> float:
        return self._ordered.work

    def factorise(self, symmetric: Array, skew: Array | None) -> Solver:
        core, border, inner = self._core, self._border, self._inner
        coupled = skew is not None and skew[inner].any()
        solve_core = self._ordered.factorise(
            symmetric[inner], skew[inner] if skew is not None and coupled else None
        )
        if skew is None:
            below, corner = self._border_rows(symmetric, symmetric)
            beside = below
        else:
            below, corner = self._border_rows(symmetric + skew, symmetric - skew)
            beside = self._border_rows(symmetric - skew, symmetric + skew)[0]
        solve_parts = bordered_solver(solve_core, beside, below, corner)

        def solve(right: Array) -> Array:
            answer = np.empty(right.size)
            answer[core], answer[border] = solve_parts(right[core], right[border])
            return answer

        return solve

    def _border_rows(self, upper: Array, lower: Array) -> tuple[Array, Array]:
        """The border's rows on the core's columns, and on its own."""
        whole = np.zeros((self._border.size, self._core.size + self._border.size))
        for values, (slots, places) in ((upper, self._above), (lower, self._below)):
            whole.ravel()[places] = values[slots]
        return np.ascontiguousarray(whole[:, : self._core.size]), whole[:, self._core.size :]


def _with_spare_columns(rows: Indices, starts: Indices) -> Matrix:
    """The upper triangle, with unknowns that lengthen its few long rows by explicit zeros.

    AMD takes quadratic time on a long row, unless that is long enough for it to set aside.
    """
    size = starts.size - 1
    degrees = np.diff(starts) + np.bincount(rows, minlength=size) - 2
    long, count = np.flatnonzero(degrees > max(_LONG_ROW, AMD_DENSE * sqrt(size) / 4)), 0
    if 0 < long.size <= sqrt(size):
        count = max(int(AMD_DENSE * (sqrt(size) + AMD_DENSE)) - degrees[long].min(), 0)
    places = np.column_stack([np.tile(long, (count, 1)), size + np.arange(count)])
    values = np.append(np.zeros(rows.size), places >= size)
    starts = np.append(starts, rows.size + places.shape[1] * np.arange(1, count + 1))
    return sp.csc_array((values, np.append(rows, places), starts), shape=(size + count,) * 2)


def _dense_lines(size: int, rows: Indices, columns: Indices) -> Mask:
    """The unknowns of the border: none, unless many are coupled with much of the rest."""
    degrees = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    dense = degrees > _BORDER_DENSITY * size
    # Where both sides of a dense block qualify, the shorter side alone covers it.
    if dense.any() and not (dense == (longest := degrees > degrees.max() / 2)).all():
        covered = (longest[rows] | longest[columns]).sum() > 0.5 * rows.size
        dense = dense & longest if covered else dense
    return dense & (_WIDE_BORDER <= dense.sum() < size)


def sparse_solver(matrix: Matrix) -> Solver:
    """One factorisation of a matrix with a safe diagonal and a nearly symmetric pattern."""
    size = matrix.shape[0]
    degrees = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=size))
    # SuperLU's own ordering takes quadratic time on long rows, which AMD sets aside.
    if degrees.max() < AMD_DENSE * sqrt(size):
        require_room(matrix)
        return _superlu(sp.csc_array(matrix), "MMD_AT_PLUS_A", is_heavy=False)
    rows, columns, values = triplets(matrix)
    pattern = Pattern(size, rows, columns)
    return pattern.factorise(
        *split_by_symmetry(pattern.given, pattern.slots, columns - rows, values)
    )


def pivoting_solver(matrix: Matrix) -> Solver:
    """For a CSC matrix that no regularisation suits, as a circuit's, whose diagonal has zeros and
    whose conductances span twenty decades. The right side may have several columns."""
    try:
        return splu(matrix, relax=1, panel_size=1).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


def purely_skew(rows: Indices, columns: Indices, values: Array) -> Mask:
    """The entries that cancel with their mirror images."""
    size = int(max(rows.max(), columns.max())) + 1
    matrix = sp.csr_array((values, (rows, columns)), shape=(size, size))
    return np.abs(values + matrix[columns, rows]) < _UNSYMMETRIC * np.abs(values)


def split_by_symmetry(
    slots: Indices, count: int, offsets: Indices, values: Array
) -> tuple[Array, Array | None]:
    """(symmetric, skew) of entries that lie `offsets` to the right of the diagonal."""
    halves = np.where(offsets == 0, values, values / 2)
    symmetric = np.bincount(slots, halves, count).astype(float, copy=False)
    skew = np.bincount(slots, halves * np.sign(offsets), count).astype(float, copy=False)
    return symmetric, skew if (np.abs(skew) > _UNSYMMETRIC * np.abs(symmetric)).any() else None


def _superlu(matrix: Matrix, ordering: str, is_heavy: bool) -> Solver:
    supernodes = {} if is_heavy else {"relax": 1, "panel_size": 4}
    try:
        options = {"SymmetricMode": True}
        return splu(matrix, ordering, diag_pivot_thresh=0, options=options, **supernodes).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
