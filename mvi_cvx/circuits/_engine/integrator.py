"""Stepping through time.

Within a step no valve or switch changes. Where one must, the step is taken again so as to end
there. What no step can resolve, such as a charge that moves at once, is crossed by backward Euler.
"""

import math

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._engine.accuracy import Accuracy
from mvi_cvx.circuits._engine.events import Event, first_event
from mvi_cvx.circuits._engine.modes import Setting
from mvi_cvx.circuits._engine.pacing import UNSOLVED, Pace
from mvi_cvx.circuits._engine.pivoting import Equations, Point
from mvi_cvx.circuits._engine.recorder import SAME_TIME, Recorder
from mvi_cvx.circuits._engine.schemes import RADAU, cubic_at
from mvi_cvx.circuits._engine.search import Search
from mvi_cvx.circuits._engine.steps import CondensedSteps, SparseSteps, Step
from mvi_cvx.circuits._errors import CircuitError, listing

# The length of a step to an event is rounded to so many bits, so that it recurs.
_EVENT_BITS = 13
# A step that ends within this part of its length after an event is cut back by interpolation.
_LANDING = 2.0**-10
# How often the valves may change at one instant, and go round at ever shorter steps, before a jump.
_PIVOTS, _CYCLES = 16, 3
# Jumps on end grow to this many of the shortest steps, to get past a tie that rounding hides.
_LONGEST_JUMP = 4096
# After a jump, a step this many times as long is tried.
_AFTER_A_JUMP = 2.0**20
# So many jumps within this many of the shortest steps mean that the run would never end.
_MOST_JUMPS, _JUMP_WINDOW = 1000, 1e8


