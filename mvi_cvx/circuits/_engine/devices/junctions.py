"""What the junctions of diodes and transistors share, with the temperature laws of SPICE."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits._engine.devices.laws import (
    KNEE_CONDUCTANCE,
    Family,
    Knees,
    Parameters,
    Tangent,
)
from mvi_cvx.circuits._engine.linear import largest
from mvi_cvx.circuits._errors import ABSOLUTE_ZERO

# k/q, from the CODATA 2014 constants, as in ngspice.
_VOLTS_PER_KELVIN = 1.38064852e-23 / 1.6021766208e-19
_ROOM_KELVIN = 300.15
# Below this many thermal voltages SPICE has a cubic tail in place of the exponential.
TAIL = -3.0
# NumPy is faster with these than with Python's numbers.
_TAIL, _ONE = np.array(TAIL + 0j), np.array(1 + 0j)
#: A charge is counted in volts on the depletion capacitance, plus the diffusion capacitance at this
#: conductance, which matters only if there is no other.
DIFFUSION_CONDUCTANCE = 1e-6
# Newton's method needs no help with a move of fewer thermal voltages than this.
_SMALL_MOVE = np.array(0.25)
# As in SPICE, a junction may rise at once to where it has about this conductance.
_CRITICAL_CONDUCTANCE = 0.1
# A current that the tangent makes negative falls to between these parts of itself.
_LEAST_RATIO, _LEAST_REMAINDER = 1e-12, 0.05
# SPICE's bounds, which keep the depletion charge finite.
_LARGEST_FRACTION, _LARGEST_GRADING = 0.95, 0.999
# A junction potential that heat would take to zero stops here.
_LEAST_POTENTIAL = 0.01


class Temperatures(NamedTuple):
    """A device's temperature, and that at which its parameters were measured, in °C."""

    actual: float
    nominal: float

    @property
    def thermal_voltage(self) -> float:
        return _VOLTS_PER_KELVIN * (self.actual - ABSOLUTE_ZERO)

    @property
    def ratio(self) -> float:
        return (self.actual - ABSOLUTE_ZERO) / (self.nominal - ABSOLUTE_ZERO)

    def saturation(self, band_gap: float, exponent: float, emission: float = 1.0) -> float:
        """The factor by which a saturation current has grown."""
        logarithm = (self.ratio - 1) * band_gap / self.thermal_voltage
        logarithm += exponent * math.log(self.ratio)
        return math.exp(min(max(logarithm / emission, -600.0), 600.0))  # Within a float's range.

    def depletion(
        self, capacitance: float, potential: float, grading: float
    ) -> tuple[float, float]:
        """A junction's capacitance at no bias and its potential, at the actual temperature."""
        if self.actual == self.nominal:
            return capacitance, potential
        nominal, actual = self.nominal - ABSOLUTE_ZERO, self.actual - ABSOLUTE_ZERO
        at_room = (potential - _potential_shift(nominal)) * _ROOM_KELVIN / nominal
        heated = max(at_room * actual / _ROOM_KELVIN + _potential_shift(actual), _LEAST_POTENTIAL)
        before, after = (
            1 + grading * (4e-4 * (kelvin - _ROOM_KELVIN) - volts / at_room + 1)
            for kelvin, volts in ((nominal, potential), (actual, heated))
        )
        return capacitance * after / before, heated


def _potential_shift(kelvin: float) -> float:
    """The part of a junction's potential that silicon's intrinsic density accounts for."""
    ratio = kelvin / _ROOM_KELVIN
    gap = 1.16 - 7.02e-4 * kelvin**2 / (kelvin + 1108)
    return gap - 1.1150877 * ratio - 3 * _VOLTS_PER_KELVIN * kelvin * math.log(ratio)


def stacked(models: Sequence[dict[str, float]]) -> dict[str, Array]:
    return {key: np.array([model[key] for model in models]) for key in models[0]}


