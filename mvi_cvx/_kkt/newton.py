"""Semismooth Newton steps on the KKT system. On polyhedra this is an active-set method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvi_cvx._clock import time_left
from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.cones import BlockFor
from mvi_cvx._kkt.linear import REGULARISATION, KKTFactor
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import KKTPoint, KKTSystem, Ratio
from mvi_cvx._types import Array, Mask, Matrix

#: Errors down to rounding, on polyhedra and on curved cones.
_EXACT = {False: 2e-14, True: 3e-13}
#: The most that may be left when the steps stop gaining.
ACCURATE = 1e-11
#: What degeneracy or large multipliers may leave, once nothing better has been found.
LAST_RESORT = 1e-9


class _Split(NamedTuple):
    """A trial whose s and y are exactly complementary, with what a step from it needs."""

    trial: KKTPoint
    u: Array
    blocks: list[BlockFor]
    balance: Ratio
    force: float


class Kept(NamedTuple):
    """A factorisation, with the Jacobian and the active inequalities that it was made for."""

    factor: KKTFactor
    H: Matrix
    active: Mask
    #: Whether it was made close to a solution, which is where the next run starts.
    is_fresh: bool
    refinements: int


class Newton:
    """Keeps its factorisation from one run to the next, for as long as that stays good."""

    def __init__(self) -> None:
        self.kept: Kept | None = None
        self._A: object = None
        self._last: tuple[_Split, Array] | None = None

    def solve(self, system: KKTSystem, start: PrimalDual, patience: int = 4) -> KKTPoint:
        """The best point of `steps`."""
        return min(self.steps(system, start, patience), key=lambda trial: trial.error)

    def steps(self, system: KKTSystem, start: PrimalDual, patience: int = 4) -> Iterator[KKTPoint]:
        """Yield the start and each step, until exact or `patience` steps gained nothing."""
        if self._A is not system.scaled.A:
            self.kept, self._last, self._A = None, None, system.scaled.A
        exact = _EXACT[bool(system.scaled.cones.curved)]
        here = best = self._first(system, start)
        fewest, idle, gain, regularisation = np.inf, 0, 0.0, REGULARISATION
        for _ in range(60):
            self._last, least = (here, system.scaled.b), best.trial.error
            yield here.trial
            if here.trial.error <= exact or idle >= (1 if least <= ACCURATE else patience):
                return
            time_left()
            if 30 * least < min(here.trial.error, 1e-5) and regularisation < min(
                1e-13 / least, 1e-3
            ):
                # Dependent rows turn rounding into multipliers of rounding / regularisation, which
                # push degenerate rows over their kinks. Go back, and regularise to match.
                regularisation = min(1e-12 / least, 1e-3)
                here, self.kept, idle = best, None, 0
            switches = self._switches(system, here)
            if _is_piecewise(system) and not switches and 0.1 < gain < 1 and least < 1e-3:
                # On a fixed active set, only the regularisation can slow the steps down.
                regularisation = max(regularisation / 100, 1e-16)
            try:
                reuse = not switches and self._is_current(system, here, gain)
                # Half a step breaks the cycles that an active set can fall into.
                step = 0.5 if idle == 2 and switches else 1.0
                there = self._step(system, here, reuse, regularisation, step)
                if reuse and there.trial.error > here.trial.error and not _is_piecewise(system):
                    there = self._step(system, here, False, regularisation)
            except (np.linalg.LinAlgError, UndefinedError):
                return
            gain, here = there.trial.error / here.trial.error, there
            # A point near the answer that is thrown this far had the wrong active set.
            if not here.trial.error < (1e3 if least < 1e-3 or patience <= 2 else np.inf):
                return
            # Far from the answer the error says little, but the active set visibly settles.
            settling = 0 < switches < fewest and least > ACCURATE
            idle = 0 if here.trial.error < 0.8 * least or settling else idle + 1
            fewest = switches if settling else fewest
            best = here if here.trial.error < least else best

    def _first(self, system: KKTSystem, start: PrimalDual) -> _Split:
        """Starting where the last run ended, only the force is new."""
        if self._last is not None:
            last, b = self._last
            if last.trial.z is start.z and last.trial.y is start.y and b is system.scaled.b:
                z, y, s, _, primal, _ = last.trial
                force = system.F(z)
                dual = force + system.scaled.At @ y
                error = system.error(z, y, dual, primal, system.scales(z, force, y))
                if error < 0.3:
                    return last._replace(trial=KKTPoint(z, y, s, dual, primal, error))
        return _split(system, *start)

    def _switches(self, system: KKTSystem, here: _Split) -> float:
        """How many inequalities changed side since the factorisation."""
        if self.kept is None:
            return np.inf
        u = here.u[system.scaled.cones.inequalities]
        # A row that is at its kink to within rounding may count as either.
        return int((np.abs(u[(u > 0) != self.kept.active]) > 1e-15 * here.force).sum())

    def _is_current(self, system: KKTSystem, here: _Split, gain: float) -> bool:
        if _is_piecewise(system) and self.kept and self.kept.H is system.jacobian(here.trial.z):
            return gain < 0.1
        if not gain and self.kept is not None and self.kept.is_fresh:
            return True
        # The larger the system, the more steps an old factorisation may cost before a new one pays.
        if here.trial.z.size > 300:
            return gain < 0.03 and here.trial.error < 0.03
        return gain < 0.03 and here.trial.error * max(gain, here.trial.error) < 1e-11

    def _step(
        self, system: KKTSystem, here: _Split, reuse: bool, regularisation: float, step: float = 1.0
    ) -> _Split:
        trial, cones = here.trial, system.scaled.cones
        if not reuse or self.kept is None:
            self.kept = None  # Free the old one first: it may be large.
            H = system.jacobian(trial.z)
            ratio, damping = here.balance, system.damping(H)
            factor = KKTFactor(
                system.scaled, H, here.blocks, ratio, ratio.by_row, damping, regularisation
            )
            active = here.u[cones.inequalities] > 0
            refinements = 1 if regularisation <= REGULARISATION else 4
            self.kept = Kept(factor, H, active, trial.error < 1e-3, refinements)
        size = _merit(here, here) / here.balance.overall
        dz, dy, _, _ = self.kept.factor.solve(
            -trial.dual,
            -trial.primal,
            None,
            self.kept.refinements,
            size * (1e-9 if _is_piecewise(system) else 1e-4),
        )
        if _is_piecewise(system):
            return _split(system, trial.z + step * dz, trial.y + step * dy)
        balance = here.balance if trial.error < 1e-2 else None
        while True:
            try:
                there = _split(system, trial.z + step * dz, trial.y + step * dy, balance)
                if there.trial.error < trial.error < 1e-2 or step < 0.01:
                    return there
                if _merit(there, here) < 10 * _merit(here, here):
                    return there
            except UndefinedError:
                if step < 1e-3:
                    raise
            step /= 3


def _is_piecewise(system: KKTSystem) -> bool:
    """Whether one full step is exact once the active set is right."""
    return system.affine and not system.scaled.cones.curved


def _merit(split: _Split, reference: _Split) -> float:
    dual, primal = split.trial.dual, split.trial.primal * reference.balance.overall
    return float(np.sqrt(dual @ dual + primal @ primal))


def _split(system: KKTSystem, z: Array, y: Array, balance: Ratio | None = None) -> _Split:
    scaled = system.scaled
    force, slack = system.F(z), scaled.b - scaled.A @ z
    scales = system.scales(z, force, y)
    balance = balance or system.ratio(z, y, scales)
    ratio = balance.by_row
    u = y - ratio * slack
    y, s, blocks = scaled.cones.split(u)
    s /= ratio
    dual, primal = force + scaled.At @ y, s - slack
    trial = KKTPoint(z, y, s, dual, primal, system.error(z, y, dual, primal, scales))
    return _Split(trial, u, blocks, balance, scales.dual)
