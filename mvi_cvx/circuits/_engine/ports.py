"""A circuit's linear part as its nonlinear devices see it: the hybrid matrix of an n-port.

Each device is a port with a voltage and a current. One of the two is its unknown z, and eliminating
everything else leaves the other as -(M z + q). Its law says that this lies in ∂φ(z), so the circuit
is 0 ∈ M z + q + ∂φ(z), as in Goeleven's work. M is monotone if the linear part is passive.

The currents cannot all be unknowns where diodes alone reach a node, as in a bridge, nor the
voltages where diodes form a loop. Principal pivots choose for each port.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._types import Array, Indices, Mask, Matrix
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._elements import GummelPoonTransistor
from mvi_cvx.circuits._engine.conflicts import refuse_conflicts, unsolved
from mvi_cvx.circuits._engine.devices.graph import Kind
from mvi_cvx.circuits._engine.linear import Factors
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.pivoting import Equations, Point
from mvi_cvx.circuits._engine.search import Search
from mvi_cvx.circuits._errors import CircuitError, listing


@dataclass(frozen=True)
class _Settings:
    #: Each port's resistance ρ becomes √(ρ Z) this many times, where Z is what it sees when the
    #: other ports are closed by theirs.
    matchings: int = 8
    #: A port's unknown is its current unless Z > this * ρ.
    voltage_ratio: float = 1e3
    #: Ruiz's equilibration of M has this many rounds.
    equilibrations: int = 10
    #: The units of z are rounded to this many for each power of ten: 1, 3, 10 and so on.
    units_per_decade: int = 2
    #: A law's resolvent takes at most this many Newton steps.
    max_newton_steps: int = 200
    #: It ends with a step below this * |u|, whose square is below rounding.
    last_newton_step: float = 1e-11


_SETTINGS = _Settings()


class Form(NamedTuple):
    """The choice of unknowns and units, which stays as the circuit's values change."""

    #: Whether each port's unknown is its current, or else its voltage.
    by_current: Mask
    #: That quantity is `units * z`, and the other enters T times `weight * units`.
    units: Array
    weight: float


