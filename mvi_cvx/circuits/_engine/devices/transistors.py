"""Bipolar transistors: two ideal junctions, or the Gummel-Poon model as ngspice has it."""

from collections.abc import Sequence

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits._elements import GummelPoonTransistor, IdealTransistor, Options, Transistor
from mvi_cvx.circuits._engine.devices import junctions
from mvi_cvx.circuits._engine.devices.graph import Difference, Graph, Kind, Terms, through
from mvi_cvx.circuits._engine.devices.junctions import Temperatures, exponential
from mvi_cvx.circuits._engine.devices.laws import REFERENCE_CONDUCTANCE, Parameters

# The knee of an input that is no junction.
_NO_KNEE = 1e100
# The Early terms are a fit for small voltages. Past where they leave this much, they stand still.
_LEAST_EARLY_FACTOR = 1e-3
# SPICE's floor on the base current over IRB, where its formula for the resistance is 0/0.
_LEAST_CROWDING = 1e-9


def add_ideal_transistor(graph: Graph, q: IdealTransistor) -> None:
    """Each junction is a valve, of whose current the other terminal collects the part alpha."""
    c, b, e = (graph.nodes[node] for node in q.terminals)
    valves, collected = [], []
    for own, other, beta in ((e, c, q.forward_gain), (c, e, q.reverse_gain)):
        valve = graph.add(Kind.VALVE, *_ends(q.npn, b, own), q.on_resistance, q.forward_voltage)
        alpha = through(valve, gain=beta / (1 + beta))
        valves.append(valve)
        collected.append(graph.controlled(False, *_ends(q.npn, other, b), alpha))
    _report(
        graph,
        q,
        collector=through(collected[0]) + through(valves[1], gain=-1),
        base=through(*valves) + through(*collected, gain=-1),
        emitter=through(collected[1]) + through(valves[0], gain=-1),
    )


def add_gummel_poon_transistor(graph: Graph, q: GummelPoonTransistor, options: Options) -> None:
    p = _model(q, options)
    c, b, e, substrate = (graph.nodes[node] for node in q.terminals)
    varies = p["rb"] > 0 and p["rb"] != p["rbm"]
    collector, emitter = graph.behind(c, p["rc"]), graph.behind(e, p["re"])
    base = graph.inner_node(b) if varies else graph.behind(b, p["rb"])
    graph.behind_resistance += [n for n in (collector, base, emitter) if n not in (c, b, e)]

    inputs = [_ends(q.npn, base, emitter), _ends(q.npn, base, collector)]
    currents = [*inputs, _ends(q.npn, collector, emitter)]
    outputs = [graph.add(Kind.CURRENT_LAW, *ends) for ends in currents]
    to_emitter, to_collector, transport = ([branch] for branch in outputs)
    if largest := max(p["emitter_capacitance"], p["collector_capacitance"]):
        sides = {"emitter_capacitance": to_emitter, "collector_capacitance": to_collector}
        for ends, (key, branches) in zip(inputs, sides.items(), strict=True):
            p[key] = p[key] or largest
            capacitor, law = graph.charge(*ends, p[key])
            branches.append(capacitor)
            outputs.append(law)
    if varies:
        inputs.append((b, base))
        outputs.append(graph.add(Kind.CURRENT_LAW, b, base))
    graph.port(GummelPoon, p, inputs, outputs)

    # ngspice takes an NPN to be vertical and a PNP to be lateral.
    beneath = (substrate, collector if q.npn else base)
    to_collector += _layer(graph, _ends(q.npn, b, collector), p["outer_cjc"], p, "c", p["fc"])
    leaks = _layer(graph, beneath, p["cjs"], p, "s", 0.0)
    if options.gmin:
        leaks.append(graph.add(Kind.RESISTOR, *beneath, 1 / options.gmin))
    _report(
        graph,
        q,
        collector=through(*transport) + through(*to_collector, *leaks * q.npn, gain=-1),
        base=through(*to_emitter, *to_collector, *leaks * (not q.npn)),
        emitter=through(*transport, *to_emitter, gain=-1),
    )


def _layer(
    graph: Graph, ends: Difference, farads: float, p: dict[str, float], side: str, fraction: float
) -> list[int]:
    """The capacitor, if any, of a depletion layer that lies outside the two junctions."""
    if not farads:
        return []
    capacitor, law = graph.charge(*ends, farads)
    graph.port(junctions.DepletionLayers, (p[f"vj{side}"], p[f"mj{side}"], fraction), [ends], [law])
    return [capacitor]


def _report(graph: Graph, q: Transistor, collector: Terms, base: Terms, emitter: Terms) -> None:
    """Name the currents into the terminals, given as they are in an NPN transistor."""
    sign = 1 if q.npn else -1
    for suffix, terms in (("", collector), (":b", base), (":e", emitter)):
        graph.currents[q.name.lower() + suffix] = [(k, sign * gain) for k, gain in terms]


def _ends(npn: bool, p_side: int, n_side: int) -> Difference:
    return (p_side, n_side) if npn else (n_side, p_side)


