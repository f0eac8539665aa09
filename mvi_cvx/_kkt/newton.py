"""Semismooth Newton steps on the KKT system. On polyhedra this is an active-set method."""

from collections.abc import Iterator
from contextlib import suppress
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.cones import BlockFor
from mvi_cvx._kkt.linear import REGULARISATION, KKTFactor
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import KKTPoint, KKTSystem, Ratio
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Mask, Matrix

#: Errors down to rounding, on polyhedra and on curved cones.
_EXACT = {False: 2e-14, True: 3e-13}
#: The most that may be left when the steps stop gaining.
ACCURATE = 1e-11
#: What degeneracy or large multipliers may leave, once nothing better has been found.
LAST_RESORT = 1e-9

# Steps in a run. One with no more patience than the second is only a trial.
_LIMIT, _BRIEF = 60, 2
# Below this error a point is near the answer; within the second, the last run's split still serves.
_NEAR, _RESUMABLE = 1e-3, 0.3
# A step gains if it takes the least error to this share.
_GAIN = 0.8
# A point near the answer that is thrown to this error had the wrong active set.
_THROWN = 1e3
# An old factorisation is kept while each step on it cuts the error to this share.
_CONTRACTION = 0.05
# Up to this size a new factorisation costs no more than two steps on an old one.
_SMALL = 300
# A step that multiplies a small error by the first has met dependent rows. They turn rounding
# into multipliers of rounding / δ, so δ is raised to the second over the error, at most the third.
_REBOUND, _NOISE, _MOST_REGULARISATION = 30.0, 1e-12, 1e-3
# Larger errors than this are no rebounds, and δ is raised only if by at least the second factor.
_REBOUND_CEILING, _WORTH_RAISING = 1e-5, 10.0
# A step that leaves more than this share of the error is slow. δ then falls, down to the last.
_SLOW, _LOWERING, _LEAST_REGULARISATION = 0.1, 100.0, 1e-16
# A row within this share of its kink may count as active or not.
_AT_KINK = 1e-15
# Below this error, a step is judged in the metric of its start.
_STEADY = 1e-2
# Plain refinements take out a δ that has been raised.
_REFINEMENTS = 4
# A linear solve may leave this share of the residual: where a step is exact, and where it is not.
_INEXACT = {True: 1e-9, False: 1e-4}
# A step that multiplies the residual by the first is cut by the second, down to the third.
_OVERSHOOT, _CUT, _SHORTEST = 10.0, 3.0, 1e-2


class _Split(NamedTuple):
    """A point whose s and y are exactly complementary, with what a step from it needs."""

    point: KKTPoint
    u: Array
    blocks: list[BlockFor]
    ratio: Ratio
    dual_scale: float

    @property
    def error(self) -> float:
        return self.point.error


class Kept(NamedTuple):
    """A factorisation, with the Jacobian and the active inequalities that it was made for."""

    factor: KKTFactor
    H: Matrix
    active: Mask
    #: Whether it was made close to a solution, which is where the next run starts.
    is_fresh: bool


