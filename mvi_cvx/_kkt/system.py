"""The operator F of a KKT system, and the backward error of a point.

    dual = F(z) + A'y = 0,    primal = A z + s - b = 0,    s in K,  y in K*,  s'y = 0

The error is componentwise, as Oettli and Prager's is: each residual is divided by its row's scale,
the sum of the absolute values that went into it. It steers the steps. It is not the check.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvi_cvx._kkt.scaled import MIN_ROW_SCALE, PrimalDual, ScaledProgram
from mvi_cvx._rounding import EPSILON
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _ErrorSettings:
    """The scale of row j of `dual` is (|H||z| + |F|)_j + (|A'||y|)_j + a lower bound."""

    active_multiplier: float = 1e-3  #: A bound is active if its y > this × the largest scale of F.
    max_multipliers: float = 100.0  #: |A'||y| counts for at most this × the dual scale.
    max_ratio: float = 1e100  #: A `Ratio` above this, or below its inverse, is replaced by 1.
    min_relative_ratio: float = 1e-20  #: A cone's or column's own ratio is at least this multiple.


_SETTINGS = _ErrorSettings()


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
    """The sizes that residuals are compared with."""

    of_F: Array  #: The scale of each row of F.
    dual: float  #: The largest of those.
    primal: float  #: The size of z.


class Ratio(NamedTuple):
    """The dual scale over the primal scale, which makes s comparable with y.

    It is the penalty parameter of the normal map, as of an augmented Lagrangian.
    """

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
    #: Lower bounds on the primal and the dual scale, for where z or F vanishes.
    least_primal = 1e-150
    least_dual = 1e-150
    #: The relative error in the entries of F'.
    jacobian_noise = 0.0
    #: Whether each linear row has its own `Ratio`, as each curved cone always has.
    has_row_ratios = False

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
        """The scale of each row of F(z): the sum of the absolute values of its terms."""

    def damping(self, H: Matrix) -> Array | float:
        """Added to H's diagonal, so that its errors cannot send a step along its null space."""
        return self.jacobian_noise * np.abs(H.diagonal()) if self.jacobian_noise else 0.0

    def scales(self, z: Array, F: Array, y: Array | None = None) -> Scales:
        """Given y, the dual scale leaves out the columns that are at an active bound.

        A prohibitive cost there is balanced by the bound's multiplier, and affects no other row.
        """
        terms = counted = self.terms(z, F)
        rows, columns, _, _ = self.scaled.data.bounds
        if y is not None and rows.size:
            free = terms.copy()
            free[columns[y[rows] > _SETTINGS.active_multiplier * terms.max()]] = 0.0
            counted = free if free.any() else terms
        length = max((np.abs(z) * self.scaled.weights).max(), self.least_primal)
        return Scales(terms, max(counted.max(), self.least_dual), length)

    def min_row_scales(self, scales: Scales) -> Array:
        """The lower bound on the scale of each row of `dual`."""
        return self.scaled.min_column_scales * scales.dual

    def ratio(self, z: Array, y: Array, scales: Scales) -> Ratio:
        """One ratio for the polyhedral rows, and its own for each curved cone.

        Cones can differ by many orders, as those of log(x) do at x = 1e-7 and x = 1e7. So a
        cone's is max(|y|, the smallest scale of F in its columns) / (|A||z| + |b|), in max norms.
        """
        scaled, overall = self.scaled, scales.dual / scales.primal
        if not 1 / _SETTINGS.max_ratio < overall < _SETTINGS.max_ratio:
            return Ratio(1.0)
        if not (scaled.cones.curved or self.has_row_ratios):
            return Ratio(overall)
        has_scale = scales.of_F > 0
        # About the smallest scale of F in any column that the cone touches.
        smallest = 1 / scaled.cones.largest(
            scaled.abs_A @ np.where(has_scale, 1 / scales.of_F, 0.0)
        )
        smallest = np.where(np.isfinite(smallest), smallest, MIN_ROW_SCALE * scales.dual)
        dual = np.maximum(
            scaled.cones.largest(np.abs(y)),
            np.maximum(smallest, _SETTINGS.min_relative_ratio * scales.dual),
        )
        terms = scaled.cones.largest(scaled.abs_A @ np.abs(z) + scaled.abs_b)
        rows = dual / np.maximum(terms, MIN_ROW_SCALE * scales.primal) / overall
        rows[: scaled.cones.sizes.zero if self.has_row_ratios else scaled.cones.linear] = 1.0
        # A column in which F vanishes takes about the least ratio of its rows.
        of_rows = 1 / np.maximum(scaled.abs_At @ (1 / rows), 1.0)
        columns = np.where(has_scale, scales.of_F / scales.dual, of_rows)
        return Ratio(overall, rows, np.maximum(columns, _SETTINGS.min_relative_ratio))

    def error(self, z: Array, y: Array, dual: Array, primal: Array, scales: Scales) -> float:
        """The largest residual relative to its row's scale, with the rounding error of A'y."""
        scaled = self.scaled
        # Multipliers that grow without bound must not excuse a residual.
        from_multipliers = scaled.abs_At @ np.abs(y)
        terms = (
            scales.of_F
            + np.minimum(from_multipliers, _SETTINGS.max_multipliers * scales.dual)
            + self.min_row_scales(scales)
        )
        error = ((np.abs(dual) + EPSILON / 2 * from_multipliers) / terms).max()
        if primal.size:
            terms = scaled.abs_A @ np.abs(z) + scaled.abs_b
            terms += MIN_ROW_SCALE * scales.primal
            error = np.maximum(
                error, (np.abs(primal) / np.minimum(terms, scaled.max_row_scales)).max()
            )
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
