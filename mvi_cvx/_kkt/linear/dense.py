"""Assembles the regularised system as a dense matrix, for LU with partial pivoting.

Terms of moderate weight are condensed into H, as in the normal equations. Those of large weight
stay in the augmented form, where they cost H no digits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.linear.terms import Support, Terms
from mvi_cvx._kkt.rows import Rows
from mvi_cvx._linalg import Solver, as_array, dense_solver, weighted_gram
from mvi_cvx._memory import require_bytes
from mvi_cvx._types import Array, Indices, Matrix


@dataclass(frozen=True)
class _DenseAssemblySettings:
    #: A term of larger weight keeps its multiplier as an unknown,
    max_condensed_weight: float = 1e6
    #: unless there are more than 2 × width + this. Most are then dependent, and all are condensed.
    spare_unknowns: int = 200
    sparse_product: int = 15  #: A sparse product is used if this × nonzeros < rows × width,
    min_operations: float = 3e6  #: if BLAS would take more operations than this.


_SETTINGS = _DenseAssemblySettings()


class DenseAssembly:
    """[[H + B' diag(w) B, C'], [C, -1 / w]], with B the condensed rows and C the kept ones."""

    def __init__(self, rows: Rows, cones: Cones) -> None:
        self._rows, self._cones = rows, cones

    @cached_property
    def _supports(self) -> list[Support]:
        return [Support(self._rows.csr, batch) for batch in self._cones.curved]

    def factorise(
        self, H: Matrix, scale: float, diagonal: Array, G: Terms, relative: Array
    ) -> tuple[Solver, Indices, bool]:
        """The solver for H / scale, the terms that it keeps, and whether it is backward stable.

        `relative` has each weight over the smaller of its cone's ratio and the overall one.
        """
        rows, width = self._rows, self._rows.width
        present = G.weights != 0
        present[rows.singletons] = False
        is_kept = present & (np.abs(relative) > _SETTINGS.max_condensed_weight)
        is_stable = np.count_nonzero(is_kept) <= 2 * width + _SETTINGS.spare_unknowns
        is_kept &= is_stable
        kept, is_condensed = np.flatnonzero(is_kept), present & ~is_kept
        size, curved_terms = width + kept.size, G.weights.size - rows.height
        require_bytes(
            8 * (2 * size**2 + 3 * self._entries_of_terms(curved_terms)), "A dense Newton step"
        )
        matrix = np.zeros((size, size))
        top, below = matrix[:width, :width], matrix[width:, :width]
        np.divide(as_array(H), scale, out=top)
        if (chosen := np.flatnonzero(is_condensed[: rows.height])).size:
            short = _are_short(chosen.size, rows.counts[chosen].sum(), width)
            top += _gram(rows.csr[chosen] if short else rows.dense(chosen), G.weights[chosen])
        filled = np.searchsorted(kept, rows.height)
        below[:filled] = rows.dense(kept[:filled])
        for support, (_, directions, place) in zip(self._supports, G.curved, strict=True):
            B = _rows_of(support, support.values(directions), width)
            if (chosen := np.flatnonzero(is_condensed[place])).size:
                top += _gram(B[chosen], G.weights[place][chosen])
            chosen = np.flatnonzero(is_kept[place])
            below[filled : filled + chosen.size] = as_array(B[chosen])
            filled += chosen.size
        matrix[:width, width:] = below.T
        bounds = np.bincount(
            rows.singleton_columns, rows.singleton_values**2 * G.weights[rows.singletons], width
        )
        matrix.flat[:: size + 1] += np.concatenate([diagonal + bounds, -1 / G.weights[kept]])
        return dense_solver(matrix), kept, is_stable

    def _entries_of_terms(self, curved_terms: int) -> int:
        pairs = zip(self._supports, self._cones.curved, strict=True) if curved_terms else ()
        return sum(support.columns.size * batch.rank for support, batch in pairs)


def _rows_of(support: Support, values: Array, width: int) -> Matrix:
    """A batch's rows q'A, in the order of its terms."""
    count, (pairs, rank) = support.starts.size - 1, values.shape
    if _are_short(rank * count, rank * pairs, width):
        starts = np.append(np.add.outer(pairs * np.arange(rank), support.starts[:-1]), values.size)
        entries = values.T.ravel(), np.tile(support.columns, rank), starts
        return sp.csr_array(entries, shape=(rank * count, width))
    B = np.zeros((rank, count, width))
    B[:, support.cones, support.columns] = values.T
    return B.reshape(-1, width)


def _are_short(count: int, entries: int, width: int) -> bool:
    return (
        count * width**2 > _SETTINGS.min_operations
        and _SETTINGS.sparse_product * entries < count * width
    )


def _gram(B: Matrix, weights: Array) -> Array:
    return ((B.T * weights) @ B).toarray() if sp.issparse(B) else weighted_gram(B, weights)
