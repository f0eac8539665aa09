"""Matrix forms: the prox of a vector function, on the eigenvalues or singular values."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvi_cvx._prox.closed_form import pieces
from mvi_cvx._prox.closed_form.coupled.form import CoupledBlock, CoupledForm, Duals, row_sums
from mvi_cvx._prox.closed_form.separable.barriers import logarithm_prox
from mvi_cvx._types import Array, Indices, Step


@dataclass
class Symmetric(CoupledForm):
    """Pairs of equal entries. Alike terms keep them equal, so this can go first."""

    name = "symmetric matrix"
    first = True

    def __call__(self, y: Array, step: Step) -> Array:
        return ((y[:, :1] + y[:, 1:]) / 2).repeat(2, axis=1)


@dataclass
class EigenvalueForm(CoupledForm):
    """A function of the eigenvalues of the symmetric part of sign (U - centre)."""

    sign: Array
    centre: Array
    #: Whether U - centre is held symmetric. If not, its skew part is free.
    symmetric: bool

    def __call__(self, y: Array, step: Step) -> Array:
        values, vectors = self._spectrum(y)
        kept = self._prox(values, step)
        u = self.centre + _rebuilt(self.sign * kept, vectors)
        if not self.symmetric:
            offset = y.reshape(u.shape) - self.centre
            u += (offset - offset.mT) / 2
        return u.reshape(y.shape)

    @abstractmethod
    def _prox(self, values: Array, step: Step) -> Array: ...

    def _spectrum(self, y: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(
            _symmetric_part(y.reshape(self.centre.shape) - self.centre)
        )
        return self.sign * values, vectors


@dataclass
class SemidefiniteProjection(EigenvalueForm):
    #: The size of the constraint's slope in U.
    gain: Array
    slots: Indices

    name = "semidefinite cone"

    def _prox(self, values: Array, step: Step) -> Array:
        return np.maximum(values, 0.0)

    def duals(self, y: Array, step: Step) -> Duals:
        values, vectors = self._spectrum(y)
        multipliers = np.maximum(-values, 0.0) / (step * self.gain)
        return Duals(self.slots, _rebuilt(multipliers, vectors).reshape(y.shape))


@dataclass
class LogDeterminantProx(EigenvalueForm):
    weight: Array

    name = "log determinant"

    def _prox(self, values: Array, step: Step) -> Array:
        return logarithm_prox(values, step * self.weight)


@dataclass
class LargestEigenvalueProx(EigenvalueForm):
    weight: Array

    name = "largest eigenvalue"

    def _prox(self, values: Array, step: Step) -> Array:
        return np.minimum(values, _level(values, step * self.weight))


@dataclass
class SingularValueForm(CoupledForm):
    """A function of the nuclear norm of U - centre, or else of its spectral norm."""

    centre: Array
    symmetric: bool
    nuclear: bool

    def __call__(self, y: Array, step: Step) -> Array:
        left, values, right = np.linalg.svd(self._offset(y), full_matrices=False)
        level = self._level(values, step)
        values = np.maximum(values - level, 0.0) if self.nuclear else np.minimum(values, level)
        live = values.any(axis=0)
        kept = (left[..., live] * values[:, None, live]) @ right[:, live]
        return (self.centre + (_symmetric_part(kept) if self.symmetric else kept)).reshape(y.shape)

    @abstractmethod
    def _level(self, values: Array, step: Step) -> Array:
        """What the nuclear norm takes off each singular value, or the spectral norm caps it at."""

    def _offset(self, y: Array) -> Array:
        offset = y.reshape(self.centre.shape) - self.centre
        return _symmetric_part(offset) if self.symmetric else offset


@dataclass
class MatrixNormProx(SingularValueForm):
    weight: Array

    def __post_init__(self) -> None:
        self.name = "nuclear norm" if self.nuclear else "spectral norm"

    def _level(self, values: Array, step: Step) -> Array:
        total = step * self.weight
        return total if self.nuclear else np.maximum(_level(values, total), 0.0)


@dataclass
class MatrixBallProjection(SingularValueForm):
    radius: Array
    #: The constraint's slope in the norm.
    gain: Array
    slots: Indices

    def __post_init__(self) -> None:
        self.name = "nuclear-norm ball" if self.nuclear else "spectral-norm ball"

    def _level(self, values: Array, step: Step) -> Array:
        return np.maximum(_level(values, self.radius), 0.0) if self.nuclear else self.radius

    def duals(self, y: Array, step: Step) -> Duals:
        values: Any = np.linalg.svd(self._offset(y), compute_uv=False)
        level = self._level(values, step)
        dual_norm = level if self.nuclear else row_sums(np.maximum(values - level, 0.0))
        return Duals(self.slots, dual_norm / (step * self.gain))


def _level(values: Array, total: Array) -> Array:
    """For each row, the level above which the values add up to `total`."""
    sums = np.sort(values, axis=1)[:, ::-1].cumsum(axis=1)
    return ((sums - total) / np.arange(1, values.shape[1] + 1)).max(axis=1, keepdims=True)


def _symmetric_part(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def _rebuilt(values: Array, vectors: Array) -> Array:
    live = values.any(axis=0)
    vectors = vectors[..., live]
    return _symmetric_part((vectors * values[:, None, live]) @ vectors.mT)


def is_implied(piece: pieces.Piece, by: pieces.Piece) -> bool:
    """Whether `piece` is a cone whose inside is the domain of the log determinant `by`."""
    return (
        isinstance(piece, pieces.MatrixInequality)
        and isinstance(by, pieces.LogDeterminant)
        and by.weight > 0
        and piece.scale * by.scale > 0
        and np.array_equal(piece.columns, by.columns)
        and np.array_equal(piece.centre, by.centre)
    )


def is_same_matrix(square: Indices, other: Indices) -> bool:
    return np.array_equal(square, other) or np.array_equal(square.T, other)


def matrix_forms(block: CoupledBlock) -> list[CoupledForm] | None:
    """A symmetric matrix, a function of a matrix's spectrum, or the second on the first."""
    if not all(isinstance(c, pieces.Symmetry | pieces.Spectral) for c in block.couplings):
        return None
    squares = [c.columns for c in block.couplings if isinstance(c, pieces.Symmetry)]
    spectral = [c for c in block.couplings if isinstance(c, pieces.Spectral)]
    for determinant in [c for c in spectral if isinstance(c, pieces.LogDeterminant)]:
        spectral = [c for c in spectral if not is_implied(c, determinant)]
    if len(squares) > 1 or len(spectral) > 1:
        return None
    profile = block.profile
    if not spectral:
        above = np.triu_indices(len(squares[0]), 1)
        pairs = np.column_stack([squares[0][above], squares[0].T[above]])
        profile.require_alike(pairs)
        profile.slope[pairs] = profile.slope[pairs].mean(axis=1, keepdims=True)
        return [Symmetric(pairs)]
    if squares and not is_same_matrix(squares[0], spectral[0].columns):
        return None
    columns = spectral[0].columns.reshape(1, -1)
    profile.require_quadratic(columns)
    profile.require_unbounded(columns)
    profile.require_round(columns)
    return [_form_of(spectral[0], columns, symmetric=bool(squares))]


