"""The two problems with an entrywise prox that the Josephy-Newton method runs on.

One is a model that has such a prox. The other is the KKT system of a model on a polyhedron, as a
mixed complementarity problem in z and the multipliers y of the rows that are not bounds:

    F(z) + A'y  ⟂  lower <= z <= upper,        b - A z  ⟂  y >= 0, or y free for an equation.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.system import KKTPoint
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._solve.auto.equilibrium import MVISystem
from mvi_cvx._solve.auto.finish import ConicFinish
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array, Matrix

STAGE = "newton"


@dataclass(frozen=True)
class _KKTStartSettings:
    near: float = 0.05  #: Row i is guessed active if its slack < this * (|A||z| + |b|)_i.
    multiplier: float = 1e-3  #: Then y_i = this / Σ_j (|A_ij| / the scale of F_j).


_SETTINGS = _KKTStartSettings()


class SeparableVI(Protocol):
    start: Array
    #: The lower and upper bounds, if the prox is the projection on them.
    box: tuple[Array, Array] | None

    def T(self, x: Array) -> Array: ...

    def jacobian(self, x: Array, Tx: Array) -> Matrix: ...

    def prox(self, v: Array, steps: Array) -> Array: ...

    def prox_derivative(self, v: Array, steps: Array) -> Array: ...

    def candidate(self, x: Array, Tx: Array, converged: bool) -> Candidate: ...


class SeparableModel(SeparableVI):
    def __init__(self, oracle: CountingOracle, start: Array) -> None:
        self._oracle, self.start, model = oracle, start, oracle.model
        self.box = model.conic.model.data.box if model.conic and not model.declared.has_g else None

    def T(self, x: Array) -> Array:
        return self._oracle.T(x)

    def jacobian(self, x: Array, Tx: Array) -> Matrix:
        return jacobian_at(self._oracle, x, Tx)

    def prox(self, v: Array, steps: Array) -> Array:
        return self._oracle.prox(v, steps)

    def prox_derivative(self, v: Array, steps: Array) -> Array:
        if (derivative := self._oracle.model.prox.derivative(v, steps)) is None:
            raise UndefinedError("The prox has no derivative.")
        return derivative

    def candidate(self, x: Array, Tx: Array, converged: bool) -> Candidate:
        return Candidate(x, STAGE, inside=True, converged=converged, can_improve=True)


class PolyhedralKKT(SeparableVI):
    """Its unknowns are z and then y, in the system's scaling."""

    box: tuple[Array, Array]

    def __init__(self, system: MVISystem, finish: ConicFinish, x: Array) -> None:
        self._system, self._finish, scaled = system, finish, system.scaled
        data, units = scaled.data, scaled.scaling.columns
        self._rows = np.setdiff1d(np.arange(scaled.cones.size), data.bounds[0])
        self._A, self._b = scaled.rows.csr[self._rows], scaled.b[self._rows]
        least_y = np.where(self._rows < scaled.cones.sizes.zero, -np.inf, 0.0)
        lower, upper = (end / units for end in data.column_box)
        self.box = np.append(lower, least_y), np.append(upper, np.full(least_y.size, np.inf))
        z = data.embed(x, np.zeros(data.width)) / units
        self.start = np.clip(np.append(z, self._first_multipliers(z)), *self.box)

    def _first_multipliers(self, z: Array) -> Array:
        """T is linear in y, so these only make the first guess of the active rows."""
        abs_A, F = abs(self._A), self._system.F(z)
        scales = abs(self._system.jacobian(z)) @ np.abs(z) + np.abs(F)
        weights = abs_A @ np.where(scales > 0, 1 / scales, 0.0)
        is_near = self._b - self._A @ z < _SETTINGS.near * (abs_A @ np.abs(z) + np.abs(self._b))
        return np.where(is_near & (weights > 0), _SETTINGS.multiplier / weights, 0.0)

    def T(self, x: Array) -> Array:
        z, y = np.split(x, [self._A.shape[1]])
        return np.append(self._system.F(z) + self._A.T @ y, self._b - self._A @ z)

    def jacobian(self, x: Array, Tx: Array) -> Matrix:
        A, width = self._A, self._A.shape[1]
        H = self._system.jacobian(x[:width])
        if isinstance(H, np.ndarray) and A.shape[0] <= width:
            return np.block([[H, A.T.toarray()], [-A.toarray(), np.zeros((A.shape[0],) * 2)]])
        core = sp.csr_array(H.sparse if isinstance(H, SparsePlusLowRank) else H)
        J = sp.block_array([[core, A.T], [-A, None]], format="csr")
        if not isinstance(H, SparsePlusLowRank):
            return J
        lift = sp.eye_array(x.size, width, format="csr")
        return SparsePlusLowRank(J, lift @ H.left, (lift @ H.right.T).T)

    def prox(self, v: Array, steps: Array) -> Array:
        return np.clip(v, *self.box)

    def prox_derivative(self, v: Array, steps: Array) -> Array:
        return np.where((self.box[0] < v) & (v < self.box[1]), 1.0, 0.0)

    def candidate(self, x: Array, Tx: Array, converged: bool) -> Candidate:
        scaled, width = self._system.scaled, self._A.shape[1]
        z, y = x[:width], np.zeros(scaled.cones.size)
        y[self._rows] = x[width:]
        # A bound's multiplier balances its column. Of two equal bounds, the first takes it all.
        rows, columns, values, signs = scaled.data.bounds
        is_active = (z[columns] == values / scaled.scaling.columns[columns]) & (
            signs * Tx[columns] < 0
        )
        columns, first = np.unique(columns[is_active], return_index=True)
        rows, A = rows[is_active][first], scaled.rows.csr
        y[rows] = -Tx[columns] / A.data[A.indptr[rows]]
        slack = scaled.b - scaled.A @ z
        s = scaled.cones.split(-slack)[1] * (y == 0)
        point = KKTPoint(z, y, s, self._system.F(z) + scaled.At @ y, s - slack, np.inf)
        report = self._finish.offer if converged else self._finish.candidate
        return report(self._system, point, STAGE)
