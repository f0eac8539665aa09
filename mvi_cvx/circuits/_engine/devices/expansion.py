"""From elements to branches."""

import math
from collections.abc import Sequence
from typing import Any

from mvi_cvx.circuits import _elements as parts
from mvi_cvx.circuits._engine.devices import diodes, own_laws, transistors
from mvi_cvx.circuits._engine.devices.graph import Graph, Kind, Terms, across, through
from mvi_cvx.circuits._engine.devices.windings import couple_inductors
from mvi_cvx.circuits._errors import CircuitError

# Zero would divide; this is an open circuit at any frequency that can be simulated.
_LEAST_CAPACITANCE = 1e-40
# An op-amp's infinite gain. It keeps an open loop solvable, at an error of a picovolt in a volt.
_LARGEST_GAIN = 1e12
#: The owner of the shunts, which comes after all elements.
SHUNTS = parts.Element("the shunts", parts.GROUND, parts.GROUND)


def expanded(
    elements: Sequence[parts.Element], options: parts.Options, tables: dict[Any, Any]
) -> Graph:
    """`tables` keeps the users' laws that have been tabulated."""
    graph = Graph(node for element in elements for node in element.terminals)
    for graph.owner, element in enumerate(elements):
        if isinstance(element, parts.IdealTransistor):
            transistors.add_ideal_transistor(graph, element)
        elif isinstance(element, parts.GummelPoonTransistor):
            transistors.add_gummel_poon_transistor(graph, element, options)
        elif isinstance(element, parts.Transformer):
            _add_transformer(graph, element)
        elif not isinstance(element, parts.Coupling):
            graph.currents[element.name.lower()] = _add(graph, element, options, tables)
    for element in elements:
        if isinstance(element, parts.CurrentControlled):
            _sense(graph, element)
    couple_inductors(graph, elements)
    graph.owner = len(elements)
    if options.shunt_resistance < math.inf:
        for node in [*range(1, len(graph.nodes)), *graph.behind_resistance]:
            graph.add(Kind.RESISTOR, node, 0, options.shunt_resistance)
    if options.shunt_capacitance:
        for node in range(1, len(graph.nodes)):
            graph.add(Kind.CAPACITOR, node, 0, options.shunt_capacitance)
    return graph


def _add(graph: Graph, e: parts.Element, options: parts.Options, tables: dict[Any, Any]) -> Terms:
    """Add an element with one current, and return that."""
    a, b = graph.nodes[e.plus], graph.nodes[e.minus]
    if isinstance(e, parts.Store | parts.Source):
        a = graph.behind(a, e.series_resistance)
    match e:
        case parts.Resistor():
            return through(graph.add(Kind.RESISTOR, a, b, e.resistance))
        case parts.Capacitor():
            return through(graph.add(Kind.CAPACITOR, a, b, max(e.value, _LEAST_CAPACITANCE)))
        case parts.Inductor():
            return through(graph.add(Kind.INDUCTOR if e.value else Kind.RESISTOR, a, b, e.value))
        case parts.Source():
            kind = Kind.VOLTAGE if isinstance(e, parts.VoltageSource) else Kind.CURRENT
            branch = graph.add(kind, a, b)
            graph.waveforms[branch] = e.waveform
            return through(branch)
        case parts.PiecewiseLinearDiode():
            return _add_valves(graph, e, a, b)
        case parts.ShockleyDiode():
            return diodes.add_diode(graph, e, a, b, options)
        case parts.Device():
            return own_laws.add_device(graph, e, a, b, tables)
        case parts.Switch():
            return through(graph.add(Kind.SWITCH, a, b))
        case parts.OpAmp():
            return _add_op_amp(graph, e, a)
        case parts.VoltageControlled():
            return through(graph.controlled(e.sets_voltage, a, b, _control(graph, e, e.gain)))
        case parts.CurrentControlled():
            return through(graph.controlled(e.sets_voltage, a, b, []))
    raise TypeError(f"{e!r} is not an element")


def _control(graph: Graph, element: parts.TwoPort, gain: float) -> Terms:
    return across(graph.nodes[element.control_plus], graph.nodes[element.control_minus], gain)


def _sense(graph: Graph, source: parts.CurrentControlled) -> None:
    if source.control not in graph.currents:
        raise CircuitError(
            f"{source.name}: there is no element {source.control} whose current could control it.",
            [source.name],
        )
    branch = ~graph.currents[source.name.lower()][0][0]
    graph.terms[branch] = [(k, source.gain * gain) for k, gain in graph.currents[source.control]]


def _add_valves(graph: Graph, diode: parts.PiecewiseLinearDiode, a: int, b: int) -> Terms:
    """A valve for each direction in which the diode conducts, beside its off resistance."""
    off = diode.off_resistance
    # In parallel with the off resistance, these give the slopes that were asked for.
    on, back = (r / (1 - r / off) for r in (diode.on_resistance, diode.breakdown_resistance))
    current = through(graph.add(Kind.VALVE, a, b, on, diode.forward_voltage))
    if diode.breakdown_voltage < math.inf:
        current += through(graph.add(Kind.VALVE, b, a, back, diode.breakdown_voltage), gain=-1)
    if off < math.inf:
        current += through(graph.add(Kind.RESISTOR, a, b, off))
    return current


def _add_transformer(graph: Graph, transformer: parts.Transformer) -> None:
    a, b, c, d = (graph.nodes[node] for node in transformer.terminals)
    secondary = graph.controlled(True, c, d, across(a, b, transformer.ratio))
    primary = graph.controlled(False, a, b, through(secondary, gain=-transformer.ratio))
    name = transformer.name.lower()
    graph.currents |= {name: through(primary), f"{name}:s": through(secondary)}


def _add_op_amp(graph: Graph, op_amp: parts.OpAmp, output: int) -> Terms:
    """One siemens into a node that two valves clamp to the rails, and a buffer."""
    inner = graph.inner_node(output)
    graph.controlled(
        False, 0, inner, _control(graph, op_amp, 1.0), 1 / min(op_amp.gain, _LARGEST_GAIN)
    )
    if op_amp.high < math.inf:
        graph.add(Kind.VALVE, inner, 0, 0.0, op_amp.high)
    if op_amp.low > -math.inf:
        graph.add(Kind.VALVE, 0, inner, 0.0, -op_amp.low)
    return through(graph.controlled(True, output, 0, across(inner, 0)))
