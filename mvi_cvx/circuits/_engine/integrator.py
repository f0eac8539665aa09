"""Stepping through time.

Within a step no valve or switch changes. Where one must, the step is taken again so as to end
there. What no step can resolve, such as a charge that moves at once, is crossed by backward Euler.
"""

import math
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._engine.accuracy import Accuracy
from mvi_cvx.circuits._engine.events import Event, first_event
from mvi_cvx.circuits._engine.modes import Setting
from mvi_cvx.circuits._engine.pacing import UNSOLVED, Pace
from mvi_cvx.circuits._engine.pivoting import Equations, Point
from mvi_cvx.circuits._engine.recorder import Recorder
from mvi_cvx.circuits._engine.schemes import RADAU, cubic_at
from mvi_cvx.circuits._engine.search import Search
from mvi_cvx.circuits._engine.sources import Sources
from mvi_cvx.circuits._engine.steps import Step, Steps
from mvi_cvx.circuits._errors import CircuitError, listing

# The length of a step to an event is rounded to so many bits, so that it recurs.
_EVENT_BITS = 13
# A step that ends within this part of its length after an event is cut back by interpolation.
_LANDING = 2.0**-10
# How often the valves may change at one instant, and go round at ever shorter steps, before a jump.
_PIVOTS, _CYCLES = 16, 3
# Events that keep cutting steps to this part of their length, and below the longest jump, lead to a
# jump too, once one mode has come up so many times among them.
_STALL, _STALLS = 0.05, 3
# Jumps on end double, to get past a tie that rounding hides, up to this many shortest steps.
_LONGEST_JUMP = 2.0**20
# A step this many times as long as a jump is tried after it, and shows that the trouble is over.
_PAST_A_JUMP = 2.0**12
# So many jumps on end mean that the run would never finish.
_MOST_JUMPS = 200


class _Trial(NamedTuple):
    """A step that has been solved."""

    end: float
    length: float
    setting: Setting
    step: Step
    event: Event | None
    #: The end of the step before, if nothing has changed since.
    start: Array | None


