"""Affine sets and quadratics, each factored once for every step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.feasibility import are_inconsistent
from mvi_cvx._prox.closed_form import pieces
from mvi_cvx._prox.closed_form.arrays import ROUNDING, is_uniform
from mvi_cvx._prox.closed_form.coupled.form import CoupledBlock, CoupledForm, Duals
from mvi_cvx._prox.closed_form.pieces import NoClosedForm
from mvi_cvx._types import Array, Indices, Step

# A sparse matrix is factored as a dense one only if it is small or nearly dense anyway.
_SMALL = 250_000
_FILL_IN = 4
# A factorisation's error is rounding times the condition number, and must stay below 1e-9.
_WORST_CONDITION = 1e6
# CVXPY takes a matrix for semidefinite if its eigenvalues are above -this * the largest.
_INDEFINITE = 1e-10
# Dependent rows are consistent if they miss by this many times the factorisation's noise.
_CONSISTENT = 16


@dataclass
class AffineSet(CoupledForm):
    """basis u == level, where the rows of `basis` are orthonormal."""

    basis: Array
    level: Array
    #: Turns multipliers along the basis into the multipliers of the rows as they were declared.
    to_rows: Array
    slots: Indices
    #: The value of each entry that its bounds fix; NaN elsewhere.
    pinned: Array
    consistent: bool

    name = "affine set"

    def __call__(self, y: Array, step: Step) -> Array:
        # Far from the set the first pass cancels; the second lands on it.
        for _ in range(2):
            y = y - _times(self.basis.mT, _times(self.basis, y) - self.level)
        return np.where(np.isnan(self.pinned), y, self.pinned)

    def duals(self, y: Array, step: Step) -> Duals:
        multipliers = _times(self.to_rows, (_times(self.basis, y) - self.level) / step)
        declared, normal = self.slots.shape[1], np.zeros(y.shape)
        normal[~np.isnan(self.pinned)] = multipliers[:, declared:].ravel()
        return Duals(self.slots, multipliers[:, :declared], normal)

    def is_empty(self) -> bool:
        return not self.consistent


@dataclass
class Quadratic(CoupledForm):
    """The sum of curvature z² / 2 - linear z over z = basis u; `basis` has orthonormal rows."""

    basis: Array
    curvature: Array
    linear: Array

    name = "quadratic"

    def __call__(self, y: Array, step: Step) -> Array:
        along = _times(self.basis, y)
        u = _times(self.basis.mT, (along + step * self.linear) / (1 + step * self.curvature))
        if along.shape == y.shape:
            return u
        # What is left of y must be orthogonal to the basis even when y is much larger than u.
        across = y - _times(self.basis.mT, along)
        return u + (across - _times(self.basis.mT, _times(self.basis, across)))


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _require_dense(rows: int, columns: int, nonzeros: int) -> None:
    if rows * columns > max(_SMALL, _FILL_IN * nonzeros):
        raise NoClosedForm("its matrix is large and sparse, which suits the conic path")


def _dense_rows(parts: list[Any], heights: list[int], columns: Indices) -> list[Array]:
    _require_dense(sum(heights), columns.size, sum(part.values.size for part in parts))
    matrices = [np.zeros((height, columns.size)) for height in heights]
    for part, matrix in zip(parts, matrices, strict=True):
        matrix[part.rows, np.searchsorted(columns, part.columns)] = part.values
    return matrices


def _singular(matrix: Array) -> tuple[Array, Array, Array]:
    """The singular value decomposition, without the values that are zero to rounding."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > _noise(matrix) * values[0]
    return left[:, kept], values[kept], right[kept]


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues that are not zero to rounding, and their vectors as rows."""
    if not np.isfinite(matrix).all():
        raise NoClosedForm("its data are not finite")
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    if values[0] < -_INDEFINITE * values[-1]:
        raise NoClosedForm("its matrix is not positive semidefinite")
    kept = values > _noise(matrix) * values[-1]
    return values[kept], vectors.T[kept]


def _square_root(matrix: Array) -> Array:
    """F with F'F = matrix. Equilibrated first, so that small entries keep their digits."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    values, basis = _eigen(matrix / np.outer(scale, scale))
    return np.sqrt(values)[:, None] * basis * scale


def _dense_matrix(form: pieces.QuadraticForm, width: int) -> Array:
    _require_dense(form.columns.size, width, form.matrix.size)
    return np.asarray(form.matrix.toarray() if sp.issparse(form.matrix) else form.matrix, float)


def _noise(matrix: Array) -> float:
    return ROUNDING * max(matrix.shape) ** 0.5


def _require_comparable(sizes: Array) -> None:
    sizes = sizes[sizes > 0]
    if sizes.size and sizes.max() > _WORST_CONDITION * sizes.min():
        raise NoClosedForm("its matrix is too ill-conditioned to factor once")


