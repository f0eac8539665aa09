"""The junction diode, in the form that ngspice uses."""

import math
from collections.abc import Sequence

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits._elements import Options, ShockleyDiode
from mvi_cvx.circuits._engine.devices import junctions
from mvi_cvx.circuits._engine.devices.graph import Graph, Kind, Terms, through
from mvi_cvx.circuits._engine.devices.junctions import TAIL, Temperatures
from mvi_cvx.circuits._engine.devices.laws import REFERENCE_CONDUCTANCE, Knees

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
        p = self._p = junctions.stacked(models)
        self._breaks_down = bool((p.onset < _NEVER).any())
        self._recombines = bool(p.recombination.any())
        self._injects = bool(p.forward_injection.any() or p.reverse_injection.any())
        # Breakdown belongs to the reverse region, however low its onset is.
        self._reverse = np.maximum(p.onset, -TAIL * p.thermal)
        self._jump = np.expm1((self._reverse - p.onset) / p.reverse_thermal)
        self._jumps = bool(self._jump.any())
        self._depletion = junctions.Depletion(p.potential, p.grading, p.fraction)

        self.start = junctions.knee(p.saturation, p.thermal)
        index, ones = np.arange(self.count), np.ones(self.count)
        sides = [(index, ones, self.start, p.thermal)]
        if self._breaks_down:
            knee = p.onset + junctions.knee(p.saturation, p.reverse_thermal)
            sides.append((index, -ones, np.maximum(knee, self._reverse), p.reverse_thermal))
        self.knees = Knees(*map(np.concatenate, zip(*sides, strict=True)))
        self.onsets = np.r_[0 * ones, self._reverse]

    def values(self, u: Array) -> Array:
        p = self._p
        current = junctions.exponential(u / p.thermal)
        if self._breaks_down:
            depth = np.maximum(-u - self._reverse, 0.0)
            current -= (1 + self._jump) * np.exp(depth / p.reverse_thermal) - 1
            if self._jumps:
                current += self._jump * np.exp(-depth / (_JUMP_WIDTH * p.thermal))
        current *= p.saturation
        if self._recombines:
            # ngspice keeps it down to the tail and then drops it, which is not monotone.
            forward = np.maximum(u, 0.0)
            width = ((1 - forward / p.potential) ** 2 + 0.005) ** (p.grading / 2)
            current += p.recombination * (np.exp(forward / p.recombination_thermal) - 1) * width
        if self._injects:
            share = np.where(current.real > 0, p.forward_injection, -p.reverse_injection)
            current /= 1 + np.sqrt(share * current)
        current += p.gmin * u
        if self.outputs == 1:
            return current
        charge = p.depletion * self._depletion(u) + p.transit_time * current
        return np.concatenate([current, charge / p.capacitance], -1)
