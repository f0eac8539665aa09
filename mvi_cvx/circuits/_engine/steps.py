"""Solving the equations of one Radau step in one mode, with all its stages in a sparse matrix."""

import math
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from mvi_cvx._types import Array, Mask
from mvi_cvx.circuits._engine.modes import Setting
from mvi_cvx.circuits._engine.pivoting import Pivoting
from mvi_cvx.circuits._engine.schemes import EMBEDDED, RADAU
from mvi_cvx.circuits._engine.tableau import System, Tableau

#: A step on which Newton's method needs more iterations than this is too long.
NEWTON_STEPS = 12
#: A smooth law must hold to the tolerance, or to this many amperes or volts.
LAW_FLOOR = 1e-13
# So many rows share one factorisation, for so many iterations.
_ROWS_PER_FACTORING, _CHORD_STEPS = 32, 4
# Enough for a mode, its neighbour, and a few lengths in each.
_CACHED_SYSTEMS = 6


#: From a small change of the state at a step's start to that at its end.
Carry = Callable[[Array], Array]


class Start(NamedTuple):
    """What Newton's method can start from."""

    #: The laws' inputs before the step.
    u: Array
    #: Gives those at the stages, or is None if the past says nothing about them.
    guess: Callable[[], Array] | None
    #: Equal to that of the same step in another cycle.
    phase: Hashable


class Step(NamedTuple):
    """The unknowns and the smooth laws' inputs, by stage."""

    x: Array
    u: Array
    #: Gives how far rounding may have moved each unknown.
    uncertainty: Callable[[], Array]
    carrier: Callable[[], Carry]
    #: From rows of small changes of the state at the start, to those of `x`.
    variations: Callable[[Array], Array]


def reference_length(h: float) -> float:
    """A power of 4 near the backward Euler step that a Radau step of length h resembles."""
    return 4.0 ** round(math.log(EMBEDDED * h, 4))


class Steps(Protocol):
    def solve(
        self, h: float, setting: Setting, state: Array, drive: Array, start: Start
    ) -> Step | None:
        """None if Newton's method does not converge."""

    def solve_rows(
        self, h: float, setting: Setting, states: Array, drive: Array, u: Array
    ) -> tuple[Array, Mask]:
        """Many backward Euler steps, each from the inputs `u`, and which of them are right."""


class SparseSteps:
    def __init__(self, euler: Pivoting, tol: float) -> None:
        network = self._network = euler.network
        self._euler, self._tol = euler, tol
        self._tableau = Tableau(network, RADAU)
        self._system = lru_cache(_CACHED_SYSTEMS)(
            lambda h, mode: System(self._tableau, h, mode, np.empty(0))
        )

    def solve(
        self, h: float, setting: Setting, state: Array, drive: Array, start: Start
    ) -> Step | None:
        tableau, laws, (u, guess, _) = self._tableau, self._network.laws, start
        tangent = laws.tangent(np.tile(u, (RADAU.stages, 1)) if guess is None else guess())
        for _ in range(NEWTON_STEPS):
            system = (
                System(tableau, h, setting, tangent.slopes) if laws else self._system(h, setting)
            )
            forcing = tableau.forcing(
                setting, state[None], drive[None], tableau.intercepts(tangent)
            )
            solution = system.solve(forcing)
            u = self._network.inputs(solution.x[0])
            tangent, holds = laws.follow(tangent, u, self._tol, LAW_FLOOR)
            if holds:
                break
        if not (holds and solution.accurate[0]):
            return None

        def variations(changes: Array) -> Array:
            return system.solve(tableau.state_forcing(changes)).x

        def carry(change: Array) -> Array:
            return self._network.states(variations(change[None])[0, -1])

        x = solution.x[0]
        return Step(x, u, lambda: system.uncertainty(solution)[0], lambda: carry, variations)

    def solve_rows(
        self, h: float, setting: Setting, states: Array, drive: Array, u: Array
    ) -> tuple[Array, Mask]:
        """Neighbouring rows have nearly the same slopes, so that they can share their factors."""
        tableau, laws = self._euler.tableau, self._network.laws
        x, right = np.zeros((len(u), self._network.size)), np.zeros(len(u), bool)
        for first in range(0, len(u), _ROWS_PER_FACTORING):
            rows = slice(first, first + _ROWS_PER_FACTORING)
            tangent, values = laws.tangent(u[rows, None]), drive[rows, None]
            slopes = tangent.slopes[len(values) // 2]
            system = System(tableau, h, setting, slopes)
            for _ in range(_CHORD_STEPS):
                tangent = tangent._replace(slopes=np.broadcast_to(slopes, tangent.slopes.shape))
                forcing = tableau.forcing(
                    setting, states[rows], values, tableau.intercepts(tangent)
                )
                solution = system.solve(forcing)
                inputs = self._network.inputs(solution.x)
                tangent, holds = laws.follow(tangent, inputs, self._tol, LAW_FLOOR)
                if holds.all():
                    break
            x[rows], right[rows] = solution.x[:, 0], holds
            right[rows] &= self._euler.checked(system, solution, values, h)
        return x, right
