"""Solving the equations of one Radau step in one mode.

A large circuit factors all stages together, as a sparse matrix. A small one is first *condensed*:
its linear part is solved once for each mode, which leaves a few dense equations in the states and
the smooth laws' inputs. Newton's method then costs little more than the laws themselves.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mvi_cvx._types import Array, Mask
from mvi_cvx.circuits._engine.devices.laws import Tangent
from mvi_cvx.circuits._engine.modes import Setting
from mvi_cvx.circuits._engine.pivoting import Pivoting
from mvi_cvx.circuits._engine.schemes import EMBEDDED, RADAU
from mvi_cvx.circuits._engine.tableau import System, Tableau

# With more states and outputs of laws than this, or more unknowns, sparse factors are faster.
_MOST_PORTS, _MOST_UNKNOWNS = 64, 2000
# A step on which Newton's method needs more iterations than this is too long.
_NEWTON_STEPS = 12
# So many rows of a large circuit share one factorisation, for so many iterations.
_ROWS_PER_FACTORING, _CHORD_STEPS = 32, 4
#: A smooth law must hold to this part of the tolerance, or to this many amperes or volts.
LAW_SHARE, LAW_FLOOR = 0.1, 1e-13
# Rounding in the condensed equations adds up to this many times that in the circuit's own.
_CONDENSED_ROUNDING = 32.0
# The maps that are kept for step lengths that may recur hold about this many numbers in all.
_CACHED_NUMBERS = 4_000_000
_STAGES = RADAU.stages


class Step(NamedTuple):
    """The unknowns and the smooth laws' inputs, by stage."""

    x: Array
    u: Array
    #: Gives how far rounding may have moved each unknown.
    uncertainty: Callable[[], Array]
    #: Gives how the unknowns at the end move with a small change of the state at the start.
    carry: Callable[[Array], Array]


def reference_length(h: float) -> float:
    """A power of 4 near the backward Euler step that a Radau step of length h resembles."""
    return 4.0 ** round(math.log(EMBEDDED * h, 4))


class SparseSteps:
    def __init__(self, euler: Pivoting, tol: float) -> None:
        network = self._network = euler.network
        self._euler, self._tol = euler, LAW_SHARE * tol
        self._tableau = Tableau(network, RADAU)
        # Enough for a mode, its neighbour, and a few lengths in each.
        self._system = lru_cache(6)(lambda h, mode: System(self._tableau, h, mode, np.empty(0)))

    def solve(
        self, h: float, setting: Setting, state: Array, drive: Array, u: Array
    ) -> Step | None:
        """None if Newton's method does not converge from the inputs `u`."""
        tableau, laws = self._tableau, self._network.laws
        tangent = laws.tangent(u)
        for _ in range(_NEWTON_STEPS):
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

        def carry(change: Array) -> Array:
            forcing = np.zeros((1, *tableau.shape))
            forcing[..., self._network.node_count + self._network.stores] = change
            return system.solve(forcing).x[0, -1]

        return Step(solution.x[0], u, lambda: system.uncertainty(solution)[0], carry)

    def solve_rows(
        self, h: float, setting: Setting, states: Array, drive: Array, u: Array
    ) -> tuple[Array, Mask]:
        """Many backward Euler steps, each from the inputs `u`, and which of them are right.

        Neighbouring rows have nearly the same slopes, so that they can share their factors.
        """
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


class _Condensed:
    """A backward Euler step of length h in one mode, with the laws at their reference slopes.

    Its unknowns are `z @ x`, where z holds the state, what the laws add to those slopes, the
    source values and 1.
    """

    def __init__(self, euler: Pivoting, h: float, setting: Setting) -> None:
        network, self.h = euler.network, h
        stores, outputs = len(network.stores), len(network.law_rows)
        unit = np.eye(stores + outputs + len(network.sources) + 1)
        state, added, drive = np.split(unit[:, :-1], [stores, stores + outputs], axis=1)
        forcing = euler.tableau.forcing(setting, state, drive[:, None], added[:, None])
        forcing[:-1] -= forcing[-1]
        self._system = euler.system(h, setting)
        self._solution = self._system.solve(forcing)
        self.x = self._solution.x[:, 0]
        self.rates, self.inputs = network.rates(self.x), network.inputs(self.x)

    @cached_property
    def uncertainty(self) -> Array:
        return _CONDENSED_ROUNDING * self._system.uncertainty(self._solution)[:, 0]


