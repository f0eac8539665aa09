"""The KKT point (z, y) that belongs to a solution x, accurate enough to differentiate.

A solve may end without multipliers for the cones, as when the prox has a closed form. They are
then recovered from the fixed-point equation x = prox(x - step T x), whose subproblem has the same
multipliers as the MVI, and are then polished by semismooth Newton steps.
"""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvi_cvx._errors import EmptySetError, ProxError, SensitivityError, UndefinedError
from mvi_cvx._kkt.interior import interior_steps
from mvi_cvx._kkt.newton import Newton
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._linalg import norm_inf
from mvi_cvx._linalg.low_rank import is_matrix_free
from mvi_cvx._model import Model
from mvi_cvx._operator.differences import CentralJacobian
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._solve.auto.equilibrium import MVISystem, recentred, scaled_system_at
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _PointSettings:
    """All sizes are in the scaled program, whose typical data are 1."""

    min_size: float = 1e-3  #: The size of z, and that of F's terms, count as at least this.
    max_polish_move: float = 1e-5  #: A polish is refused if |dz| exceeds this times the size of z.
    max_drift: float = 10.0  #: A scaling is kept while both sizes stay within this factor.
    #: Interior-point steps end once min(KKT error, sqrt(s'y)) is below this.
    centring_error: float = 1e-9
    #: A point with at most this KKT error is a solution, and two x this close are the same.
    solution_error: float = 1e-8


_SETTINGS = _PointSettings()


KnownPoint = tuple[MVISystem, PrimalDual]


class SolutionPoint:
    """A solution with its multipliers, in the scaled coordinates of `system`."""

    def __init__(self, system: MVISystem, pair: PrimalDual, error: float) -> None:
        self.system, self.scaled, self.pair, self.error = system, system.scaled, pair, error

    @cached_property
    def x(self) -> Array:
        return self.scaled.answer(self.pair)

    @cached_property
    def w(self) -> Array:
        """z and y, end to end, in the user's units."""
        z, y = self.scaled.unscale(self.pair)
        return np.concatenate([self.scaled.data.embed(self.x, z), y])

    @cached_property
    def H(self) -> Matrix:
        """F'(z)."""
        return self.system.jacobian(self.pair.z)

    @cached_property
    def column_scales(self) -> Array:
        """For each entry of F(z), the sum of the absolute values of its terms."""
        return self.system.terms(self.pair.z, self.system.F(self.pair.z))

    @cached_property
    def primal_size(self) -> float:
        return max(norm_inf(self.pair.z * self.scaled.weights), _SETTINGS.min_size)

    @cached_property
    def dual_size(self) -> float:
        """The size of F's terms, without those that only the multiplier of a bound balances.

        A prohibitive cost on an entry at its bound says nothing about the other multipliers.
        """
        rows, columns, _, _ = self.scaled.data.bounds
        scales = self.column_scales.copy()
        scales[columns[self.pair.y[rows] > 0]] = 0.0
        return max(norm_inf(scales) or norm_inf(self.column_scales), _SETTINGS.min_size)


