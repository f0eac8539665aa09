"""Linear systems in bordered block-diagonal form, by the Schur complement method.

    [ K  B ]        K: the core, which falls into many independent blocks
    [ C  D ]        D: the border, the few unknowns that couple those blocks

Multicommodity flows have this form: one block for each origin, coupled by the link totals. A
minimum-degree ordering mixes the blocks' separators into the border, which doubles the dense part
of the factors, and a sparse factorisation runs far below the speed of BLAS there. Here the core is
factorised as a sparse matrix, and S = D - C inv(K) B is formed and factorised as a dense one.
"""

from bisect import bisect_left
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import blas
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU

from mvi_cvx._linalg.arrays import Solver
from mvi_cvx._linalg.dense import dense_solver, weighted_gram
from mvi_cvx._linalg.superlu import lu_without_pivoting
from mvi_cvx._types import Array, Indices, Mask, Matrix


@dataclass(frozen=True)
class _BlockAngularSettings:
    """Costs are in units of one multiply-add of a supernodal sparse factorisation."""

    largest_block: float = 0.3  #: No block of the core has more than this fraction of the unknowns.
    dense_cost: float = 0.09  #: A rank-one update of S by BLAS costs this times border².
    sparse_cost: float = 6.0  #: By a sparse product it costs this times (its entries)².
    entry_cost: float = 200.0  #: For computing and extracting each entry of C inv(U).
    panel: int = 2_000  #: Columns that are made dense at a time, which bounds the memory.


_SETTINGS = _BlockAngularSettings()


class BlockPartition(NamedTuple):
    order: Indices  #: The core in a fill-reducing order, and then the border.
    border: int  #: How many unknowns the border has.


def cheaper_partition(graph: Matrix, cost_to_beat: float) -> BlockPartition | None:
    """The bordered block-diagonal form of a symmetric CSR pattern, if it has one that pays.

    The border is the smallest set {i : degree(i) >= d} whose removal leaves only small blocks.
    """
    degrees = np.diff(graph.indptr)
    widest = (cost_to_beat / _SETTINGS.dense_cost) ** (1 / 3)
    values, counts = (part[::-1] for part in np.unique(degrees, return_counts=True))
    thresholds = values[np.cumsum(counts) < min(widest, degrees.size / 2)]
    found = bisect_left(thresholds, True, key=lambda d: _has_small_blocks(graph, degrees < d))
    if found == thresholds.size:
        return None
    in_core = degrees < thresholds[found]
    core, border = np.flatnonzero(in_core), np.flatnonzero(~in_core)
    L, _, order = qdldl.Solver(_diagonally_dominant(graph[core][:, core])).factors()
    core = core[order]
    cost = _cost(sp.csc_array(L), np.diff(graph[core][:, border].indptr), border.size)
    return BlockPartition(np.append(core, border), border.size) if cost < cost_to_beat else None


def _has_small_blocks(graph: Matrix, core: Mask) -> bool:
    labels = connected_components(graph[core][:, core], directed=False)[1]
    return bool(np.bincount(labels).max() <= _SETTINGS.largest_block * core.size)


def _diagonally_dominant(graph: Matrix) -> Matrix:
    """A matrix on this pattern that has no zero pivot."""
    ones = graph.astype(bool).astype(float)
    return sp.csc_array(ones + sp.diags_array(np.diff(graph.indptr) + 1.0))


def _cost(L: Matrix, couplings: Indices, border: int) -> float:
    """Of one factorisation, given the core's factor and each column's entries in the border.

    A column of C inv(U) has at most the entries of C in its subtree of the elimination tree.
    """
    inner, totals = np.diff(L.indptr), couplings.tolist()
    children = np.flatnonzero(inner)
    parents = np.minimum.reduceat(L.indices, L.indptr[children]) if children.size else children
    for child, parent in zip(children.tolist(), parents.tolist(), strict=True):
        totals[parent] += totals[child]
    outer, by_blas = np.minimum(totals, border).astype(float), _SETTINGS.dense_cost * border**2
    updates = np.minimum(_SETTINGS.sparse_cost * outer**2, by_blas)
    columns = inner * (inner + outer) + _SETTINGS.entry_cost * outer + updates
    return float(columns.sum() + by_blas * border)


def schur_solver(matrix: Matrix, border: int, is_symmetric: bool) -> Solver:
    """For a CSC matrix in the order of a `BlockPartition`. The core is not pivoted."""
    core = matrix.shape[0] - border
    lu = _eliminate_core(matrix, border)
    # With K = L diag(pivots) U: C inv(K) B = left diag(pivots) right'.
    left, pivots = lu.L[core:, :core], lu.U.diagonal()[:core]
    right = left if is_symmetric else _eliminate_core(matrix.T.tocsc(), border).L[core:, :core]
    B, schur = matrix[:core, core:], matrix[core:, core:].toarray()
    _subtract_product(schur, left, pivots, right)
    solve_border = dense_solver(schur)

    def solve(vector: Array) -> Array:
        on_border = solve_border(lu.solve(vector)[core:])
        answer = lu.solve(np.append(vector[:core] - B @ on_border, on_border))
        answer[core:] = on_border
        return answer

    return solve


def _eliminate_core(matrix: Matrix, border: int) -> SuperLU:
    """The LU factors of [[K, 0], [C, I]], whose L has C inv(U) below the core."""
    size = matrix.shape[0]
    identity = sp.eye_array(size, border, k=border - size, format="csc")
    lu = lu_without_pivoting(sp.hstack([matrix[:, : size - border], identity], "csc"), "NATURAL")
    if (lu.perm_r != np.arange(size)).any():
        raise np.linalg.LinAlgError("zero pivot")
    return lu


def _subtract_product(schur: Array, left: Matrix, pivots: Array, right: Matrix) -> None:
    """schur -= left diag(pivots) right', with the long columns multiplied by BLAS."""
    sparse_costs = _SETTINGS.sparse_cost * np.diff(left.indptr) * np.diff(right.indptr)
    is_long = sparse_costs > _SETTINGS.dense_cost * schur.size
    short = np.flatnonzero(~is_long)
    schur -= (left[:, short] @ sp.diags_array(pivots[short]) @ right[:, short].T).toarray()
    # A symmetric product takes half the arithmetic, but needs weights of one sign.
    for sign in 1.0, -1.0:
        long = np.flatnonzero(is_long & (sign * pivots > 0))
        for start in range(0, long.size, _SETTINGS.panel):
            panel = long[start : start + _SETTINGS.panel]
            columns = left[:, panel].toarray()
            if right is left:
                schur -= sign * weighted_gram(columns.T, sign * pivots[panel])
            else:
                others = right[:, panel].toarray()
                schur -= blas.dgemm(1.0, columns * pivots[panel], others, trans_b=True)
