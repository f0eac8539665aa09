"""Scales that take a cone program out of its user's units.

The logarithms of the scales are a least-squares fit that brings every entry of the data near 1.
Unlike equilibration by norms, this gives the same scaled program whatever units the data had.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import cg

from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.symmetries import Symmetries
from mvi_cvx._linalg import triplets
from mvi_cvx._low_rank import SparsePlusLowRank
from mvi_cvx._types import Array, Indices, Matrix

_SAMPLED_ABOVE = 5_000
_ENTRIES_PER_LINE = 8
# An entry this many e-folds from the fit is a far bound or a negligible term.
_OUTLIER = 4.0


class Scaling(NamedTuple):
    """z = columns * scaled z, and scaled forces = cost * columns * F.

    The matrices in `rows`, applied in order, take s to the scaled s.
    """

    columns: Array
    rows: list[Matrix]
    inverse_rows: list[Matrix]
    cost: float


def fit_scaling(
    A: Matrix, b: Array, cones: Cones, H: Matrix, q: Array, sizes: Array | None = None
) -> Scaling:
    """Scales for the system H z + q + A'y = 0 with b - Az in the cones.

    `sizes` are those of z at a rough solution, 0 where unknown. They outweigh the data.
    """
    symmetries = Symmetries(A, cones)
    A, b = symmetries.unmix(A, b)
    width, height = q.size, b.size
    cost, nothing = width + height, width + height + 1
    equations = _Equations(nothing)
    i, j, values = _sample(A)
    equations.add(values, 1.0, j, width + i)
    i = np.flatnonzero(b)
    equations.add(b[i], np.where(i < cones.linear, 0.2, 1.0), width + i)
    i, j, values = _sample(H)
    equations.add(values, 0.5 / np.bincount(i)[i], i, j, cost)
    j = np.flatnonzero(q)
    equations.add(q[j], 0.2, j, cost)
    if sizes is not None:
        j = np.flatnonzero(sizes)
        equations.add(1 / sizes[j], 30.0, j, trusted=True)
    logs = np.clip(equations.solve(symmetries.freedoms(width)), -150, 150)
    columns, rows = np.exp(logs[:width]), np.exp(logs[width:cost])
    # The fit balances typical entries; pivoting and tolerances need the largest to be 1.
    largest = np.zeros(height)
    filled = np.diff(A.indptr) > 0
    entries = np.abs(A.data) * columns[A.indices]
    largest[filled] = np.maximum.reduceat(entries, A.indptr[:-1][filled]) if A.nnz else 0.0
    largest = cones.largest(largest * rows)
    rows /= np.where(largest > 0, largest, 1.0)
    return Scaling(columns, *symmetries.matrices(rows), float(np.exp(logs[cost])))


def _sample(matrix: Matrix) -> tuple[Indices, Indices, Array]:
    """The nonzeros. Of a large dense matrix, a few from each row and column will do."""
    rng = np.random.default_rng(0)
    if isinstance(matrix, SparsePlusLowRank):
        matrix = matrix.sparse + sp.diags_array(matrix.diagonal() - matrix.sparse.diagonal())
    if not sp.issparse(matrix) and matrix.size > 10 * _SAMPLED_ABOVE and matrix.all():
        i = np.repeat(np.arange(len(matrix)), _ENTRIES_PER_LINE)
        j = rng.permutation(i)
        values = matrix[i, j]
    else:
        i, j, values = triplets(matrix)
        if values.size > _SAMPLED_ABOVE:
            shorter = np.minimum(np.bincount(i)[i], np.bincount(j)[j])
            chosen = np.flatnonzero(rng.random(values.size) * shorter < _ENTRIES_PER_LINE)
            i, j, values = i[chosen], j[chosen], values[chosen]
    keep = np.isfinite(values) & (values != 0)
    return i[keep], j[keep], values[keep]


class _Equations:
    """Weighted equations log|value| + (a sum of up to three unknowns) = 0."""

    def __init__(self, unknowns: int) -> None:
        self._unknowns = unknowns
        self._terms: list[Indices] = []
        self._rows: list[Array] = []

    def add(
        self, values: Array, weight: Array | float, *terms: Indices | int, trusted: bool = False
    ) -> None:
        indices = np.full((values.size, 3), self._unknowns)
        for place, term in enumerate(terms):
            indices[:, place] = term
        rows = np.empty((3, values.size))
        rows[0], rows[1], rows[2] = -np.log(np.abs(values)), weight, not trusted
        self._terms.append(indices)
        self._rows.append(rows)

    def solve(self, freedoms: Matrix) -> Array:
        """The unknowns, as `freedoms` times free parameters, with outliers played down."""
        terms, (target, weight, doubt) = np.vstack(self._terms), np.hstack(self._rows)
        design = sp.csr_array(
            (np.ones(terms.size), terms.ravel(), np.arange(0, terms.size + 1, 3)),
            shape=(target.size, self._unknowns + 1),
        )
        design = design @ freedoms
        if design.shape[0] * design.shape[1] < 50_000:
            design = design.toarray()
        fitted, trust = np.zeros(design.shape[1]), weight
        for _ in range(4):
            fitted = _least_squares(design, trust, target, fitted)
            misfit = doubt * np.abs(design @ fitted - target) / _OUTLIER
            if misfit.max(initial=0.0) < 1.5:
                break
            trust = weight / (1 + misfit**2)
        return freedoms @ fitted


def _least_squares(design: Matrix, weight: Array, target: Array, guess: Array) -> Array:
    weighted = design.T * weight
    normal, right = weighted @ design, weighted @ target
    if not sp.issparse(normal):
        return lapack.dposv(normal + 1e-9 * np.eye(guess.size), right)[1]
    jacobi = sp.diags_array(1 / np.maximum(normal.diagonal(), 1e-9))
    return cg(normal, right, guess, rtol=1e-5, atol=0.05, maxiter=150, M=jacobi)[0]