class MultiplierRecovery:
    """Keeps its scaling from one solution of a model to the next."""

    def __init__(self, model: Model) -> None:
        if model.conic is None:
            raise SensitivityError("Derivatives need g and C to be declared in CVXPY.")
        self._model, self._conic = copy(model), model.conic
        self._model.differences = CentralJacobian()
        #: The point at which the scaling was fitted, and the last system in that scaling.
        self._fitted: SolutionPoint | None = None
        self._last: MVISystem | None = None

    def point_at(self, x: Array, known: KnownPoint | None = None) -> SolutionPoint:
        """`known` is the solver's last KKT point, whose multipliers serve if it is at x."""
        oracle, operator = CountingOracle(self._model), self._model.operator
        if operator.may_be_matrix_free and is_matrix_free(jacobian_at(oracle, x, oracle.T(x))):
            raise SensitivityError("Derivatives need T's Jacobian as a matrix.")
        if (system := self._in_kept_scaling(x)) is not None:
            point = self._recovered(system, x, known)
            if self._keep(point):
                return point
        system = scaled_system_at(oracle, self._conic.model.data, x)
        point = self._recovered(system, x, known)
        if centred := recentred(system, point.pair):
            point = self._recovered(centred[0], x, known)
        self._fitted = point
        self._keep(point)
        return point

    def still_solved(self, x: Array, known: KnownPoint | None) -> SolutionPoint | None:
        """The point, if x and the `known` multipliers meet the KKT conditions to rounding.

        Without `known`, any multipliers of bounds will do.
        """
        with suppress(UndefinedError, EmptySetError):
            if (system := self._in_kept_scaling(x)) is None:
                return None
            pair = _on_a_box(system, x) if known is None else _reused(system, x, known)
            if pair and (found := next(Newton().steps(system, pair))).error <= DECOMPOSITION:
                point = SolutionPoint(system, found.pair, found.error)
                return point if self._keep(point) else None
        return None

    def _in_kept_scaling(self, x: Array) -> MVISystem | None:
        """A nonlinear T's last Jacobian stands in for the scales of its terms, and for no more."""
        last, oracle = self._last, CountingOracle(self._model)
        if last is None or (scaled := last.scaled.moved_to(self._conic.model.data)) is None:
            return None
        return MVISystem(scaled, oracle, jacobian_at(oracle, x, x) if last.affine else last.J, last)

    def _keep(self, point: SolutionPoint) -> bool:
        """Keep its scaling, unless the solution has drifted from the one that it was fitted to."""
        fitted = self._fitted or point
        drift = point.primal_size / fitted.primal_size, point.dual_size / fitted.dual_size
        self._last = point.system if norm_inf(np.log(drift)) < np.log(_SETTINGS.max_drift) else None
        return self._last is not None

    def _recovered(self, system: MVISystem, x: Array, known: KnownPoint | None) -> SolutionPoint:
        pair = _on_a_box(system, x) or (known and _reused(system, x, known))
        if pair and (point := _polished(system, pair)).error <= _SETTINGS.solution_error:
            return point
        try:
            prox, pair = self._conic.solution(*_prox_arguments(system, x))
        except ProxError as error:
            raise SensitivityError("The solution has no multipliers to differentiate.") from error
        return _polished(system, system.scaled.scale(prox.unscale(pair)))


def central_point(point: SolutionPoint) -> SolutionPoint | None:
    """A solution nearer to strict complementarity, where z or y is not unique.

    On the boundary of the solution set, a constraint can have zero slack and zero multiplier
    although nothing switches there. Interior-point steps end in the relative interior of
    that set, if it is convex. The midpoint of their end and `point` is then a solution too,
    and has the positive slacks and multipliers of both.
    """
    system = point.system
    with suppress(UndefinedError):
        for found in interior_steps(system, point.pair.z, stay_inside=not system.affine):
            gap = abs(float(found.s @ found.y))
            if min(found.error, gap**0.5) < _SETTINGS.centring_error:
                end = Newton().solve(system, found.pair)
                middle = PrimalDual((end.z + point.pair.z) / 2, (end.y + point.pair.y) / 2)
                if next(Newton().steps(system, middle)).error < _SETTINGS.solution_error:
                    return _polished(system, middle)
                break
    return None


def _on_a_box(system: MVISystem, x: Array) -> PrimalDual | None:
    """If there are only bounds, F + A'y = 0 gives the multiplier of each active one by itself."""
    scaled, data = system.scaled, system.scaled.data
    rows, columns, values, _ = data.bounds
    if rows.size < scaled.b.size or not data.copies.all():
        return None
    z = data.embed(x, np.zeros(data.width))
    on_bound, z = z[columns] == values, z / scaled.scaling.columns
    y = np.maximum(-system.F(z)[columns] / (scaled.A @ np.ones(z.size)), 0.0)
    return PrimalDual(z, y * on_bound)


def _reused(system: MVISystem, x: Array, known: KnownPoint) -> PrimalDual | None:
    scaled, old = system.scaled, known[0].scaled
    if old.cones is not scaled.cones or old.A.shape != scaled.A.shape:
        return None
    z, y = old.unscale(known[1])
    if norm_inf(scaled.data.point(z) - x) > _SETTINGS.solution_error * norm_inf(x):
        return None
    return scaled.scale(PrimalDual(scaled.data.embed(x, z), y))


def _prox_arguments(system: MVISystem, x: Array) -> tuple[Array, Array]:
    """v = x - step T x, and the step, which is 1 in the scaled program."""
    scaled = system.scaled
    step = (scaled.scaling.columns / scaled.dual_scale)[scaled.data.columns]
    return x - step * system.oracle.T(x), step


def _polished(system: MVISystem, pair: PrimalDual) -> SolutionPoint:
    """The best Newton iterate that stays at this solution."""
    steps = Newton().steps(system, pair)
    best = next(steps)
    reach = _SETTINGS.max_polish_move * max(norm_inf(pair.z), _SETTINGS.min_size)
    while best.error > DECOMPOSITION and (found := next(steps, None)) is not None:
        if found.error < best.error and norm_inf(found.z - pair.z) <= reach:
            best = found
    return SolutionPoint(system, best.pair, best.error)
