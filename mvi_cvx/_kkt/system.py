"""The operator F of a KKT system, and how far a point is from solving it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mvi_cvx._kkt.scaled import FLOOR, PrimalDual, ScaledProgram
from mvi_cvx._linalg import EPS
from mvi_cvx._types import Array, Matrix

# A bound is active if its multiplier has this share of the largest terms.
_ACTIVE = 1e-3
# A ratio beyond the first, or its inverse, means nothing. No cone's is below the second share.
_WILDEST, _FAINTEST = 1e100, 1e-20
# Multipliers count among a row's terms up to this multiple of the largest terms of F.
_ALLOWANCE = 100.0
# Each row of a cone borrows this share of the cone's largest terms.
_WITHIN_CONE = 0.01


class KKTPoint(NamedTuple):
    """A point with its residuals; s and y are in their cones."""

    z: Array
    y: Array
    s: Array
    dual: Array
    primal: Array
    error: float

    @property
    def pair(self) -> PrimalDual:
        return PrimalDual(self.z, self.y)


class Scales(NamedTuple):
    """The sizes of the terms that the residuals are made of."""

    terms: Array
    dual: float
    primal: float


class Ratio(NamedTuple):
    """A typical term of F over a typical entry of z, which makes y and s comparable."""

    overall: float
    #: Each row's and each column's own ratio, as a multiple of the overall one.
    rows: Array | None = None
    columns: Array | float = 1.0

    @property
    def by_row(self) -> Array | float:
        return self.overall if self.rows is None else self.overall * self.rows


class KKTSystem(ABC):
    """Everything here is in the program's scaled coordinates."""

    affine: bool
    #: Sizes that count even where z, or F's terms, vanish.
    least_primal = 1e-150
    least_dual = 1e-150
    #: How far F' can be trusted, relative to its entries.
    jacobian_noise = 0.0

    def __init__(self, scaled: ScaledProgram) -> None:
        self.scaled = scaled

    @abstractmethod
    def F(self, z: Array) -> Array:
        """F(z). Raises `UndefinedError` outside its domain."""

    @abstractmethod
    def jacobian(self, z: Array) -> Matrix:
        """F'(z). An affine system returns the same object every time."""

    @abstractmethod
    def terms(self, z: Array, F: Array) -> Array:
        """The size of the terms that add up to each entry of F(z)."""

    def damping(self, H: Matrix) -> Array | float:
        """Keeps the noise in a differenced Jacobian from throwing z along a flat direction."""
        return self.jacobian_noise * np.abs(H.diagonal()) if self.jacobian_noise else 0.0

    def scales(self, z: Array, F: Array, y: Array | None = None) -> Scales:
        """Given y, the dual scale leaves out what active bounds take up and do not pass on."""
        terms = shared = self.terms(z, F)
        rows, columns, _, _ = self.scaled.snapshot.bounds
        if y is not None and rows.size:
            free = terms.copy()
            free[columns[y[rows] > _ACTIVE * terms.max()]] = 0.0
            shared = free if free.any() else terms
        length = max((np.abs(z) * self.scaled.weights).max(), self.least_primal)
        return Scales(terms, max(shared.max(), self.least_dual), length)

    def floors(self, scales: Scales) -> Array:
        """The least scale that each column's residual is compared with."""
        return self.scaled.floors * scales.dual

    def ratio(self, z: Array, y: Array, scales: Scales) -> Ratio:
        """One ratio for the polyhedral rows, and its own for each curved cone.

        Cones can differ by many orders, as those of log(x) do at x = 1e-7 and x = 1e7.
        """
        scaled, overall = self.scaled, scales.dual / scales.primal
        if not 1 / _WILDEST < overall < _WILDEST:
            return Ratio(1.0)
        if not scaled.cones.curved:
            return Ratio(overall)
        own = scales.terms > 0
        # The smallest terms of F in any column that the cone touches.
        weakest = 1 / scaled.cones.largest(scaled.abs_A @ np.where(own, 1 / scales.terms, 0.0))
        weakest = np.where(np.isfinite(weakest), weakest, FLOOR * scales.dual)
        dual = np.maximum(
            scaled.cones.largest(np.abs(y)), np.maximum(weakest, _FAINTEST * scales.dual)
        )
        terms = scaled.cones.largest(scaled.abs_A @ np.abs(z) + scaled.abs_b)
        rows = dual / np.maximum(terms, FLOOR * scales.primal) / overall
        rows[: scaled.cones.linear] = 1.0
        return Ratio(
            overall, rows, np.where(own, np.maximum(scales.terms / scales.dual, _FAINTEST), 1.0)
        )

    def error(self, z: Array, y: Array, dual: Array, primal: Array, scales: Scales) -> float:
        """The largest residual relative to the terms in its row."""
        scaled = self.scaled
        # Multipliers that grow without bound must not excuse a residual.
        from_multipliers = scaled.abs_At @ np.abs(y)
        terms = (
            scales.terms
            + np.minimum(from_multipliers, _ALLOWANCE * scales.dual)
            + self.floors(scales)
        )
        error = ((np.abs(dual) + EPS * from_multipliers) / terms).max()
        if primal.size:
            terms = scaled.abs_A @ np.abs(z) + scaled.abs_b
            terms += _WITHIN_CONE * scaled.cones.largest(terms) + FLOOR * scales.primal
            error = np.maximum(error, (np.abs(primal) / np.minimum(terms, scaled.ceilings)).max())
        return float(error) if error == error else np.inf


class AffineSystem(KKTSystem):
    """F(z) = H z + q."""

    affine = True

    def __init__(self, scaled: ScaledProgram, H: Matrix, q: Array) -> None:
        super().__init__(scaled)
        self.H, self.q = H, q
        self._abs_H = abs(H)

    def F(self, z: Array) -> Array:
        return self.H @ z + self.q

    def jacobian(self, z: Array) -> Matrix:
        return self.H

    def terms(self, z: Array, F: Array) -> Array:
        return self._abs_H @ np.abs(z) + np.abs(self.q)
