"""Which valves and switches conduct, what that makes of their equations, and when it stops holding.

A *guard* is a quantity that is positive where a valve or a switch is in the wrong state: the
reverse current of a conducting valve, the forward voltage of a blocking one, or how far a switch's
control is past its threshold.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mvi_cvx._types import Array, Mask
from mvi_cvx.circuits._engine.devices.graph import Kind
from mvi_cvx.circuits._engine.network import SOURCE_ROUNDING, Network
from mvi_cvx.circuits._engine.topology import BLOCKING, CONDUCTING, PINNED, Mode, Structure

#: A current below this many amperes is zero, whatever the circuit's scale.
NEGLIGIBLE = 1e-24
#: Values past this many volts or amperes mean that only a stray holds a controlled source.
RUNAWAY = 1e9


@dataclass(frozen=True)
class _Settings:
    #: Whatever the rounding, a valve's voltage must hold to this fraction of the potentials.
    largest_voltage_error: float = 1e-10
    #: A controlled source has this series resistance, or this leak, far below what any check can
    #: see. Shorted or unloaded, it then gives huge values of the right sign, not a singular matrix.
    stray_ohms: float = 1e-14
    stray_siemens: float = 1e-18
    #: The voltages around a loop must add up to within the rounding of this many sources.
    sources_per_loop: int = 10
    #: What is kept for modes that may recur holds about this many unknowns in all,
    cached_unknowns: int = 200_000
    #: but at least this many modes are kept.
    least_cached: int = 4


_SETTINGS = _Settings()


class Modes:
    """The modes of one network, at DC or over a time step."""

    def __init__(self, network: Network, dynamic: bool) -> None:
        self.network, self.dynamic = network, dynamic
        self.valve_count = len(network.valves)
        switches = network.owners(network.switches)
        ends = [[network.nodes[s.control_plus], network.nodes[s.control_minus]] for s in switches]
        self.controls = np.array(ends, np.intp).reshape(-1, 2).T
        self.closing = np.array([s.threshold + s.hysteresis for s in switches])
        self.opening = np.array([s.threshold - s.hysteresis for s in switches])
        self._closed_at_first = np.array([s.closed for s in switches], bool)
        no_valves = np.zeros(self.valve_count, bool)
        #: By valve and then switch, as the guards are: the switches without hysteresis,
        self.sharp = np.r_[no_valves, self.closing == self.opening]
        #: and those that start closed on their thresholds.
        self.closed_on_threshold = np.r_[no_valves, [s.closed_on_threshold for s in switches]] > 0
        kept = lru_cache(max(_SETTINGS.least_cached, _SETTINGS.cached_unknowns // network.size))
        self._structures = kept(lambda key: Structure(network, dynamic, np.frombuffer(key, bool)))
        self._settings = kept(lambda key: Setting(self, np.frombuffer(key, np.int8)))

    def structure(self, closed: Mask) -> Structure:
        return self._structures(closed.tobytes())

    def setting(self, mode: Mode) -> "Setting":
        return self._settings(mode.tobytes())

    def nearest(self, conducting: Mask, rank: Array, closed: Mask) -> "Setting":
        """The valves' nearest mode with a unique solution. Those of high `rank` come first."""
        valves = self.structure(closed).valve_mode(conducting, rank)
        return self.setting(np.concatenate([valves, closed.astype(np.int8)]))

    def at_first(self) -> "Setting":
        count = self.valve_count
        return self.nearest(np.zeros(count, bool), np.zeros(count), self._closed_at_first)

    def carried(self, other: "Setting", x: Array) -> "Setting":
        """The mode of the point x, which was found with other branches rigid or open."""
        conducting = other.mode[: self.valve_count] == CONDUCTING
        return self.nearest(conducting, np.where(conducting, *self.valves(x)), other.closed)

    def shown_by(self, x: Array, closed: Mask, accuracy: float) -> "Setting":
        """The mode of a point whose potentials are right to the part `accuracy` of the largest."""
        current, excess = self.valves(x)
        volts = np.abs(x[: self.network.node_count]).max()
        conducting = (current > 0) & (excess >= -accuracy * volts)
        return self.nearest(conducting, np.where(conducting, current, excess), closed)

    def valves(self, x: Array) -> tuple[Array, Array]:
        """Each valve's current, and its voltage beyond the drop."""
        network, valves = self.network, self.network.valves
        return x[network.node_count + valves], network.voltages(x, valves) - network.level[valves]

    def on_threshold(self, setting: "Setting", x: Array) -> Mask:
        """The switches without hysteresis whose controls equal their thresholds, to rounding."""
        return self.sharp & (np.abs(setting.guards(x)) <= setting.voltage_rounding(x))

    def landed(self, setting: "Setting", before: Array, x: Array) -> Mask:
        """The switches whose controls were short of their thresholds `before`, and equal them at x.

        As in ngspice these change, so that a gate of 0 and 5 V works a threshold of 0 or of 5 V.
        """
        short = setting.guards(before) < -setting.voltage_rounding(before)
        return short & self.on_threshold(setting, x)

    def pivot(self, setting: "Setting", x: Array, broken: Mask, bold: bool = False) -> "Setting":
        """Change the valves and switches that are `broken` at the point x."""
        closed = setting.closed != broken[self.valve_count :]
        if not self.valve_count:
            return self.setting(closed.astype(np.int8))
        mode, broken = setting.mode[: self.valve_count], broken[: self.valve_count]
        current, excess = self.valves(x)
        was_on, pinned = mode == CONDUCTING, mode == PINNED
        conducting = (was_on != broken) & ~(pinned & (current < 0))
        if bold:
            # Along a chain, each valve that starts would only reveal the next. Too many conducting
            # is cheaper to mend, as they show all at once.
            conducting |= ~was_on & (excess >= -(excess * broken).max())
        # In a loop, a valve that starts displaces the one with the least current. A floating part
        # is held by the valve nearest to conducting, but not by one that has just failed to.
        starting = np.abs(current).max(initial=0.0) + 1 + np.maximum(excess, 0.0)
        held = np.where(broken, -np.inf, np.where(pinned, np.inf, excess))
        rank = np.where(conducting, np.where(was_on, current, starting), held)
        return self.nearest(conducting, rank, closed)


