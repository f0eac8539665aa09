"""The circuit's differential-algebraic equations in time, by Radau IIA with event location.

Within a step no valve or switch changes. Where one must, the step is taken again so as to end
there. What no step can resolve, such as a charge that moves at once, is crossed by backward Euler.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._engine.accuracy import Accuracy
from mvi_cvx.circuits._engine.condensed import CondensedSteps, is_small
from mvi_cvx.circuits._engine.events import Event, first_event
from mvi_cvx.circuits._engine.gliding import Glider
from mvi_cvx.circuits._engine.jumps import PAST_A_JUMP, Jumps
from mvi_cvx.circuits._engine.modes import Setting
from mvi_cvx.circuits._engine.monodromy import Monodromy
from mvi_cvx.circuits._engine.pacing import UNSOLVED, Pace
from mvi_cvx.circuits._engine.pivoting import Equations, Point
from mvi_cvx.circuits._engine.recorder import Recorder
from mvi_cvx.circuits._engine.restart import FinalState
from mvi_cvx.circuits._engine.schemes import RADAU, cubic_at
from mvi_cvx.circuits._engine.search import Search
from mvi_cvx.circuits._engine.sources import Sources
from mvi_cvx.circuits._engine.stability import GrowingModes
from mvi_cvx.circuits._engine.steps import SparseSteps, Start, Step, Steps


@dataclass(frozen=True)
class _Settings:
    #: The length of a step to an event is rounded to this many bits, so that it recurs.
    event_bits: int = 13
    #: A step that ends within this fraction of its length after an event is cut back by its cubic,
    landing: float = 2.0**-10
    #: and so is one that ends within this many shortest steps.
    landing_steps: float = 2.0
    #: The valves may change this many times at one instant,
    max_pivots: int = 16
    #: and return to an earlier mode this many times, at ever shorter steps, before a jump.
    max_cycles: int = 3
    #: Lengths are multiples of the shortest step over this, so that the clock's rounding cancels.
    ticks_per_shortest: int = 1024
    #: A summed step has its flows controlled if h >= this * the longest between its two corners,
    least_summed: float = 1e-4
    #: and h >= this * the shortest step, below which the rounding of Δv swamps C Δv / h.
    flow_rounding: float = 1e4


_SETTINGS = _Settings()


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
    """Advances from a point, and hands each step to a recorder. It may begin many times."""

    _setting: Setting
    _state: Array
    _x: Array
    _u: Array
    #: The unknowns at the start of the last step, or of the run.
    earlier: Array
    #: The laws' inputs by stage in the last step that was taken, and its length.
    _taken: tuple[Array, float]

    def __init__(
        self, euler: Search, tol: float, step_range: tuple[float, float], growth: GrowingModes
    ) -> None:
        self._network, self._modes = euler.network, euler.modes
        self._euler, self._tol, self._growth = euler, tol, growth
        self.steps: Steps = (CondensedSteps if is_small(self._network) else SparseSteps)(euler, tol)
        self._shortest, self._longest = step_range
        self._pace = Pace(self._longest)
        self._tick = 2.0 ** math.floor(math.log2(self._shortest / _SETTINGS.ticks_per_shortest))
        self._has_sharp_switches = bool(self._modes.sharp.any())
        self.time = 0.0

    def begin(
        self,
        time: float,
        point: Point,
        earlier: Array,
        recorder: Recorder,
        monodromy: Monodromy | None = None,
    ) -> None:
        """`earlier` has the unknowns shortly before. `monodromy` too is handed each step."""
        self.time, self.earlier, self._recorder, self._monodromy = (
            time,
            earlier,
            recorder,
            monodromy,
        )
        self._accuracy = Accuracy(self._network, self._tol)
        self._glider = Glider(self._network, self.steps, self._accuracy, self._longest)
        self._jumps, self._count = Jumps(self._network, self._shortest), 0
        self._growth.begin()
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
            usual = min(corner - self.time, self._longest)
            self._least_summed = max(
                _SETTINGS.least_summed * usual, _SETTINGS.flow_rounding * self._shortest
            )
            while corner - self.time > self._shortest / 2:
                if self._jumps.stalled() or not self._step(corner):
                    self._jump(corner)
                self._count += 1 + self._glide(corner)
                _limits.require(self._count, _limits.STEPS, "time steps")
            self.time, self._past, self._smooth = corner, None, False
            self._glider.interrupt()

    @property
    def point(self) -> Point:
        return Point(self._x, self._setting, self._u)

    def final_state(self) -> FinalState:
        return FinalState.of(self._network, self.time, self.point, self.earlier)

    def _glide(self, corner: float) -> int:
        """Take many steps at once, if the last ones suggest that; count them."""
        if not self._smooth or self._monodromy:
            self._glider.interrupt()
            return 0
        self._glider.note(self._taken[1])
        point, count = self.point, 0
        while glide := self._glider.glide(self.time, corner, point):
            (h, x), began = glide, self.time
            states = [self._state, *self._network.states(x[:, -1])]
            shown = self._recorder.resolves(began + h * len(x))
            for k, stages in enumerate(x):
                start, self.time = self.time, began + h * (k + 1)
                self._recorder.add_step(
                    start, h, self.time, states[k], stages, point.setting, False
                )
            point, count = point._replace(x=x[-1, -1]), count + len(x)
            self._move_to(point, shown)
            self.earlier = x[-1, 0]
            _limits.require(self._count + count, _limits.STEPS, "time steps")
        return count

    def _step(self, corner: float) -> bool:
        """Take a step, as long as its error and the next event allow. False if none will do."""
        setting, cycles, valves = self._setting, 0, self._modes.valve_count
        tried, switched = {setting}, {setting.closed.tobytes()}
        phase = setting.key, round((corner - self.time) / self._shortest)
        aim = self._pace.begin(self.time, phase)
        limit = max(self._growth.longest_step(self.time, self.point), self._shortest)
        while (
            cycles < _SETTINGS.max_cycles
            and (h := min(self._pace.length(self.time, self._until_kink), limit)) >= self._shortest
        ):
            end = self.time + min(h, aim)
            end = corner if end > corner - self._shortest else end
            trial = self._try(end, setting, phase)
            at, changes = trial.event if trial and trial.event else (1.0, None)
            if trial and not at and changes is not None and changes[:valves].any():
                changes[valves:] = False
                setting, aim = self._modes.pivot(setting, trial.step.x[1], changes), math.inf
                if setting in tried or len(tried) > _SETTINGS.max_pivots:
                    setting, tried, cycles = self._setting, set(), cycles + 1
                    self._pace.reject(self.time, trial.length, math.inf, False)
                tried.add(setting)
                continue
            shown = self._recorder.resolves(end, end - self.time >= self._least_summed)
            error, settles = UNSOLVED, False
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
                aim = math.ldexp(
                    math.floor(mantissa * 2**_SETTINGS.event_bits + 2),
                    exponent - _SETTINGS.event_bits,
                )
            else:
                self._jumps.note_step(setting.key, at * trial.length, min(h, corner - self.time))
                self._pace.accept(end, trial.length, error)
                if aim < math.inf and trial.event and setting is self._setting:
                    self._pace.hit(aim)
                elif aim < h and not trial.event and end < corner:
                    self._pace.miss(trial.length)
                if settles and trial.start is not None:
                    self._pace.resume()
                self._accept(trial, shown, settles)
                return True
        return False

    def _try(self, end: float, setting: Setting, phase: Hashable) -> _Trial | None:
        length = self._tick * round((end - self.time) / self._tick)
        times = self.time + (end - self.time) * RADAU.nodes
        if not self._sources.are_smooth(drive := self._sources.at(times)):
            return None
        guess = partial(self._extrapolated, times, *self._past) if self._past else None
        try:
            step = self.steps.solve(
                length, setting, self._state, drive, Start(self._u, guess, phase)
            )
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
        if start is None and self._has_sharp_switches and (event is None or event.at):
            # A control comes to rest only at a corner or an event, and then for the whole step.
            resting = self._modes.on_threshold(setting, step.x[1:])
            if resting.any():
                landed = resting.all(axis=0) & self._modes.landed(setting, self.earlier, step.x[1])
                event = Event(0.0, landed) if landed.any() else event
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
        if (
            at >= 1 - _SETTINGS.landing
            or (1 - at) * trial.length <= _SETTINGS.landing_steps * self._shortest
        ):
            return True
        return self._accuracy.roughness(trial.step) <= _SETTINGS.landing * self._tol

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
        if self._monodromy:
            self._monodromy.add_step(span, setting, step, event)
        self._move_to(point, shown)
        self.time, self._smooth = end, not (event or settles)
        self._taken, self.earlier = (step.u, trial.length), step.x[0]
        self._past = (step.u, began, span) if self._smooth else None

    def _move_to(self, point: Point, shown: bool) -> None:
        self._x, self._setting, self._u = point
        self._state = self._network.states(point.x)
        self._accuracy.note(point.x, self._state, shown)

    def _jump(self, corner: float) -> None:
        """Cross what no step can resolve by backward Euler, which never overshoots."""
        h = min(self._jumps.next_length(), corner - self.time)
        self.time += h
        self._pace.restart(PAST_A_JUMP * h)
        equations = Equations(h, self._state, self._network.drive(np.array(self.time)), False)
        point = self._euler.solve(equations, self.point)
        self._move_to(point, False)
        self._past, self._smooth = None, False
        self._recorder.add_jump(self.time, h, self._state, point)
        if self._monodromy:
            self._monodromy.add_jump(h, point)
        changes = self._setting.guards(point.x) > self._setting.rounding(point.x, 0 * point.x)
        changes[: self._modes.valve_count] = False
        if changes.any():
            self._setting = self._modes.pivot(self._setting, point.x, changes)
