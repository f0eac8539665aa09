"""Runs of one period from chosen states, each with its linearisation: what shooting works on."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits._engine import transient
from mvi_cvx.circuits._engine.integrator import Integrator
from mvi_cvx.circuits._engine.monodromy import Monodromy
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.pivoting import Equations, Point
from mvi_cvx.circuits._engine.plan import Plan, corners_of, step_range
from mvi_cvx.circuits._engine.recorder import Recorder
from mvi_cvx.circuits._engine.schemes import EULER
from mvi_cvx.circuits._engine.search import Search
from mvi_cvx.circuits._engine.stability import GrowingModes
from mvi_cvx.circuits._engine.statistics import Quadrature


@dataclass(frozen=True)
class _Settings:
    #: No step is longer than the period over this.
    fewest_steps: int = 8
    #: The steps follow any mode that would grow within this many periods.
    horizon_periods: float = 1e4


_SETTINGS = _Settings()


class Orbit(NamedTuple):
    """The period from the state s = `start`, which ends in the state Φ(s)."""

    start: Array
    #: Φ(s) - s, and the monodromy matrix Φ'(s).
    residual: Array
    monodromy: Array
    #: The states along the way, in rows.
    states: Array
    #: For each state, the sum of the sizes of the unknowns that it is made of.
    sizes: Array
    #: Whether the switches end as they began.
    switches_repeat: bool
    end: Point
    #: The unknowns at the start of the last step.
    earlier: Array
    #: It holds the steps, which are yet to become rows and to be summed.
    recorder: Recorder
    quadrature: Quadrature


class Orbits:
    """All runs share their factorisations, and what the step size control has learnt."""

    def __init__(self, network: Network, plan: Plan, table: Array) -> None:
        self.network, self._plan, self._table = network, plan, table
        self.euler, self.period = Search(network, EULER), plan.stop - plan.began
        self._corners = np.r_[corners_of(network, plan), plan.stop]
        growth = GrowingModes(self.euler, self.period, _SETTINGS.horizon_periods * self.period)
        steps = step_range(network, plan, _SETTINGS.fewest_steps)
        self._integrator = Integrator(self.euler, plan.tol, steps, growth)

    def from_state(self, state: Array, near: Orbit) -> Orbit:
        """The run starts from the nearest state that the diodes allow."""
        drive = self.network.drive(np.array(self._plan.began))
        equations = Equations(self._plan.shortest, state, drive, switching=False)
        return self.from_point(self.euler.solve(equations, near.end), near.earlier)

    def from_point(self, point: Point, earlier: Array) -> Orbit:
        network, plan, integrator = self.network, self._plan, self._integrator
        table, monodromy = self._table.copy(), Monodromy(self.euler)
        quadrature = Quadrature(network)
        recorder = Recorder(self.euler, integrator.steps, table, lambda _: None, quadrature)
        integrator.begin(plan.began, point, earlier, recorder, monodromy)
        recorder.begin(point, reported=True)
        with transient.timed_errors(integrator):
            integrator.run(self._corners)
        end, start = integrator.point, network.states(point.x)
        return Orbit(
            start=start,
            residual=network.states(end.x) - start,
            monodromy=monodromy.variations.T,
            states=np.vstack([start, *monodromy.states]),
            sizes=abs(network.states.matrix) @ monodromy.peaks,
            switches_repeat=np.array_equal(end.setting.closed, point.setting.closed),
            end=end,
            earlier=integrator.earlier,
            recorder=recorder,
            quadrature=quadrature,
        )
