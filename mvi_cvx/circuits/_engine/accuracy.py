"""The error of a time step, as a multiple of what is allowed."""

import numpy as np

from mvi_cvx._rounding import LINEAR_SOLVE
from mvi_cvx._types import Array
from mvi_cvx.circuits._engine.linear import largest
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
# A junction switches within a step if its voltage spans so many of its widths,
_SHARP = 4.0
# and this part of one may pass unseen between the stages.
_UNSEEN = 0.25
# The bend is of lower order than the estimate, and need only catch its gross failures.
_BEND_SLACK = 10.0
# Between the reported points only a step's end matters, whose error is far below the estimate. A
# junction's charge may use that by the first factor, or by the second in reverse, where it can ring
# for many cycles and its errors add up.
_CHARGE_SLACK, _RINGING_SLACK = 100.0, 10.0
# The first holds at reported points too while a diode keeps this part of its charge, as its voltage
# is then that charge's logarithm.
_STORED = 0.5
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
        self._latches = network.amplifies and bool(network.laws)
        self._charges = bool(network.is_charge.any())
        self._charge_weights = np.where(network.is_charge, 1 / _CHARGE_SLACK, 1.0)
        self._ringing_weights = np.where(network.is_charge, 1 / _RINGING_SLACK, 1.0)
        knees = network.laws.knees
        self._knees = (
            knees if knees is not None and len(knees.input) and len(network.stores) else None
        )
        self._rescale()

    def note(self, x: Array, state: Array, shown: bool) -> None:
        """Take in the end of a step. Spikes between the reported points set no scale."""
        np.maximum(self._state_peaks, np.abs(state), out=self._state_peaks)
        if self._charges:
            # What a junction stores while it conducts dwarfs what it holds while it blocks.
            np.minimum(self._state_peaks, self._most_peak, out=self._state_peaks)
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
        states = np.where(capacitor, self.volts, amperes)
        self._least_state, self._noise = self._small * states, LINEAR_SOLVE * states
        flows = np.where(capacitor, amperes, self.volts)
        # What charges a diode shows only as a part of its whole current.
        flows = _SMALL * flows + self._peaks[network.beside]
        self._least_rate = flows / network.value[network.stores]
        self._most_peak = np.where(network.is_charge, self.volts, np.inf)
        self._stale = False

    def roughness(self, step: Step) -> float:
        """How far the potentials are from parabolas, as a part of the largest."""
        return largest(np.abs(DEFECT.dot(step.x)[: self._network.node_count])) / self.volts

    def error(
        self, h: float, state: Array, start: Array | None, step: Step, shown: bool
    ) -> tuple[float, bool]:
        """The error of a step from `state`, within which a point is reported if `shown`, and
        whether a fast transient settles within it.

        `start` is the end of the step before, if nothing has changed since.
        """
        network, x = self._network, step.x
        error = 0.0
        if network.has_transistors or (shown and self._latches):
            # With several solutions, only a continuous path says which one the circuit is on.
            gap = 0.0 if start is None else largest(np.abs(x[0] - start)[: network.node_count])
            error = max(self.roughness(step), gap / self.volts) / _LATCHING
        if not len(state):
            return error, False
        states = network.states(x)
        size = np.maximum(self._state_peaks, np.abs(states[-1]))
        size = np.maximum(size, np.abs(state)) if self._charges else size
        allowed, drift = self._tol * (size + self._least_state), states[0] - state
        ratios = np.abs(drift) / allowed
        if self._charges and not shown:
            ratios *= np.where(state > 0, self._charge_weights, self._ringing_weights)
        elif self._charges and not network.has_transistors:
            ratios *= np.where(states.min(axis=0) > _STORED * size, self._charge_weights, 1.0)
        if shown:
            # The states can be right while the flows are not, as in a clamped capacitor.
            defect, scale = np.abs(drift), EMBEDDED * h
            if start is not None:
                defect = np.maximum(defect, scale * np.abs(network.rates(start - x[0])))
            rates = np.maximum(self._rate_peaks, np.abs(network.rates(x[-1]))) + self._least_rate
            ratios = np.maximum(
                ratios, defect / (_DEFECT * self._tol * scale * rates + self._noise)
            )
        worst, settles = largest(ratios), False
        if worst > 1 and self._charges and not (shown or network.has_transistors):
            worst = largest(np.where(network.is_charge, 0.0, ratios))
            if worst <= 1:
                worst, settles = max(worst, self._remembered(step, drift, allowed)), True
        if worst > 1 and self._stale:
            # The scales only grow, so they can wait until they matter.
            self._rescale()
            return self.error(h, state, start, step, shown)
        error = max(worst, error)
        if error <= 1 and self._knees is not None:
            error = max(error, self._junction_error(h, step, allowed, settles))
        if error > 1 and not shown and start is not None and self._cuts_off(step):
            states[0] = state
            if (lasting := self._after_cutoff(h, step, states, drift, allowed)) <= 1:
                return lasting, True
        return error, settles

    def errors(self, h: float, start: Array, x: Array) -> Array:
        """`error` for steps on end from the point `start`, all shown, without smooth laws."""
        network, scale = self._network, EMBEDDED * h
        self._rescale()
        gaps = x[:, 0] - np.vstack([start, x[:-1, -1]])
        drift = np.abs(network.states(gaps))
        defect = np.maximum(drift, scale * np.abs(network.rates(gaps)))
        rates = np.maximum(self._rate_peaks, np.abs(network.rates(x[:, -1]))) + self._least_rate
        size = np.maximum(self._state_peaks, np.abs(network.states(x[:, -1]))) + self._least_state
        flows = defect / (_DEFECT * self._tol * scale * rates + self._noise)
        return np.maximum(drift / (self._tol * size), flows).max(axis=1, initial=0.0)

    def _remembered(self, step: Step, drift: Array, allowed: Array) -> float:
        """What two such steps would leave of the errors in the junctions' charges.

        Those settle in picoseconds after each switching, which no reported point can tell. Any
        other store has its own error judged, and with it their effect on the circuit. This does not
        hold for transistors, whose charges may be all that a latch remembers.
        """
        network, carry = self._network, step.carrier()
        left = carry(carry(drift * network.is_charge) * network.is_charge)
        # What hardly decays may be ringing.
        decays = _RINGING_SLACK * np.abs(left) < np.abs(drift)
        slack = np.where(decays, _CHARGE_SLACK, _RINGING_SLACK)
        return largest(network.is_charge * np.abs(left) / (slack * allowed))

    def _cuts_off(self, step: Step) -> bool:
        """Whether junctions stop conducting within the step, and none starts."""
        if self._knees is None or self._network.amplifies or self._network.is_capacitor.all():
            return False
        on = self._knees.conducting(TO_SAMPLES.dot(step.u))
        return bool((on[0] > on[-1]).any() and (on <= on[0]).all())

    def _after_cutoff(
        self, h: float, step: Step, states: Array, drift: Array, allowed: Array
    ) -> float:
        """The error that outlasts a step in which a junction cuts off an inductor's current.

        That current ends at zero, whatever its error on the way. But if it would ring, a long step
        damps that too, so no capacitor may take part: their voltages must be parabolas.
        """
        network = self._network
        own = np.maximum(np.abs(DEFECT.dot(states)), np.abs(drift))
        if (worst := largest(network.is_capacitor * own / allowed)) > 1:
            return worst
        carry, bend = step.carrier(), EMBEDDED * h * network.rates(_BEND.dot(step.x))
        left = np.maximum(np.abs(carry(drift)), np.abs(carry(bend)) / _BEND_SLACK)
        return max(worst, largest(left / allowed))

    def _junction_error(self, h: float, step: Step, allowed: Array, settles: bool) -> float:
        """What the estimate can miss where a junction starts or stops conducting."""
        assert self._knees is not None
        index, sign, knee, width = self._knees
        voltages = step.u.take(index, 1) * sign
        samples = TO_SAMPLES.dot(voltages)
        clamped = np.maximum(samples, knee)
        if largest(np.abs(clamped - clamped[-1]) / width) < _UNSEEN / 2:
            return 0.0
        seen = voltages.max(axis=0)
        # Between the stages it may conduct unseen, unless that peak is only the cubic's own error.
        missed = samples.max(axis=0) - np.maximum(seen, knee)
        missed -= np.abs(DEFECT.dot(voltages))
        error = largest(missed / (self._tol * self.volts + _UNSEEN * width))
        if np.count_nonzero((seen > knee) & (seen - voltages.min(axis=0) > _SHARP * width)):
            # A switch at one particular time within the step would cancel the estimate by chance.
            bend = EMBEDDED * h * np.abs(self._network.rates(_BEND.dot(step.x))) / allowed
            bend *= ~self._network.is_charge if settles else self._charge_weights
            error = max(error, largest(bend) / _BEND_SLACK)
        return error
