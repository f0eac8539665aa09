"""Totals and thin factors, set aside along the chain rule so that they are never multiplied out.

A total is a computed entry that draws on many others and that many outputs draw on, as sum(x) in
x + sum(x). Once set aside it counts as a further input, whose column is its slot on the tape.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._types import Array, Indices, Matrix


@dataclass(frozen=True)
class _TotalsSettings:
    """When the factors of a Jacobian S + L R, of order n, are kept apart."""

    #: A total draws on at least this many entries, and at least as many draw on it.
    min_count: int = 16
    #: rank <= this * n, where a factorisation with dense factors takes a third of the dense one.
    max_rank_fraction: float = 1 / 3
    #: nnz(L) + nnz(R) <= this * nnz(L R), or the factors gain too little.
    max_stored_fraction: float = 0.7
    #: A matrix is stored dense if nnz >= this * its rows * its columns.
    dense_fraction: float = 0.3
    #: From this fraction of nonzeros, BLAS multiplies a dense copy faster than SciPy the matrix.
    blas_fraction: float = 0.05


TOTALS = _TotalsSettings()


class Totals:
    """The totals of one evaluation of a Jacobian of `shape`. `reach` is by slot of the tape."""

    def __init__(self, shape: tuple[int, int], reach: Array) -> None:
        self._shape, self._reach = shape, reach
        self._most = TOTALS.max_rank_fraction * min(shape)
        #: For each stage that has totals: their slots, and their derivatives in the input.
        self._slots: list[Indices] = []
        self._rows: list[Matrix] = []
        self._ends: list[int] = []

    def set_aside(self, block: Matrix, where: slice) -> Matrix:
        """A stage's block, in which each total's row is replaced by a 1 in its own column."""
        reach = self._reach[where]
        if not reach.size or reach.max() < TOTALS.min_count:
            return block
        weight, least = np.minimum(_row_counts(block), reach), TOTALS.min_count
        while np.count_nonzero(weight >= least) > self._most:
            least *= 2
        chosen = np.flatnonzero(weight >= least)
        if not chosen.size:
            return block
        whole = chosen.size == reach.size
        self._rows.append(self._in_inputs(block if whole else block[chosen]))
        self._slots.append(chosen + where.start)
        self._ends.append(where.stop)
        starts = np.concatenate([[0], np.cumsum(weight >= least)])
        shape = (reach.size, self._reach.size)
        units = sp.csr_array((np.ones(chosen.size), self._slots[-1], starts), shape=shape)
        if whole:
            return units
        others = sp.diags_array(1.0 * (weight < least), format="csr")
        return units + others @ widened(block, self._reach.size)

    @property
    def slots(self) -> Indices:
        return np.concatenate(self._slots)

    def jacobian(self, block: Matrix, direct_reach: Array) -> Matrix:
        """The outputs' block as a `SparsePlusLowRank`, or as a matrix where that is as good.

        `direct_reach` counts the outputs that use each total through no other. Unlike the block's
        own pattern it does not shrink where a slope is 0, so the factors keep their shape.
        """
        used = np.union1d(self._used_in(block), self.slots[direct_reach[self.slots] > 0])
        sparse, left, right = self._factors(block, used)
        heights, lengths = np.bincount(left.indices, minlength=left.shape[1]), _row_counts(right)
        kept = np.minimum(np.maximum(heights, direct_reach[used]), lengths) >= TOTALS.min_count
        if not kept.all():
            sparse = sparse + sp.csr_array(left[:, ~kept] @ sp.csr_array(right[~kept]))
            left, right = left[:, kept], right[kept]
        cells = float(np.prod(self._shape))
        product = min(cells, heights[kept] @ lengths[kept].astype(float))
        stored = heights[kept].sum() + lengths[kept].sum()
        left, right = best_stored(left), best_stored(right)
        if (
            sparse.nnz < TOTALS.dense_fraction * cells
            and 0 < stored <= TOTALS.max_stored_fraction * product
        ):
            sparse.sum_duplicates()
            return SparsePlusLowRank(sparse, left, right)
        return sparse + _product(left, right)

    def _in_inputs(self, rows: Matrix) -> Matrix:
        """Rows in which earlier totals are replaced by what they draw on."""
        if rows.shape[1] == self._shape[1]:
            return rows
        sparse, left, right = self._factors(rows, self._used_in(rows))
        return sparse + _product(left, right)

    def _used_in(self, block: Matrix) -> Indices:
        return np.flatnonzero(np.bincount(block.indices)[self._shape[1] :]) + self._shape[1]

    def _factors(self, block: Matrix, used: Indices) -> tuple[Matrix, Matrix, Matrix]:
        """A block's part in the input, its part in some totals, and their rows."""
        width = self._shape[1]
        stages = np.searchsorted(self._ends, used, side="right")
        parts = []
        for stage in np.unique(stages):
            picked = np.searchsorted(self._slots[stage], used[stages == stage])
            rows = self._rows[stage]
            parts.append(rows if picked.size == rows.shape[0] else rows[picked])
        if len(parts) == 1:
            right = parts[0]
        else:
            right = sp.vstack([sp.csr_array((0, width)), *map(as_csr, parts)], format="csr")
        return block[:, :width], block[:, used], right


def widened(block: Matrix, width: int) -> Matrix:
    """A block as CSR, with columns of zeros up to `width`."""
    block = as_csr(block)
    return sp.csr_array((block.data, block.indices, block.indptr), (block.shape[0], width))


def as_csr(matrix: Matrix) -> Matrix:
    if sp.issparse(matrix):
        return matrix.tocsr()
    # SciPy's own conversion goes by way of coordinates, at several times the cost.
    filled = matrix != 0
    starts = np.concatenate([[0], np.cumsum(filled.sum(axis=1))])
    columns = np.broadcast_to(np.arange(matrix.shape[1]), matrix.shape)[filled]
    return sp.csr_array((matrix[filled], columns, starts), matrix.shape)


def best_stored(matrix: Matrix) -> Matrix:
    """Dense if it is mostly filled, or else CSR in canonical form."""
    if not sp.issparse(matrix):
        return matrix
    if matrix.nnz >= max(1, TOTALS.dense_fraction * np.prod(matrix.shape)):
        return matrix.toarray()
    matrix.sum_duplicates()
    return matrix


def _product(left: Matrix, right: Matrix) -> Matrix:
    """Dense only if the result is mostly filled."""
    if (
        sp.issparse(left)
        and np.count_nonzero(np.diff(left.indptr)) < TOTALS.dense_fraction * left.shape[0]
    ):
        return left @ as_csr(right)
    return left @ right


def _row_counts(block: Matrix) -> Indices:
    return np.diff(block.indptr) if sp.issparse(block) else np.count_nonzero(block, axis=1)