def exponential(z: Array) -> Array:
    """exp(z) - 1, but for the tail, which starts with the same value and slope."""
    ratio = _TAIL / np.minimum(z, _TAIL)
    return ratio * ratio * ratio * np.exp(np.maximum(z, _TAIL)) - _ONE


def knee(saturation: Array, thermal: Array) -> Array:
    return thermal * np.maximum(np.log(KNEE_CONDUCTANCE * thermal / saturation), 0.0)


def _limited(proposed: Array, previous: Array, p: Any) -> Array:
    """The voltage at which an exponential has the tangent's current.

    A rise up to the critical voltage is harmless, and so is any move below the onset.
    """
    target = np.maximum(proposed, p.onset)
    base = np.maximum(previous, np.minimum(target, p.critical))
    growth = (target - base) / p.thermal
    large = np.abs(growth) > _SMALL_MOVE
    if not np.count_nonzero(large):
        return proposed
    # The tangent's current may be negative, and then only its size says how far to go.
    ratio = np.maximum(1 + growth, np.minimum(_LEAST_RATIO - 1 - growth, _LEAST_REMAINDER))
    return np.minimum(proposed, base + p.thermal * np.log(ratio), out=proposed.copy(), where=large)


def depletion_layers(potential: Array, grading: Array, fraction: Array) -> dict[str, Array]:
    """The parameters of `depletion_charge`."""
    grading = np.where(grading == 1, _LARGEST_GRADING, grading)
    fraction = np.minimum(fraction, _LARGEST_FRACTION)
    slope = (1 - fraction) ** -grading
    return {
        "potential": potential,
        "power": 1 - grading,
        "charge_scale": potential / (1 - grading),
        # From here on the capacitance goes on in a straight line.
        "line_start": fraction * potential,
        "line_level": slope,
        "line_rise": slope * grading / (2 * potential * (1 - fraction)),
    }


def depletion_charge(voltage: Array, p: Any) -> Array:
    """Over the capacitance at no bias."""
    below = np.minimum(voltage, p.line_start)
    beyond = voltage - below
    charge = p.charge_scale * (_ONE - (_ONE - below / p.potential) ** p.power)
    return charge + beyond * (p.line_level + p.line_rise * beyond)


class DepletionLayers(Family):
    """Junctions that only hold charge. A model is its potential, grading and fraction."""

    reference = ((1.0,),)

    def __init__(self, models: Sequence[tuple[float, ...]], inputs: int, outputs: int) -> None:
        super().__init__(models, inputs, outputs)
        self._parameters = Parameters(complex, **depletion_layers(*np.array(models).T))

    def values(self, u: Array) -> Array:
        return depletion_charge(u, self._parameters.shaped(u.shape[:-1]))


class Junctions(Family):
    """A family whose inputs conduct exponentially, forwards and perhaps in reverse."""

    def set_knees(self, *sides: tuple[Array, Array, Array]) -> None:
        """Each side has, for each input, where its exponential starts, its knee and its width."""
        signs, index = (1.0, -1.0), np.arange(len(self.start))
        knees = [
            (index, sign + 0 * index, *side[1:]) for sign, side in zip(signs, sides, strict=False)
        ]
        self.knees = Knees(*map(np.concatenate, zip(*knees, strict=True)))
        self._harmless = float(_SMALL_MOVE * self.knees.width.min())
        rise = math.log(_CRITICAL_CONDUCTANCE / KNEE_CONDUCTANCE)
        self._sides = [
            Parameters(float, onset=onset, critical=knee + rise * width, thermal=width)
            for onset, knee, width in sides
        ]

    def limit(self, proposed: Array, previous: Tangent) -> Array:
        if largest(np.abs(proposed - previous.u)) <= self._harmless:
            return proposed
        safe = _limited(proposed, previous.u, self._sides[0].shaped(proposed.shape[:-1]))
        if len(self._sides) == 1:
            return safe
        mirrored = -safe
        reverse = _limited(mirrored, -previous.u, self._sides[1].shaped(proposed.shape[:-1]))
        return safe if reverse is mirrored else -reverse
