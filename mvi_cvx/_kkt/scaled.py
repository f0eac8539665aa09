"""A cone program in scaled coordinates, and the maps to and from them."""

import copy
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.rows import Rows, compact
from mvi_cvx._kkt.scaling import Scaling
from mvi_cvx._kkt.snapshot import Snapshot
from mvi_cvx._linalg.low_rank import rescaled
from mvi_cvx._types import Array, Matrix

#: A residual is judged against its own terms, or at least this share of the largest.
FLOOR = 1e-3
# From this share of nonzeros, BLAS multiplies a matrix faster than its sparse form does.
_DENSE_SHARE = 0.2
# Within this share of the largest entry, one is on its bound.
_ON_BOUND = 1e-12
# Below this share of the largest, an entry of a rough solution may be noise.
_NOISE = 1e-4
# An auxiliary unknown may sit far out at a bound that never binds, so its size counts this little.
_AUXILIARY = 1e-5
# A row with only a constant is judged against at most this multiple of it.
_CEILING = 1e3
# The floor of an auxiliary unknown with a cost, where there are curved cones.
_COSTLY_FLOOR = 1e-9


class PrimalDual(NamedTuple):
    """A primal point and its multipliers."""

    z: Array
    y: Array


class ScaledProgram:
    def __init__(self, snapshot: Snapshot, scaling: Scaling) -> None:
        self.scaling, self.cones = scaling, snapshot.cones
        #: The scaled F is this times the user's.
        self.dual_scale = scaling.cost * scaling.columns
        A = _apply(scaling.rows, snapshot.program.A).tocsr()
        A.data = A.data * scaling.columns[A.indices]
        self.rows = Rows(A)
        self.A, self.At, self.abs_A = self.rows.A, self.rows.At, abs(self.rows.A)
        self.abs_At = self.abs_A.T
        #: How much each column counts towards the size of a point.
        self.weights = np.where(snapshot.copies > 0, 1.0, _AUXILIARY)
        #: The most that one scaled unit of x is in the user's units.
        self.longest_unit = float(scaling.columns[snapshot.copies > 0].max(initial=0.0))
        self.P = self.scaled_matrix(snapshot.program.P)
        self.abs_P = abs(self.P)
        self._read_vectors(snapshot)

    def _read_vectors(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.b = _apply(self.scaling.rows, snapshot.program.b)
        self.c = self.dual_scale * snapshot.program.c
        self.abs_b = np.abs(self.b)
        #: For each row. A constant in a cone must be met, however large the other entries are.
        self.ceilings = np.where(
            (self.rows.counts == 0) & (self.b != 0), _CEILING * self.abs_b, np.inf
        )
        #: For each column. The cost on an auxiliary variable is exact, however small, and on a
        #: curved cone x moves by the square root of the cost that an error there leaves.
        costly = (snapshot.copies == 0) & (self.c != 0) & bool(self.cones.curved)
        self.floors = np.where(costly, _COSTLY_FLOOR, FLOOR)

    def moved_to(self, snapshot: Snapshot) -> Self | None:
        """The same scaling for new parameter values, or None if the program's shape changed."""
        if snapshot is self.snapshot:
            return self
        old, new = self.snapshot.program, snapshot.program
        if snapshot.cones is not self.cones or new.A.shape != old.A.shape:
            return None
        if new.A is not old.A or new.P is not old.P:
            return type(self)(snapshot, self.scaling)
        moved = copy.copy(self)
        moved._read_vectors(snapshot)
        return moved

    def scaled_matrix(self, H: Matrix) -> Matrix:
        """A Jacobian of F, scaled."""
        H = rescaled(H, self.dual_scale, self.scaling.columns)
        if not sp.issparse(H):
            return H
        return H.toarray() if H.nnz > _DENSE_SHARE * H.shape[0] ** 2 else compact(H)

    def point(self, z: Array) -> Array:
        """The user's x from a scaled z."""
        return self.snapshot.point(z * self.scaling.columns)

    def answer(self, pair: PrimalDual) -> Array:
        """The x of a solution, exactly on its active bounds and within the others."""
        z = pair.z * self.scaling.columns
        rows, columns, values, _ = self.snapshot.bounds
        distance = np.abs(z[columns] - values) / self.scaling.columns[columns]
        active = (pair.y[rows] > 0) & (distance <= _ON_BOUND * np.abs(pair.z).max())
        z[columns[active]] = values[active]
        return self.snapshot.clip(self.snapshot.point(z)) + 0.0  # The sum turns -0 into 0.

    def sizes(self, z: Array) -> Array:
        """The sizes of a rough z in the user's units; 0 for entries that may be noise."""
        sizes = np.abs(z)
        return np.where(sizes > _NOISE * sizes.max(), sizes * self.scaling.columns, 0.0)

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