def affine_set(block: CoupledBlock) -> list[CoupledForm] | None:
    parts = [c for c in block.couplings if isinstance(c, pieces.LinearRows) and c.equality]
    if len(parts) < len(block.couplings):
        return None
    profile = block.profile
    columns = np.unique(np.concatenate([part.columns for part in parts]))
    is_pinned = profile.lower[columns] == profile.upper[columns]
    profile.require_unbounded(columns[~is_pinned])
    profile.require_quadratic(columns)
    profile.require_round(columns)
    pins = np.flatnonzero(is_pinned)
    _require_dense(pins.size, columns.size, pins.size)
    pin_rows = (pins[:, None] == np.arange(columns.size)).astype(float)
    matrix = np.vstack([*_dense_rows(parts, [p.limit.size for p in parts], columns), pin_rows])
    limit = np.concatenate([*(part.limit for part in parts), profile.lower[columns[pins]]])

    lengths = np.linalg.norm(matrix, axis=1)
    matrix, limit = matrix / lengths[:, None], limit / lengths
    left, values, basis = block.factors.of(_singular, matrix)
    _require_comparable(values)
    if values.size < min(matrix.shape):  # A tiny column could hide a row's independence.
        _require_comparable(np.abs(matrix).max(axis=0))
    level = left.T @ limit / values
    mismatch = limit - left @ (left.T @ limit)
    rounding = _CONSISTENT * _noise(matrix) * np.linalg.norm(level) * values[0]
    consistent = bool(np.abs(mismatch).max() <= rounding)
    # A mismatch alone is no proof: the rows x[t + 1] == 1.1 x[t] + 1 are singular to rounding too.
    if not consistent and not are_inconsistent(matrix, limit, -mismatch):
        raise NoClosedForm("its rows are nearly dependent")
    profile.delegated[columns] = True
    to_rows = left / values / lengths[:, None]
    slots = np.concatenate([part.slots for part in parts])
    pinned = np.where(is_pinned, profile.lower[columns], np.nan)
    factors = basis[None], level[None], to_rows[None]
    return [AffineSet(columns[None], *factors, slots[None], pinned[None], consistent)]


def well_scaled_form(block: CoupledBlock) -> list[CoupledForm] | None:
    """A shortcut of `quadratic` that needs one factorisation instead of two."""
    form, profile = block.only(pieces.QuadraticForm), block.profile
    if form is None or not is_uniform(profile.curvature[form.columns]):
        return None
    diagonal = form.matrix.diagonal()
    if diagonal.max() > _WORST_CONDITION**0.5 * diagonal.min():
        return None
    profile.require_unbounded(form.columns)
    profile.require_quadratic(form.columns)
    values, basis = block.factors.of(_eigen, _dense_matrix(form, form.columns.size))
    curvature = form.weight * values[None]
    return [
        Quadratic(form.columns[None], basis[None], curvature, curvature * (basis @ form.centre))
    ]


def quadratic(block: CoupledBlock) -> list[CoupledForm] | None:
    squares = [c for c in block.couplings if isinstance(c, pieces.LeastSquares)]
    forms = [c for c in block.couplings if isinstance(c, pieces.QuadraticForm)]
    if len(squares) + len(forms) < len(block.couplings):
        return None
    profile = block.profile
    columns = np.unique(np.concatenate([part.columns for part in block.couplings]))
    profile.require_unbounded(columns)
    profile.require_quadratic(columns)

    # Everything is written as weight |matrix u - target|² / 2.
    matrices = _dense_rows(squares, [part.target.size for part in squares], columns)
    targets = [part.target for part in squares]
    for form in forms:
        root = block.factors.of(_square_root, _dense_matrix(form, columns.size))
        matrices.append(np.zeros((len(root), columns.size)))
        matrices[-1][:, np.searchsorted(columns, form.columns)] = root
        targets.append(root @ form.centre)
    weights = [part.weight for part in squares] + [form.weight for form in forms]
    diagonal = profile.curvature[columns]
    if (diagonal != diagonal[0]).any():
        _require_dense(columns.size, columns.size, sum(matrix.size for matrix in matrices))
        matrices.append(np.diag(np.sqrt(diagonal)))
        targets.append(np.zeros(columns.size))
        weights.append(1.0)
        profile.curvature[columns] = 0.0
    weight = max(weights)
    if weight == 0:
        return []
    shares = np.sqrt(np.array(weights) / weight).repeat([target.size for target in targets])
    matrix, target = np.vstack(matrices) * shares[:, None], np.concatenate(targets) * shares

    _require_comparable(np.abs(matrix).max(axis=0))
    _require_comparable(np.abs(matrix).max(axis=1) if len(matrix) <= columns.size else np.ones(1))
    left, values, basis = block.factors.of(_singular, matrix)
    _require_comparable(values)
    curvature, linear = weight * values**2, weight * values * (left.T @ target)
    return [Quadratic(columns[None], basis[None], curvature[None], linear[None])]