class Ports:
    """The ports of one operating point or backward Euler step: the valves', then the smooth laws'.

    Two opposite valves of one element, as in a Zener diode, are one port. A valve's resistance
    belongs to the linear part, so its port holds its voltage between `low` and `high`.
    """

    def __init__(self, search: Search, equations: Equations, guess: Point | None) -> None:
        network = self._network = search.network
        self._search, self._equations = search, equations
        transistors = [e.name for e in network.elements if isinstance(e, GummelPoonTransistor)]
        if transistors:
            raise CircuitError(
                f"the circuit is no inequality, as the law of {listing(transistors)} has no convex "
                "potential. `transistor` has piecewise-linear junctions, which do.",
                transistors,
            )
        self._find_ports()
        self._closed = np.zeros(0, bool)
        if len(network.switches):
            self._closed = search.solve(equations, guess).setting.closed
        self._assemble()

    def __len__(self) -> int:
        return len(self.branches)

    def _find_ports(self) -> None:
        network, laws = self._network, self._network.laws
        forward, self._reverse = _paired_valves(network)
        holds_charge = np.isin(network.law_rows, network.states.matrix.indices)
        #: For each law's port, the law's output, and its input.
        self._outputs = np.flatnonzero(~holds_charge)
        self._inputs = laws.columns[np.argsort(laws.rows)][self._outputs]
        self.branches = np.r_[forward, laws.outputs[self._outputs]]
        self.valve_count = len(forward)
        self.high = network.level[forward]
        self.low = np.where(self._reverse < 0, -np.inf, -network.level[self._reverse])
        _limits.require(len(self), _limits.PORTS, "nonlinear devices for an inequality")

    def _assemble(self) -> None:
        network, modes, tableau = self._network, self._search.modes, self._search.tableau
        (h, state, drive, *_), nodes = self._equations, network.node_count
        setting = modes.setting(np.r_[np.ones(modes.valve_count), self._closed].astype(np.int8))
        refuse_conflicts(network, setting.structure, drive[None])
        # A junction's charge is part of its port's law, so the linear part has none.
        linear_state = state * ~network.is_charge if h else state
        self._right = tableau.forcing(setting, linear_state[None], drive[None])[0, 0]
        unit = sp.eye_array(network.size, format="csr")
        self._rows, idle = nodes + self.branches, nodes + self._reverse[self._reverse >= 0]
        self._right[self._rows] = self._right[idle] = 0.0
        kept = np.ones(network.size)
        kept[self._rows] = kept[idle] = 0.0
        matrix = tableau.matrix(h, setting, 0 * network.laws.reference)
        matrix.resize(network.size, network.size)
        self._linear = sp.diags_array(kept) @ matrix + unit[idle].T @ unit[idle]
        self._currents = unit[self._rows]
        across = unit[network.tail[self.branches]] - unit[network.head[self.branches]]
        self._voltages = across - sp.diags_array(network.value[self.branches]) @ self._currents

    def _responses(self, given: Matrix) -> Array:
        """The unknowns if `given @ x` is each unit vector and no source acts, then if it is 0."""
        matrix = sp.csr_array(self._linear + self._currents.T @ given)
        scale = 1 / abs(matrix).max(axis=1).toarray().ravel()
        right = np.vstack([self._currents.toarray(), self._right]) * scale
        try:
            factors = Factors(sp.csc_array(sp.diags_array(scale) @ matrix))
        except np.linalg.LinAlgError:
            raise unsolved(self._network) from None
        x = factors.solve(right)
        return x + factors.solve(right - factors.times(x))

    def _closed_by(self, resistances: Array) -> tuple[Array, Array]:
        """The ports' voltages and currents, by port and by the port that is driven."""
        x = self._responses(self._voltages - sp.diags_array(resistances) @ self._currents)[:-1]
        return self._voltages @ x.T, self._currents @ x.T

    def choose_form(self) -> Form:
        resistances = self._matched_resistances()
        voltages, currents = self._closed_by(resistances)
        by_current = np.zeros(len(self), bool)
        for k, ratio in enumerate(_SETTINGS.voltage_ratio * resistances):
            by_current[k] = abs(voltages[k, k]) <= ratio * abs(currents[k, k])
            row = (currents if by_current[k] else voltages)[k]
            row = np.where(np.arange(len(self)) == k, row[k] - 1, row) / row[k]
            voltages -= np.outer(voltages[:, k], row)
            currents -= np.outer(currents[:, k], row)
        matrix = np.abs(np.where(by_current[:, None], voltages, currents))
        units = resistances ** np.where(by_current, -0.5, 0.5)
        for _ in range(_SETTINGS.equilibrations):
            scaled = np.maximum(matrix, matrix.T) * units * units[:, None]
            largest = scaled.max(axis=1)
            units /= np.sqrt(np.where(largest > DECOMPOSITION, largest, 1.0))
        # The first current, or failing that the first voltage, stays in amperes or volts.
        first, per_decade = units[by_current.argmax()], _SETTINGS.units_per_decade
        units = 10 ** (np.round(per_decade * np.log10(units / first)) / per_decade)
        return Form(by_current, np.array([float(f"{unit:.0e}") for unit in units]), first**2)

    def _matched_resistances(self) -> Array:
        network, h = self._network, self._equations.h
        own = np.abs(self._search.modes.structure(self._closed).resistance)
        stores = np.where(network.is_capacitor, 1, -1) * np.log(h / network.value[network.stores])
        logarithms = np.r_[np.log(own), stores[~network.is_charge]]
        logarithms = logarithms[np.isfinite(logarithms)]
        logarithms = logarithms if len(logarithms) else np.zeros(1)
        outside = np.log(own[~network.share_an_element(np.arange(len(own)), self.branches)])
        outside = np.r_[outside[np.isfinite(outside)], stores[np.isfinite(stores)]]
        middle = (outside.min() + outside.max()) / 2 if len(outside) else np.median(logarithms)
        resistances = np.full(len(self), np.exp(middle))
        for _ in range(_SETTINGS.matchings):
            voltages, currents = self._closed_by(resistances)
            seen = np.abs(voltages.diagonal() / currents.diagonal())
            resistances = np.sqrt(
                resistances * seen.clip(*np.exp([min(logarithms), max(logarithms)]))
            )
        return resistances

    def operator(self, form: Form) -> tuple[Array, Array]:
        """M and q, in the units of `form`."""
        pick, other = sp.diags_array(1.0 * form.by_current), sp.diags_array(1.0 * ~form.by_current)
        x = self._x = self._responses(pick @ self._currents + other @ self._voltages)
        self._refuse_controlled_switches(x[:-1])
        duals = -(pick @ self._voltages + other @ self._currents) @ x.T
        duals *= (form.weight * form.units)[:, None]
        return duals[:, :-1] * form.units, duals[:, -1]

    def _refuse_controlled_switches(self, x: Array) -> None:
        network, (plus, minus) = self._network, self._search.modes.controls
        volts = np.abs(x[:, : network.node_count]).max(axis=1, keepdims=True)
        moved = (np.abs(x[:, plus] - x[:, minus]) > DECOMPOSITION * volts).any(axis=0)
        if names := network.names(network.switches[moved]):
            raise CircuitError(
                f"the circuit is no inequality, as the control of {listing(names)} depends on the "
                "diodes. A switch is linear only while sources and linear elements control it.",
                names,
            )

    def resolvent(self, form: Form, v: Array, step: float) -> Array:
        """The z with v ∈ z + step ∂φ(z), in the units of `form`."""
        valves = slice(self.valve_count)
        target, factor = form.units * v, step * form.weight * form.units**2
        # By Moreau's identity, a current is what the projection on the voltages' interval leaves.
        scale = np.where(form.by_current, factor, 1.0)[valves]
        held = np.clip(target[valves], scale * self.low, scale * self.high)
        own = np.where(form.by_current[valves], target[valves] - held, held)
        laws = slice(self.valve_count, None)
        of_current = self._network.kind[self.branches[laws]] == Kind.VOLTAGE_LAW
        is_input = form.by_current[laws] == of_current
        weights = np.where(is_input, 1.0, factor[laws]), np.where(is_input, factor[laws], 1.0)
        u, y = self._on_laws(*weights, target[laws])
        return np.r_[own, np.where(is_input, u, y)] / form.units

    def _on_laws(self, a: Array, b: Array, target: Array) -> tuple[Array, Array]:
        """The points (u, y) of the smooth laws with a u + b y = target, by Newton's method."""
        network, laws, (h, state, *_) = self._network, self._network.laws, self._equations
        # A junction's current gains (C / h) (charge - state), where the charge is another output.
        sums, offset = np.eye(len(laws.outputs))[self._outputs], np.zeros(len(target))
        for k in np.flatnonzero(network.is_charge) if h else ():
            port = np.flatnonzero(network.law_rows[self._outputs] == network.beside[k])
            conductance = network.value[network.stores[k]] / h
            sums[port] += conductance * network.states.matrix[[k]][:, network.law_rows].toarray()
            offset[port] = conductance * state[k]
        tangent = laws.tangent(laws.start)
        for _ in range(_SETTINGS.max_newton_steps):
            u, y = tangent.u[self._inputs], sums @ tangent.y - offset
            slope = sums @ laws.change(tangent.slopes, np.ones(len(u)))
            move = (target - a * u - b * y) / (a + b * slope)
            if (np.abs(move) <= _SETTINGS.last_newton_step * np.abs(u)).all():
                break
            proposed = tangent.u.copy()
            proposed[self._inputs] += move
            tangent = laws.tangent(laws.limit(proposed, tangent))
        return u + move, y + slope * move

    def unknowns_of(self, form: Form, x: Array) -> Array:
        """The z of a point of the whole circuit."""
        reverse = np.where(self._reverse < 0, 0.0, x[self._network.node_count + self._reverse])
        x = x.copy()
        x[self._rows[: self.valve_count]] -= reverse
        return np.where(form.by_current, self._currents @ x, self._voltages @ x) / form.units

    def point_of(self, form: Form, z: Array, accuracy: float) -> Point:
        """The whole circuit at z, whose relative error is `accuracy`. Call `operator` first."""
        network, x = self._network, np.r_[form.units * z, 1.0] @ self._x
        two_way = self._reverse >= 0
        forward = self._rows[: self.valve_count][two_way]
        x[network.node_count + self._reverse[two_way]] = np.maximum(-x[forward], 0.0)
        x[forward] = np.maximum(x[forward], 0.0)
        return Point(x, self._search.modes.shown_by(x, self._closed, accuracy), network.inputs(x))


def _paired_valves(network: Network) -> tuple[Indices, Indices]:
    """The valves that begin a port, and for each the opposite one, or -1."""
    opposites: dict[int, int] = {}
    unpaired: dict[tuple[float, ...], int] = {}
    for k in network.valves.tolist():
        tail, head, *alike = network.tail[k], network.head[k], network.owner[k], network.value[k]
        if (head, tail, *alike) in unpaired:
            opposites[unpaired.pop((head, tail, *alike))] = k
        else:
            unpaired[tail, head, *alike], opposites[k] = k, -1
    return np.array([*opposites], np.intp), np.array([*opposites.values()], np.intp)
