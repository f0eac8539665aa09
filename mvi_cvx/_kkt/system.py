"""The forces F(z) of a KKT system, and how far a point is from solving it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mvi_cvx._kkt.frame import FLOOR, Frame
from mvi_cvx._types import Array, Matrix


class Scales(NamedTuple):
    """The sizes of the terms that the residuals are made of."""

    forces: Array
    force: float
    length: float


class Balance(NamedTuple):
    """A typical force over a typical length, which makes y and s comparable."""

    overall: float
    #: Each row's and each column's own ratio, as a multiple of the overall one.
    rows: Array | None = None
    columns: Array | float = 1.0

    @property
    def by_row(self) -> Array | float:
        return self.overall if self.rows is None else self.overall * self.rows


class System(ABC):
    """Everything here is in the frame's scaled coordinates."""

    affine: bool
    #: Sizes that count even where z, or F's terms, vanish.
    least_length = 1e-150
    least_force = 1e-150
    #: How far F' can be trusted, relative to its entries.
    jacobian_noise = 0.0

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    @abstractmethod
    def force(self, z: Array) -> Array:
        """F(z). Raises `UndefinedError` outside its domain."""

    @abstractmethod
    def jacobian(self, z: Array) -> Matrix:
        """F'(z). An affine system returns the same object every time."""

    @abstractmethod
    def force_terms(self, z: Array, force: Array) -> Array:
        """The size of the terms that add up to each entry of F(z)."""

    def damping(self, H: Matrix) -> Array | float:
        """Keeps the noise in a differenced Jacobian from throwing z along a flat direction."""
        return self.jacobian_noise * np.abs(H.diagonal()) if self.jacobian_noise else 0.0

    def scales(self, z: Array, force: Array, y: Array | None = None) -> Scales:
        """Given y, the overall force leaves out what active bounds take up and do not pass on."""
        forces = shared = self.force_terms(z, force)
        rows, columns, _, _ = self.frame.snapshot.bounds
        if y is not None and rows.size:
            free = forces.copy()
            free[columns[y[rows] > 1e-3 * forces.max()]] = 0.0
            shared = free if free.any() else forces
        # An auxiliary variable can sit far out at a bound that never binds.
        length = max((np.abs(z) * self.frame.weights).max(), self.least_length)
        return Scales(forces, max(shared.max(), self.least_force), length)

    def floors(self, scales: Scales) -> Array:
        """The least force that each column's residual is compared with."""
        return self.frame.floors * scales.force

    def balance(self, z: Array, y: Array, scales: Scales) -> Balance:
        """One ratio for the polyhedral rows, and its own for each curved cone.

        Cones can differ by many orders, as those of log(x) do at x = 1e-7 and x = 1e7.
        """
        frame, overall = self.frame, scales.force / scales.length
        if not 1e-100 < overall < 1e100:
            return Balance(1.0)
        if not frame.cones.curved:
            return Balance(overall)
        own = scales.forces > 0
        # The weakest force on any column that the cone touches.
        weakest = 1 / frame.cones.largest(frame.abs_A @ np.where(own, 1 / scales.forces, 0.0))
        weakest = np.where(np.isfinite(weakest), weakest, FLOOR * scales.force)
        force = np.maximum(
            frame.cones.largest(np.abs(y)), np.maximum(weakest, 1e-20 * scales.force)
        )
        terms = frame.cones.largest(frame.abs_A @ np.abs(z) + frame.abs_b)
        rows = force / np.maximum(terms, FLOOR * scales.length) / overall
        rows[: frame.cones.linear] = 1.0
        return Balance(
            overall, rows, np.where(own, np.maximum(scales.forces / scales.force, 1e-20), 1.0)
        )

    def error(self, z: Array, y: Array, dual: Array, primal: Array, scales: Scales) -> float:
        """The largest residual relative to the terms in its row."""
        frame = self.frame
        # Multipliers that grow without bound must not excuse a residual.
        reactions = frame.abs_At @ np.abs(y)
        terms = scales.forces + np.minimum(reactions, 100 * scales.force) + self.floors(scales)
        error = ((np.abs(dual) + 1e-16 * reactions) / terms).max()
        if primal.size:
            terms = frame.abs_A @ np.abs(z) + frame.abs_b
            terms += 0.01 * frame.cones.largest(terms) + FLOOR * scales.length
            error = np.maximum(error, (np.abs(primal) / np.minimum(terms, frame.ceilings)).max())
        return float(error) if error == error else np.inf


class AffineSystem(System):
    """F(z) = H z + q."""

    affine = True

    def __init__(self, frame: Frame, H: Matrix, q: Array) -> None:
        super().__init__(frame)
        self.H, self.q = H, q
        self._abs_H = abs(H)

    def force(self, z: Array) -> Array:
        return self.H @ z + self.q

    def jacobian(self, z: Array) -> Matrix:
        return self.H

    def force_terms(self, z: Array, force: Array) -> Array:
        return self._abs_H @ np.abs(z) + np.abs(self.q)
