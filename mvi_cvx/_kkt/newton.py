"""Solves a KKT system from a point near its solution, by a semismooth Newton method.

The equations are those of Robinson's normal map. For u = y - ratio (b - A z), Moreau's
decomposition gives the y in K* and s in K with y - ratio s = u and s'y = 0. So complementarity is
exact at every iterate, and the steps remove the residuals F(z) + A'y and A z + s - b. On a
polyhedron this is the primal-dual active-set method. A factorisation is reused while the steps
on it converge fast, as in the chord method.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.cones import BlockFor
from mvi_cvx._kkt.linear import KKTFactor
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import KKTPoint, KKTSystem, Ratio
from mvi_cvx._rounding import FEW_OPERATIONS, LINEAR_SOLVE, LONG_SUM
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Mask, Matrix

#: The error of a point that is solved to working accuracy.
ACCURATE = 1e-11
#: The error that degeneracy or large multipliers may leave. It serves if no better is found.
NEARLY_ACCURATE = 1e-9


@dataclass(frozen=True)
class _SemismoothSettings:
    """An error is a `KKTPoint`'s. A step's contraction is its new error over its old.

    A trial is a run whose caller has an alternative, such as more interior-point steps.
    """

    # Termination
    max_iterations: int = 60
    exact_error: float = 1.5 * LONG_SUM  #: The steps end at this error on a polyhedron,
    exact_curved_error: float = 2.5 * LINEAR_SOLVE  #: and at this one on curved cones.
    progress: float = 0.8  #: Progress is an error below this times the best so far.
    near_error: float = 1e-3  #: A point with a smaller error is near the solution.
    diverged_error: float = 1e3  #: From near it, or in a trial, this error ends the steps.

    # Reusing a factorisation
    chord_contraction: float = 0.05  #: It is reused while the contraction is below this.
    small_width: int = 300  #: Up to this many unknowns, a new one costs about two chord steps.
    resume_error: float = 0.3  #: The last run's s and y are kept if their error is below this.

    # The linear solve, which stops at a residual of forcing term × the KKT residual
    exact_forcing: float = 1e-9  #: The forcing term where one step can be exact,
    forcing: float = 1e-4  #: and elsewhere.

    # The line search, which is not monotone
    max_growth: float = 10.0  #: A step may multiply the residual's norm by this.
    backtrack: float = 3.0  #: Otherwise its length is divided by this,
    min_step: float = 1e-2  #: and below this a last, shorter step is taken untested.


_SETTINGS = _SemismoothSettings()


class _NormalMapPoint(NamedTuple):
    """A point whose s and y are exactly complementary, with what a step from it needs."""

    point: KKTPoint
    u: Array
    blocks: list[BlockFor]
    ratio: Ratio
    dual_scale: float

    @property
    def error(self) -> float:
        return self.point.error


class KeptFactorisation(NamedTuple):
    """A factorisation, with the Jacobian and the active inequalities that it was made for."""

    factor: KKTFactor
    H: Matrix
    active: Mask
    #: Whether it was made near a solution, which is where the next run starts.
    is_near_solution: bool


class Newton:
    """Keeps its factorisation from one run to the next, for as long as that stays good."""

    def __init__(self) -> None:
        self.kept: KeptFactorisation | None = None
        self._A: object = None
        self._last: tuple[_NormalMapPoint, Array] | None = None

    def solve(self, system: KKTSystem, start: PrimalDual, enough: float = 0.0) -> KKTPoint:
        """The best point of `steps`, or the first after the start whose error is small `enough`."""
        points = self.steps(system, start)
        best = next(points)
        for point in points:
            best = point if point.error < best.error else best
            if point.error <= enough:
                break
        return best

    def steps(
        self, system: KKTSystem, start: PrimalDual, max_idle: int = 4, is_trial: bool = False
    ) -> Iterator[KKTPoint]:
        """Yield the start and each step, until exact or after `max_idle` steps without progress.

        A trial has an alternative to fall back on, so it gives up early and spends little.
        """
        if self._A is not system.scaled.A:
            self.kept, self._last, self._A = None, None, system.scaled.A
        is_curved = bool(system.scaled.cones.curved)
        exact_error = _SETTINGS.exact_curved_error if is_curved else _SETTINGS.exact_error
        here = self._first(system, start)
        least_error, fewest_switches, idle = here.error, inf, 0
        contraction: float | None = None
        for _ in range(_SETTINGS.max_iterations):
            self._last = here, system.scaled.b
            yield here.point
            is_accurate = least_error <= ACCURATE
            if here.error <= exact_error or idle >= (1 if is_accurate else max_idle):
                return
            time_left()
            switches = self._switches(system, here)
            reuse = not switches and self._may_reuse(system, here, contraction)
            try:
                there = self._step(system, here, reuse, is_trial)
                if reuse and there.error > here.error and not _is_piecewise_affine(system):
                    there = self._step(system, here, False, is_trial)
            except (np.linalg.LinAlgError, UndefinedError):
                return
            contraction, here = there.error / here.error, there
            may_give_up = is_trial or least_error < _SETTINGS.near_error
            if not here.error < (_SETTINGS.diverged_error if may_give_up else inf):
                return

            # Far from the solution the error says little, but ever fewer inequalities switch.
            switches_fell = 0 < switches < fewest_switches and not is_accurate
            error_fell = here.error < _SETTINGS.progress * least_error
            idle = 0 if error_fell or switches_fell else idle + 1
            fewest_switches = switches if switches_fell else fewest_switches
            least_error = min(least_error, here.error)

    def _first(self, system: KKTSystem, start: PrimalDual) -> _NormalMapPoint:
        """Starting where the last run ended, only F is new."""
        if self._last is not None:
            last, b = self._last
            if last.point.z is start.z and last.point.y is start.y and b is system.scaled.b:
                z, y, s, _, primal, _ = last.point
                F = system.F(z)
                dual = F + system.scaled.At @ y
                error = system.error(z, y, dual, primal, system.scales(z, F, y))
                if error < _SETTINGS.resume_error:
                    return last._replace(point=KKTPoint(z, y, s, dual, primal, error))
        return _evaluate(system, *start)

    def _switches(self, system: KKTSystem, here: _NormalMapPoint) -> float:
        """How many inequalities have changed side since the factorisation, beyond rounding."""
        if self.kept is None:
            return inf
        u = here.u[system.scaled.cones.inequalities]
        return int(
            (np.abs(u[(u > 0) != self.kept.active]) > FEW_OPERATIONS * here.dual_scale).sum()
        )

    def _may_reuse(
        self, system: KKTSystem, here: _NormalMapPoint, contraction: float | None
    ) -> bool:
        """On an unchanged active set. `contraction` is the last step's, if there was one."""
        if self.kept is None:
            return False
        limit, rate = _SETTINGS.chord_contraction, contraction or 0.0
        if _is_piecewise_affine(system) and self.kept.H is system.jacobian(here.point.z):
            return rate < 2 * limit  # It is the exact matrix, unless δ slows convergence.
        if contraction is None and self.kept.is_near_solution:
            return True
        # A chord step's contraction is about the larger of the last one and the error.
        expected = max(rate, here.error)
        if here.point.z.size > _SETTINGS.small_width:
            return expected < limit
        # A small system reuses it only if this one step should reach `ACCURATE`.
        return rate < limit and here.error * expected < ACCURATE

    def _factor_at(
        self, system: KKTSystem, here: _NormalMapPoint, is_trial: bool
    ) -> KeptFactorisation:
        H, ratio = system.jacobian(here.point.z), here.ratio
        parts = system.scaled, H, here.blocks, ratio, ratio.by_row, system.damping(H)
        factor = KKTFactor(*parts, is_trial=is_trial)
        active = here.u[system.scaled.cones.inequalities] > 0
        return KeptFactorisation(factor, H, active, here.error < _SETTINGS.near_error)

    def _step(
        self, system: KKTSystem, here: _NormalMapPoint, reuse: bool, is_trial: bool
    ) -> _NormalMapPoint:
        if not reuse or self.kept is None:
            self.kept = None  # Free the old one first: it may be large.
            self.kept = self._factor_at(system, here, is_trial)
        factor, point, can_be_exact = self.kept.factor, here.point, _is_piecewise_affine(system)
        residual = _residual_norm(here, here.ratio)
        goal = residual * (_SETTINGS.exact_forcing if can_be_exact else _SETTINGS.forcing)
        dz, dy, _, _ = factor.solve(-point.dual, -point.primal, goal=goal)
        if can_be_exact:
            return _evaluate(system, point.z + dz, point.y + dy)

        length = 1.0
        while length > _SETTINGS.min_step:
            with suppress(UndefinedError):
                there = _evaluate(system, point.z + length * dz, point.y + length * dy)
                if _residual_norm(there, here.ratio) < _SETTINGS.max_growth * residual:
                    return there
            length /= _SETTINGS.backtrack
        length /= _SETTINGS.backtrack
        return _evaluate(system, point.z + length * dz, point.y + length * dy)


def _is_piecewise_affine(system: KKTSystem) -> bool:
    """Then one full step is exact once the active set is right."""
    return system.affine and not system.scaled.cones.curved


def _residual_norm(at: _NormalMapPoint, ratio: Ratio) -> float:
    """The 2-norm of both residuals, in the units of z."""
    dual, primal = at.point.dual / ratio.overall, at.point.primal
    return sqrt(dual @ dual + primal @ primal)


def _evaluate(system: KKTSystem, z: Array, y: Array) -> _NormalMapPoint:
    scaled = system.scaled
    F, slack = system.F(z), scaled.b - scaled.A @ z
    scales = system.scales(z, F, y)
    ratio = system.ratio(z, y, scales)
    u = y - ratio.by_row * slack
    y, s, blocks = scaled.cones.split(u)
    s /= ratio.by_row
    dual, primal = F + scaled.At @ y, s - slack
    point = KKTPoint(z, y, s, dual, primal, system.error(z, y, dual, primal, scales))
    return _NormalMapPoint(point, u, blocks, ratio, scales.dual)
