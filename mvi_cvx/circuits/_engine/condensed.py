"""Radau steps of a small circuit, on a few dense equations.

The linear part is solved once for each mode. That leaves equations in the states and the smooth
laws' inputs alone, on which Newton's method costs little more than the laws themselves.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack

from mvi_cvx._types import Array, Mask
from mvi_cvx.circuits._engine.devices.laws import Tangent
from mvi_cvx.circuits._engine.linear import largest
from mvi_cvx.circuits._engine.modes import Setting
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.pivoting import Pivoting
from mvi_cvx.circuits._engine.schemes import RADAU
from mvi_cvx.circuits._engine.steps import (
    LAW_FLOOR,
    NEWTON_STEPS,
    Carry,
    Start,
    Step,
    reference_length,
)

# With more states and outputs of laws than this, or more unknowns, sparse factors are faster.
_MOST_PORTS, _MOST_UNKNOWNS = 64, 2000
# Rounding in the condensed equations adds up to this many times that in the circuit's own.
_CONDENSED_ROUNDING = 32.0
# The maps that are kept for step lengths that may recur hold about this many numbers in all.
_CACHED_NUMBERS = 4_000_000
# Whatever their size, between these many are kept.
_LEAST_CACHED, _MOST_CACHED = 8, 4096
# A condensed step holds about this many arrays of its solution's size.
_ARRAYS_PER_STEP = 5
# Inputs that agree to this many volts, a tenth of a thermal voltage, are at one phase of a cycle.
_SAME_PHASE = 2.5e-3
# Steps of one length and mode are told apart at so many phases of a cycle.
_PHASES = 4
_STAGES = RADAU.stages
_ONE, _NO_INPUTS = np.ones(1), np.empty((_STAGES, 0))


def is_small(network: Network) -> bool:
    ports = len(network.stores) + len(network.law_rows)
    return ports <= _MOST_PORTS and network.size <= _MOST_UNKNOWNS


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
        self.states = network.states(self.x)

    @cached_property
    def uncertainty(self) -> Array:
        return _CONDENSED_ROUNDING * self._system.uncertainty(self._solution)[:, 0]


@dataclass
class _Stages:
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
    #: The laws' tangents when this step was last taken, by phase, the latest last.
    last: dict[Hashable, Tangent] = field(default_factory=dict)


class CondensedSteps:
    def __init__(self, euler: Pivoting, tol: float) -> None:
        network = euler.network
        laws = self._laws = network.laws
        self._euler, self._tol = euler, tol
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
        self._condensed = lru_cache(
            max(_LEAST_CACHED, _CACHED_NUMBERS // (_ARRAYS_PER_STEP * width * network.size))
        )(lambda h, setting: _Condensed(euler, h, setting))
        self._stages = lru_cache(
            max(_LEAST_CACHED, min(_MOST_CACHED, _CACHED_NUMBERS // self._direct.size))
        )(self._build)

    def solve(
        self, h: float, setting: Setting, state: Array, drive: Array, start: Start
    ) -> Step | None:
        stages, laws = self._stages(h, setting), self._laws
        given = np.concatenate([state, drive.ravel(), _ONE])
        z = stages.to_z.dot(given)
        if laws:
            tangent, free = self._first_tangent(stages.last, start), stages.to_u.dot(given)
            for _ in range(NEWTON_STEPS):
                slopes = stages.by_slope * tangent.slopes.ravel()
                slopes = slopes if laws.diagonal else slopes.dot(self._select_stages)
                residual = free + stages.response.dot(tangent.y.ravel())
                residual -= stages.balance.dot(tangent.u.ravel())
                lu, pivots, move, singular = lapack.dgesv(stages.balance - slopes, residual)
                previous, move = tangent, move.reshape(_STAGES, -1)
                tangent, holds = laws.follow(tangent, tangent.u + move, self._tol, LAW_FLOOR)
                if holds or singular:
                    break
            if singular or not holds:
                stages.last.clear()
                return None
            z += stages.remainders_to_z.dot(self._remainder(previous, move).ravel())
            u, stages.last[start.phase] = tangent.u, tangent
            if len(stages.last) > _PHASES:
                del stages.last[next(iter(stages.last))]
        else:
            u = _NO_INPUTS
        z = z.reshape(_STAGES, -1)
        condensed = stages.condensed

        def z_by_state(rows: slice) -> Array:
            """The derivatives of these entries of z, with a row for each state."""
            stores = self._stores
            moved = stages.to_z[rows, :stores].T
            if laws:
                du = lapack.dgetrs(lu, pivots, stages.to_u[:, :stores])[0].T
                added = laws.change(previous.slopes - laws.reference, du.reshape(-1, *u.shape))
                moved = moved + added.reshape(stores, -1).dot(stages.remainders_to_z[rows].T)
            return moved

        def carrier() -> Carry:
            return z_by_state(slice(-z.shape[1], None)).dot(condensed.states).T.dot

        def variations(changes: Array) -> Array:
            return changes.dot(z_by_state(slice(None))).reshape(-1, *z.shape) @ condensed.x

        x = z.dot(condensed.x)
        return Step(x, u, lambda: np.abs(z).dot(condensed.uncertainty), carrier, variations)

    def solve_many(self, h: float, setting: Setting, state: Array, drive: Array) -> Array:
        """The unknowns of steps on end, if there are no smooth laws. `drive` has a row for each."""
        stages, stores = self._stages(h, setting), self._stores
        x, to_z = stages.condensed.x, stages.to_z.T
        forced = drive.reshape(len(drive), -1) @ to_z[stores:-1] + to_z[-1]
        to_state = stages.condensed.states
        carry, states = to_z[:stores, -len(x) :] @ to_state, [state]
        for push in forced[:-1, -len(x) :] @ to_state:
            states.append(states[-1].dot(carry) + push)
        z = forced + np.array(states) @ to_z[:stores]
        return (z.reshape(-1, len(x)) @ x).reshape(len(drive), _STAGES, -1)

    def solve_rows(
        self, h: float, setting: Setting, states: Array, drive: Array, u: Array
    ) -> tuple[Array, Mask]:
        laws, inputs, stores = self._laws, self._condensed(h, setting).inputs, self._stores
        response = inputs[stores : stores + self._outputs]
        free = states @ inputs[:stores] + drive @ inputs[stores + self._outputs : -1] + inputs[-1]
        balance = np.eye(u.shape[1]) + self._reference @ response
        remainders, open_rows = np.zeros((len(u), self._outputs)), np.arange(len(u))
        tangent = laws.tangent(u[:, None])
        for _ in range(2 * NEWTON_STEPS):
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

    def _first_tangent(self, taken: dict[Hashable, Tangent], start: Start) -> Tangent:
        """A periodic circuit's best guess is the same step of the cycle before. After a switch
        that is far from `u`, which is safe only if there is no other solution to fall into."""
        u, guess, phase = start
        last = taken.pop(phase, None) or next(reversed(taken.values()), None)
        if last and (
            largest(np.abs(last.u[0] - u)) < _SAME_PHASE
            or not (guess or self._euler.network.amplifies)
        ):
            return last
        return self._laws.tangent(guess() if guess else u[None].repeat(_STAGES, 0))

    def _remainder(self, tangent: Tangent, move: Array) -> Array:
        y = tangent.y + self._laws.change(tangent.slopes, move)
        return y - (tangent.u + move).dot(self._reference)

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
        rows, added = z.reshape(-1, z.shape[2]), _STAGES * self._outputs
        response = u[:, :added].copy()
        return _Stages(
            condensed,
            rows[:, added:].copy(),
            rows[:, :added].copy(),
            u[:, added:].copy(),
            response,
            self._identity[1] + response.dot(self._reference_stages),
            response[:, self._rows],
        )
