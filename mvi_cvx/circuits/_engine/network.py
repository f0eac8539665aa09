"""A circuit as arrays of branches, and the maps from its unknowns to what the steps need."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._types import Array, Indices, Matrix
from mvi_cvx.circuits import _elements as parts
from mvi_cvx.circuits._engine.devices.expansion import SHUNTS, expanded
from mvi_cvx.circuits._engine.devices.graph import Kind, Terms, across, through
from mvi_cvx.circuits._engine.devices.laws import Laws
from mvi_cvx.circuits._engine.linear import LinearMap
from mvi_cvx.circuits._errors import CircuitError
from mvi_cvx.circuits._waveforms import Constant, Function

#: The part of a source's size by which its value may be off, as a sine's is near a zero.
SOURCE_ROUNDING = DECOMPOSITION
_AMPLIFIERS = parts.VoltageControlled, parts.CurrentControlled, parts.OpAmp, parts.Transistor


class Network:
    """The unknowns are the node potentials, ground first, followed by the branch currents."""

    def __init__(
        self,
        elements: Sequence[parts.Element],
        options: parts.Options,
        tables: dict[Any, Any] | None = None,
    ) -> None:
        self.elements, self.options, self._tables = elements, options, tables or {}
        graph = expanded(elements, options, self._tables)
        self.nodes, self.node_count = graph.nodes, len(graph.outer)
        #: For each node, the named node that it is or lies behind.
        self.outer = np.array(graph.outer)
        kind, tail, head, value, level, owner = map(np.array, zip(*graph.branches, strict=True))
        self.kind, self.tail, self.head, self.owner = kind, tail, head, owner
        self.value, self.level = value.astype(float), level.astype(float)
        self.branch_count = len(kind)
        self.size = self.node_count + self.branch_count
        self.element_names = [element.name.lower() for element in elements]
        self.own_laws = [e.name for e in elements if isinstance(e, parts.Device)]

        self.valves, self.switches = self.of(Kind.VALVE), self.of(Kind.SWITCH)
        switches = self.owners(self.switches)
        self.switch_resistances = (
            np.array([switch.on_resistance for switch in switches]),
            np.array([switch.off_resistance for switch in switches]),
        )

        self.sources = np.array(list(graph.waveforms), np.intp)
        waveforms = list(graph.waveforms.values())
        self._constants = np.array([w.value if isinstance(w, Constant) else 0.0 for w in waveforms])
        self.varying = {k: w for k, w in enumerate(waveforms) if not isinstance(w, Constant)}
        self.has_functions = any(isinstance(waveform, Function) for waveform in waveforms)
        #: Typical source values, against which rounding errors are judged.
        self.source_sizes = np.zeros(len(waveforms))
        self.expect(np.array([[w._size() for w in waveforms]]))

        self.stores = self.of(Kind.CAPACITOR, Kind.INDUCTOR)
        self.is_capacitor = kind[self.stores] == Kind.CAPACITOR
        #: Which stores are the charges of junctions.
        self.is_charge = self.is_capacitor & np.isin(self.stores, list(graph.states))
        #: For each store, the unknown that is reported only in a sum with its flow, or else 0.
        self.beside = np.zeros(len(self.stores), np.intp)
        for charge, junction in graph.beside.items():
            self.beside[self.stores.searchsorted(charge)] = self.node_count + junction
        self.has_transistors = any(isinstance(e, parts.GummelPoonTransistor) for e in elements)
        states, flows = [], []
        for k, is_capacitor in zip(self.stores.tolist(), self.is_capacitor, strict=True):
            voltage, current = across(*graph.branches[k][1:3]), through(k)
            states.append(graph.states.get(k, voltage if is_capacitor else current))
            flows.append(graph.flows.get(k, current if is_capacitor else voltage))
        #: The capacitors' voltages and the inductors' currents, and their rates of change.
        self.states = LinearMap(self._matrix(states))
        self.rates = LinearMap(sp.diags_array(1 / self.value[self.stores]) @ self._matrix(flows))

        self.laws = Laws(graph.ports)
        #: The inputs of the smooth laws, and the rows that their outputs stand in.
        self.inputs = LinearMap(self._matrix([across(*ends) for ends in self.laws.inputs.tolist()]))
        self.law_rows = self.node_count + self.laws.outputs
        #: The branches that other unknowns control, and by which terms.
        self.controlled = np.array(list(graph.terms), np.intp)
        self.controls = self._matrix(list(graph.terms.values()))
        #: Whether a part has gain, so that a step may not be a monotone problem.
        self.amplifies = any(isinstance(element, _AMPLIFIERS) for element in elements)
        self.amplifies |= bool((self.value[kind == Kind.RESISTOR] < 0).any())
        #: Whether one part acts on another in any way, which the graph alone does not show.
        self.coupled = self.amplifies or bool(graph.terms or graph.flows)

        self.columns = [f"v({name})" for name in list(self.nodes)[1:]]
        self.columns += [f"i({name})" for name in graph.currents]
        if len(graph.currents) < sum(map(_current_count, elements)):
            raise CircuitError("an element has the name of another's terminal, such as q1:b.")
        potentials = [[(k, 1.0)] for k in range(1, len(self.nodes))]
        self.reported = self._matrix([*potentials, *graph.currents.values()])

    def _matrix(self, rows: list[Terms]) -> Matrix:
        lengths = [len(terms) for terms in rows]
        unknown, gain = np.array([term for terms in rows for term in terms]).reshape(-1, 2).T
        columns = np.where(unknown < 0, self.node_count - 1 - unknown, unknown).astype(np.intp)
        entries = gain * (columns > 0), (np.repeat(np.arange(len(rows)), lengths), columns)
        matrix = sp.csr_array(entries, shape=(len(rows), self.size))
        matrix.eliminate_zeros()
        return matrix

    def plus(self, extra: Sequence[parts.Element]) -> "Network":
        return Network([*self.elements, *extra], self.options, self._tables)

    def without_extra(self, larger: "Network", x: Array) -> Array:
        """This network's unknowns, from those of one that `plus` made."""
        own = (larger.owner < len(self.elements)) | (larger.owner == len(larger.elements))
        return x[..., np.r_[np.ones(self.node_count, bool), own]]

    def of(self, *kinds: Kind) -> Indices:
        return np.flatnonzero(np.isin(self.kind, kinds))

    def owners(self, branches: Indices) -> list[Any]:
        owners = [*self.elements, SHUNTS]
        return [owners[owner] for owner in self.owner[branches]]

    def names(self, branches: Indices) -> list[str]:
        return [element.name for element in self.owners(branches)]

    def share_an_element(self, branches: Indices, others: Indices) -> Any:
        return np.isin(self.owner[branches], self.owner[others])

    def incidence(self, branches: Indices) -> Matrix:
        """Nodes by branches: +1 where a branch leaves, -1 where it arrives."""
        columns = np.tile(np.arange(len(branches)), 2)
        rows = np.r_[self.tail[branches], self.head[branches]]
        signs = np.repeat([1.0, -1.0], len(branches))
        return sp.csr_array((signs, (rows, columns)), shape=(self.node_count, len(branches)))

    def expect(self, drive: Array) -> None:
        """Take note of the sizes of the source values in the rows of `drive`."""
        is_voltage = self.kind[self.sources] == Kind.VOLTAGE
        self.source_sizes = np.maximum(self.source_sizes, np.abs(drive).max(axis=0))
        self.volts = float(self.source_sizes[is_voltage].max(initial=0.0))
        self.amperes = float(self.source_sizes[~is_voltage].max(initial=0.0))

    def drive(self, times: Array, but: Container[int] = ()) -> Array:
        """The value of each source at each time, along a new last axis, or 0 for those in `but`."""
        values = np.empty((*times.shape, len(self.sources)))
        values[...] = self._constants
        for k, waveform in self.varying.items():
            values[..., k] = 0.0 if k in but else waveform(times)
        return values

    def voltages(self, x: Array, branches: Indices) -> Array:
        return x.take(self.tail[branches], -1) - x.take(self.head[branches], -1)

    def differences(self, pairs: Sequence[tuple[str, str]]) -> Matrix:
        """From the unknowns to the voltages between these pairs of nodes."""
        return self._matrix([across(self.nodes[a], self.nodes[b]) for a, b in pairs])

    def powers(self, x: Array) -> Array:
        """What each branch absorbs."""
        return self.voltages(x, np.arange(self.branch_count)) * x[..., self.node_count :]

    def by_element(self, values: Array) -> tuple[list[str], Array]:
        """The elements' names, and the sums of `values` over the branches of each."""
        count = len(self.elements)
        return self.element_names, np.bincount(self.owner, values, count)[:count].astype(float)

    def table(self, leading: Array, x: Array) -> Array:
        """`leading`, then the values of `columns`, for each row of unknowns."""
        return np.hstack([leading, (self.reported @ x.T).T]) + 0.0  # No negative zeros.


def _current_count(element: parts.Element) -> int:
    if isinstance(element, parts.Transistor):
        return 3
    return {parts.Coupling: 0, parts.Transformer: 2}.get(type(element), 1)