class Setting:
    """One mode. Each branch has the row `a u + b i + (its other terms) = c`."""

    def __init__(self, modes: Modes, mode: Mode) -> None:
        network = self._network = modes.network
        self.mode, self.key, self._dynamic = mode, mode.tobytes(), modes.dynamic
        valves, nodes = network.valves, network.node_count
        self._valves = mode[: len(valves)]
        self.closed = mode[len(valves) :] == CONDUCTING
        self.structure = modes.structure(self.closed)
        blocking, pinned = self._valves == BLOCKING, self._valves == PINNED
        self._pinned = np.flatnonzero(pinned)
        self._least_current = np.full(len(mode), NEGLIGIBLE)
        self._least_current[self._pinned] += SOURCE_ROUNDING * network.amperes
        #: Which guards are voltages.
        self.in_volts = np.r_[blocking, np.ones(len(self.closed), bool)]
        # A guard is the unknown `plus`, less the unknown `minus`, less `level`.
        controls = np.where(self.closed, modes.controls[::-1], modes.controls)
        self._plus = np.r_[np.where(blocking, network.tail[valves], 0), controls[0]]
        self._minus = np.r_[np.where(blocking, network.head[valves], nodes + valves), controls[1]]
        thresholds = np.where(self.closed, -modes.opening, modes.closing)
        self._level = np.r_[blocking * network.level[valves], thresholds]
        #: Whether the equations leave out laws, which `consistent` must check.
        self.sets_aside = bool(len(self.structure.redundant) or len(self.structure.pinned))

    @cached_property
    def rows(self) -> tuple[Array, Array, Array]:
        """a, b and c for each branch, without the sources' values and the states."""
        network, structure, valves = self._network, self.structure, self._network.valves
        a, b, c = np.ones(network.branch_count), -structure.resistance, network.level.copy()
        given = np.r_[structure.open, structure.redundant, valves[self._valves == BLOCKING]]
        given = np.r_[given, network.of(Kind.CURRENT_LAW, Kind.CONTROLLED_CURRENT)]
        a[given], b[given] = 0.0, 1.0
        sources = network.of(Kind.CONTROLLED_CURRENT)
        a[sources] = -np.maximum(network.value[sources], _SETTINGS.stray_siemens)
        b[network.of(Kind.CONTROLLED_VOLTAGE)] = -_SETTINGS.stray_ohms
        if self._dynamic:
            a[network.stores] = b[network.stores] = 0.0
            b[network.of(Kind.WINDING)] = -_SETTINGS.stray_ohms
        pinned = np.r_[structure.pinned, valves[self._pinned]]
        a[pinned], b[pinned] = 1.0, 0.0
        c[pinned] = np.minimum(c[pinned], 0.0)
        c[structure.redundant] = c[valves[self._valves == BLOCKING]] = 0.0
        return a, b, c

    @cached_property
    def driven(self) -> Mask:
        """The sources whose values enter the equations."""
        return ~np.isin(self._network.sources, self.structure.redundant)

    def guards(self, x: Array) -> Array:
        values = x.take(self._plus, -1) - x.take(self._minus, -1) - self._level
        if len(self._pinned):
            values[..., self._pinned] = np.abs(values[..., self._pinned])
        return values

    def guard_changes(self, change: Array) -> Array:
        """How far the guards move when the unknowns do."""
        return change[..., self._plus] - change[..., self._minus]

    def rounding(self, x: Array, uncertainty: Array) -> Array:
        """How much of each guard rounding explains, given how far it may move each unknown."""
        volts = self._volts(x)
        error = uncertainty.take(self._plus, -1) + uncertainty.take(self._minus, -1)
        voltage = (
            np.minimum(error, _SETTINGS.largest_voltage_error * volts) + SOURCE_ROUNDING * volts
        )
        return np.where(self.in_volts, voltage, error + self._least_current)

    def voltage_rounding(self, x: Array) -> Array:
        """How far the sources' rounding may move a voltage."""
        return SOURCE_ROUNDING * self._volts(x)

    def consistent(self, x: Array, uncertainty: Array, drive: Array) -> Mask:
        """For each point, whether the laws that `Structure` set aside hold all the same."""
        network, loops = self._network, self.structure.redundant
        given = np.tile(network.level, (*drive.shape[:-1], 1))
        given[..., network.sources] = drive
        gap = np.abs(network.voltages(x, loops) - given[..., loops])
        rows = network.node_count + self.structure.pinned
        allowed = uncertainty[..., rows] + SOURCE_ROUNDING * network.amperes
        holds = (gap <= _SETTINGS.sources_per_loop * self.voltage_rounding(x)).all(-1)
        return holds & (np.abs(x[..., rows]) <= allowed).all(-1)

    def _volts(self, x: Array) -> Array:
        potentials = np.abs(x[..., : self._network.node_count])
        return potentials.max(-1, keepdims=True, initial=self._network.volts)
