"""The simple branches that elements are made of."""

from collections import defaultdict
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

from mvi_cvx.circuits._elements import GROUND
from mvi_cvx.circuits._waveforms import Waveform

#: A linear combination of unknowns: k stands for node k's potential, ~k for branch k's current.
Terms = list[tuple[int, float]]
#: The first unknown less the second. Ground, 0, stands for no unknown.
Difference = tuple[int, int]


class Kind(IntEnum):
    """A branch's law between its voltage u and its current i."""

    RESISTOR = 0  # u = level + value i
    VOLTAGE = 1  # u is given
    CURRENT = 2  # i is given, by a waveform or as the level
    CAPACITOR = 3  # flow = value d(state)/dt, which unless stated are i and u
    INDUCTOR = 4  # the same, with u and i
    VALVE = 5  # i >= 0 and u <= level + value i, one of them with equality
    SWITCH = 6  # a resistor of one of two values
    CURRENT_LAW = 7  # i is a smooth function of some unknowns
    VOLTAGE_LAW = 8  # u is
    CONTROLLED_VOLTAGE = 9  # u = its terms
    CONTROLLED_CURRENT = 10  # i = its terms + value u
    WINDING = 11  # an inductor with no flux of its own: u = its terms, but u = 0 at DC


class Branch(NamedTuple):
    kind: Kind
    tail: int
    head: int
    value: float
    level: float
    #: The index of the element that it is part of.
    owner: int


class Port(NamedTuple):
    """A device with a smooth law, from `inputs` to the values of the branches `outputs`."""

    model: Any
    inputs: list[Difference]
    outputs: list[int]


class Graph:
    """Branches between numbered nodes, as they are collected."""

    def __init__(self, names: Iterable[str]) -> None:
        self.nodes = {name: k for k, name in enumerate(dict.fromkeys([GROUND, *names]))}
        #: For each node, the named node that it is or lies behind.
        self.outer = list(range(len(self.nodes)))
        #: The inner nodes of semiconductors, which SPICE has too.
        self.behind_resistance: list[int] = []
        self.branches: list[Branch] = []
        self.owner = 0
        self.waveforms: dict[int, Waveform] = {}
        self.terms: dict[int, Terms] = {}
        self.states: dict[int, Terms] = {}
        self.flows: dict[int, Terms] = {}
        #: For a junction's charge, the branch that conducts beside it.
        self.beside: dict[int, int] = {}
        #: The reported currents, by name.
        self.currents: dict[str, Terms] = {}
        #: Devices whose laws are evaluated together, by the class of the law and their shape.
        self.ports: dict[tuple[Any, ...], list[Port]] = defaultdict(list)

    def inner_node(self, outer: int) -> int:
        self.outer.append(self.outer[outer])
        return len(self.outer) - 1

    def add(self, kind: Kind, tail: int, head: int, value: float = 0.0, level: float = 0.0) -> int:
        self.branches.append(Branch(kind, tail, head, value, level, self.owner))
        return len(self.branches) - 1

    def controlled(
        self, sets_voltage: bool, tail: int, head: int, terms: Terms, conductance: float = 0.0
    ) -> int:
        kind = Kind.CONTROLLED_VOLTAGE if sets_voltage else Kind.CONTROLLED_CURRENT
        branch = self.add(kind, tail, head, conductance)
        self.terms[branch] = terms
        return branch

    def behind(self, node: int, resistance: float) -> int:
        """The node behind a series resistance, which is `node` itself if there is none."""
        if not resistance:
            return node
        inner = self.inner_node(node)
        self.add(Kind.RESISTOR, node, inner, resistance)
        return inner

    def charge(self, tail: int, head: int, capacitance: float) -> tuple[int, int]:
        """A nonlinear capacitor, and the branch whose law must give its charge over `capacitance`.

        That branch touches no node. It only lends its current as an unknown.
        """
        capacitor = self.add(Kind.CAPACITOR, tail, head, capacitance)
        law = self.add(Kind.CURRENT_LAW, 0, 0)
        self.states[capacitor] = [(~law, 1.0)]
        return capacitor, law

    def port(self, law: type, model: Any, inputs: list[Difference], outputs: list[int]) -> None:
        self.ports[law, len(inputs), len(outputs)].append(Port(model, inputs, outputs))


def through(*branches: int, gain: float = 1.0) -> Terms:
    return [(~branch, gain) for branch in branches]


def across(plus: int, minus: int, gain: float = 1.0) -> Terms:
    return [(plus, gain), (minus, -gain)]
