"""The error of a time step, as a multiple of what is allowed."""

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.schemes import DEFECT, EMBEDDED, RADAU, TO_SAMPLES, interpolation
from mvi_cvx.circuits._engine.steps import Step

# How far the middle Radau stage is from the line through the other two.
_BEND = np.r_[0.0, np.insert(interpolation(RADAU.nodes[1::2], RADAU.nodes[2:3])[0], 1, -1.0)]
# A signal is resolved as if it were at least this fraction of the largest of its kind,
_SMALL, _SMALL_CAPACITOR_VOLTAGE = 1e-4, 1e-2
# and as if there were at least this voltage, and this conductance across the largest.
_LEAST_VOLTS, _LEAST_SIEMENS = 1e-6, 1e-5
# A defect is the error of a crude extrapolation, so it may be this many times the tolerance.
_DEFECT = 100.0
# A change below this part of the largest voltage or current is the solver's noise.
_NOISE = 1e-13
# A junction switches within a step if its voltage spans so many of its widths,
_SHARP = 4.0
# and this part of one may pass unseen between the stages.
_UNSEEN = 0.25
# Where transistors may latch, a potential's defect must stay below this part of the largest.
_LATCHING = 0.01


class Accuracy:
    """Judges steps against the sizes that the signals have reached so far."""

    def __init__(self, network: Network, tol: float) -> None:
        self._network, self._tol = network, tol
        self._small = np.where(network.is_capacitor, _SMALL_CAPACITOR_VOLTAGE, _SMALL)
        self._state_peaks = np.zeros(len(network.stores))
        self._rate_peaks = np.zeros(len(network.stores))
        self._peaks = np.zeros(network.size)
        self._latches = network.coupled and bool(network.laws)
        knees = network.laws.knees
        self._knees = (
            knees if knees is not None and len(knees.input) and len(network.stores) else None
        )
        self._rescale()

    def note(self, x: Array, state: Array, shown: bool) -> None:
        """Take in the end of a step. Spikes between the reported points set no scale."""
        np.maximum(self._state_peaks, np.abs(state), out=self._state_peaks)
        if shown:
            np.maximum(self._peaks, np.abs(x), out=self._peaks)
            np.maximum(self._rate_peaks, np.abs(self._network.rates(x)), out=self._rate_peaks)
            self._stale = True

    def _rescale(self) -> None:
        network, capacitor = self._network, self._network.is_capacitor
        nodes, states = network.node_count, self._state_peaks
        self.volts = self._peaks[:nodes].max(initial=max(network.volts, _LEAST_VOLTS))
        amperes = max(
            network.amperes, _LEAST_SIEMENS * self.volts, states[~capacitor].max(initial=0)
        )
        amperes = self._peaks[nodes:][network.tail != network.head].max(initial=amperes)
        largest = np.where(capacitor, self.volts, amperes)
        self._least_state, self._noise = self._small * largest, _NOISE * largest
        flows = np.where(capacitor, amperes, self.volts)
        self._least_rate = _SMALL * flows / network.value[network.stores]
        self._stale = False

    def error(self, h: float, state: Array, start: Array | None, step: Step, shown: bool) -> float:
        """The error of a step from `state`, within which a point is reported if `shown`.

        `start` is the end of the step before, if nothing has changed since.
        """
        error = self._error(h, state, start, step, shown)
        if error > 0.5 and self._stale:
            # The scales only grow, so they can wait until they matter.
            self._rescale()
            error = self._error(h, state, start, step, shown)
        return error

    def _error(self, h: float, state: Array, start: Array | None, step: Step, shown: bool) -> float:
        network, x, error = self._network, step.x, 0.0
        if shown and self._latches:
            error = np.abs(DEFECT.dot(x[:, : network.node_count])).max() / (_LATCHING * self.volts)
        if not len(state):
            return error
        states = network.states(x)
        allowed = np.maximum(self._state_peaks, np.abs(states[-1])) + self._least_state
        drift = np.abs(states[0] - state)
        ratios = drift / allowed
        if shown:
            # The states can be right while the flows are not, as in a clamped capacitor.
            rates = np.maximum(self._rate_peaks, np.abs(network.rates(x[-1]))) + self._least_rate
            if start is not None:
                drift = np.maximum(drift, EMBEDDED * h * np.abs(network.rates(start - x[0])))
            flows = drift / ((_DEFECT * EMBEDDED * h) * rates + self._noise / self._tol)
            ratios = np.maximum(ratios, flows)
        error = max(ratios.max() / self._tol, error)
        if error <= 1 and self._knees is not None:
            error = max(error, self._junction_error(h, step, allowed))
        return error

    def _junction_error(self, h: float, step: Step, allowed: Array) -> float:
        """What the estimate can miss where a junction starts or stops conducting."""
        assert self._knees is not None
        index, sign, knee, width = self._knees
        voltages = step.u.take(index, 1) * sign
        seen = voltages.max(axis=0)
        # Between the stages it may conduct unseen.
        missed = TO_SAMPLES.dot(voltages).max(axis=0) - np.maximum(seen, knee)
        error = (missed / (self._tol * self.volts + _UNSEEN * width)).max()
        if ((seen > knee) & (seen - voltages.min(axis=0) > _SHARP * width)).any():
            # A switch at one particular time within the step would cancel the estimate by chance.
            bend = np.abs(self._network.rates(_BEND.dot(step.x)))
            error = max(error, EMBEDDED * h * (bend / allowed).max() / self._tol)
        return error
