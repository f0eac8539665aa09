"""The regularised system as a dense matrix."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.linear.terms import Support, Terms
from mvi_cvx._kkt.rows import Rows
from mvi_cvx._linalg import Solver, as_array, dense_solver, weighted_gram
from mvi_cvx._memory import require_bytes
from mvi_cvx._types import Array, Indices, Matrix

# A heavier term keeps its multiplier as an unknown. Folded into H, it would swamp H's digits.
_HEAVY = 1e6
# Heavy terms beyond twice the width and this many are mostly dependent. They are folded after all.
_SPARE_UNKNOWNS = 200
# A sparse product is quicker than BLAS on rows this many times shorter than the width.
_SHORT = 15
# Below this many operations, BLAS is done before a sparse product has begun.
_QUICK = 3e6


class DenseAssembly:
    """[[H + B' diag(w) B, C'], [C, -1 / w]], with B the light terms' rows and C the heavy ones'."""

    def __init__(self, rows: Rows, cones: Cones) -> None:
        self._rows, self._cones = rows, cones

    @cached_property
    def _supports(self) -> list[Support]:
        return [Support(self._rows.csr, batch) for batch in self._cones.curved]

    def factorise(
        self, H: Matrix, scale: float, diagonal: Array, G: Terms, relative: Array
    ) -> tuple[Solver, Indices, bool]:
        """The solver for H / scale, the terms that it keeps, and whether it is backward stable.

        `relative` has the terms' weights beside the lighter of their own and the overall scale.
        """
        rows, width = self._rows, self._rows.width
        present = G.weights != 0
        present[rows.singletons] = False
        heavy = present & (np.abs(relative) > _HEAVY)
        is_stable = np.count_nonzero(heavy) <= 2 * width + _SPARE_UNKNOWNS
        heavy &= is_stable
        kept, light = np.flatnonzero(heavy), present & ~heavy
        size, turned = width + kept.size, G.weights.size - rows.height
        require_bytes(8 * (2 * size**2 + 3 * self._entries_of_terms(turned)), "A dense Newton step")
        matrix = np.zeros((size, size))
        top, below = matrix[:width, :width], matrix[width:, :width]
        np.divide(as_array(H), scale, out=top)
        if (chosen := np.flatnonzero(light[: rows.height])).size:
            short = _are_short(chosen.size, rows.counts[chosen].sum(), width)
            top += _gram(rows.csr[chosen] if short else rows.dense(chosen), G.weights[chosen])
        filled = np.searchsorted(kept, rows.height)
        below[:filled] = rows.dense(kept[:filled])
        for support, (_, directions, place) in zip(self._supports, G.turned, strict=True):
            B = _rows_of(support, support.values(directions), width)
            if (chosen := np.flatnonzero(light[place])).size:
                top += _gram(B[chosen], G.weights[place][chosen])
            chosen = np.flatnonzero(heavy[place])
            below[filled : filled + chosen.size] = as_array(B[chosen])
            filled += chosen.size
        matrix[:width, width:] = below.T
        bounds = np.bincount(
            rows.singleton_columns, rows.singleton_values**2 * G.weights[rows.singletons], width
        )
        matrix.flat[:: size + 1] += np.concatenate([diagonal + bounds, -1 / G.weights[kept]])
        return dense_solver(matrix), kept, is_stable

    def _entries_of_terms(self, turned: int) -> int:
        pairs = zip(self._supports, self._cones.curved, strict=True) if turned else ()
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
    return count * width**2 > _QUICK and _SHORT * entries < count * width


def _gram(B: Matrix, weights: Array) -> Array:
    return ((B.T * weights) @ B).toarray() if sp.issparse(B) else weighted_gram(B, weights)
