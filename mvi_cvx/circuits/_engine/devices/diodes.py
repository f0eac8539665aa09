"""The junction diode, in the form that ngspice uses."""

import math
from collections.abc import Sequence

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits._elements import Options, ShockleyDiode
from mvi_cvx.circuits._engine.devices import junctions
from mvi_cvx.circuits._engine.devices.graph import Graph, Kind, Terms, through
from mvi_cvx.circuits._engine.devices.junctions import TAIL, Temperatures
from mvi_cvx.circuits._engine.devices.laws import REFERENCE_CONDUCTANCE, Parameters

# The onset of breakdown in a diode that has none: beyond any voltage, and yet finite.
_NEVER = 1e100
# Where a soft breakdown makes SPICE's law jump, ours rises within this part of a thermal voltage.
_JUMP_WIDTH = 0.02
# The fixed-point iteration for the onset gains over two digits each time.
_ONSET_ITERATIONS = 8


def add_diode(graph: Graph, diode: ShockleyDiode, a: int, b: int, options: Options) -> Terms:
    inner = graph.behind(a, diode.series_resistance)
    graph.behind_resistance += [inner] * (inner != a)
    model = _model(diode, options)
    currents = [graph.add(Kind.CURRENT_LAW, inner, b)]
    outputs = currents.copy()
    if model["capacitance"]:
        capacitor, charge = graph.charge(inner, b, model["capacitance"])
        graph.beside[capacitor] = currents[0]
        currents.append(capacitor)
        outputs.append(charge)
    graph.port(Diodes, model, [(inner, b)], outputs)
    return through(*currents)


def _model(diode: ShockleyDiode, options: Options) -> dict[str, float]:
    actual, nominal = diode.temperature, diode.nominal_temperature
    heat = Temperatures(
        options.temperature if actual is None else actual,
        options.nominal_temperature if nominal is None else nominal,
    )
    thermal, growth = heat.thermal_voltage, (diode.band_gap, diode.saturation_exponent)
    saturation = diode.saturation_current * heat.saturation(*growth, diode.emission)
    recombination = heat.saturation(*growth, diode.recombination_emission)
    depletion, potential = heat.depletion(
        diode.junction_capacitance, diode.junction_potential, diode.grading
    )
    return {
        "saturation": saturation,
        "thermal": thermal * diode.emission,
        "gmin": options.gmin,
        "onset": _breakdown_onset(diode, saturation, thermal),
        "reverse_thermal": thermal * diode.breakdown_emission,
        "recombination": diode.recombination_current * recombination,
        "recombination_thermal": thermal * diode.recombination_emission,
        "forward_injection": 1 / diode.knee_current,
        "reverse_injection": 1 / diode.reverse_knee_current,
        "capacitance": depletion + diode.transit_time * junctions.DIFFUSION_CONDUCTANCE,
        "depletion": depletion,
        "potential": potential,
        "grading": diode.grading,
        "fraction": diode.depletion_fraction,
        "transit_time": diode.transit_time,
    }


def _breakdown_onset(diode: ShockleyDiode, saturation: float, thermal: float) -> float:
    """The reverse voltage at which the reverse exponential is IS, so that IBV flows at BV."""
    onset = rated = min(diode.breakdown_voltage, _NEVER)
    ratio = diode.breakdown_current / saturation
    if ratio >= rated / thermal:
        for _ in range(_ONSET_ITERATIONS):
            excess = ratio + 1 - onset / thermal
            onset = rated - diode.breakdown_emission * thermal * math.log(excess)
    return onset


class Diodes(junctions.Junctions):
    """From the junction's voltage to its current, and its charge if it holds any."""

    reference = ((REFERENCE_CONDUCTANCE, 1.0),)

    def __init__(self, models: Sequence[dict[str, float]], inputs: int, outputs: int) -> None:
        super().__init__(models, inputs, outputs)
        given = junctions.stacked(models)
        given |= junctions.depletion_layers(given["potential"], given["grading"], given["fraction"])
        # Breakdown belongs to the reverse region, however low its onset is.
        reverse = np.maximum(given["onset"], -TAIL * given["thermal"])
        at_reverse = np.exp((reverse - given["onset"]) / given["reverse_thermal"])
        self._parameters = Parameters(complex, **given, reverse=reverse, at_reverse=at_reverse)
        p = self._parameters.plain
        self._breaks_down, self._jumps = (
            bool((p.onset < _NEVER).any()),
            bool((at_reverse > 1).any()),
        )
        self._recombines = bool(p.recombination.any())
        self._injects = bool(p.forward_injection.any() or p.reverse_injection.any())

        self.start = junctions.knee(p.saturation, p.thermal)
        knee = np.maximum(p.onset + junctions.knee(p.saturation, p.reverse_thermal), reverse)
        sides = [(0 * knee, self.start, p.thermal), (reverse, knee, p.reverse_thermal)]
        self.set_knees(*sides[: 1 + self._breaks_down])

    def values(self, u: Array) -> Array:
        p = self._parameters.shaped(u.shape[:-1])
        current = junctions.exponential(u / p.thermal)
        if self._breaks_down:
            depth = np.maximum(-u, p.reverse) - p.reverse
            current -= p.at_reverse * np.exp(depth / p.reverse_thermal) - 1
            if self._jumps:
                current += (p.at_reverse - 1) * np.exp(-depth / (_JUMP_WIDTH * p.thermal))
        current *= p.saturation
        if self._recombines:
            # ngspice keeps it down to the tail and then drops it, which is not monotone.
            forward = np.maximum(u, 0.0)
            width = ((1 - forward / p.potential) ** 2 + 0.005) ** (p.grading / 2)
            current += p.recombination * (np.exp(forward / p.recombination_thermal) - 1) * width
        if self._injects:
            share = np.where(current.real > 0, p.forward_injection, -p.reverse_injection)
            current /= 1 + np.sqrt(share * current)
        if self.outputs == 1:
            return current + p.gmin * u
        # GMIN stores no charge: its zeptofarads would ring with any inductor, at terahertz.
        charge = p.depletion * junctions.depletion_charge(u, p) + p.transit_time * current
        return np.concatenate([current + p.gmin * u, charge / p.capacitance], -1)
