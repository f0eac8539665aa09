"""The splitting's loop: Anderson-accelerated contraction steps, restarted in epochs.

Within an epoch the steps S, κ and the matrix K are fixed, so the iteration is one fixed-point map,
which Anderson's method can extrapolate. After each epoch the steps are balanced and K may be
renewed. If either changes, the loop restarts: it factorises again, and empties Anderson's memory.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._prox.closed_form.split.iterate import SplitIterate
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._solve.auto.anderson import Anderson
from mvi_cvx._solve.auto.splitting.balance import Balance
from mvi_cvx._solve.auto.splitting.graph import GraphSystem
from mvi_cvx._solve.auto.splitting.linear_part import LinearPart
from mvi_cvx._solve.auto.splitting.lipschitz import LipschitzLimit
from mvi_cvx._solve.auto.splitting.metric import Metric
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array
from mvi_cvx.methods import RIPCM
from mvi_cvx.methods._contraction import contract
from mvi_cvx.methods._steps import MAX_CUTS, norm

STAGE = "splitting"


@dataclass(frozen=True)
class _EpochSettings:
    """The residual of an iteration is |p - p⁺|, for the forward-backward step from p to p⁺."""

    first_epoch: int = 6  #: Epochs start with so many iterations, while the steps are guesses,
    #: and lengthen by this factor, so that the metric changes ever less often.
    epoch_growth: float = 1.3
    depth: int = 15  #: Anderson's. More saves few iterations, and each costs two passes over u.
    #: An extrapolated point is dropped if its residual exceeds this * the last one's.
    max_growth: float = 2.0
    #: K may cost as much as the iterations so far, and at first as much as so many.
    first_budget: int = 2


_SETTINGS = _EpochSettings()


class Resumption(NamedTuple):
    """Where a run stood after its last accepted iteration."""

    u: Array
    y: Array
    balance: Balance
    iterations: int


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
        self._is_affine = oracle.model.operator.affine
        self._lipschitz = LipschitzLimit(self._balance, self._is_affine)
        #: The first and the last iterate that the epoch has accepted.
        self._ends: list[SplitIterate] = []

    @property
    def _x(self) -> Array:
        return self._u[: self._splitting.size]

    def _steps(self) -> Array:
        # A cone can span two families, and a resumed balance was made for other parameters.
        return self._splitting.admissible(self._balance.steps())

    def iterates(self) -> Iterator[SplitIterate]:
        length, cuts = _SETTINGS.first_epoch, 0
        self._restart()
        while cuts < MAX_CUTS:
            is_complete = yield from self._epoch(length)
            cuts = 0 if self._ends else cuts + 1
            if not is_complete:
                self._restart()
                continue
            length = ceil(_SETTINGS.epoch_growth * length)
            is_renewed = self._renew_matrix()
            is_rebalanced = self._balance.update(
                self._ends[0], self._ends[-1], self._y, self._lipschitz.max_increase
            )
            if is_renewed or is_rebalanced:
                self._restart()
        raise UndefinedError("T is undefined at the end of every step, however short.")

    def _renew_matrix(self) -> bool:
        """Choose K again if R limits the steps, and say whether it was."""
        if self._T.is_exact or not self._lipschitz.is_binding:
            return False
        if self._is_affine and self._count < 2 * self._T.budget:
            return False  # Its Jacobian is the same, and little more of it can be afforded.
        self._T = LinearPart(self._oracle, self._splitting, self._x, self._count)
        if self._T.is_exact:
            self._lipschitz = LipschitzLimit(self._balance, self._is_affine)
        return True

    def _restart(self) -> None:
        """Take a new metric, and go on from the last accepted prox output."""
        kappa = 0.0
        if not self._T.is_exact:
            estimate = self._T.lipschitz_constant(self._x, self._steps()[: self._x.size])
            kappa = self._lipschitz.restart(estimate)
        self._metric = Metric(self._splitting, self._graph, self._T, self._steps(), kappa, self._u)
        #: The next point, and Anderson's alternative to it, in the metric's coordinates.
        self._plain = self._metric.point(self._u, self._y)
        self._extrapolated: Array | None = None
        self._anderson = Anderson(self._plain.size, _SETTINGS.depth)
        self._residual = inf

    def _epoch(self, length: int) -> Generator[SplitIterate, None, bool]:
        """Yields iterates until `length` are accepted. Returns False at a step that is too long."""
        accepted = 0
        self._ends = []
        self._lipschitz.begin_epoch()
        while accepted < length:
            time_left()
            is_extrapolated = self._extrapolated is not None
            point = self._plain if self._extrapolated is None else self._extrapolated
            self._extrapolated = None
            self._oracle.prox_calls += 1
            self._count += 1
            try:
                tried, iterate, y = self._metric.trial(point)
            except UndefinedError:
                if not is_extrapolated:
                    self._lipschitz.halve_steps_at_restart()
                    return False
                self._anderson.forget()
                continue
            yield iterate
            residual = norm(tried.x - tried.y)
            if is_extrapolated and not residual <= _SETTINGS.max_growth * self._residual:
                self._anderson.forget()
                continue
            if not residual < inf:
                raise OverflowError("The iterates overflowed.")
            taken = contract(tried, RIPCM.gamma)
            can_measure = self._metric.kappa and not iterate.is_at_rounding
            if can_measure and not self._lipschitz.accepts(taken.local_step):
                return False
            self._u, self._y, self._residual, self._plain = iterate.u, y, residual, taken.z
            self._splitting.warm_start = Resumption(iterate.u, y, self._balance, self._count)
            self._ends[1:] = [iterate]
            accepted += 1
            # Unlike z, this point is piecewise affine in w for an affine T, as Anderson needs.
            self._extrapolated = self._anderson(taken.w, taken.w - RIPCM.gamma * taken.d)
        return True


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
