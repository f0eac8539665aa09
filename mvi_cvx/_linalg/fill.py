"""Whether a sparse factorisation fits in memory, decided before anything is allocated for it.

The fill is estimated by multiple minimum-degree elimination, and by the profile of what is left in
reverse Cuthill-McKee order.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mvi_cvx._memory import available_bytes, require_bytes
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Matrix


@dataclass(frozen=True)
class _FillSettings:
    #: Both triangles with indices, and again while SuperLU's arrays grow.
    bytes_per_entry: int = 40
    always_fits: int = 2_000  #: Up to this order the system's free memory is not looked up.
    min_progress: float = 0.02  #: Elimination ends when a round removes a smaller fraction.
    planar_fill: int = 40  #: Nested dissection of a plane mesh fills this × (top separator)².


_SETTINGS = _FillSettings()

#: AMD sets a row aside if it has more entries than this many roots of the order.
AMD_DENSE = 10


def fits_dense(size: int) -> bool:
    """Whether factors of this order would fit even if they filled completely."""
    return (
        size <= _SETTINGS.always_fits
        or _SETTINGS.bytes_per_entry * size**2 / 2 <= available_bytes()
    )


def require_room(matrix: Matrix) -> None:
    """Raises `TooLargeError` if the factors of a matrix with this pattern would not fit."""
    if not fits_dense(size := matrix.shape[0]):
        entries = _estimated_fill(matrix, available_bytes() / _SETTINGS.bytes_per_entry)
        require_bytes(
            _SETTINGS.bytes_per_entry * entries, f"A sparse factorisation of order {size:,}"
        )


def _estimated_fill(matrix: Matrix, enough: float) -> float:
    """About the entries of L in a good order, or any bound below `enough`.

    Nodes of least degree are eliminated a batch at a time, which disposes of trees, chains and
    stars. What remains is like a mesh, and its bandwidth is the size of a separator.
    """
    ones = np.ones(matrix.nnz, dtype=bool)
    graph = sp.csr_array((ones, matrix.indices, matrix.indptr), shape=matrix.shape)
    graph = (graph + graph.T + sp.eye_array(matrix.shape[0], dtype=bool)).tocsr()
    # AMD puts dense rows last, where they cost a full row each.
    sparse = np.diff(graph.indptr) < AMD_DENSE * np.sqrt(graph.shape[0])
    fill, rng = float(graph.shape[0] * (~sparse).sum()), np.random.default_rng(0)
    graph, largest = graph if sparse.all() else graph[sparse][:, sparse], 4 * graph.nnz
    while fill + (rest := _banded_fill(graph)) > enough and graph.nnz < largest:
        time_left()
        degrees = np.diff(graph.indptr)
        rank = degrees + rng.random(degrees.size)
        chosen = rank == np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        chosen &= degrees <= np.median(degrees)
        if chosen.mean() < _SETTINGS.min_progress:
            break
        fill += degrees[chosen].sum()
        cliques = graph[chosen][:, ~chosen]
        graph = (graph[~chosen][:, ~chosen] + cliques.T @ cliques).tocsr()
    return fill + rest


def _banded_fill(graph: Matrix) -> float:
    if not graph.shape[0]:
        return 0.0
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = (place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])).astype(float)
    return float(min(widths.sum(), _SETTINGS.planar_fill * widths.max() ** 2))
