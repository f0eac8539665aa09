"""The splitting's loop: Anderson-accelerated primal-dual contraction steps, restarted in epochs.

`metric` states the problem and one step. T is a matrix K, taken implicitly, plus a remainder, taken
by forward steps. Between epochs the steps are balanced, and K may be renewed.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from math import ceil, inf, sqrt
from typing import NamedTuple

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._solve.auto.anderson import Anderson
from mvi_cvx._solve.auto.splitting.balance import Balance
from mvi_cvx._solve.auto.splitting.graph import GraphSystem
from mvi_cvx._solve.auto.splitting.iterate import SplitIterate
from mvi_cvx._solve.auto.splitting.linear_part import LinearPart
from mvi_cvx._solve.auto.splitting.metric import Metric
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array
from mvi_cvx.methods import RIPCM
from mvi_cvx.methods._contraction import contract
from mvi_cvx.methods._steps import MAX_CUTS, norm

STAGE = "splitting"


@dataclass(frozen=True)
class _EpochSettings:
    """The gap is a step's length. The slope is the remainder's Lipschitz constant in the metric."""

    first_epoch: int = 6  #: Epochs start with so many iterations, while the steps are guesses,
    #: and lengthen by this factor, so that the metric changes ever less often.
    epoch_growth: float = 1.3
    depth: int = 15  #: Anderson's. More saves few iterations, and each costs two passes over u.
    #: An extrapolated point is dropped if its gap exceeds this * the last one's.
    max_gap_growth: float = 2.0
    #: An epoch has stalled unless it ends with this * its first gap. The next is then not
    #: accelerated.
    progress: float = 0.99
    #: K is dropped after two stalled epochs, once they are longer than this.
    min_stalled_epoch: int = 100
    #: A forward step contracts if slope < room = κ² / (1 + κ²). The room is √(slope * max_slope) /
    #: this.
    safety: float = 0.85
    #: The steps are shortened to this slope: a larger κ weakens the implicit part.
    max_slope: float = 0.6
    min_slope: float = 0.002  #: The slope counts as at least this: a smaller κ gains nothing.
    #: The limit for an affine remainder, which goes into the linear solve and costs more products
    #: the steeper it is.
    max_affine_slope: float = 2.0
    #: The steps are cut if the local step is below this,
    min_local_step: float = 1.05
    cut_margin: float = 1.5  #: by this factor more than is needed,
    #: but to about this * them at least: a long step can end where T is far steeper than near x.
    deepest_cut: float = 0.01
    #: K may cost as much as the iterations so far, and at first as much as so many.
    first_budget: int = 2


_SETTINGS = _EpochSettings()


class Resumption(NamedTuple):
    u: Array
    y: Array
    balance: Balance
    iterations: int


class _Ending(Enum):
    GAINED = auto()
    STALLED = auto()
    STEP_TOO_LONG = auto()


def splitting_steps(
    oracle: CountingOracle, splitting: Splitting, x: Array, warm: bool = False
) -> Iterator[SplitIterate]:
    """One iterate for each prox, without end. With `warm` it resumes the last run, if any."""
    return _Epochs(oracle, splitting, x, splitting.warm_start if warm else None).iterates()


class _Epochs:
    def __init__(
        self, oracle: CountingOracle, splitting: Splitting, x: Array, start: Resumption | None
    ) -> None:
        self._oracle, self._splitting, self._graph = oracle, splitting, GraphSystem(splitting.A)
        self._u = _cold_start(oracle, splitting, x) if start is None else start.u
        self._y = np.zeros(self._u.size) if start is None else start.y
        self._count = _SETTINGS.first_budget if start is None else start.iterations
        self._T = LinearPart(oracle, splitting, self._x, self._count)
        self._balance = Balance(splitting, self._T.curvature) if start is None else start.balance
        if start is None and not oracle.model.operator.affine:
            # A T that is flat at the start may be steep nearby, and short steps soon grow.
            self._balance.shorten(min(1 / np.median(self._balance.steps()[: x.size]), 1.0))
        #: The first and the last iterate that the epoch has accepted.
        self._ends: list[SplitIterate] = []
        #: The remainder's slope that the metric allows for, and the steepest met in the last epoch.
        #: The second is per unit of the balance's scale, so that it outlasts a change of steps.
        self._slope = self._observed = self._room = 0.0
        self._is_affine = oracle.model.operator.affine
        self._steepest = _SETTINGS.max_affine_slope if self._is_affine else _SETTINGS.max_slope

    @property
    def _x(self) -> Array:
        return self._u[: self._splitting.size]

    @property
    def _observed_slope(self) -> float:
        return self._observed * self._balance.scale

    def _steps(self) -> Array:
        # A cone can span two families, and a resumed balance was made for other parameters.
        return self._splitting.admissible(self._balance.steps())

    def iterates(self) -> Iterator[SplitIterate]:
        length, ending, cuts = _SETTINGS.first_epoch, _Ending.GAINED, 0
        self._restart()
        while cuts < MAX_CUTS:
            before, ending = ending, (yield from self._epoch(length, ending is not _Ending.STALLED))
            cuts = 0 if self._ends else cuts + 1
            if ending is _Ending.STEP_TOO_LONG:
                self._restart()
                continue
            length = ceil(_SETTINGS.epoch_growth * length)
            is_stuck = (
                before is ending is _Ending.STALLED
                and length > _SETTINGS.min_stalled_epoch
                and not self._is_affine
            )
            has_changed = self._linearise(is_stuck)
            slope = max(
                self._slope if self._slope > _SETTINGS.min_slope else 0.0, self._observed_slope
            )
            max_increase = self._steepest / slope if slope else inf
            is_rebalanced = self._balance.update(
                self._ends[0], self._ends[-1], self._y, max_increase
            )
            if has_changed or is_rebalanced:
                self._restart()
        raise UndefinedError("T is undefined at the end of every step, however short.")

    def _linearise(self, is_stuck: bool) -> bool:
        """Renew T's matrix if the remainder limits the steps, and say whether it did.

        A remainder need not be monotone. If that seems to hold the loop up, the matrix is dropped.
        """
        old = self._T
        if old.is_exact or not old.budget:
            return False
        # An affine T's matrix changes only if much more can be spent on it.
        is_due = not self._is_affine or self._count >= 2 * old.budget
        if not is_stuck and not (is_due and self._slope > self._steepest / 2):
            return False
        self._T = LinearPart(self._oracle, self._splitting, self._x, 0 if is_stuck else self._count)
        if self._T.is_exact:
            self._slope = self._observed = 0.0
        return True

    def _restart(self) -> None:
        """Take a new metric, and go on from the last accepted prox output."""
        kappa = 0.0
        if not self._T.is_exact:
            slope = self._T.slope(self._x, self._steps()[: self._x.size])
            slope = max(slope, self._observed_slope, _SETTINGS.min_slope)
            self._balance.shorten(min(self._steepest / slope, 1.0))
            self._slope = min(slope, self._steepest)
        if not self._is_affine:
            # The next slope is observed as room / local step, so a small one gets ample room.
            self._room = sqrt(self._slope * _SETTINGS.max_slope) / _SETTINGS.safety
            kappa = sqrt(self._room / (1 - self._room))
        self._metric = Metric(self._splitting, self._graph, self._T, self._steps(), kappa, self._u)
        self._plain = self._metric.point(self._u, self._y)
        self._anderson = Anderson(self._plain.size, _SETTINGS.depth)
        self._guess: Array | None = None
        self._gap = inf

    def _epoch(self, length: int, accelerated: bool) -> Generator[SplitIterate, None, _Ending]:
        gaps: list[float] = []
        self._ends, self._observed = [], 0.0
        while len(gaps) < length:
            time_left()
            guess, self._guess = self._guess, None
            self._oracle.prox_calls += 1
            self._count += 1
            try:
                tried, iterate, y = self._metric.trial(self._plain if guess is None else guess)
            except UndefinedError:
                if guess is None:
                    self._observed = 2 * _SETTINGS.max_slope / self._balance.scale
                    return _Ending.STEP_TOO_LONG
                self._anderson.forget()
                continue
            yield iterate
            gap = norm(tried.x - tried.y)
            if guess is not None and not gap <= _SETTINGS.max_gap_growth * self._gap:
                self._anderson.forget()
                continue
            if not gap < inf:
                raise OverflowError("The iterates overflowed.")
            taken = contract(tried, RIPCM.gamma)
            if self._metric.kappa and not iterate.is_at_rounding:
                met = self._room / taken.local_step
                self._observed = max(
                    self._observed,
                    min(met, _SETTINGS.max_slope / _SETTINGS.deepest_cut) / self._balance.scale,
                )
                if taken.local_step < _SETTINGS.min_local_step:
                    self._observed *= _SETTINGS.cut_margin
                    return _Ending.STEP_TOO_LONG
            self._u, self._y, self._gap, self._plain = iterate.u, y, gap, taken.z
            self._splitting.warm_start = Resumption(iterate.u, y, self._balance, self._count)
            self._ends[1:] = [iterate]
            gaps.append(gap)
            if accelerated:
                # Unlike z, this point is piecewise affine in w for an affine T, as Anderson needs.
                self._guess = self._anderson(taken.w, taken.w - RIPCM.gamma * taken.d)
        return _Ending.GAINED if gaps[-1] < _SETTINGS.progress * gaps[0] else _Ending.STALLED


def _cold_start(oracle: CountingOracle, splitting: Splitting, x: Array) -> Array:
    """u at x, or near it where T is defined."""
    z = np.append(x, np.zeros(splitting.width - x.size))
    u = np.append(z, splitting.A @ z - splitting.b)
    try:
        oracle.T(x)
    except UndefinedError:
        # The closed forms come first: the oracle's own retreat may solve a cone program.
        u = splitting.prox(u, np.ones(u.size))
        u[: x.size] = oracle.retreat(u[: x.size])[0]
    return u
