"""What the graph alone decides: whether it is connected, and which quantities are left open.

A branch is *rigid* if it fixes its voltage, and *open* if it fixes its current. The current around
a loop of rigid branches is not determined, nor is the potential of nodes that only open branches
reach. A spanning tree finds both, and one branch of each is given the other role: its current or
its voltage is set to zero, and its own law is checked afterwards. A controlled source counts as
neither, since what it leaves open depends on more than the graph.
"""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext

import numpy as np
from numpy.typing import NDArray

from mvi_cvx._runtime.collector import uncollected
from mvi_cvx._types import Array, Indices, Mask
from mvi_cvx.circuits._elements import GROUND, Device, Element, Options
from mvi_cvx.circuits._engine.devices.graph import Kind
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._errors import CircuitError, listing

#: What each valve does, and then each switch, which conducts while it is closed.
Mode = NDArray[np.int8]
BLOCKING, CONDUCTING, PINNED = 0, 1, 2


class Forest:
    """Sets of nodes that the branches added so far connect."""

    def __init__(self, network: Network, parents: list[int] | None = None) -> None:
        self._network = network
        self._parents = parents or list(range(network.node_count))

    def copy(self) -> "Forest":
        return Forest(self._network, self._parents.copy())

    def root(self, node: int) -> int:
        parents = self._parents
        while parents[node] != node:
            parents[node] = node = parents[parents[node]]
        return node

    def join(self, a: int, b: int) -> bool:
        """Connect two nodes, and say whether they were apart. Ground stays its own root."""
        a, b = self.root(a), self.root(b)
        self._parents[max(a, b)] = min(a, b)
        return a != b

    def add(self, branches: Indices) -> Mask:
        """Add branches in order, and say which of them joined two sets."""
        tails, heads = self._network.tail[branches], self._network.head[branches]
        return np.array(list(map(self.join, tails.tolist(), heads.tolist())), dtype=bool)

    def labels(self) -> Indices:
        return np.array([self.root(node) for node in range(len(self._parents))])


def connected_network(elements: Sequence[Element], options: Options | None = None) -> Network:
    """The network of `elements`, each of whose nodes must have a path to ground."""
    if not elements:
        raise CircuitError("the circuit has no elements.")
    if not any(GROUND in element.terminals for element in elements):
        raise CircuitError("the circuit has no ground: name one of its nodes 0 or gnd.")
    # Reading a user's law through CVXPY does make garbage.
    own_laws = any(isinstance(element, Device) for element in elements)
    with nullcontext() if own_laws else uncollected():
        network = Network(elements, options or Options())
    forest = Forest(network)
    forest.add(np.flatnonzero(network.kind != Kind.CURRENT))
    labels = forest.labels()
    if labels.any():
        island = labels == labels[labels > 0][0]
        nodes = {name for name, inside in zip(network.nodes, island, strict=False) if inside}
        touching = [element.name for element in elements if nodes.intersection(element.terminals)]
        fed = (island[network.tail] != island[network.head]).any()
        cause = "only current sources connect" if fed else "nothing connects"
        raise CircuitError(
            f"{cause} {describe_nodes(network, island)} to ground; "
            f"the island has {listing(touching)}.",
            touching,
        )
    return network


def describe_nodes(network: Network, chosen: Iterable[bool]) -> str:
    names = [name for name, wanted in zip(network.nodes, chosen, strict=False) if wanted]
    return f"node{'s' * (len(names) != 1)} {listing(names)}"


class Structure:
    """The rigid and open branches, at DC or over a time step, while the switches `closed` are."""

    def __init__(self, network: Network, dynamic: bool, closed: Mask) -> None:
        self._network = network
        kind, valves = network.kind, network.valves
        resistive = np.isin(kind, [Kind.RESISTOR, Kind.VALVE])
        #: Of the resistors, the conducting valves and the switches.
        self.resistance = np.where(resistive, network.value, 0.0)
        self.resistance[network.switches] = np.where(closed, *network.switch_resistances)
        plain = network.of(Kind.RESISTOR, Kind.SWITCH)
        shorts, gaps = plain[self.resistance[plain] == 0], plain[np.isinf(self.resistance[plain])]
        if not dynamic:
            shorts = np.r_[shorts, network.of(Kind.INDUCTOR, Kind.WINDING)]
            gaps = np.r_[gaps, network.of(Kind.CAPACITOR)]
        self.rigid = np.r_[network.of(Kind.VOLTAGE), shorts]
        self.open = np.r_[gaps, network.of(Kind.CURRENT)]
        self._rigid_valve = network.value[valves] == 0
        self.rigid_valves = valves[self._rigid_valve]

        self.rigid_forest = Forest(network)
        #: Rigid branches that close a loop.
        self.redundant = self.rigid[~self.rigid_forest.add(self.rigid)]
        self.valves_close_loops = not self.rigid_forest.copy().add(self.rigid_valves).all()

        self._conducting = Forest(network)
        self._conducting.add(np.setdiff1d(np.arange(len(kind)), np.r_[self.open, valves]))
        #: For each node, the first node that is connected to it whatever the valves do.
        self.clusters = self._conducting.labels()
        forest = self._conducting.copy()
        self._valves_isolate = forest.add(valves).any()
        #: The same with every valve conducting. Only open branches reach those not labelled 0.
        self.islands = forest.labels()
        #: Open branches without which a node would float.
        self.pinned = gaps[forest.add(gaps)]

    def valve_mode(self, conducting: Mask, rank: Array) -> Mode:
        """The nearest mode with a unique solution. Valves of high `rank` are chosen first."""
        mode, valves = conducting.astype(np.int8), self._network.valves
        order = np.argsort(-rank, kind="stable")
        if self.valves_close_loops:
            rigid = order[conducting[order] & self._rigid_valve[order]]
            mode[rigid] = self.rigid_forest.copy().add(valves[rigid])
        if self._valves_isolate:
            forest = self._conducting.copy()
            forest.add(valves[mode == CONDUCTING])
            blocking = order[mode[order] == BLOCKING]
            mode[blocking[forest.add(valves[blocking])]] = PINNED
        return mode
