"""Scales that take a cone program out of its user's units.

The logarithms of the scales are a least-squares fit that brings every entry of the data near 1
(Curtis and Reid's scaling), reweighted with Cauchy's weights (IRLS). Unlike equilibration by norms,
this gives the same scaled program whatever units the data had, but for the entries left out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.symmetries import Symmetries
from mvi_cvx._linalg import norm_inf, triplets
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Indices, Mask, Matrix


@dataclass(frozen=True)
class _FitSettings:
    """Each entry v of the data gives an equation log|v| + (the log-scales that multiply v) = 0."""

    constant_weight: float = 0.2  #: Its weight for q, and for b on a linear row; 1 for A.
    curvature_weight: float = 0.5  #: For a whole row of H.
    size_weight: float = 30.0  #: For a known size of z.
    outlier: float = 4.0  #: A further fit divides each weight by 1 + (misfit / this)².
    refit: float = 1.5  #: It is made if some misfit > this * outlier, and the last fit moved by 1,
    max_fits: int = 4  #: up to so many fits in all.
    #: Far bounds can outnumber the data. So the second fit weighs b by this where z = 0 has slack.
    slack_weight: float = 1e-3
    #: Entries below this times the largest in their row and in their column are left out, since
    #: such tails, as of a Gaussian kernel, can outnumber the rest too.
    tail: float = 1e-6
    sampled_above: int = 5_000  #: Of a matrix with more entries than this,
    entries_per_line: int = 8  #: about so many are read in each row and column.
    full_above: int = 50_000  #: A full matrix of this size is sampled without listing its entries.
    max_log: float = 150.0  #: |log-scale| <= max_log, so that squares of scales are finite.
    direct_below: int = 50_000  #: A design matrix with fewer cells is solved by Cholesky,
    ridge: float = 1e-9  #: with this added to the diagonal, for the scales that nothing fixes.
    cg_tol: float = 0.05  #: Conjugate gradients end when no log-scale alone would move by this,
    cg_max_iter: int = 150  #: or after so many steps.


_SETTINGS = _FitSettings()


class Scaling(NamedTuple):
    """z = columns * scaled z, and the scaled F is cost * columns * F.

    The matrices in `rows`, applied in order, take s to the scaled s.
    """

    columns: Array
    rows: list[Matrix]
    inverse_rows: list[Matrix]
    cost: float
    #: The unscaled z about which the constants were taken (`centring.py`).
    centre: Array | float = 0.0

    @property
    def rotation(self) -> Matrix | None:
        """The map from the rows p + q and p - q of rotated cones to p and q, and back."""
        return self.rows[0] if len(self.rows) > 1 and self.rows[0] is self.rows[-1] else None


def fit_scaling(
    A: Matrix, b: Array, cones: Cones, H: Matrix, q: Array, sizes: Array | None = None
) -> Scaling:
    """Scales for the system H z + q + A'y = 0 with b - Az in the cones.

    `sizes` are those of z at a rough solution, 0 where unknown. They outweigh the data.
    """
    symmetries = Symmetries(A, cones)
    A, b = symmetries.unmix(A, b)
    width, height = q.size, b.size
    # The unknowns are the log-scales of the columns, the rows and the cost, and a padding of 0.
    cost, padding = width + height, width + height + 1
    equations = _Equations(padding)
    i, j, values = _sample(A)
    equations.add(values, 1.0, j, width + i)
    i = _significant(b, np.delete(b, cones.inequalities))
    has_slack = (cones.sizes.zero <= i) & (i < cones.linear) & (b[i] > 0)
    equations.add(
        b[i],
        np.where(i < cones.linear, _SETTINGS.constant_weight, 1.0),
        width + i,
        has_slack=has_slack,
    )
    i, j, values = _sample(H)
    equations.add(values, _SETTINGS.curvature_weight / np.bincount(i)[i], i, j, cost)
    j = _significant(q, q)
    equations.add(q[j], _SETTINGS.constant_weight, j, cost)
    if sizes is not None:
        j = np.flatnonzero(sizes)
        equations.add(1 / sizes[j], _SETTINGS.size_weight, j, trusted=True)
    global_shifts = np.repeat(np.eye(4, 3), [width, height, 1, 1], axis=0)
    logs = np.clip(
        equations.solve(symmetries.basis(width), global_shifts),
        -_SETTINGS.max_log,
        _SETTINGS.max_log,
    )
    columns, rows = np.exp(logs[:width]), np.exp(logs[width:cost])
    # The fit balances typical entries; pivoting and tolerances need the largest to be 1.
    largest = np.zeros(height)
    filled = np.diff(A.indptr) > 0
    entries = np.abs(A.data) * columns[A.indices]
    largest[filled] = np.maximum.reduceat(entries, A.indptr[:-1][filled]) if A.nnz else 0.0
    largest = cones.largest(largest * rows)
    rows /= np.where(largest > 0, largest, 1.0)
    return Scaling(columns, *symmetries.matrices(rows), float(np.exp(logs[cost])))


def _significant(constants: Array, data: Array) -> Indices:
    """The constants that are not zeros with rounding, as 0.1 + 0.2 - 0.3 is beside data of 1.

    The largest of `data` sets the size. Other constants may be far bounds, and count up to 1.
    """
    size = max(norm_inf(data), min(norm_inf(constants), 1.0))
    return np.flatnonzero(np.abs(constants) > FEW_OPERATIONS * size)


def _sample(matrix: Matrix) -> tuple[Indices, Indices, Array]:
    """The entries that matter. Of a large dense matrix, a few from each row and column will do."""
    rng = np.random.default_rng(0)
    if isinstance(matrix, SparsePlusLowRank):
        matrix = matrix.sparse + sp.diags_array(matrix.diagonal() - matrix.sparse.diagonal())
    if not sp.issparse(matrix) and matrix.size > _SETTINGS.full_above and matrix.all():
        sizes, i = np.abs(matrix), np.repeat(np.arange(len(matrix)), _SETTINGS.entries_per_line)
        j = rng.permutation(i)
        values = sizes[i, j]
        if (values >= _SETTINGS.tail * sizes.max(axis=1)[i]).all():
            return i, j, values
    i, j, values = triplets(matrix)
    values = np.where(np.isfinite(values), np.abs(values), 0.0)
    by_row, by_column = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[1])
    np.maximum.at(by_row, i, values)
    np.maximum.at(by_column, j, values)
    chosen = np.flatnonzero(values > _SETTINGS.tail * np.minimum(by_row[i], by_column[j]))
    if chosen.size > _SETTINGS.sampled_above:
        shorter = np.minimum(*(np.bincount(line)[line] for line in (i[chosen], j[chosen])))
        chosen = chosen[rng.random(chosen.size) * shorter < _SETTINGS.entries_per_line]
    return i[chosen], j[chosen], values[chosen]


class _Equations:
    """Weighted equations log|value| + (a sum of up to three unknowns) = 0."""

    def __init__(self, unknowns: int) -> None:
        self._unknowns = unknowns
        self._terms: list[Indices] = []
        self._rows: list[Array] = []

    def add(
        self,
        values: Array,
        weight: Array | float,
        *terms: Indices | int,
        trusted: bool = False,
        has_slack: Mask | bool = False,
    ) -> None:
        indices = np.full((values.size, 3), self._unknowns)
        for place, term in enumerate(terms):
            indices[:, place] = term
        rows = np.empty((4, values.size))
        rows[0], rows[1], rows[2] = -np.log(np.abs(values)), weight, not trusted
        rows[3] = has_slack
        self._terms.append(indices)
        self._rows.append(rows)

    def solve(self, basis: Matrix, global_shifts: Array) -> Array:
        """The unknowns, as `basis` times free parameters, by reweighted least squares.

        Each column of `global_shifts` is their move under a change of all units at once.
        """
        terms = np.vstack(self._terms)
        target, weight, is_reweighted, has_slack = np.hstack(self._rows)
        design = sp.csr_array(
            (np.ones(terms.size), terms.ravel(), np.arange(0, terms.size + 1, 3)),
            shape=(target.size, self._unknowns + 1),
        )
        design = design @ basis
        if design.shape[0] * design.shape[1] < _SETTINGS.direct_below:
            design = design.toarray()
            fit: Callable[[Array], Array] = partial(_least_squares, design, target)
            fitted = np.zeros(design.shape[1])
        else:
            # Conjugate gradients are slow to move everything together, so that is done first.
            fitted = global_shifts @ _least_squares(design @ global_shifts, target, weight)
            fit = _ConjugateGradients(design, target, fitted)
        robust = weight
        for count in range(_SETTINGS.max_fits):
            before, fitted = fitted, fit(robust)
            misfit = is_reweighted * np.abs(design @ fitted - target) / _SETTINGS.outlier
            has_converged = count > 0 and norm_inf(fitted - before) < 1
            if has_converged or misfit.max(initial=0.0) < _SETTINGS.refit:
                break
            robust = weight / (1 + misfit**2)
            if not count:
                robust = robust * np.where(has_slack, _SETTINGS.slack_weight, 1.0)
        return basis @ fitted


def _least_squares(design: Array, target: Array, weight: Array) -> Array:
    weighted = design.T * weight
    return lapack.dposv(
        weighted @ design + _SETTINGS.ridge * np.eye(len(weighted)), weighted @ target
    )[1]


class _ConjugateGradients:
    """`_least_squares` on a sparse design, by Jacobi-preconditioned CG from the last answer."""

    def __init__(self, design: Matrix, target: Array, guess: Array) -> None:
        self._design, self._target, self._fitted = design, target, guess
        self._transposed = design.T.tocsr()
        self._squares = self._transposed.copy()
        self._squares.data **= 2

    def __call__(self, weight: Array) -> Array:
        design, transposed, fitted = self._design, self._transposed, self._fitted
        jacobi = 1 / np.maximum(self._squares @ weight, _SETTINGS.ridge)
        residual = transposed @ (weight * (self._target - design @ fitted))
        direction, last = np.zeros(fitted.size), 1.0
        for _ in range(_SETTINGS.cg_max_iter):
            time_left()
            step = jacobi * residual
            if norm_inf(step) < _SETTINGS.cg_tol:
                break
            size = step @ residual
            direction, last = step + size / last * direction, size
            image = transposed @ (weight * (design @ direction))
            length = size / (direction @ image)
            fitted, residual = fitted + length * direction, residual - length * image
        self._fitted = fitted
        return fitted
