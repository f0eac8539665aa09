"""What an independent source does over time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._errors import CircuitError, nonnegative, positive, real
from mvi_cvx.circuits._parameters import Number, Parametric

# With this many steps to a cycle, no peak of a sine passes unseen by more than 0.5%.
_STEPS_PER_CYCLE = 32
#: Two periods, or a source's values a period apart, are the same to this relative tolerance.
SAME_PERIOD = 1e-6
# A function is compared with itself a period later at this many times.
_PERIOD_SAMPLES = 300


class Waveform(Parametric, ABC):
    """A function of time. At a jump it has the value from before the jump.

    Any of its numbers may be an expression of CVXPY parameters.
    """

    @abstractmethod
    def __call__(self, time: float | Array) -> Array:
        """The values at `time`, which is a number or an array."""

    @abstractmethod
    def _size(self) -> float:
        """A typical magnitude, against which rounding errors are judged."""

    def _corners(self, stop: float) -> Array:
        """The times up to `stop` at which the value or the slope jumps."""
        return np.empty(0)

    def _longest_step(self) -> float:
        return math.inf

    def _periodic_from(self, period: float) -> float:
        """The time from which it has this period. If it never has, an error says why."""
        raise CircuitError("it does not repeat.")


def _require_multiple(period: float, own: float) -> None:
    if abs(period - own * round(period / own)) > SAME_PERIOD * period:
        raise CircuitError(f"its own is {own:.9g} s, of which that is no whole multiple.")


@dataclass(frozen=True)
class Constant(Waveform):
    value: float

    def __call__(self, time: float | Array) -> Array:
        return np.full(np.shape(time), self.value)

    def _size(self) -> float:
        return abs(self.value)


@dataclass(frozen=True)
class Function(Waveform):
    """The user's own function of one time."""

    function: Callable[[float], float]
    source: str

    def __call__(self, time: float | Array) -> Array:
        values = [
            real(self.function(t), f"{self.source}: the value at t = {t:g} s")
            for t in np.ravel(time).tolist()
        ]
        return np.reshape(values, np.shape(time))

    def _size(self) -> float:
        return 0.0

    def _periodic_from(self, period: float) -> float:
        # Multiples of the golden ratio fill three periods evenly, and miss every round phase.
        times = period * (np.arange(1, _PERIOD_SAMPLES) * (1 + 5**0.5) / 2 % 3)
        now, later = self(times), self(times + period)
        # A period that is off by the tolerance moves a steep function by more than that.
        moved = np.abs(self(times + period * (1 + SAME_PERIOD)) - later)
        for k in np.flatnonzero(np.abs(later - now) > SAME_PERIOD * np.abs(now).max() + moved)[:1]:
            raise CircuitError(
                f"it is {now[k]:.6g} at t = {times[k]:.6g} s, and {later[k]:.6g} a period later."
            )
        return 0.0


@dataclass(frozen=True)
class Sine(Waveform):
    """`offset + amplitude exp(-damping τ) sin(2π frequency τ + phase)`, τ = max(t - delay, 0).

    The frequency is in hertz, the delay in seconds, the damping in 1/s and the phase in degrees.

    >>> float(Sine(2, 50, offset=1)(0.005))
    3.0
    """

    amplitude: Number
    frequency: Number
    _: KW_ONLY
    offset: Number = 0.0
    delay: Number = 0.0
    damping: Number = 0.0
    phase: Number = 0.0

    def __post_init__(self) -> None:
        if not self._defer(Sine, **vars(self)):
            for name, value in vars(self).items():
                real(value, f"a sine's {name}")

    def __call__(self, time: float | Array) -> Array:
        if self._deferred:
            return self._deferred(owner="a sine")(time)
        elapsed = np.maximum(np.subtract(time, self.delay), 0.0)
        swing = np.sin(2 * math.pi * self.frequency * elapsed + math.radians(self.phase))
        if self.damping:
            swing = swing * np.exp(-self.damping * elapsed)
        return self.offset + self.amplitude * swing

    def _size(self) -> float:
        return abs(self.offset) + abs(self.amplitude)

    def _corners(self, stop: float) -> Array:
        return np.array([self.delay], dtype=float)

    def _longest_step(self) -> float:
        return 1 / abs(self.frequency * _STEPS_PER_CYCLE) if self.frequency else math.inf

    def _periodic_from(self, period: float) -> float:
        if self.amplitude and self.damping:
            raise CircuitError("it is damped.")
        if not (self.amplitude and self.frequency):
            return 0.0
        _require_multiple(period, 1 / abs(self.frequency))
        return self.delay


@dataclass(frozen=True)
class Burst(Waveform):
    """A sine that holds its value after so many cycles."""

    sine: Sine
    cycles: float

    @property
    def _end(self) -> float:
        return self.sine.delay + self.cycles / abs(self.sine.frequency)

    def __call__(self, time: float | Array) -> Array:
        return self.sine(np.minimum(time, self._end))

    def _size(self) -> float:
        return self.sine._size()

    def _corners(self, stop: float) -> Array:
        return np.array([self.sine.delay, self._end])

    def _longest_step(self) -> float:
        return self.sine._longest_step()


