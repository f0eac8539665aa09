"""The MVI itself as a KKT system, F(z) = E'T(E z) + P z + c, and a start inside its bounds."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.bounds import DEFINITION_DEPTH
from mvi_cvx._kkt.centring import centred_scaling
from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._kkt.scaled import PrimalDual, ScaledProgram
from mvi_cvx._kkt.scaling import fit_scaling
from mvi_cvx._kkt.system import KKTSystem
from mvi_cvx._linalg import norm_inf, triplets
from mvi_cvx._linalg.low_rank import matrix_sum
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _EquilibriumSettings:
    min_scale: float = 1e-9  #: Of z and of F, in a scaling that makes typical values 1.
    differencing_error: float = 1e-6  #: The relative error of a Jacobian by finite differences.
    #: Where T is undefined, it is read at the bounds if they are within this × |x|.
    max_overstep: float = 1e-8

    # Newton's method converges slowly from where |F| is huge, as for exp. So the push is limited.
    max_growth: float = 30.0  #: |F| at the pushed start is at most this × max(|F| before, push),
    push_reduction: float = 0.4  #: or else the push is multiplied by this,
    max_pushes: int = 6  #: until so many have been tried.


_SETTINGS = _EquilibriumSettings()


class MVISystem(KKTSystem):
    """F(z) = T x + P z + c."""

    J: Matrix
    _H: Matrix
    _abs_H: Matrix
    least_primal = least_dual = _SETTINGS.min_scale

    def __init__(
        self,
        scaled: ScaledProgram,
        oracle: CountingOracle,
        J: Matrix,
        previous: "MVISystem | None" = None,
    ) -> None:
        """`J` is T's Jacobian at some point. `previous` may have it scaled already."""
        super().__init__(scaled)
        self.oracle, self.affine = oracle, oracle.model.operator.affine
        if oracle.model.operator.may_difference:
            self.jacobian_noise = _SETTINGS.differencing_error
        if previous and previous.scaled.A is scaled.A and J is previous.J:
            self.J, self._H, self._abs_H = previous.J, previous._H, previous._abs_H
        else:
            self._linearise(J)

    def _linearise(self, J: Matrix) -> None:
        self.J = J
        self._H = matrix_sum(
            self.scaled.scaled_matrix(self.scaled.data.lift_matrix(J)), self.scaled.P
        )
        self._abs_H = abs(self._H)

    def F(self, z: Array) -> Array:
        scaled = self.scaled
        return scaled.dual_scale * scaled.data.lift(self._T(z)[1]) + scaled.P @ z + scaled.c

    def jacobian(self, z: Array) -> Matrix:
        if not self.affine:
            self._linearise(jacobian_at(self.oracle, *self._T(z)))
        return self._H

    def terms(self, z: Array, F: Array) -> Array:
        """For a nonlinear T, with the |H| of the last call of `jacobian`."""
        return self._abs_H @ np.abs(z) + np.abs(F - self.scaled.c) + np.abs(self.scaled.c)

    def _T(self, z: Array) -> tuple[Array, Array]:
        x = self.scaled.point(z)
        try:
            return x, self.oracle.T(x)
        except OverflowError as error:
            raise UndefinedError from error
        except UndefinedError:
            # A step onto a bound can land a rounding error beyond it.
            inside = self.scaled.data.clip(x)
            if not 0 < norm_inf(inside - x) < _SETTINGS.max_overstep * norm_inf(x):
                raise
            return inside, self.oracle.T(inside)


def scaled_system_at(
    oracle: CountingOracle,
    data: ProblemData,
    x: Array,
    sizes: Array | None = None,
) -> MVISystem:
    """The system in a scaling fitted to T's linearisation at x."""
    Tx = oracle.T(x)
    J = jacobian_at(oracle, x, Tx, for_scaling=True)
    P, c, A, b, _ = data.program
    H = data.lift_matrix(J)
    offset = Tx - J @ x
    H = matrix_sum(H, P)
    scaling = fit_scaling(A, b, data.cones, H, c + data.lift(offset), sizes)
    return MVISystem(ScaledProgram(data, scaling), oracle, J)


def recentred(system: MVISystem, point: PrimalDual) -> tuple[MVISystem, PrimalDual] | None:
    """The system and the point in a scaling fitted about that point, if it needs one."""
    scaled, data = system.scaled, system.scaled.data

    def linearised(z: Array) -> tuple[Matrix, Array]:
        F = system.F(z / scaled.scaling.columns) / scaled.dual_scale
        return matrix_sum(data.lift_matrix(system.J), data.program.P), F

    if (scaling := centred_scaling(scaled, point, linearised)) is None:
        return None
    centred = MVISystem(ScaledProgram(data, scaling), system.oracle, system.J)
    return centred, centred.scaled.scale(scaled.unscale(point))


def inner_start(system: MVISystem, z: Array, length: float) -> Array:
    """z moved inside its bounds by `length`, or by less if T is far steeper there than at z."""
    limit = _SETTINGS.max_growth * max(norm_inf(system.F(z)), length)
    start = z
    for margin in length * _SETTINGS.push_reduction ** np.arange(_SETTINGS.max_pushes):
        inside = _moved_inside(system.scaled, z, margin)
        with suppress(UndefinedError):
            size, start = norm_inf(system.F(inside)), inside
            if size <= limit:
                break
    return start


def _moved_inside(scaled: ScaledProgram, z: Array, length: float) -> Array:
    """z moved strictly inside its bounds, with each unknown that an equation defines following it.

    Interior-point steps keep what holds at their start. So a total of nonnegative parts stays
    nonnegative, and a T that is monotone or defined only there is never read elsewhere.
    """
    data, units = scaled.data, scaled.scaling.columns
    lower, upper = (bound / units for bound in data.column_box)
    # Where lower = upper, z starts above both, and the steps approach them from there.
    margin = np.where(lower < upper, np.minimum(length, (upper - lower) / 2), length)
    z = np.maximum(np.minimum(z, upper - margin), lower + margin)
    # An unknown may be defined if it has no lower bound, and no upper one or an implied lower one.
    free = np.isinf(lower) & (np.isinf(upper) | np.isfinite(data.implied_column_box[0]))
    A, b = scaled.rows.csr[: scaled.cones.sizes.zero], scaled.b[: scaled.cones.sizes.zero]
    row, column, entry = triplets(A)
    for _ in range(DEFINITION_DEPTH if data.bounds[0].size else 0):
        defining = free[column] & (np.bincount(row, free[column], b.size) == 1)[row]
        if not defining.any():
            break
        z[column[defining]] += (b - A @ z)[row[defining]] / entry[defining]
        free[column[defining]] = False
    return z