def _form_of(piece: pieces.Spectral, columns: Indices, symmetric: bool) -> CoupledForm:
    sign, gain = np.array([[np.sign(piece.scale)]]), np.array([[abs(piece.scale)]])
    centre = piece.centre[None]
    if isinstance(piece, pieces.MatrixInequality):
        slots = piece.slots.reshape(1, -1)
        return SemidefiniteProjection(
            columns, sign, _symmetric_part(centre), symmetric, gain, slots
        )
    if isinstance(piece, pieces.LogDeterminant):
        weight = np.array([[piece.weight]])
        return LogDeterminantProx(columns, sign, _symmetric_part(centre), symmetric, weight)
    if symmetric and (centre != centre.mT).any():
        raise pieces.NoClosedForm("its shift is not symmetric")
    if isinstance(piece, pieces.LargestEigenvalue):
        return LargestEigenvalueProx(columns, sign, centre, True, piece.weight * gain)
    if isinstance(piece, pieces.MatrixNorm):
        return MatrixNormProx(columns, centre, symmetric, piece.nuclear, piece.weight * gain)
    assert isinstance(piece, pieces.MatrixBall)
    ball = piece.radius / gain, gain, piece.slots[None]
    return MatrixBallProjection(columns, centre, symmetric, piece.nuclear, *ball)
