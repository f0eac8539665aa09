"""Assembles the regularised system as a sparse quasi-definite matrix, on one pattern for all steps.

Terms on few columns are condensed into H, as in the normal equations. The others stay in the
augmented form, where they cause no fill.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.cones import Batch, Cones
from mvi_cvx._kkt.linear.terms import Support, Terms, ranges
from mvi_cvx._kkt.rows import Rows
from mvi_cvx._linalg import Pattern, Solver, as_array, bordered_solver, triplets, weighted_gram
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._linalg.sparse import purely_skew, split_by_symmetry
from mvi_cvx._memory import require_bytes
from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array, Indices, Matrix


@dataclass(frozen=True)
class _SparseAssemblySettings:
    #: A term on at most this many columns is condensed. AMD would eliminate it first anyway.
    short_row: int = 10
    blas_rank: int = 30  #: Cones with at least this many terms are condensed by BLAS, one by one.
    absent_pivot: float = 1e100  #: Stands for 1 / weight at a weight of 0, which makes dy vanish.
    bytes_per_entry: int = 40  #: For an entry of a cone's block, its indices and their copies.


_SETTINGS = _SparseAssemblySettings()


class Omitted(IntEnum):
    """What a factorisation leaves of H to the Krylov steps."""

    NOTHING = 0
    #: The skew part, on a pattern that could hold it. A symmetric matrix is quicker to factorise.
    SKEW_VALUES = 1
    #: Also places in the pattern, which may save far more.
    SKEW_ENTRIES = 2


class _BatchPlaces(NamedTuple):
    """How a batch's terms enter the matrix. The indices are into its support's pairs."""

    support: Support
    #: The two ends of each entry of the condensed cones' upper triangles.
    left: Indices
    right: Indices
    #: The pairs of the cones that are kept.
    long: Indices


class _PlacedJacobian(NamedTuple):
    """H's symmetric and skew parts on the pattern, and whether that holds all of its entries."""

    source: Matrix
    symmetric: Array
    skew: Array | None
    is_whole: bool


class SparseAssembly:
    """[[H + B' diag(w) B, C'], [C, -1 / w]], with B the short terms' rows and C the long ones'.

    Equalities count as long. Sparse factors L R of H add the unknowns R dz; dense ones, a border.
    """

    def __init__(self, rows: Rows, cones: Cones) -> None:
        self._rows, A = rows, rows.csr
        used = rows.counts > 0
        for batch in cones.curved:
            used[batch.rows] &= batch.has_diagonal
        condensed = used & (rows.counts <= _SETTINGS.short_row)
        condensed[: cones.sizes.zero] &= rows.counts[: cones.sizes.zero] == 1
        self._condensed_rows, left, right = _triangles(A.indptr, np.flatnonzero(condensed))
        self._products = A.data[left] * A.data[right]
        long = np.flatnonzero(used & ~condensed)
        entries = ranges(A.indptr[long], rows.counts[long])
        self._constants = A.data[entries]
        own = np.repeat(rows.width + np.arange(long.size), rows.counts[long])
        self._places = [(own, A.indices[entries]), (A.indices[left], A.indices[right])]
        self._batches: list[_BatchPlaces] = []
        self.kept, first_term = long, cones.size
        for batch in cones.curved:
            self._place(batch, first_term)
            first_term += batch.rank * len(batch.rows)
        self._size = rows.width + self.kept.size
        self._pattern: Pattern | None = None
        self._H_places: tuple[Indices, Indices] = np.empty(0, np.intp), np.empty(0, np.intp)
        self._H: _PlacedJacobian | None = None
        self._skew_is_small = True

    def _place(self, batch: Batch, first_term: int) -> None:
        support, count = Support(self._rows.csr, batch), len(batch.rows)
        lengths = np.diff(support.starts)
        short = lengths <= max(_SETTINGS.short_row, 2 * batch.rank)
        entries = (lengths[short] ** 2.0).sum() + 3 * batch.rank * lengths.sum()
        require_bytes(_SETTINGS.bytes_per_entry * entries, "A Newton step on these cones")
        _, left, right = _triangles(support.starts, np.flatnonzero(short))
        long, cones = np.flatnonzero(~short[support.cones]), np.flatnonzero(~short)
        # The kept terms are numbered as all terms are: direction by direction.
        own = self._rows.width + self.kept.size + np.searchsorted(cones, support.cones[long])
        directions = np.arange(batch.rank)
        self._places += [
            (support.columns[left], support.columns[right]),
            (
                np.add.outer(own, cones.size * directions).ravel(),
                np.repeat(support.columns[long], batch.rank),
            ),
        ]
        self.kept = np.append(self.kept, np.add.outer(first_term + count * directions, cones))
        self._batches.append(_BatchPlaces(support, left, right, long))

    def factorise(
        self, H: Matrix, scale: float, diagonal: Array, G: Terms
    ) -> tuple[Solver, Omitted]:
        """The solver for H / scale."""
        _, of_H, skew, is_whole = self._on_pattern(H)
        pattern, width = self._pattern, self._rows.width
        assert pattern is not None
        values = [G.weights[self._condensed_rows] * self._products]
        for places, terms, weights in zip(
            self._batches, G.curved, G.weights_by_cone(), strict=True
        ):
            B = places.support.values(terms.directions)
            values += [_condensed(places, B, weights), B[places.long].ravel()]
        matrix = self._fixed + of_H / scale
        matrix += np.bincount(self._slots, np.concatenate(values), pattern.slots)
        pivots, weights = pattern.diagonal, G.weights[self.kept]
        # The last term keeps rounding in the condensed terms from changing a pivot's sign.
        matrix[pivots[:width]] += diagonal + FEW_OPERATIONS / 2 * matrix[pivots[:width]]
        matrix[pivots[width : self._size]] = np.where(
            weights == 0, -_SETTINGS.absent_pivot, -1 / weights
        )
        is_inexact = skew is not None and self._skew_is_small and not pattern.is_supernodal
        solve = pattern.factorise(matrix, None if skew is None or is_inexact else skew / scale)
        if pattern.size > self._size:
            solve = _without_extras(solve, pattern.size)
        if isinstance(H, SparsePlusLowRank) and not _has_sparse_factors(H):
            solve = _with_border(solve, H, scale, self._size)
        return solve, Omitted(is_inexact) if is_whole else Omitted.SKEW_ENTRIES

    def include_skew_part(self) -> None:
        """From now on, since the symmetric part has proved a poor stand-in for the matrix."""
        self._skew_is_small, self._H = False, None

    def _on_pattern(self, H: Matrix) -> _PlacedJacobian:
        """H on the pattern, which grows if it must."""
        if self._H is not None and self._H.source is H:
            return self._H
        rows, columns, values, size = _entries(H, self._size)
        pattern = self._pattern if self._pattern and self._pattern.size == size else None
        slots, count = pattern.find(rows, columns) if pattern else np.full(rows.size, -1), rows.size
        wanted = slots < 0
        if wanted.any() and self._skew_is_small:
            # Entries that are purely skew can cause much fill, and may not be needed.
            wanted[wanted] = ~purely_skew(rows[wanted], columns[wanted], values[wanted])
        if pattern is None or wanted.any():
            known = self._H_places if pattern else (rows[:0], columns[:0])
            self._H_places = np.append(rows[wanted], known[0]), np.append(columns[wanted], known[1])
            ends = map(np.concatenate, zip(*self._places, self._H_places, strict=True))
            pattern = self._pattern = Pattern(size, *ends)
            fixed, varying = self._constants.size, sum(place[0].size for place in self._places)
            self._fixed = np.bincount(pattern.given[:fixed], self._constants, pattern.slots)
            self._slots, slots = pattern.given[fixed:varying], pattern.find(rows, columns)
        if not (placed := slots >= 0).all():
            rows, columns = rows[placed], columns[placed]
            values, slots = values[placed], slots[placed]
        parts = split_by_symmetry(slots, pattern.slots, columns - rows, values)
        self._H = _PlacedJacobian(H, *parts, is_whole=slots.size == count)
        return self._H