def _model(q: GummelPoonTransistor, options: Options) -> dict[str, float]:
    """SPICE's parameters at the device's area and temperature, with the limits as reciprocals."""
    p = {"rbm": q.parameters["rb"], "tnom": options.nominal_temperature} | q.parameters
    heat = Temperatures(options.temperature if q.temperature is None else q.temperature, p["tnom"])
    for key in ("is", "ise", "isc", "ikf", "ikr", "irb", "itf", "cje", "cjc", "cjs"):
        p[key] *= q.area
    for key in ("rb", "rbm", "re", "rc"):
        p[key] /= q.area
    for key in ("vaf", "var", "ikf", "ikr", "irb", "vtf"):
        p[f"per_{key}"] = 1 / p[key] if p[key] else 0.0
    beta = heat.ratio ** p["xtb"]
    p["saturation"] = p["is"] * heat.saturation(p["eg"], p["xti"])
    for gain, leak, emission in (("bf", "ise", "ne"), ("br", "isc", "nc")):
        p[gain] *= beta
        p[leak] *= heat.saturation(p["eg"], p["xti"], p[emission]) / beta
    for side in "ecs":
        layer = p[f"cj{side}"], p[f"vj{side}"], p[f"mj{side}"]
        p[f"cj{side}"], p[f"vj{side}"] = heat.depletion(*layer)
    inner = p["xcjc"] if p["rb"] else 1.0
    p["cjc"], p["outer_cjc"] = inner * p["cjc"], (1 - inner) * p["cjc"]
    p["emitter_capacitance"] = p["cje"] + p["tf"] * junctions.DIFFUSION_CONDUCTANCE
    p["collector_capacitance"] = p["cjc"] + p["tr"] * junctions.DIFFUSION_CONDUCTANCE
    return p | {"thermal": heat.thermal_voltage, "gmin": options.gmin}


class GummelPoon(junctions.Junctions):
    """From the voltages of the two junctions to their currents and the transport current.

    Five outputs or more add the junctions' charges. A third input is the voltage across a base
    resistance that varies, and its current is the last output.
    """

    def __init__(self, models: Sequence[dict[str, float]], inputs: int, outputs: int) -> None:
        super().__init__(models, inputs, outputs)
        self._parameters = Parameters(complex, **junctions.stacked(models))
        p = self._parameters.plain
        self._charged = outputs >= 5
        reference = np.zeros((inputs, outputs))
        reference[[0, 1], [0, 1]] = REFERENCE_CONDUCTANCE
        if self._charged:
            reference[[0, 1], [3, 4]] = 1.0
        reference[2:, -1] = REFERENCE_CONDUCTANCE
        self.reference = reference.tolist()

        # These hold the emitter junctions' values, then the collector junctions'.
        saturation, thermal = np.tile(p.saturation, 2), np.r_[p.nf * p.thermal, p.nr * p.thermal]
        self._junctions = Parameters(
            complex,
            saturation=saturation,
            thermal=thermal,
            gain=np.r_[p.bf, p.br],
            gmin=np.tile(p.gmin, 2),
            leak=np.r_[p.ise, p.isc],
            leak_thermal=np.r_[p.ne * p.thermal, p.nc * p.thermal],
            depletion=np.r_[p.cje, p.cjc],
            capacitance=np.r_[p.emitter_capacitance, p.collector_capacitance],
            **junctions.depletion_layers(
                np.r_[p.vje, p.vjc], np.r_[p.mje, p.mjc], np.tile(p.fc, 2)
            ),
        )
        knee, others = junctions.knee(saturation, thermal), np.ones((inputs - 2) * self.count)
        self.start[: self.count] = knee[: self.count]
        never = _NO_KNEE * others
        self.set_knees((np.r_[0 * knee, never], np.r_[knee, never], np.r_[thermal, others]))

    def values(self, u: Array) -> Array:
        p, j = self._parameters.shaped(u.shape[:-1]), self._junctions.shaped(u.shape[:-1])
        n = self.count
        both, v_be, v_bc = (u[..., part].copy() for part in np.s_[: 2 * n, :n, n : 2 * n])
        ideal = j.saturation * exponential(both / j.thermal)
        base = ideal / j.gain + j.gmin * both + j.leak * exponential(both / j.leak_thermal)
        forward, reverse = ideal[..., :n].copy(), ideal[..., n:].copy()
        early = np.maximum(1 - v_bc * p.per_vaf - v_be * p.per_var, _LEAST_EARLY_FACTOR)
        injection = (1 + 4 * (forward * p.per_ikf + reverse * p.per_ikr)) ** p.nkf
        per_base_charge = 2 * early / (1 + injection)
        outputs = [base, (forward - reverse) * per_base_charge]
        if self._charged:
            share = forward / (forward + p.itf + (forward.real <= 0))
            slowing = 1 + p.xtf * share * share * np.exp(v_bc * p.per_vtf / 1.44)
            moving = np.where(v_be.real > 0, forward * slowing * per_base_charge, forward)
            diffusion = np.concatenate([p.tf * moving, p.tr * reverse], -1)
            outputs.append(
                (j.depletion * junctions.depletion_charge(both, j) + diffusion) / j.capacitance
            )
        if self.inputs == 3:
            crowding = np.maximum((base[..., :n] + base[..., n:]) * p.per_irb, _LEAST_CROWDING)
            z = (np.sqrt(1 + 14.59025 * crowding) - 1) / (2.4317 * np.sqrt(crowding))
            tangent = np.tan(z)
            part = np.where(p.per_irb, 3 * (tangent - z) / (z * tangent**2), per_base_charge)
            outputs.append(u[..., 2 * n :] / (p.rbm + (p.rb - p.rbm) * part))
        return np.concatenate(outputs, -1)
