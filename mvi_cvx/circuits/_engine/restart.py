"""Consistent initial conditions: from given voltages and currents, or from the end of another run.

The states are given, and two very short backward Euler steps find the rest. The first moves any
charge or flux that must move at once, and the second has no impulses left.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from mvi_cvx._types import Array, Indices
from mvi_cvx.circuits._elements import Store
from mvi_cvx.circuits._engine.devices.graph import Kind
from mvi_cvx.circuits._engine.modes import Modes, Setting
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.pivoting import Equations, Point
from mvi_cvx.circuits._engine.search import Search
from mvi_cvx.circuits._engine.topology import CONDUCTING

STORE_KINDS = Kind.CAPACITOR, Kind.INDUCTOR, Kind.WINDING
# Where the rates are known, the second step is this many times as long as the first. A clamped
# capacitor's current, C Δv / h, is then not lost to the rounding of Δv.
_SECOND_STEP = 1e4


@dataclass(frozen=True, eq=False)
class FinalState:
    """Where an analysis ended, in terms that another circuit with the same names can read."""

    time: float
    nodes: list[str]
    elements: list[str]
    #: For each branch, the index of its element and its kind,
    owners: Indices
    kinds: Indices
    #: and a capacitor's voltage, an inductor's current, or the mode of a valve or a switch.
    memory: Array
    #: The unknowns at the end, and at the start of the last step.
    x: Array
    earlier: Array

    @classmethod
    def of(cls, network: Network, time: float, point: Point, earlier: Array) -> "FinalState":
        memory = point.x[network.node_count :].copy()
        memory[network.stores[network.is_capacitor]] = network.states(point.x)[network.is_capacitor]
        memory[np.r_[network.valves, network.switches]] = point.setting.mode
        names = [*network.nodes], network.element_names
        return cls(time, *names, network.owner, network.kind, memory, point.x, earlier)

    def has_layout_of(self, network: Network) -> bool:
        """Whether the unknowns mean the same in `network`."""
        return (
            (self.nodes, self.elements) == ([*network.nodes], network.element_names)
            and len(self.x) == network.size
            and np.array_equal(self.owners, network.owner)
            and np.array_equal(self.kinds, network.kind)
        )

    def memory_in(self, network: Network) -> Array:
        """For each branch of `network`, the memory of the same branch here, or NaN."""
        known = dict(zip(_keys(self.elements, self.owners, self.kinds), self.memory, strict=True))
        keys = _keys(network.element_names, network.owner, network.kind)
        return np.array([known.get(key, np.nan) for key in keys])


def _keys(elements: list[str], owners: Indices, kinds: Indices) -> list[tuple[str, int, int]]:
    """A branch is known by its element, its kind, and its place among the element's such."""
    names, seen, keys = [*elements, ""], Counter[tuple[str, int]](), []
    kinds = np.where(kinds == Kind.WINDING, Kind.INDUCTOR, kinds)
    for owner, kind in zip(owners.tolist(), kinds.tolist(), strict=True):
        keys.append((names[owner], kind, seen[names[owner], kind]))
        seen[names[owner], kind] += 1
    return keys


def given_state(
    network: Network, potentials: dict[str, float], memory: Array | None = None
) -> tuple[Array, Array]:
    """The states, and a guess at the unknowns.

    A store takes its branch's `memory` unless that is NaN, else its element's initial value, else
    what the `potentials` imply.
    """
    laws, nodes, x = network.laws, network.node_count, np.zeros(network.size)
    x[:nodes] = np.array([potentials.get(name, 0.0) for name in network.nodes])[network.outer]
    branches = network.of(*STORE_KINDS)
    own = np.full(network.branch_count, np.nan)
    initial = [e.initial if isinstance(e, Store) else None for e in network.owners(branches)]
    own[branches] = np.array(initial, dtype=float)
    if memory is not None:
        own[branches] = np.where(np.isnan(memory), own, memory)[branches]
    x[nodes:] = np.nan_to_num(own)
    if laws:
        # The junctions' charges are those at their voltages, as far as they can take those.
        u = laws.limit(network.inputs(x), laws.tangent(0 * laws.start))
        x[network.law_rows] = laws.tangent(u).y
    own = own[network.stores]
    return np.where(network.is_capacitor & ~np.isnan(own), own, network.states(x)), x


def carried_state(network: Network, final: FinalState) -> Array:
    """The states in `network` that correspond to `final`. Any new store follows `given_state`."""
    potentials = dict(zip(final.nodes, final.x.tolist(), strict=False))
    return given_state(network, potentials, final.memory_in(network))[0]


def carried_setting(modes: Modes, final: FinalState) -> Setting:
    network, memory = modes.network, final.memory_in(modes.network)
    closed = memory[network.switches]
    closed = np.where(np.isnan(closed), modes.at_first().closed, closed == CONDUCTING)
    return modes.nearest(memory[network.valves] == CONDUCTING, np.zeros(modes.valve_count), closed)


def released(
    euler: Search, state: Array, time: float, h: float, guess: Point | None = None
) -> Point:
    """The circuit just after it is let go from `state`, which it may leave in a jump."""
    network, drive = euler.network, euler.network.drive(np.array(time))
    point = euler.solve(Equations(h, state, drive), guess)
    return euler.solve(Equations(h, network.states(point.x), drive), point)


def resumed(euler: Search, final: FinalState, time: float, h: float) -> tuple[Point, Array]:
    """The circuit as it goes on from `final`, and its unknowns at the start of the last step."""
    network, laws = euler.network, euler.network.laws
    state, setting = carried_state(network, final), carried_setting(euler.modes, final)
    if not final.has_layout_of(network):
        x = given_state(network, dict(zip(final.nodes, final.x.tolist(), strict=False)))[1]
        u = laws.limit(network.inputs(x), laws.tangent(laws.start))
        point = released(euler, state, time, h, Point(x, setting, u))
        return point, point.x
    drive = network.drive(np.array(time))
    guess = Point(final.x, setting, network.inputs(final.x))
    point = euler.solve(Equations(h, state, drive, switching=False), guess)
    before = network.states(point.x) - _SECOND_STEP * h * network.rates(final.x)
    point = euler.solve(Equations(_SECOND_STEP * h, before, drive, switching=False), point)
    return point, final.earlier
