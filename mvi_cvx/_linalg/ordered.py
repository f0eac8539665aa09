"""Sparse LDL' and LU factorisations in one fixed order, by approximate minimum degree (AMD).

Without pivoting the fill is what the ordering planned. That is safe for a quasi-definite matrix,
so callers regularise theirs, and refine against the true one.
"""

import weakref
from dataclasses import dataclass
from math import sqrt

import numpy as np
import qdldl
import scipy.sparse as sp

from mvi_cvx._linalg.arrays import Solver
from mvi_cvx._linalg.block_angular import cheaper_partition, schur_solver
from mvi_cvx._linalg.fill import AMD_DENSE, require_room
from mvi_cvx._linalg.superlu import lu_without_pivoting
from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array, Indices, Matrix


@dataclass(frozen=True)
class _OrderingSettings:
    #: With c the column counts of L: if sum(c²) > this × sum(c), SuperLU's supernodes beat QDLDL's
    #: scalar loops, although they compute both triangles.
    supernodal_intensity: float = 250.0
    small_order: int = 1_000  #: Up to this order, QDLDL is used whatever the fill.
    long_row: int = 400  #: A row with more entries slows AMD down noticeably.


_SETTINGS = _OrderingSettings()


class OrderedFactors:
    """Factorises matrices on one symmetric pattern, given as its upper triangle by columns.

    QDLDL finds the order, and serves symmetric matrices with little fill. SuperLU takes the
    others in the same order, or the Schur complement method in its own if that is cheaper.
    """

    def __init__(self, rows: Indices, columns: Indices) -> None:
        self._rows, self._columns, size = rows, columns, int(columns[-1]) + 1
        starts = np.searchsorted(columns, np.arange(size + 1))
        self._upper = _with_long_rows_padded(rows, starts)
        #: Each QDLDL analysis holds one factor at a time, so it is lent to one solver at a time.
        self._analyses: list[tuple[qdldl.Solver, weakref.ref[Solver]]] = []
        self._order: Indices | None = None
        self._border = 0
        self._diagonal = starts[1:] - 1
        self._opposite_pivots: tuple[Indices, Indices, Indices] | None = None
        self._permuted: tuple[Matrix, Indices] | None = None
        #: Whether the fill is such that QDLDL is not used. Known after the first factorisation.
        self.is_supernodal = False

    def factorise(self, symmetric: Array, skew: Array | None) -> Solver:
        if self._order is None:
            solve = self._by_qdldl(symmetric)  # The analysis includes a first factorisation.
            if skew is None:
                return solve
        symmetric = self._with_safe_pivots(symmetric)
        if skew is None and not self.is_supernodal:
            return self._by_qdldl(symmetric)
        return self._by_superlu(symmetric, skew)

    def _with_safe_pivots(self, values: Array) -> Array:
        """Each |a_ii| raised by the rounding error in sum_k a_ik² / |a_kk|.

        The sum is over the earlier pivots k of the other sign. The pivot of a dependent row is
        nothing but that error. Solvers that see their pivots replace such a one on the spot
        (dynamic regularisation); QDLDL and SuperLU cannot, so it is estimated beforehand.
        """
        pivots, size = values[self._diagonal], self._diagonal.size
        if self._opposite_pivots is None:
            assert self._order is not None
            place, signs = np.argsort(self._order), pivots > 0
            slots = np.flatnonzero(signs[self._rows] != signs[self._columns])
            ends = self._rows[slots], self._columns[slots]
            is_first = place[ends[0]] < place[ends[1]]
            earlier, later = np.where(is_first, *ends), np.where(is_first, *ends[::-1])
            self._opposite_pivots = slots, earlier, later
        slots, earlier, later = self._opposite_pivots
        if not slots.size:
            return values
        squares, growth, values = values[slots] ** 2, np.zeros(size), values.copy()
        for _ in range(2):  # The earlier pivots have grown as well.
            growth[:] = np.bincount(later, squares / (np.abs(pivots) + growth)[earlier], size)
        values[self._diagonal] += np.copysign(FEW_OPERATIONS * growth, pivots)
        return values

    def _by_qdldl(self, values: Array) -> Solver:
        self._upper.data[: values.size] = values
        size, padding = self._diagonal.size, np.zeros(self._upper.shape[0] - self._diagonal.size)
        free = next((i for i, (_, user) in enumerate(self._analyses) if user() is None), None)
        if free is None:
            analysis = self._analyse()
        else:
            analysis = self._analyses.pop(free)[0]
            analysis.update(self._upper, upper=True)

        def solve(right: Array) -> Array:
            return analysis.solve(np.append(right, padding) if padding.size else right)[:size]

        if not self.is_supernodal:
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
            self._choose_method(order[order < self._diagonal.size], np.diff(L.indptr).astype(float))
        return analysis

    def _choose_method(self, order: Indices, counts: Array) -> None:
        cost = float(counts @ counts)
        is_large = order.size > _SETTINGS.small_order
        self.is_supernodal = is_large and cost > _SETTINGS.supernodal_intensity * counts.sum()
        if self.is_supernodal:
            upper = sp.csr_array((np.ones(self._rows.size, bool), (self._rows, self._columns)))
            if partition := cheaper_partition((upper + upper.T).tocsr(), cost):
                order, self._border = partition
        self._order = order

    def _by_superlu(self, symmetric: Array, skew: Array | None) -> Solver:
        order = self._order
        assert order is not None
        if self._permuted is None:
            place, off = np.argsort(order), np.flatnonzero(self._rows != self._columns)
            rows, columns = place[self._rows], place[self._columns]
            sources = np.concatenate([np.arange(rows.size), rows.size + off])
            places = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
            whole = sp.csc_array((sources, places), shape=(order.size,) * 2)
            self._permuted = whole.astype(float), whole.data
        matrix, sources = self._permuted
        halves = (symmetric, symmetric) if skew is None else (symmetric + skew, symmetric - skew)
        matrix.data = np.concatenate(halves)[sources]
        if self._border:
            solve_permuted = schur_solver(matrix, self._border, is_symmetric=skew is None)
        else:
            solve_permuted = lu_without_pivoting(matrix, "NATURAL", self.is_supernodal).solve

        def solve(right: Array) -> Array:
            answer = np.empty(right.size)
            answer[order] = solve_permuted(right[order])
            return answer

        return solve


def _with_long_rows_padded(rows: Indices, starts: Indices) -> Matrix:
    """The upper triangle, with dummy unknowns that lengthen its few long rows by explicit zeros.

    AMD takes quadratic time on a long row, unless that is long enough for it to set aside.
    """
    size = starts.size - 1
    degrees = np.diff(starts) + np.bincount(rows, minlength=size) - 2
    long, count = np.flatnonzero(degrees > max(_SETTINGS.long_row, AMD_DENSE * sqrt(size) / 4)), 0
    if 0 < long.size <= sqrt(size):
        count = max(int(AMD_DENSE * (sqrt(size) + AMD_DENSE)) - degrees[long].min(), 0)
    places = np.column_stack([np.tile(long, (count, 1)), size + np.arange(count)])
    values = np.append(np.zeros(rows.size), places >= size)
    starts = np.append(starts, rows.size + places.shape[1] * np.arange(1, count + 1))
    return sp.csc_array((values, np.append(rows, places), starts), shape=(size + count,) * 2)
