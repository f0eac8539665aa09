"""Factorises the regularised system (H + diagonal) dz + A'dy = f, dy = G (A dz - e).

Each rank-one term of G is either condensed into H, as in the normal equations, or kept with its
multiplier as an unknown, as in the augmented system.
"""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.linear.dense import DenseAssembly
from mvi_cvx._kkt.linear.sparse import Omitted, SparseAssembly
from mvi_cvx._kkt.linear.terms import Support, Terms
from mvi_cvx._kkt.rows import Rows
from mvi_cvx._linalg import nonzeros, norm_inf
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._rounding import LINEAR_SOLVE
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _AssemblySettings:
    dense_width: int = 150  #: Up to this many unknowns, LAPACK beats a sparse factorisation.
    dense_fraction: float = 0.15  #: So it does with more nonzeros than this × width².
    border_fraction: float = 0.3  #: Dense columns of A are a border, up to this fraction of all.
    refinements: int = 2  #: Of the equations of kept curved cones, at most.


_SETTINGS = _AssemblySettings()


def assembly_for(rows: Rows, cones: Cones, H: Matrix) -> DenseAssembly | SparseAssembly:
    if rows.assembly is None:
        rows.assembly = (DenseAssembly if _is_dense(rows, cones, H) else SparseAssembly)(
            rows, cones
        )
    return rows.assembly


def _is_dense(rows: Rows, cones: Cones, H: Matrix) -> bool:
    """Whether the system is best factorised as a dense matrix."""
    if rows.width <= _SETTINGS.dense_width:
        return True
    entries = nonzeros(H.sparse if isinstance(H, SparsePlusLowRank) else H)
    counts = np.bincount(rows.csr.indices, minlength=rows.width)
    # Long rows on a few columns are a border.
    if np.count_nonzero(counts > counts.max() / 4) > _SETTINGS.border_fraction * rows.width:
        entries += rows.csr.nnz
    # A semidefinite cone couples all of its columns, directly or through its own unknowns.
    for batch in cones.curved:
        if not batch.has_diagonal:
            touched = np.diff(Support(rows.csr, batch).starts)
            entries += (touched * np.minimum(touched, 2.0 * batch.rank)).sum()
    return bool(entries > _SETTINGS.dense_fraction * rows.width**2)


class Regularised:
    """One factorisation, dense or sparse."""

    def __init__(
        self, rows: Rows, H: Matrix, scale: float, diagonal: Array, G: Terms, relative: Array
    ) -> None:
        """For H / scale. See `DenseAssembly.factorise` for `relative`."""
        self._rows, self._G = rows, G
        #: Whether a solve is accurate to rounding, and what of H was left out.
        self.is_stable, self.omitted = False, Omitted.NOTHING
        self.assembly = assembly = assembly_for(rows, G.cones, H)
        if isinstance(assembly, DenseAssembly):
            self._solve, self.kept, self.is_stable = assembly.factorise(
                H, scale, diagonal, G, relative
            )
        else:
            self._solve, self.omitted = assembly.factorise(H, scale, diagonal, G)
            self.kept = assembly.kept
        self._condensed = G.weights.copy()
        self._condensed[self.kept] = 0.0
        self._has_kept_cones = not self.is_stable and (self.kept >= G.cones.linear).any()

    def solve(self, f: Array, e: Array) -> tuple[Array, Array]:
        """(dz, dy)."""
        rows, G, kept, e = self._rows, self._G, self.kept, self._G.project(e)
        top = f + rows.At @ G.combine(self._condensed * e)
        both = self._solve(np.concatenate([top, e[kept]]))
        excess = G.project(rows.A @ both[: rows.width]) - e
        # The caller measures its residual on linear rows, but cannot on a cone's directions.
        for _ in range(_SETTINGS.refinements if self._has_kept_cones else 0):
            weights = G.weights[kept]
            missed = np.where(np.abs(weights) > 1, both[rows.width :] / weights - excess[kept], 0.0)
            if not norm_inf(missed) > LINEAR_SOLVE * norm_inf(both[: rows.width]):
                break
            both += self._solve(np.concatenate([0 * top, missed]))
            excess = G.project(rows.A @ both[: rows.width]) - e
        multipliers = self._condensed * excess
        multipliers[kept] = both[rows.width :]
        return both[: rows.width], G.combine(multipliers)