class PiecewiseLinear(Waveform):
    """Straight lines through `(time, value)` points, shifted by `delay`, and level outside them.

    Two points at one time make a jump. With `repeat_from`, the part from that time to the last
    point repeats for ever.

    >>> PiecewiseLinear([(0, 0), (2, 10)], repeat_from=0)(np.array([1, 2, 3]))
    array([ 5., 10.,  5.])
    """

    def __init__(
        self,
        points: Sequence[tuple[Number, Number]] | Array,
        *,
        delay: Number = 0.0,
        repeat_from: Number | None = None,
    ) -> None:
        if self._defer(PiecewiseLinear, points=points, delay=delay, repeat_from=repeat_from):
            return
        try:
            times, values = np.array(points, dtype=float).T
            len(times)
        except (TypeError, ValueError):
            raise CircuitError("a piecewise-linear source needs (time, value) pairs.") from None
        if not (len(times) and np.isfinite(times).all() and np.isfinite(values).all()):
            raise CircuitError("a piecewise-linear source needs finite times and values.")
        for k in np.flatnonzero(np.diff(times) < 0)[:1]:
            raise CircuitError(
                f"the times of a piecewise-linear source go back from {times[k]:g} "
                f"to {times[k + 1]:g}."
            )
        self._times, self._values = times, values
        self._delay = real(delay, "the delay")
        self._period = 0.0
        self._repeats = math.inf
        if repeat_from is not None:
            if not min(times[0], 0) <= real(repeat_from, "the repeat time") < times[-1]:
                raise CircuitError(
                    f"the repeat time {repeat_from:g} must be within the points, before the last."
                )
            self._period = times[-1] - repeat_from

    @cached_property
    def _pieces(self) -> tuple[Array, Array, Array, Array]:
        """Start, duration, first value and rise of each piece, with a level one at each end."""
        durations = np.r_[1.0, np.diff(self._times), 1.0]
        return (
            np.r_[self._times[0], self._times],
            np.where(durations > 0, durations, 1.0),
            np.r_[self._values[0], self._values],
            np.r_[0.0, np.diff(self._values), 0.0],
        )

    def __call__(self, time: float | Array) -> Array:
        if self._deferred:
            return self._deferred(owner="a waveform")(time)
        slack = FEW_OPERATIONS * (np.abs(time) + abs(self._delay))
        local = np.subtract(time, self._delay)
        if self._period:
            cycles = np.ceil((local - slack - self._times[-1]) / self._period)
            local = local - self._period * np.minimum(np.maximum(cycles, 0), self._repeats)
        piece = self._times.searchsorted(local - slack)
        start, duration, value, rise = (column[piece] for column in self._pieces)
        return value + rise * np.minimum(np.maximum((local - start) / duration, 0.0), 1.0)

    def _size(self) -> float:
        return float(np.abs(self._values).max())

    def _corners(self, stop: float) -> Array:
        first = self._times + self._delay
        if not self._period or first[-1] >= stop:
            return first
        cycle = first[first >= first[-1] - self._period]
        cycles = min(np.ceil((stop - first[-1]) / self._period), self._repeats)
        _limits.require(cycles * len(np.unique(cycle)), _limits.CORNERS, "corners of a source")
        shifts = self._period * np.arange(1, cycles + 1)
        return np.r_[first, first[-1] - self._period, np.add.outer(shifts, cycle).ravel()]

    def _periodic_from(self, period: float) -> float:
        if not np.ptp(self._values):
            return 0.0
        if not self._period or self._repeats < math.inf:
            return super()._periodic_from(period)
        _require_multiple(period, self._period)
        return self._delay + self._times[-1] - self._period

    def __repr__(self) -> str:
        size = "with parameters" if self._deferred else f"of {len(self._times)} points"
        return f"<{type(self).__name__} {size}>"


class Pulse(PiecewiseLinear):
    """`initial` until `delay`, then a ramp to `pulsed`, held for `width`, and a ramp back.

    The ramps last `rise` and `fall` seconds; zero is a jump. It repeats every `period`, for ever
    or `count` times in all. By default it is one sharp step.

    >>> Pulse(0, 5, delay=1, rise=2, width=1, period=10)(np.array([0, 2, 3.5, 5, 12]))
    array([0. , 2.5, 5. , 0. , 2.5])
    """

    def __init__(
        self,
        initial: Number,
        pulsed: Number,
        *,
        delay: Number = 0.0,
        rise: Number = 0.0,
        fall: Number = 0.0,
        width: Number = math.inf,
        period: Number = math.inf,
        count: Number | None = None,
    ) -> None:
        times = {"delay": delay, "rise": rise, "fall": fall, "width": width, "period": period}
        if self._defer(Pulse, initial=initial, pulsed=pulsed, count=count, **times):
            return
        low, high = real(initial, "a pulse's initial value"), real(pulsed, "a pulse's value")
        rise, fall = nonnegative(rise, "a pulse's rise"), nonnegative(fall, "a pulse's fall")
        width = nonnegative(width, "a pulse's width", infinite=True)
        period = positive(period, "a pulse's period", infinite=True)
        points = [(0.0, low), (rise, high)]
        if width < math.inf:
            points += [(rise + width, high), (rise + width + fall, low)]
        if period == math.inf:
            super().__init__(points, delay=delay)
            return
        last = (period, float(PiecewiseLinear(points)(period)))
        cycle = [point for point in points if point[0] < period]
        super().__init__([*cycle, last, (period, low)], delay=delay, repeat_from=0.0)
        if count is not None:
            if not positive(count, "a pulse's count").is_integer():
                raise CircuitError(f"a pulse's count must be a whole number, not {count:g}.")
            self._repeats = count - 1


def as_waveform(value: object, source: str) -> Waveform:
    if isinstance(value, Waveform):
        return value
    if callable(value):
        return Function(value, source)
    return Constant(real(value, f"{source}: the value"))
