"""Correcting a guess at an operating point or a backward Euler step until every law holds.

Valves that break their law are switched, and the smooth laws take Newton steps. Nothing is
accepted until Kirchhoff's laws and every device's law have been checked.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mvi_cvx._types import Array, Indices, Mask
from mvi_cvx.circuits._engine.devices.laws import Tangent
from mvi_cvx.circuits._engine.modes import RUNAWAY, Modes, Setting
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.schemes import Scheme
from mvi_cvx.circuits._engine.tableau import Solution, System, Tableau

#: No junction can carry this many amperes; past them its exponential would soon overflow.
LARGEST_CURRENT = 1e20


@dataclass(frozen=True)
class _Settings:
    #: Pivots that have not ended after this many are left to `Problem`.
    max_pivots: int = 16
    #: Newton's method has this many steps, as each can raise a junction's current only so far,
    max_newton_steps: int = 60
    #: and one more for each diode of a chain, up to this many.
    longest_chain: int = 1000
    #: At these pivots, among many valves, all that are near to conducting are tried at once.
    bold_pivots: tuple[int, ...] = (3, 8)
    #: A smooth law must hold to this fraction of its value,
    law_tolerance: float = 1e-8
    #: plus its slope times this change of its input,
    input_rounding: float = 1e-14
    #: plus this * min(the largest current, `leakage_amperes`), which leakage feels from afar.
    leakage_rounding: float = 1e-17
    leakage_amperes: float = 10.0
    #: The factors that are kept hold about this many unknowns in all,
    cached_unknowns: int = 20_000
    #: but at least this many are kept.
    least_cached: int = 4


_SETTINGS = _Settings()


class Equations(NamedTuple):
    """What sets one operating point or step apart."""

    h: float
    state: Array
    drive: Array
    #: Whether the switches follow their controls, or stay as they are.
    switching: bool = True
    #: A conductance from each node to its potential in `anchor`, which steadies Newton's method.
    tie: float = 0.0
    anchor: Array | None = None


class Point(NamedTuple):
    x: Array
    setting: Setting
    #: The inputs of the smooth laws: in a guess, where to linearise them first.
    u: Array


class Pivoting:
    """For a scheme of one stage."""

    def __init__(self, network: Network, scheme: Scheme) -> None:
        self.network = network
        self.modes, self.tableau = Modes(network, scheme.dynamic), Tableau(network, scheme)
        #: The equations with the laws at their reference slopes, by step length and mode.
        self.system = lru_cache(
            max(_SETTINGS.least_cached, _SETTINGS.cached_unknowns // network.size)
        )(lambda h, setting: System(self.tableau, h, setting, network.laws.reference))
        #: What the last failure leaves to explain it: the modes that were tried, each with the
        #: point that it gave and what was broken there, and the laws that overflowed.
        self.visited: dict[Setting, tuple[Array, Mask]] = {}
        self.overflowed: Indices = np.empty(0, np.intp)

    def follow(self, equations: Equations, guess: Point, steps: int | None = None) -> Point | None:
        """None if the pivots go round, or if so many `steps` are not enough."""
        network, laws, valves = self.network, self.network.laws, self.modes.valve_count
        setting, self.visited = guess.setting, {}
        tangent = laws.tangent(guess.u[None]) if laws else None
        chain = 0 if network.amplifies else min(len(laws.inputs), _SETTINGS.longest_chain)
        for count in range(
            1, 1 + (steps or (_SETTINGS.max_newton_steps + chain if laws else _SETTINGS.max_pivots))
        ):
            try:
                system, forcing = self._linearised(equations, setting, tangent)
            except np.linalg.LinAlgError:
                return None
            solution = system.solve(forcing)
            x, converged = solution.x[0, 0], True
            if tangent is not None:
                tangent, converged = self._newton_step(tangent, x)
                if not np.abs(tangent.y).max() < LARGEST_CURRENT:
                    self.overflowed = laws.outputs[np.abs(tangent.y[0]) >= LARGEST_CURRENT]
                    return None
            broken = system.broken(solution)[0, 0]
            # A switch remembers, so it must not act on a point that is wrong in other ways.
            broken[valves:] &= equations.switching and converged and not broken[:valves].any()
            if converged:
                self.visited[setting] = x, broken
            if broken.any():
                bold = (
                    count in _SETTINGS.bold_pivots
                    and valves > _SETTINGS.max_pivots
                    and broken[:valves].any()
                )
                setting = self.modes.pivot(setting, x, broken, bold)
                if converged and setting in self.visited:
                    return None
            elif converged:
                holds = system.consistent(solution, equations.drive[None, None])[0]
                if not (holds and self.bounded(x[None], equations.h)[0]):
                    return None
                return Point(x, setting, network.inputs(x))
        return None

    def check(
        self, h: float, setting: Setting, states: Array, drive: Array, remainders: Array | None
    ) -> tuple[Array, Mask]:
        """The unknowns in one mode for rows of states and source values, and which are right.

        `remainders` are what the smooth laws add to their reference slopes.
        """
        system, drive = self.system(h, setting), drive[:, None]
        intercepts = 0.0 if remainders is None else remainders[:, None]
        solution = system.solve(self.tableau.forcing(setting, states, drive, intercepts))
        return solution.x[:, 0], self.checked(system, solution, drive, h)

    def checked(self, system: System, solution: Solution, drive: Array, h: float) -> Mask:
        """Which of the points obey the linear laws and those of the valves."""
        x, broken = solution.x[:, 0], system.broken(solution)[:, 0]
        # In time, the steps have located where the switches act.
        broken = broken[:, : self.modes.valve_count] if h else broken
        return system.consistent(solution, drive) & ~broken.any(axis=1) & self.bounded(x, h)

    def variations(self, h: float, setting: Setting, u: Array, changes: Array) -> Array:
        """How a step's unknowns move with rows of `changes` of the state, at the laws' inputs u."""
        laws = self.network.laws
        slopes = laws.tangent(u).slopes
        system = System(self.tableau, h, setting, slopes) if laws else self.system(h, setting)
        return system.solve(self.tableau.state_forcing(changes)).x[:, 0]

    def bounded(self, x: Array, h: float) -> Mask:
        """Whether no stray of a controlled source is all that holds each point."""
        network = self.network
        if not len(network.controlled):
            return np.ones(len(x), bool)
        # In a jump, a capacitor's current can be as large as it likes.
        return np.abs(x[:, : network.node_count] if h else x).max(axis=1) < RUNAWAY

    def _linearised(
        self, equations: Equations, setting: Setting, tangent: Tangent | None
    ) -> tuple[System, Array]:
        tableau, (h, state, drive, _, tie, anchor) = self.tableau, equations
        intercepts = 0.0 if tangent is None else tableau.intercepts(tangent)
        forcing = tableau.forcing(setting, state[None], drive[None], intercepts)
        if tangent is None and not tie:
            return self.system(h, setting), forcing
        if anchor is not None:
            nodes = self.network.node_count
            forcing[..., :nodes] = tie * anchor[:nodes]
        slopes = np.empty(0) if tangent is None else tangent.slopes
        return System(tableau, h, setting, slopes, tie), forcing

    def _newton_step(self, tangent: Tangent, x: Array) -> tuple[Tangent, bool]:
        network, laws = self.network, self.network.laws
        largest = min(np.abs(x[network.node_count :]).max(), _SETTINGS.leakage_amperes)
        rounding = laws.change(
            np.abs(tangent.slopes), np.full(tangent.u.shape, _SETTINGS.input_rounding)
        )
        rounding += _SETTINGS.leakage_rounding * largest
        tangent, holds = laws.follow(
            tangent, network.inputs(x[None]), _SETTINGS.law_tolerance, rounding
        )
        return tangent, bool(holds)