def _triangles(starts: Indices, groups: Indices) -> tuple[Indices, Indices, Indices]:
    """For some groups of consecutive entries, each pair left <= right in one, with its group."""
    lengths = starts[groups + 1] - starts[groups]
    entries, owners = ranges(starts[groups], lengths), np.repeat(groups, lengths)
    partners = starts[owners + 1] - entries
    return np.repeat(owners, partners), np.repeat(entries, partners), ranges(entries, partners)


def _condensed(places: _BatchPlaces, B: Array, weights: Array) -> Array:
    """The upper triangles of the short cones' B' diag(weights) B."""
    cones, starts = places.support.cones, places.support.starts
    if B.shape[1] < _SETTINGS.blas_rank:
        total = np.zeros(places.left.size)
        for row, weight in zip(np.ascontiguousarray(B.T), weights.T, strict=True):
            total += (row * weight[cones])[places.left] * row[places.right]
        return total
    parts = [np.empty(0)]
    for cone in np.setdiff1d(cones, cones[places.long]):
        whole = weighted_gram(B[starts[cone] : starts[cone + 1]].T, weights[cone])
        parts.append(whole[np.triu_indices(len(whole))])
    return np.concatenate(parts)


def _has_sparse_factors(H: SparsePlusLowRank) -> bool:
    return sp.issparse(H.left) and sp.issparse(H.right)


def _entries(H: Matrix, size: int) -> tuple[Indices, Indices, Array, int]:
    """H's entries, and the order of the matrix with the unknowns that they need."""
    if not isinstance(H, SparsePlusLowRank):
        return *triplets(H), size
    if not _has_sparse_factors(H):
        return *triplets(H.sparse), size
    (li, lj, left), (ri, rj, right) = triplets(H.left), triplets(H.right)
    # The rows are multiplied by d, which makes the matrix symmetric if L = R' diag(d).
    squares = np.bincount(lj, left**2, H.rank), np.bincount(ri, right**2, H.rank)
    d = np.where(squares[0] * squares[1] > 0, np.sqrt(squares[0] / squares[1]), 1.0)
    d *= np.where(np.asarray(H.left.multiply(H.right.T).sum(axis=0)).ravel() < 0, -1.0, 1.0)
    own, (hi, hj, sparse) = size + np.arange(H.rank), triplets(H.sparse)
    rows, columns = (
        np.concatenate([hi, li, size + ri, own]),
        np.concatenate([hj, size + lj, rj, own]),
    )
    return rows, columns, np.concatenate([sparse, left, d[ri] * right, -d]), size + H.rank


def _without_extras(solve: Solver, size: int) -> Solver:
    return lambda right: solve(np.append(right, np.zeros(size - right.size)))[: right.size]


def _with_border(solve: Solver, H: SparsePlusLowRank, scale: float, size: int) -> Solver:
    beside, below = np.zeros((2, H.rank, size))
    beside[:, : H.shape[0]], below[:, : H.shape[0]] = as_array(H.left).T / scale, as_array(H.right)
    solve_parts = bordered_solver(solve, beside, below, -np.eye(H.rank))
    return lambda right: solve_parts(right, 0.0)[0]