class _Stages(NamedTuple):
    """A Radau step of one length, as maps from the state, the source values and 1, end to end."""

    condensed: _Condensed
    #: To the z of each stage, and from the laws' remainders to the same.
    to_z: Array
    remainders_to_z: Array
    #: The laws' inputs u and outputs y obey `balance @ u = to_u @ given + response @ y`.
    to_u: Array
    response: Array
    balance: Array
    #: The columns of `response`, one for each slope.
    by_slope: Array


class CondensedSteps:
    def __init__(self, euler: Pivoting, tol: float) -> None:
        network = euler.network
        laws = self._laws = network.laws
        self._euler, self._tol = euler, LAW_SHARE * tol
        stores, outputs, sources = len(network.stores), len(laws.outputs), len(network.sources)
        self._stores, self._outputs = stores, outputs
        width = stores + outputs + sources + 1
        # Each stage's z as it would be without the stages' rates, by remainders and what is given.
        self._direct = np.zeros((_STAGES, width, _STAGES * (outputs + sources) + stores + 1))
        for j, stage in enumerate(self._direct):
            given = _STAGES * outputs
            columns = np.r_[
                given : given + stores,
                j * outputs : (j + 1) * outputs,
                given + stores + j * sources : given + stores + (j + 1) * sources,
                -1,
            ]
            stage[np.arange(width), columns] = 1.0
        # Slope k of stage j stands in this row, and is that in this input.
        self._rows = np.add.outer(outputs * np.arange(_STAGES), laws.rows).ravel()
        self._select = np.eye(len(laws.inputs))[laws.columns]
        self._select_stages = np.kron(np.eye(_STAGES), self._select)
        #: The reference slopes, by input and output.
        self._reference = laws.change(laws.reference, np.eye(len(laws.inputs)))
        self._reference_stages = np.kron(np.eye(_STAGES), self._reference.T)
        self._identity = np.eye(_STAGES * stores), np.eye(_STAGES * len(laws.inputs))
        self._condensed = lru_cache(max(8, _CACHED_NUMBERS // (5 * width * network.size)))(
            lambda h, setting: _Condensed(euler, h, setting)
        )
        self._stages = lru_cache(max(8, min(4096, _CACHED_NUMBERS // self._direct.size)))(
            self._build
        )

    def solve(
        self, h: float, setting: Setting, state: Array, drive: Array, u: Array
    ) -> Step | None:
        """None if Newton's method does not converge from the inputs `u`."""
        stages, laws = self._stages(h, setting), self._laws
        given = np.concatenate([state, drive.ravel(), (1.0,)])
        z = stages.to_z.dot(given)
        if laws:
            free, tangent = stages.to_u.dot(given), laws.tangent(u)
            for _ in range(_NEWTON_STEPS):
                u = tangent.u
                slopes = stages.by_slope * tangent.slopes.ravel()
                jacobian = stages.balance - (
                    slopes if laws.diagonal else slopes.dot(self._select_stages)
                )
                residual = (
                    free + stages.response.dot(tangent.y.ravel()) - stages.balance.dot(u.ravel())
                )
                lu, pivots, move, singular = lapack.dgesv(jacobian, residual)
                move = move.reshape(u.shape)
                previous, u = tangent, u + move
                tangent, holds = laws.follow(tangent, u, self._tol, LAW_FLOOR)
                if holds or singular:
                    break
            if singular or not holds:
                return None
            z += stages.remainders_to_z.dot(self._remainder(previous, move).ravel())
        z = z.reshape(_STAGES, -1)
        condensed = stages.condensed

        def carry(change: Array) -> Array:
            moved = stages.to_z[:, : len(change)].dot(change)
            if laws:
                du = lapack.dgetrs(lu, pivots, stages.to_u[:, : len(change)].dot(change))[0]
                added = laws.change(previous.slopes - laws.reference, du.reshape(u.shape))
                moved += stages.remainders_to_z.dot(added.ravel())
            return moved.reshape(_STAGES, -1)[-1].dot(condensed.x)

        return Step(z.dot(condensed.x), u, lambda: np.abs(z).dot(condensed.uncertainty), carry)

    def solve_rows(
        self, h: float, setting: Setting, states: Array, drive: Array, u: Array
    ) -> tuple[Array, Mask]:
        """Many backward Euler steps, each from the inputs `u`, and which of them are right."""
        laws, inputs, stores = self._laws, self._condensed(h, setting).inputs, self._stores
        response = inputs[stores : stores + self._outputs]
        free = states @ inputs[:stores] + drive @ inputs[stores + self._outputs : -1] + inputs[-1]
        balance = np.eye(u.shape[1]) + self._reference @ response
        remainders, open_rows = np.zeros((len(u), self._outputs)), np.arange(len(u))
        tangent = laws.tangent(u[:, None])
        for _ in range(2 * _NEWTON_STEPS):
            jacobian = balance.T - (response[laws.rows].T * tangent.slopes) @ self._select
            residual = free[open_rows, None] + tangent.y @ response - tangent.u @ balance
            move = np.linalg.solve(jacobian, residual.transpose(0, 2, 1)).transpose(0, 2, 1)
            remainders[open_rows] = self._remainder(tangent, move)[:, 0]
            tangent, holds = laws.follow(tangent, tangent.u + move, self._tol, LAW_FLOOR)
            open_rows, tangent = open_rows[~holds], Tangent(*(part[~holds] for part in tangent))
            if not len(open_rows):
                break
        x, right = self._euler.check(h, setting, states, drive, remainders)
        right[open_rows] = False
        return x, right

    def _remainder(self, tangent: Tangent, move: Array) -> Array:
        y = tangent.y + self._laws.change(tangent.slopes, move)
        return y - (tangent.u + move) @ self._reference

    def _build(self, h: float, setting: Setting) -> _Stages:
        condensed, stores = self._condensed(reference_length(h), setting), self._stores
        # A stage is a backward Euler step from the state plus these multiples of all stages' rates.
        weights = h * RADAU.matrix - condensed.h * np.eye(_STAGES)
        z, count = self._direct.copy(), _STAGES * stores
        if stores:
            coupling = weights[:, None, :, None] * condensed.rates[:stores].T[:, None]
            rates = (condensed.rates.T @ z).reshape(_STAGES, -1)
            matrix = self._identity[0] - coupling.reshape(count, count)
            *_, shift, singular = lapack.dgesv(matrix, weights.dot(rates).reshape(count, -1))
            if singular:
                raise np.linalg.LinAlgError("singular matrix")
            z[:, :stores] += shift.reshape(_STAGES, stores, -1)
        u = (condensed.inputs.T @ z).reshape(-1, z.shape[2])
        z, added = z.reshape(-1, z.shape[2]), _STAGES * self._outputs
        response = u[:, :added].copy()
        return _Stages(
            condensed,
            z[:, added:].copy(),
            z[:, :added].copy(),
            u[:, added:].copy(),
            response,
            self._identity[1] + response.dot(self._reference_stages),
            response[:, self._rows],
        )


def step_solver(euler: Pivoting, tol: float) -> CondensedSteps | SparseSteps:
    network = euler.network
    ports = len(network.stores) + len(network.law_rows)
    small = ports <= _MOST_PORTS and network.size <= _MOST_UNKNOWNS
    return (CondensedSteps if small else SparseSteps)(euler, tol)
