"""Finding an operating point or a backward Euler step, where no guess is known to be near.

`Problem` finds which valves conduct. Where that is not a monotone problem, or Newton's method
fails on the smooth laws, other modes are tried, and then two homotopies.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mvi_cvx._types import Mask
from mvi_cvx.circuits._elements import OpAmp
from mvi_cvx.circuits._engine.conflicts import refuse_conflicts, unsolved
from mvi_cvx.circuits._engine.inequality import solve_inequality
from mvi_cvx.circuits._engine.pivoting import LARGEST_CURRENT, Equations, Pivoting, Point
from mvi_cvx.circuits._engine.tableau import System
from mvi_cvx.circuits._engine.topology import CONDUCTING
from mvi_cvx.circuits._errors import CircuitError, listing

#: `Problem`'s potentials are right to this part of the largest.
INEQUALITY_ACCURACY = 1e-7


@dataclass(frozen=True)
class _Settings:
    #: The smooth laws are linearised anew for `Problem` at most this many times.
    linearisations: int = 20
    #: This many neighbouring modes are tried. An op-amp's other rail comes first.
    neighbours: int = 64
    #: The conductance that ties each node to its last potential starts at this many siemens.
    first_tie: float = 1e-2
    #: It is divided by this after a success, until it is below `weakest_tie`,
    loosening: float = 3.0
    weakest_tie: float = 1e-12
    #: and multiplied by this after a failure, until it exceeds `strongest_tie`.
    tightening: float = 4.0
    strongest_tie: float = 1e4
    #: Newton's method has this many iterations from a point that should be near.
    corrector_steps: int = 20
    #: Source stepping first raises the sources by this fraction of their values.
    first_source_step: float = 0.1
    #: That step is multiplied by this after a success,
    source_step_growth: float = 2.0
    #: and divided by this after a failure, until it is below `least_source_step`.
    source_step_cut: float = 4.0
    least_source_step: float = 1e-6
    #: Either homotopy ends after this many steps.
    homotopy_steps: int = 1000


_SETTINGS = _Settings()


class Search(Pivoting):
    def solve(self, equations: Equations, guess: Point | None = None) -> Point:
        """The solution, near `guess` if there are several. Raises if none is found."""
        point = self._find(equations, guess)
        if guess is not None:
            return point
        point = self._latched(equations, point)
        closing = self.modes.on_threshold(point.setting, point.x) & self.modes.closed_on_threshold
        return self.switched(equations, point, closing & (point.setting.mode != CONDUCTING))

    def switched(self, equations: Equations, point: Point, switches: Mask) -> Point:
        """The solution once these `switches` have changed from their states at `point`."""
        if not switches.any():
            return point
        setting = self.modes.pivot(point.setting, point.x, switches)
        return self._find(equations, point._replace(setting=setting))

    def _find(self, equations: Equations, guess: Point | None) -> Point:
        network, self.overflowed = self.network, np.empty(0, np.intp)
        start = guess or self.cold()
        monotone = not (network.coupled or network.laws or len(network.switches))
        if guess is None and monotone and len(network.valves):
            refuse_conflicts(network, start.setting.structure, equations.drive[None])
            if point := self._by_inequality(equations, start):
                return point
        if point := self.follow(equations, start):
            return point
        last = next(reversed(self.visited), start.setting)
        refuse_conflicts(network, last.structure, equations.drive[None])
        self._refuse_chatter()
        start = start._replace(setting=last) if equations.switching else start
        point = next(filter(None, self._remedies(equations, start)), None)
        if point is None and len(self.overflowed):
            names = network.names(self.overflowed)
            raise CircuitError(
                f"{listing(names)} would carry over {LARGEST_CURRENT:g} A, as nothing limits "
                "the current; add a series resistance.",
                names,
            )
        if point is None:
            raise unsolved(network)
        return point

    def cold(self) -> Point:
        return Point(np.zeros(self.network.size), self.modes.at_first(), self.network.laws.start)

    def _refuse_chatter(self) -> None:
        """Raise if the pivots went round because of the switches alone."""
        network, valves = self.network, self.modes.valve_count
        for _, broken in list(self.visited.values())[-1:]:
            if names := network.names(network.switches[broken[valves:]]):
                raise CircuitError(
                    f"{listing(names)} can be neither open nor closed, as each state calls for "
                    "the other. An oscillator has no operating point.",
                    names,
                )

    def _latched(self, equations: Equations, point: Point) -> Point:
        """Send each op-amp that balances on its own positive feedback to a rail, if it can rest
        there. A current into such an op-amp's inner node lowers that node's potential."""
        network, valves = self.network, self.network.valves
        rails = np.array([isinstance(owner, OpAmp) for owner in network.owners(valves)], bool)
        inner = network.tail[valves] + network.head[valves]
        clamped = inner[rails & (point.setting.mode[: len(valves)] == CONDUCTING)]
        if not len(linear := np.setdiff1d(inner[rails], clamped)):
            return point
        currents = np.zeros((len(linear), 1, network.size))
        currents[np.arange(len(linear)), 0, linear] = 1.0
        with suppress(np.linalg.LinAlgError):
            system = System(
                self.tableau, equations.h, point.setting, network.laws.tangent(point.u).slopes
            )
            feedback = np.linalg.inv(system.solve(currents).x[:, 0, linear]).diagonal()
            for node in linear[feedback < 0]:
                excess = np.where(rails & (inner == node), self.modes.valves(point.x)[1], -np.inf)
                nearest = np.arange(len(point.setting.mode)) == excess.argmax()
                guess = point._replace(setting=self.modes.pivot(point.setting, point.x, nearest))
                point = self.follow(equations, guess) or point
        return point

    def _remedies(self, equations: Equations, start: Point) -> Iterator[Point | None]:
        network = self.network
        if network.coupled:
            yield from self._neighbours(equations, start)
        if len(network.valves):
            yield self._by_inequality(equations, start)
        if network.laws or network.coupled:
            yield self._by_relaxing(equations, start)
            yield self._by_raising_the_sources(equations)

    def _neighbours(self, equations: Equations, start: Point) -> Iterator[Point | None]:
        """Pivot from modes that differ in one valve from those at which the pivots went round."""
        valves, candidates = self.network.valves, []
        for setting, (x, broken) in self.visited.items():
            related = self.network.share_an_element(valves, valves[broken[: len(valves)]])
            candidates += [(not near, k, setting, x) for k, near in enumerate(related)]
        seen = set(self.visited)
        for _, k, setting, x in sorted(candidates, key=lambda each: each[0])[
            : _SETTINGS.neighbours
        ]:
            neighbour = self.modes.pivot(setting, x, np.arange(len(setting.mode)) == k)
            if neighbour not in seen:
                yield self.follow(equations, start._replace(setting=neighbour))
                seen.update(self.visited)

    def _by_inequality(self, equations: Equations, start: Point) -> Point | None:
        """Solve the inequality, then sharpen its answer with the mode that it shows."""
        laws, closed = self.network.laws, start.setting.closed
        tangent = laws.tangent(start.u)
        for _ in range(_SETTINGS.linearisations if laws else 1):
            x, solved = solve_inequality(self.tableau, self.modes, closed, equations[:3], tangent)
            tangent = laws.tangent(laws.limit(self.network.inputs(x), tangent))
            setting = self.modes.shown_by(x, closed, INEQUALITY_ACCURACY)
            if point := self.follow(equations, Point(x, setting, tangent.u)):
                return point
            if not solved:
                break
            if not (laws or len(closed) or self.network.coupled):
                return Point(x, setting, tangent.u)
        return None

    def _by_relaxing(self, equations: Equations, point: Point) -> Point | None:
        """Tie each node to where it was, ever more loosely, as a capacitor would.

        Unlike a plain conductance to ground, this follows a latch over its fold.
        """
        tie = _SETTINGS.first_tie
        for _ in range(_SETTINGS.homotopy_steps):
            if moved := self.follow(
                equations._replace(tie=tie, anchor=point.x), point, _SETTINGS.corrector_steps
            ):
                if tie <= _SETTINGS.weakest_tie:
                    return self.follow(equations, moved)
                point, tie = moved, tie / _SETTINGS.loosening
            elif (tie := _SETTINGS.tightening * tie) > _SETTINGS.strongest_tie:
                break
        return None

    def _by_raising_the_sources(self, equations: Equations) -> Point | None:
        point = self.cold()
        point, reached, step = point._replace(u=0 * point.u), 0.0, _SETTINGS.first_source_step
        for _ in range(_SETTINGS.homotopy_steps):
            fraction = min(reached + step, 1.0)
            scaled = equations._replace(
                state=fraction * equations.state, drive=fraction * equations.drive
            )
            if moved := self.follow(scaled, point):
                if fraction == 1:
                    return moved
                point, reached, step = moved, fraction, _SETTINGS.source_step_growth * step
            elif (step := step / _SETTINGS.source_step_cut) < _SETTINGS.least_source_step:
                break
        return None
