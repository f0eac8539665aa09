"""A cone program after diagonal scaling (equilibration), and the maps to and from it.

With the scales of `scaling.py`, z = columns × scaled z, and typical scaled data are 1.
"""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._kkt.rows import Rows, compact
from mvi_cvx._kkt.scaling import Scaling
from mvi_cvx._linalg.low_rank import rescaled
from mvi_cvx._rounding import DECOMPOSITION, EPSILON
from mvi_cvx._types import Array, Matrix

#: A row's scale includes this times the largest scale, for rows whose own terms all vanish.
MIN_ROW_SCALE = 1e-3


@dataclass(frozen=True)
class _ScaledSettings:
    dense_fraction: float = 0.2  #: With more nonzeros than this, a Jacobian is stored dense.
    #: In a rough solution, an entry below this × the largest may be a zero, and gives no size.
    negligible: float = 1e-4
    #: The weight of an auxiliary unknown in the size of z. It may sit at a far bound, to no effect.
    auxiliary_weight: float = 1e-5
    constant_row: float = 1e3  #: The scale of a row 0 z + b is at most this × |b|.
    #: Replaces `MIN_ROW_SCALE` for an auxiliary unknown with a cost, if there are curved cones.
    min_cost_scale: float = 1e-9


_SETTINGS = _ScaledSettings()


class PrimalDual(NamedTuple):
    """A primal point and its multipliers."""

    z: Array
    y: Array


class ScaledProgram:
    def __init__(self, data: ProblemData, scaling: Scaling) -> None:
        self.scaling, self.cones = scaling, data.cones
        #: The scaled F is this times the user's.
        self.dual_scale = scaling.cost * scaling.columns
        A = _apply(scaling.rows, data.program.A).tocsr()
        A.data = A.data * scaling.columns[A.indices]
        self.rows = Rows(A)
        self.A, self.At, self.abs_A = self.rows.A, self.rows.At, abs(self.rows.A)
        self.abs_At = self.abs_A.T
        #: How much each column counts towards the size of a point.
        self.weights = np.where(data.copies > 0, 1.0, _SETTINGS.auxiliary_weight)
        #: The most that one scaled unit of x is in the user's units.
        self.longest_unit = float(scaling.columns[data.copies > 0].max(initial=0.0))
        self.P = self.scaled_matrix(data.program.P)
        self.abs_P = abs(self.P)
        self._read_vectors(data)

    def _read_vectors(self, data: ProblemData) -> None:
        self.data = data
        rows, b = self.scaling.rows, data.program.b
        self.b = rows[0].data * b if len(rows) == 1 else _apply(rows, b)
        self.c = self.dual_scale * data.program.c
        self.abs_b = np.abs(self.b)
        #: A row with no unknowns is judged against its own |b|, whatever its cone's other rows.
        self.max_row_scales = np.where(
            (self.rows.counts == 0) & (self.b != 0), _SETTINGS.constant_row * self.abs_b, np.inf
        )
        #: Relative to the dual scale. The cost of an auxiliary unknown is exact, however small, and
        #: on a curved cone an error e in its row moves x by sqrt(e).
        has_cost = (data.copies == 0) & (self.c != 0) & bool(self.cones.curved)
        self.min_column_scales = np.where(has_cost, _SETTINGS.min_cost_scale, MIN_ROW_SCALE)

    def moved_to(self, data: ProblemData) -> Self | None:
        """The same scaling for new parameter values, or None if the program's shape changed."""
        if data is self.data:
            return self
        old, new = self.data.program, data.program
        if data.cones is not self.cones or new.A.shape != old.A.shape:
            return None
        if new.A is not old.A or new.P is not old.P:
            return type(self)(data, self.scaling)
        moved = copy.copy(self)
        moved._read_vectors(data)
        return moved

    def scaled_matrix(self, H: Matrix) -> Matrix:
        """A Jacobian of F, scaled."""
        H = rescaled(H, self.dual_scale, self.scaling.columns)
        if not sp.issparse(H):
            return H
        return H.toarray() if H.nnz > _SETTINGS.dense_fraction * H.shape[0] ** 2 else compact(H)

    def point(self, z: Array) -> Array:
        """The user's x from a scaled z."""
        return self.data.point(z * self.scaling.columns)

    def answer(self, pair: PrimalDual) -> Array:
        """The x of a solution, exactly on its active bounds and within the others."""
        z = pair.z * self.scaling.columns
        rows, columns, values, _ = self.data.bounds
        distance = np.abs(z[columns] - values) / self.scaling.columns[columns]
        active = (pair.y[rows] > 0) & (
            distance <= DECOMPOSITION * np.abs(pair.z).max(initial=EPSILON)
        )
        z[columns[active]] = values[active]
        return self.data.clip(self.data.point(z)) + 0.0  # The sum turns -0 into 0.

    def sizes(self, z: Array) -> Array:
        """The sizes of a rough z in the user's units; 0 for entries that may be noise."""
        sizes = np.abs(z)
        return np.where(
            sizes > _SETTINGS.negligible * sizes.max(), sizes * self.scaling.columns, 0.0
        )

    def scale(self, pair: PrimalDual) -> PrimalDual:
        y = _apply((M.T for M in reversed(self.scaling.inverse_rows)), pair.y)
        return PrimalDual(pair.z / self.scaling.columns, y * self.scaling.cost)

    def unscale(self, pair: PrimalDual) -> PrimalDual:
        return PrimalDual(pair.z * self.scaling.columns, self.unscaled_multipliers(pair.y))

    def unscaled_multipliers(self, y: Array) -> Array:
        if len(self.scaling.rows) == 1:
            return y * self.scaling.rows[0].data / self.scaling.cost
        return _apply((M.T for M in reversed(self.scaling.rows)), y) / self.scaling.cost


def _apply(factors: Iterable[Matrix], value: Matrix) -> Matrix:
    for factor in factors:
        value = factor @ value
    return value