class Integrator:
    """Advances from a point at time zero, and hands each step to `recorder`."""

    def __init__(
        self,
        euler: Search,
        steps: CondensedSteps | SparseSteps,
        recorder: Recorder,
        tol: float,
        step_range: tuple[float, float],
    ) -> None:
        self._network, self._modes = euler.network, euler.modes
        self._euler, self._steps, self._recorder, self._tol = euler, steps, recorder, tol
        self._shortest, self._pace = step_range[0], Pace(step_range[1])
        self._accuracy = Accuracy(self._network, tol)
        # Lengths that differ only by the clock's rounding are made equal.
        self._tick = 2.0 ** math.floor(math.log2(self._shortest / 1024))
        self._jump_length = self._shortest
        self._count = self._jumps = 0
        self._jumps_since = self.time = 0.0

    def begin(self, point: Point) -> None:
        """Start from `point`, whose inrush currents must set no scale for the errors."""
        self._state = self._network.states(point.x)
        self._accuracy.note(point.x, self._state, shown=False)
        self._x, self._u = point.x, point.u
        #: The laws' inputs over the last step, by stage, with when it began and its length.
        self._past: tuple[Array, float, float] | None = None
        #: Whether the last step ended with no event, jump or corner.
        self._smooth = False
        self._setting = self._modes.carried(point.setting, point.x)

    def advance_to(self, corner: float) -> None:
        """Step to a time before which every source is smooth."""
        while corner - self.time > self._shortest / 2:
            if not self._step(corner):
                self._jump(corner)
            self._count += 1
            _limits.require(self._count, _limits.STEPS, "time steps")
        self.time, self._past, self._smooth = corner, None, False

    def _step(self, corner: float) -> bool:
        """Take a step, as long as its error and the next event allow. False if none will do."""
        setting, aim, cycles = self._setting, math.inf, 0
        tried, switched = {setting}, {setting.closed.tobytes()}
        while cycles < _CYCLES and (h := self._pace.length(self.time)) >= self._shortest:
            end = self.time + min(h, aim)
            end = corner if end > corner - self._shortest else end
            length = self._tick * round((end - self.time) / self._tick)
            step = self._solve(length, end, setting)
            start = self._x if self._smooth and setting is self._setting else None
            event = self._event(step, start, setting, length) if step else None
            if step and event and not event.at and event.changes[: self._modes.valve_count].any():
                event.changes[self._modes.valve_count :] = False
                setting, aim = (
                    self._modes.pivot(setting, step.x[event.stage], event.changes),
                    math.inf,
                )
                if setting in tried or len(tried) > _PIVOTS:
                    setting, tried, cycles = self._setting, set(), cycles + 1
                    self._pace.reject(self.time, length, math.inf, False)
                tried.add(setting)
                continue
            shown = self._recorder.reports_by(end)
            error, settles = UNSOLVED, False
            if step:
                error, settles = self._accuracy.error(length, self._state, start, step, shown)
                self._past = step.u, self.time, length
            if not (step and error <= 1):
                self._pace.reject(self.time, length, error, start is not None)
                # An op-amp can latch on a wrong step's word, which a diode cannot.
                setting = self._setting if self._network.coupled else setting
                tried = {setting}
            elif event and not event.at:
                setting = self._setting = self._modes.pivot(setting, step.x[0], event.changes)
                if setting.closed.tobytes() in switched:
                    break
                switched.add(setting.closed.tobytes())
                tried, aim, self._past, self._smooth = {setting}, math.inf, None, False
            elif event and not self._lands(step, event, length):
                # Aim a little past it, so that the event lies within the next step too.
                mantissa, exponent = math.frexp(event.at * length)
                aim = math.ldexp(math.floor(mantissa * 2**_EVENT_BITS + 2), exponent - _EVENT_BITS)
            else:
                self._pace.accept(length, error)
                self._accept(step, setting, end, event, shown, settles)
                return True
        return False

    def _lands(self, step: Step, event: Event, length: float) -> bool:
        """Whether the step's cubic gives the point at the event as well as another step would."""
        if event.at >= 1 - _LANDING or (1 - event.at) * length <= 2 * self._shortest:
            return True
        return self._accuracy.roughness(step) <= _LANDING * self._tol

    def _solve(self, length: float, end: float, setting: Setting) -> Step | None:
        times = self.time + (end - self.time) * RADAU.nodes
        # A source that jumps here must already have its new value.
        times[0] += 2 * SAME_TIME * self.time + SAME_TIME * self._shortest
        drive = self._network.drive(times)
        try:
            step = self._steps.solve(length, setting, self._state, drive, self._guess(times))
        except np.linalg.LinAlgError:
            return None
        if step and setting.sets_aside:
            return step if setting.consistent(step.x, step.uncertainty(), drive).all() else None
        return step

    def _guess(self, times: Array) -> Array:
        """The laws' inputs at the stages, as the last step suggests them."""
        if self._past is None or not self._network.laws:
            return self._u[None].repeat(RADAU.stages, 0)
        u, began, length = self._past
        return self._network.laws.ahead(cubic_at((times - began) / length).dot(u), self._u)

    def _event(
        self, step: Step, start: Array | None, setting: Setting, length: float
    ) -> Event | None:
        if not setting.key:
            return None
        resolution = self._shortest / length
        return first_event(step, start, setting, self._tol, self._accuracy.volts, resolution)

    def _accept(
        self,
        step: Step,
        setting: Setting,
        end: float,
        event: Event | None,
        shown: bool,
        settles: bool,
    ) -> None:
        began, span = self.time, end - self.time
        self._x, self._u, self._setting = step.x[-1], step.u[-1], setting
        self._smooth = not (event or settles)
        self._past = (step.u, began, span) if self._smooth else None
        if event:
            weights = cubic_at(np.array(event.at))
            self._x, self._u = weights.dot(step.x), weights.dot(step.u)
            self._setting = self._modes.pivot(setting, step.x[-1], event.changes)
            end = began + event.at * span
        self._recorder.add_step(began, span, end, self._state, step.x, setting, settles)
        self.time, self._state = end, self._network.states(self._x)
        self._accuracy.note(self._x, self._state, shown)
        if span > _LONGEST_JUMP * self._shortest:
            self._jump_length = self._shortest

    def _jump(self, corner: float) -> None:
        """Cross what no step can resolve by backward Euler, which never overshoots."""
        if self.time - self._jumps_since > _JUMP_WINDOW * self._shortest:
            self._jumps, self._jumps_since = 0, self.time
        self._jumps += 1
        if self._jumps > _MOST_JUMPS:
            raise self._too_fast()
        h = min(self._jump_length, corner - self.time)
        self._jump_length = min(2 * self._jump_length, _LONGEST_JUMP * self._shortest)
        self.time += h
        self._pace.restart(_AFTER_A_JUMP * h)
        equations = Equations(h, self._state, self._network.drive(np.array(self.time)), False)
        point = self._euler.solve(equations, Point(self._x, self._setting, self._u))
        self._x, self._setting, self._u = point
        self._state, self._past, self._smooth = self._network.states(point.x), None, False
        self._accuracy.note(point.x, self._state, shown=False)
        self._recorder.add_jump(self.time, h, self._state, point)
        changes = self._setting.guards(point.x) > self._setting.rounding(point.x, 0 * point.x)
        changes[: self._modes.valve_count] = False
        if changes.any():
            self._setting = self._modes.pivot(self._setting, point.x, changes)

    def _too_fast(self) -> CircuitError:
        network = self._network
        sharp = [s.name for s in network.owners(network.switches) if not s.hysteresis]
        advice = f" If {listing(sharp)} chatters, give it some hysteresis." * bool(sharp)
        return CircuitError(
            f"the circuit changes faster than the shortest step, {self._shortest:.3g} s, can "
            f"follow. Simulate a shorter time, or remove the smallest L and C.{advice}",
            sharp,
        )