class Integrator:
    """Advances from a point at time zero, and hands each step to `recorder`."""

    _setting: Setting
    _state: Array
    _x: Array
    _u: Array

    def __init__(
        self,
        euler: Search,
        steps: Steps,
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
        self._count = self._jumps = 0
        self._stalls: Counter[bytes] = Counter()
        self.time = 0.0

    def begin(self, point: Point) -> None:
        self._move_to(point._replace(setting=self._modes.carried(point.setting, point.x)), False)
        #: The laws' inputs over the last step, by stage, with when it began and its length.
        self._past: tuple[Array, float, float] | None = None
        #: Whether the last step ended with no event, jump or corner.
        self._smooth = False

    def run(self, corners: Array) -> None:
        """Step through the times between which every source is smooth."""
        self._sources = Sources(self._network, corners, self._tol)
        for stretch in range(len(corners) - 1):
            corner = self._sources.enter(stretch)
            while corner - self.time > self._shortest / 2:
                if _STALLS in self._stalls.values() or not self._step(corner):
                    self._jump(corner)
                self._count += 1
                _limits.require(self._count, _limits.STEPS, "time steps")
            self.time, self._past, self._smooth = corner, None, False
            self._stalls.clear()

    def _step(self, corner: float) -> bool:
        """Take a step, as long as its error and the next event allow. False if none will do."""
        setting, aim, cycles, valves = self._setting, math.inf, 0, self._modes.valve_count
        tried, switched = {setting}, {setting.closed.tobytes()}
        self._pace.begin((setting.key, round((corner - self.time) / self._shortest)))
        while (
            cycles < _CYCLES
            and (h := self._pace.length(self.time, self._until_kink)) >= self._shortest
        ):
            end = self.time + min(h, aim)
            end = corner if end > corner - self._shortest else end
            trial = self._try(end, setting)
            at, changes = trial.event if trial and trial.event else (1.0, None)
            if trial and not at and changes is not None and changes[:valves].any():
                changes[valves:] = False
                setting, aim = self._modes.pivot(setting, trial.step.x[1], changes), math.inf
                if setting in tried or len(tried) > _PIVOTS:
                    setting, tried, cycles = self._setting, set(), cycles + 1
                    self._pace.reject(self.time, trial.length, math.inf, False)
                tried.add(setting)
                continue
            shown, error, settles = self._recorder.reports_by(end), UNSOLVED, False
            if trial and (at or changes is not None):
                step, start = trial.step, trial.start
                error, settles = self._accuracy.error(trial.length, self._state, start, step, shown)
                self._past = step.u, self.time, trial.length
            if not (trial and error <= 1):
                smooth = self._smooth and setting is self._setting
                self._pace.reject(self.time, end - self.time, error, smooth)
                # An op-amp can latch on a wrong step's word, which a diode cannot.
                setting = self._setting if self._network.amplifies else setting
                tried = {setting}
            elif changes is not None and not at:
                setting = self._setting = self._modes.pivot(setting, trial.step.x[1], changes)
                if setting.closed.tobytes() in switched:
                    break
                switched.add(setting.closed.tobytes())
                tried, aim, self._past, self._smooth = {setting}, math.inf, None, False
            elif not self._lands(trial, at):
                # Aim a little past the event, so that it lies within the next step too.
                mantissa, exponent = math.frexp(at * trial.length)
                aim = math.ldexp(math.floor(mantissa * 2**_EVENT_BITS + 2), exponent - _EVENT_BITS)
            else:
                stall = min(
                    _STALL * h, _STALL * (corner - self.time), _LONGEST_JUMP * self._shortest
                )
                if trial.event and at * trial.length < stall:
                    self._stalls[setting.key] += 1
                else:
                    self._stalls.clear()
                self._pace.accept(end, trial.length, error)
                self._accept(trial, shown, settles)
                return True
        return False

    def _try(self, end: float, setting: Setting) -> _Trial | None:
        length = self._tick * round((end - self.time) / self._tick)
        times = self.time + (end - self.time) * RADAU.nodes
        if not self._sources.are_smooth(drive := self._sources.at(times)):
            return None
        guess = partial(self._extrapolated, times, *self._past) if self._past else None
        try:
            step = self._steps.solve(length, setting, self._state, drive, self._u, guess)
        except np.linalg.LinAlgError:
            return None
        if step is None or (
            setting.sets_aside and not setting.consistent(step.x, step.uncertainty(), drive).all()
        ):
            return None
        start, event = self._x if self._smooth and setting is self._setting else None, None
        if setting.key:
            volts, resolution = self._accuracy.volts, self._shortest / length
            event = first_event(step, start, setting, self._tol, volts, resolution)
        return _Trial(end, length, setting, step, event, start)

    def _until_kink(self) -> float:
        knees = self._network.laws.knees
        if knees is None or not self._smooth:
            return math.inf
        u, span = self._taken
        return knees.steps_to_turn(u[-2], u[-1]) * span * (1 - RADAU.nodes[-2])

    def _extrapolated(self, times: Array, u: Array, began: float, span: float) -> Array:
        return self._network.laws.ahead(cubic_at((times - began) / span).dot(u), self._u)

    def _lands(self, trial: _Trial, at: float) -> bool:
        """Whether the step's cubic gives the point at an event as well as another step would."""
        if at >= 1 - _LANDING or (1 - at) * trial.length <= 2 * self._shortest:
            return True
        return self._accuracy.roughness(trial.step) <= _LANDING * self._tol

    def _accept(self, trial: _Trial, shown: bool, settles: bool) -> None:
        end, _, setting, step, event, _ = trial
        began, span = self.time, end - self.time
        point = Point(step.x[-1], setting, step.u[-1])
        if event and event.changes is not None:
            weights = cubic_at(np.array(event.at))
            after = self._modes.pivot(setting, step.x[-1], event.changes)
            point, end = (
                Point(weights.dot(step.x), after, weights.dot(step.u)),
                began + event.at * span,
            )
        self._recorder.add_step(began, span, end, self._state, step.x, setting, settles)
        self._move_to(point, shown)
        self.time, self._smooth = end, not (event or settles)
        self._taken = step.u, span
        self._past = (step.u, began, span) if self._smooth else None
        if self._jumps and end - began >= _PAST_A_JUMP * self._jump_length() / 4:
            self._jumps = 0

    def _move_to(self, point: Point, shown: bool) -> None:
        self._x, self._setting, self._u = point
        self._state = self._network.states(point.x)
        self._accuracy.note(point.x, self._state, shown)

    def _jump_length(self) -> float:
        return self._shortest * min(2.0**self._jumps, _LONGEST_JUMP)

    def _jump(self, corner: float) -> None:
        """Cross what no step can resolve by backward Euler, which never overshoots."""
        if self._jumps > _MOST_JUMPS:
            raise self._too_fast()
        h = min(self._jump_length(), corner - self.time)
        self.time += h
        self._jumps += 1
        self._stalls.clear()
        self._pace.restart(_PAST_A_JUMP * h)
        equations = Equations(h, self._state, self._network.drive(np.array(self.time)), False)
        point = self._euler.solve(equations, Point(self._x, self._setting, self._u))
        self._move_to(point, False)
        self._past, self._smooth = None, False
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
