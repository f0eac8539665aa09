"""The sources' values within steps, between one corner and the next."""

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits._engine.devices.graph import Kind
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.schemes import DEFECT
from mvi_cvx.circuits._waveforms import Function, PiecewiseLinear

# A function is smooth over a step if its defect is below this many times the tolerance, as flows',
_DEFECT = 100.0
# taken of at least so many volts or amperes.
_LEAST_VOLTS, _LEAST_AMPERES = 1e-6, 1e-11
# The lines are worked out for so many stretches at once.
_STRETCHES = 256


class Sources:
    """`corners` runs from zero to the stop time. Between two, most sources are straight lines."""

    def __init__(self, network: Network, corners: Array, tol: float) -> None:
        self._network, self._corners, self._tol = network, corners, tol
        varying = network.varying.items()
        self._curved = {k: w for k, w in varying if not isinstance(w, PiecewiseLinear)}
        self._functions = [k for k, w in varying if isinstance(w, Function)]
        is_voltage = network.kind[network.sources[self._functions]] == Kind.VOLTAGE
        least = np.where(is_voltage, _LEAST_VOLTS, _LEAST_AMPERES)
        self._sizes = np.maximum(network.source_sizes[self._functions], least)

    def enter(self, stretch: int) -> float:
        """Move on to the next stretch, and return when it ends."""
        if not stretch % _STRETCHES:
            corners = self._corners[stretch : stretch + _STRETCHES + 1]
            # At a corner a source has its value from before, so the start tells nothing.
            times = np.array([(corners[:-1] + corners[1:]) / 2, corners[1:]])
            middle, end = self._network.drive(times, but=self._curved)
            slopes = (end - middle) / (times[1] - times[0])[:, None]
            self._lines = np.stack([slopes, end], axis=1)
        self._slope, self._at_end = self._lines[stretch % _STRETCHES]
        self._end = float(self._corners[stretch + 1])
        return self._end

    def at(self, times: Array) -> Array:
        values = self._at_end + np.multiply.outer(times - self._end, self._slope)
        for k, waveform in self._curved.items():
            values[:, k] = waveform(times)
        return values

    def are_smooth(self, drive: Array) -> bool:
        """Whether the users' functions are, over a step. Their corners are not known."""
        if not self._functions:
            return True
        values = drive[:, self._functions]
        size = np.maximum(np.abs(values).max(axis=0), self._sizes)
        return bool((np.abs(DEFECT.dot(values)) <= _DEFECT * self._tol * size).all())
