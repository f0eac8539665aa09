"""The transient analysis: where it starts, and the times that it must land on."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from mvi_cvx._output.progress import ProgressBar
from mvi_cvx._types import Array
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._elements import GROUND, Element, Options
from mvi_cvx.circuits._engine import memory, static
from mvi_cvx.circuits._engine.integrator import Integrator
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.pivoting import Point
from mvi_cvx.circuits._engine.recorder import Record, Recorder
from mvi_cvx.circuits._engine.restart import FinalState, given_state, released, resumed
from mvi_cvx.circuits._engine.schemes import EULER
from mvi_cvx.circuits._engine.search import Search
from mvi_cvx.circuits._engine.stability import GrowingModes
from mvi_cvx.circuits._errors import CircuitError, StabilityWarning
from mvi_cvx.circuits._traces import Statistics, Traces
from mvi_cvx.circuits._waveforms import Function

# The shortest step, as a fraction of the stop time. It is some 4,500 times the clock's rounding.
_RESOLUTION = 1e-12
# As in SPICE, so that a quiet start does not lead to a step over everything.
_FEWEST_STEPS = 50
DEFAULT_TOL = 1e-5
# Below the first, rounding spoils the estimate of the error; above the second, its own error does.
_TOLERANCES = (1e-10, 1e-2)
# A circuit without memory is solved at so many points in its longest step, and at most so many.
_POINTS_PER_STEP, _MOST_POINTS = 4, 100_000
# The sources' sizes are sampled at so many rows, a prime, so as not to beat with a period.
_SIZE_SAMPLES = 97


@dataclass(frozen=True, kw_only=True)
class Plan:
    step: float
    stop: float
    start: float = 0.0
    max_step: float = math.inf
    initial: dict[str, float] = field(default_factory=dict)
    guess: dict[str, float] = field(default_factory=dict)
    uic: bool = False
    tol: float = DEFAULT_TOL
    #: When the run begins, and the end of the earlier run that it goes on from.
    began: float = 0.0
    after: FinalState | None = None

    @property
    def shortest(self) -> float:
        return _RESOLUTION * self.stop

    def __post_init__(self) -> None:
        if self.start >= self.stop:
            raise CircuitError(f"the start time, {self.start:g}, is not before the stop time.")
        if not _TOLERANCES[0] <= self.tol <= _TOLERANCES[1]:
            raise CircuitError("tol must be between {:g} and {:g}.".format(*_TOLERANCES))
        if self.step < 10 * _RESOLUTION * self.stop:
            raise CircuitError(
                f"too many time steps: the step is below the limit, {10 * _RESOLUTION:g} of the "
                "stop time."
            )


def simulate(network: Network, plan: Plan, title: str, progress: bool) -> Traces:
    check_nodes(network, plan)
    times = reported_times(plan, len(network.columns))
    remembers = len(network.stores) or len(network.switches) or network.coupled
    run = _integrate if remembers or network.laws else _sweep
    with memory.guarded(), ProgressBar("transient", progress) as bar, np.errstate(all="ignore"):
        table = memory.table(times[:, None], network)
        expect_sources(network, times)
        return run(network, plan, table, bar.update).traces(network, table, title)


class Run(NamedTuple):
    """What a run leaves beside its rows."""

    steps: Array
    statistics: Statistics | Callable[[], Statistics]
    final: FinalState

    def traces(self, network: Network, table: Array, title: str) -> Traces:
        traces = Traces(["time", *network.columns], table, 1, title, self.steps)
        traces._statistics, traces._final = self.statistics, self.final
        return traces


def expect_sources(network: Network, times: Array) -> None:
    network.expect(network.drive(times[:: 1 + len(times) // _SIZE_SAMPLES]))


def check_nodes(network: Network, plan: Plan) -> None:
    for node, voltage in (plan.guess | plan.initial).items():
        if node not in network.nodes or (node == GROUND and voltage):
            raise CircuitError(f"an initial voltage is given for {node}, which is not a free node.")


def first_point(euler: Search, plan: Plan) -> tuple[Point, Array]:
    """The circuit when the run begins, and its unknowns shortly before."""
    network = euler.network
    if plan.after:
        return resumed(euler, plan.after, plan.began, plan.shortest)
    if plan.uic:
        state = given_state(network, plan.guess | plan.initial)[0]
        point = released(euler, state, plan.began, plan.shortest)
    else:
        point = _operating_point(network, plan)
    return point, point.x


@contextmanager
def timed_errors(integrator: Integrator) -> Iterator[None]:
    try:
        yield
    except CircuitError as error:
        raise CircuitError(f"at t = {integrator.time:.6g} s, {error}", error.elements) from None


def _integrate(network: Network, plan: Plan, table: Array, report: Callable[[float], None]) -> Run:
    corners, span = corners_of(network, plan), plan.stop - plan.began
    euler = Search(network, EULER)
    growth = GrowingModes(euler, span, span)
    integrator = Integrator(euler, plan.tol, step_range(network, plan, _FEWEST_STEPS), growth)
    recorder = Recorder(
        euler, integrator.steps, table, lambda time: report((time - plan.began) / span)
    )
    integrator.time = plan.began
    with timed_errors(integrator):
        point, earlier = first_point(euler, plan)
        integrator.begin(plan.began, point, earlier, recorder)
        recorder.begin(point, reported=plan.start < plan.began + plan.shortest)
        integrator.run(np.r_[corners, plan.stop])
        recorder.flush(plan.stop)
    if growth.doubt:
        warnings.warn(growth.doubt, StabilityWarning, stacklevel=4)
    final = FinalState.of(network, plan.stop, integrator.point, integrator.earlier)
    return Run(recorder.record.table(), recorder.quadrature.result(), final)


class _StepsOnDemand:
    """The statistics of a circuit without memory. Its rows needed no steps, so these wait."""

    def __init__(self, network: Network, plan: Plan) -> None:
        self._network, self._plan = network, replace(plan, began=plan.start, initial={}, after=None)
        self._sampled = self._sample()

    def __call__(self) -> Statistics:
        if not np.array_equal(self._sample(), self._sampled):
            raise CircuitError("a source's function has changed since this run. Run it again.")
        table = memory.table(np.array([[self._plan.start], [self._plan.stop]]), self._network)
        with np.errstate(all="ignore"):
            run = _integrate(self._network, self._plan, table, lambda _: None)
        return cast(Statistics, run.statistics)

    def __reduce__(self) -> tuple[Any, ...]:
        network = self._network
        if network.own_laws or any(isinstance(w, Function) for w in network.varying.values()):
            return Statistics, tuple(self())  # A user's function may not pickle.
        return _steps_on_demand, (network.elements, network.options, self._plan)

    def _sample(self) -> Array:
        return self._network.drive(np.linspace(self._plan.start, self._plan.stop, _SIZE_SAMPLES))


def _steps_on_demand(elements: Sequence[Element], options: Options, plan: Plan) -> _StepsOnDemand:
    return _StepsOnDemand(Network(elements, options), plan)


def _sweep(network: Network, plan: Plan, table: Array, report: Callable[[float], None]) -> Run:
    """Where nothing has a memory and the laws are piecewise linear, each time stands alone."""

    def fill(rows: Array, report: Callable[[float], None]) -> Point:
        drive, where = (lambda r: network.drive(r[:, 0])), (lambda row: f"t = {row[0]:.6g} s")
        return static.fill(network, rows, drive, {}, where, report)

    corners = corners_of(network, plan)
    last = fill(table, report)
    longest = _longest_step(network, plan, _FEWEST_STEPS)
    spacing = max(longest / _POINTS_PER_STEP, plan.stop / _MOST_POINTS)
    extra = corners if spacing >= plan.step else np.r_[corners, np.arange(0, plan.stop, spacing)]
    extra = np.unique(extra[extra > plan.start])
    record = Record(plan.start, plan.stop, table.shape[1])
    block = max(1, memory.BLOCK // table.shape[1])
    between = memory.table(extra[:, None], network)
    if len(between):
        fill(between, lambda _: None)
    for first in range(0, len(table), block):
        rows = table[first : first + block]
        count = between[:, 0].searchsorted(rows[-1, 0])
        record.add(np.vstack([rows, between[:count]]))
        between = between[count:]
    final = FinalState.of(network, plan.stop, last, last.x)
    return Run(record.table(), _StepsOnDemand(network, plan), final)


def reported_times(plan: Plan, columns: int) -> Array:
    intervals = (plan.stop - plan.start) / plan.step
    _limits.require(intervals, _limits.POINTS, "time steps", " Use a longer step.")
    _limits.require(intervals * columns, _limits.VALUES, "values in the result")
    times = plan.start + plan.step * np.arange(max(1, math.ceil(intervals - 1e-6)))
    # Rounded, so that three steps of 0.1 read as 0.3.
    decimals = 14 - math.floor(math.log10(plan.stop))
    return np.append(times.round(decimals) if 0 < decimals < 23 else times, plan.stop)


def step_range(network: Network, plan: Plan, fewest_steps: int) -> tuple[float, float]:
    """The shortest step and the longest."""
    longest = _longest_step(network, plan, fewest_steps)
    advice = " A source's frequency or the largest step asks for them."
    _limits.require((plan.stop - plan.began) / longest, _limits.STEPS, "time steps", advice)
    return plan.shortest, longest


def _longest_step(network: Network, plan: Plan, fewest_steps: int) -> float:
    longest = min(plan.max_step, (plan.stop - plan.began) / fewest_steps)
    for waveform in network.varying.values():
        # Nothing is known about a function, except that the user chose the step with it in mind.
        known = not isinstance(waveform, Function)
        longest = min(longest, waveform._longest_step() if known else plan.step)
    return longest


def corners_of(network: Network, plan: Plan) -> Array:
    """When the run begins, and the times before its end at which a source jumps or turns."""
    corners, stop, shortest = np.array([plan.began]), plan.stop, plan.shortest
    for k, waveform in network.varying.items():
        try:
            corners = np.union1d(corners, waveform._corners(stop))
            _limits.require(len(corners), _limits.CORNERS, "corners of sources")
        except CircuitError as error:
            name = network.names(network.sources)[k]
            raise CircuitError(f"{name}: {error}", [name]) from None
    corners = corners[(corners >= plan.began) & (corners < stop - shortest)]
    return corners[np.diff(corners, prepend=-np.inf) > shortest]


def _operating_point(network: Network, plan: Plan) -> Point:
    try:
        drive = network.drive(np.array(plan.began))
        return static.operating_point(network, drive, plan.initial, plan.guess)
    except CircuitError as error:
        hint = " Use uic to skip the operating point." if len(network.stores) else ""
        raise CircuitError(f"{error}{hint}", error.elements) from None
