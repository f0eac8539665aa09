"""What the junctions of diodes and transistors share, with the temperature laws of SPICE."""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits._engine.devices.laws import KNEE_CONDUCTANCE, Family, Tangent
from mvi_cvx.circuits._errors import ABSOLUTE_ZERO

# k/q, from the CODATA 2014 constants, as in ngspice.
_VOLTS_PER_KELVIN = 1.38064852e-23 / 1.6021766208e-19
_ROOM_KELVIN = 300.15
# Below this many thermal voltages SPICE has a cubic tail in place of the exponential.
TAIL = -3.0
#: A charge is counted in volts on the depletion capacitance, plus the diffusion capacitance at this
#: conductance, which matters only if there is no other.
DIFFUSION_CONDUCTANCE = 1e-6
# Newton's method needs no help with a move of fewer thermal voltages than this.
_SMALL_MOVE = 0.25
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


def stacked(models: Sequence[dict[str, float]]) -> Any:
    """The models' parameters as attributes, each an array."""
    return SimpleNamespace(**{key: np.array([m[key] for m in models]) for key in models[0]})


def exponential(z: Array) -> Array:
    """exp(z) - 1, but for the tail, which starts with the same value and slope."""
    ratio = TAIL / np.minimum(z, TAIL)
    return ratio * ratio * ratio * np.exp(np.maximum(z, TAIL)) - 1


def knee(saturation: Array, thermal: Array) -> Array:
    return thermal * np.maximum(np.log(KNEE_CONDUCTANCE * thermal / saturation), 0.0)


def limited(proposed: Array, previous: Array, onset: Array, knee: Array, thermal: Array) -> Array:
    """The voltage at which an exponential that starts at `onset` has the tangent's current.

    A rise up to the knee is harmless, and so is any move below the onset.
    """
    target = np.maximum(proposed, onset)
    base = np.maximum(previous, np.minimum(target, knee))
    growth = (target - base) / thermal
    large = np.abs(growth) > _SMALL_MOVE
    if not np.count_nonzero(large):
        return proposed
    # The tangent's current may be negative, and then only its size says how far to go.
    ratio = np.maximum(1 + growth, np.minimum(_LEAST_RATIO - 1 - growth, _LEAST_REMAINDER))
    along = base + thermal * np.log(ratio)
    return np.where(large, np.minimum(proposed, along), proposed)


class Depletion:
    """The charge of depletion layers, over their capacitance at no bias."""

    def __init__(self, potential: Array, grading: Array, fraction: Array) -> None:
        grading = np.where(grading == 1, _LARGEST_GRADING, grading)
        fraction = np.minimum(fraction, _LARGEST_FRACTION)
        self._potential, self._power = potential, 1 - grading
        self._scale = potential / self._power
        # From here on the capacitance goes on in a straight line.
        self._limit = fraction * potential
        self._slope = (1 - fraction) ** -grading
        self._curvature = self._slope * grading / (2 * potential * (1 - fraction))

    def __call__(self, voltage: Array) -> Array:
        below = np.minimum(voltage, self._limit)
        beyond = voltage - below
        charge = self._scale * (1 - (1 - below / self._potential) ** self._power)
        return charge + beyond * (self._slope + self._curvature * beyond)


class DepletionLayers(Family):
    """Junctions that only hold charge. A model is its potential, grading and fraction."""

    reference = ((1.0,),)

    def __init__(self, models: Sequence[tuple[float, ...]], inputs: int, outputs: int) -> None:
        super().__init__(models, inputs, outputs)
        self._charge = Depletion(*np.array(models).T)

    def values(self, u: Array) -> Array:
        return self._charge(u)


class Junctions(Family):
    """A family whose inputs start to conduct at `knees`, which lists each forward one first."""

    #: For each knee, the voltage at which its exponential starts.
    onsets: Array

    def limit(self, proposed: Array, previous: Tangent) -> Array:
        _, sign, voltage, width = self.knees
        count = proposed.shape[-1]
        safe = limited(proposed, previous.u, self.onsets[:count], voltage[:count], width[:count])
        if len(sign) == count:
            return safe
        mirrored = -safe
        reverse = limited(
            mirrored, -previous.u, self.onsets[count:], voltage[count:], width[count:]
        )
        return safe if reverse is mirrored else -reverse