class Newton:
    """Keeps its factorisation from one run to the next, for as long as that stays good."""

    def __init__(self) -> None:
        self.kept: Kept | None = None
        self._A: object = None
        self._regularisation: float | None = None
        self._last: tuple[_Split, Array] | None = None

    def solve(self, system: KKTSystem, start: PrimalDual, enough: float = 0.0) -> KKTPoint:
        """The best point of `steps`, or the first after the start whose error is small `enough`."""
        points = self.steps(system, start)
        best = next(points)
        for point in points:
            best = point if point.error < best.error else best
            if point.error <= enough:
                break
        return best

    def steps(self, system: KKTSystem, start: PrimalDual, patience: int = 4) -> Iterator[KKTPoint]:
        """Yield the start and each step, until exact or `patience` steps gained nothing."""
        if self._A is not system.scaled.A:
            self.kept, self._last, self._A = None, None, system.scaled.A
        exact, piecewise = _EXACT[bool(system.scaled.cones.curved)], _is_piecewise(system)
        here = best = self._first(system, start)
        self._regularisation = None
        # With little patience, a step that needs cutting is as good as a failure.
        self._is_brief = patience <= _BRIEF
        fewest, idle, gain = inf, 0, 0.0
        for _ in range(_LIMIT):
            self._last, least = (here, system.scaled.b), best.error
            yield here.point
            if here.error <= exact or idle >= (1 if least <= ACCURATE else patience):
                return
            time_left()
            if self._raises_regularisation(here.error, least):
                here, idle = best, 0
            switches = self._switches(system, here)
            if piecewise and not switches and least < _NEAR:
                self._lower_regularisation(gain)
            try:
                reuse = not switches and self._is_current(system, here, gain)
                # Half a step breaks the cycles that an active set can fall into.
                there = self._step(system, here, reuse, 0.5 if idle == 2 and switches else 1.0)
                if reuse and there.error > here.error and not piecewise:
                    there = self._step(system, here, False)
            except (np.linalg.LinAlgError, UndefinedError):
                return
            gain, here = there.error / here.error, there
            if not here.error < (_THROWN if least < _NEAR or self._is_brief else inf):
                return
            # Far from the answer the error says little, but the active set visibly settles.
            settling = 0 < switches < fewest * (_GAIN if self._is_brief else 1) and least > ACCURATE
            idle = 0 if here.error < _GAIN * least or settling else idle + 1
            fewest = switches if settling else fewest
            best = here if here.error < least else best

    def _raises_regularisation(self, error: float, least: float) -> bool:
        """Do so if a small error has rebounded, and say whether the step is to be taken again."""
        wanted = min(_NOISE / least, _MOST_REGULARISATION)
        has_rebounded = _REBOUND * least < min(error, _REBOUND_CEILING)
        if has_rebounded and _WORTH_RAISING * (self._regularisation or REGULARISATION) < wanted:
            self.kept, self._regularisation = None, wanted
            return True
        return False

    def _lower_regularisation(self, gain: float) -> None:
        """On a fixed active set, only the regularisation can slow the steps down."""
        if _SLOW < gain < 1:
            delta = self._regularisation or REGULARISATION
            self._regularisation = max(delta / _LOWERING, _LEAST_REGULARISATION)

    def _first(self, system: KKTSystem, start: PrimalDual) -> _Split:
        """Starting where the last run ended, only F is new."""
        if self._last is not None:
            last, b = self._last
            if last.point.z is start.z and last.point.y is start.y and b is system.scaled.b:
                z, y, s, _, primal, _ = last.point
                F = system.F(z)
                dual = F + system.scaled.At @ y
                error = system.error(z, y, dual, primal, system.scales(z, F, y))
                if error < _RESUMABLE:
                    return last._replace(point=KKTPoint(z, y, s, dual, primal, error))
        return _split(system, *start)

    def _switches(self, system: KKTSystem, here: _Split) -> float:
        """How many inequalities changed side since the factorisation."""
        if self.kept is None:
            return inf
        u = here.u[system.scaled.cones.inequalities]
        return int((np.abs(u[(u > 0) != self.kept.active]) > _AT_KINK * here.dual_scale).sum())

    def _is_current(self, system: KKTSystem, here: _Split, gain: float) -> bool:
        if self.kept is None:
            return False
        if _is_piecewise(system) and self.kept.H is system.jacobian(here.point.z):
            return gain < 2 * _CONTRACTION
        if not gain and self.kept.is_fresh:
            return True
        if here.point.z.size > _SMALL:
            return max(gain, here.error) < _CONTRACTION
        return gain < _CONTRACTION and here.error * max(gain, here.error) < ACCURATE

    def _step(self, system: KKTSystem, here: _Split, reuse: bool, step: float = 1.0) -> _Split:
        point, ratio, piecewise = here.point, here.ratio, _is_piecewise(system)
        if not reuse or self.kept is None:
            self.kept = None  # Free the old one first: it may be large.
            H = system.jacobian(point.z)
            damping, delta = system.damping(H), self._regularisation
            parts = system.scaled, H, here.blocks, ratio, ratio.by_row
            factor = KKTFactor(*parts, damping, delta, is_trial=self._is_brief)
            active = here.u[system.scaled.cones.inequalities] > 0
            self.kept = Kept(factor, H, active, here.error < _NEAR)
        factor, size = self.kept.factor, _norm(here, ratio)
        refinements = 1 if factor.regularisation <= REGULARISATION else _REFINEMENTS
        goal = _INEXACT[piecewise] * size
        dz, dy, _, _ = factor.solve(-point.dual, -point.primal, None, refinements, goal)
        self._regularisation = factor.regularisation if not reuse else self._regularisation
        if piecewise or (self._is_brief and system.affine):
            return _split(system, point.z + step * dz, point.y + step * dy)
        near = here.error < _STEADY
        while step > _SHORTEST:
            with suppress(UndefinedError):
                there = _split(
                    system, point.z + step * dz, point.y + step * dy, ratio if near else None
                )
                if (near and there.error < here.error) or _norm(there, ratio) < _OVERSHOOT * size:
                    return there
            step /= _CUT
        return _split(system, point.z + step / _CUT * dz, point.y + step / _CUT * dy)


def _is_piecewise(system: KKTSystem) -> bool:
    """Whether one full step is exact once the active set is right."""
    return system.affine and not system.scaled.cones.curved


def _norm(split: _Split, ratio: Ratio) -> float:
    """Of both residuals, in the units of z."""
    dual, primal = split.point.dual / ratio.overall, split.point.primal
    return sqrt(dual @ dual + primal @ primal)


def _split(system: KKTSystem, z: Array, y: Array, ratio: Ratio | None = None) -> _Split:
    scaled = system.scaled
    F, slack = system.F(z), scaled.b - scaled.A @ z
    scales = system.scales(z, F, y)
    ratio = ratio or system.ratio(z, y, scales)
    u = y - ratio.by_row * slack
    y, s, blocks = scaled.cones.split(u)
    s /= ratio.by_row
    dual, primal = F + scaled.At @ y, s - slack
    point = KKTPoint(z, y, s, dual, primal, system.error(z, y, dual, primal, scales))
    return _Split(point, u, blocks, ratio, scales.dual)
