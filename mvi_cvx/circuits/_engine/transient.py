"""The transient analysis: the initial-value problem of a circuit, from its first point on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from mvi_cvx._output.progress import ProgressBar
from mvi_cvx._runtime.quiet import warn
from mvi_cvx._types import Array
from mvi_cvx.circuits._elements import Element, Options
from mvi_cvx.circuits._engine import memory, static
from mvi_cvx.circuits._engine.integrator import Integrator
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.pivoting import Point
from mvi_cvx.circuits._engine.plan import (
    Plan,
    check_nodes,
    corners_of,
    expect_sources,
    longest_step,
    reported_times,
    sample_times,
    step_range,
)
from mvi_cvx.circuits._engine.recorder import Record, Recorder
from mvi_cvx.circuits._engine.restart import FinalState, given_state, released, resumed
from mvi_cvx.circuits._engine.schemes import EULER
from mvi_cvx.circuits._engine.search import Search
from mvi_cvx.circuits._engine.stability import GrowingModes
from mvi_cvx.circuits._engine.statistics import Quadrature
from mvi_cvx.circuits._errors import CircuitError, StabilityWarning
from mvi_cvx.circuits._traces import Statistics, Traces


@dataclass(frozen=True)
class _Settings:
    #: As in SPICE, no step exceeds the run over this, so that a quiet start skips nothing.
    fewest_steps: int = 50
    #: For its summary and plots, a circuit without memory is solved at this many points in its
    #: longest step,
    points_per_step: int = 4
    #: but at no more than this in all.
    max_points: int = 100_000


_SETTINGS = _Settings()


def simulate(network: Network, plan: Plan, title: str, progress: bool) -> Traces:
    check_nodes(network, plan)
    times = reported_times(plan, len(network.columns))
    remembers = len(network.stores) or len(network.switches) or network.coupled
    method = _integrate if remembers or network.laws else _sweep
    with memory.guarded(), ProgressBar("transient", progress) as bar, np.errstate(all="ignore"):
        table = memory.table(times[:, None], network)
        expect_sources(network, times)
        run = method(network, plan, table, bar.update)
    if run.doubt:
        warn(run.doubt, StabilityWarning)
    return run.traces(network, table, title)


class Run(NamedTuple):
    """What a run leaves beside its rows."""

    steps: Array
    statistics: Statistics | Callable[[], Statistics]
    final: FinalState
    #: What to warn of.
    doubt: str = ""

    def traces(self, network: Network, table: Array, title: str) -> Traces:
        traces = Traces(["time", *network.columns], table, 1, title, self.steps)
        traces._statistics, traces._final = self.statistics, self.final
        return traces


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
    corners, span = np.r_[corners_of(network, plan), plan.stop], plan.stop - plan.began
    if np.abs(corners[:-1] - plan.start).min() > plan.shortest:
        corners = np.sort(np.r_[corners, plan.start])
    start = int(np.abs(corners[:-1] - plan.start).argmin())
    euler = Search(network, EULER)
    growth = GrowingModes(euler, span, span)
    integrator = Integrator(
        euler, plan.tol, step_range(network, plan, _SETTINGS.fewest_steps), growth
    )
    # A user's function may give other values later, so its steps cannot wait to be summed.
    quadrature = Quadrature(network) if plan.summed or network.has_functions else None
    recorder = Recorder(
        euler, integrator.steps, table, lambda time: report((time - plan.began) / span), quadrature
    )
    integrator.time = plan.began
    with timed_errors(integrator):
        point, earlier = first_point(euler, plan)
        integrator.begin(plan.began, point, earlier, recorder)
        recorder.begin(point, reported=not start)
        if start:
            integrator.run(corners[: start + 1])
            plan = replace(
                plan, began=corners[start], start=corners[start], after=integrator.final_state()
            )
        integrator.run(corners[start:])
        recorder.flush(plan.stop)
        growth.end(plan.stop, integrator.point.x)
    statistics = quadrature.result() if quadrature else _SummedOnDemand(network, plan)
    return Run(recorder.record.table(), statistics, integrator.final_state(), growth.doubt)


class _SummedOnDemand:
    """The statistics of a run, whose reported stretch is taken again when they are first asked for.

    Between its rows a run controls the errors of the states alone. The currents need up to four
    times as many steps, which a run that is only plotted should not pay for.
    """

    def __init__(self, network: Network, plan: Plan) -> None:
        self._network, self._plan = network, replace(plan, summed=True)
        self._sources = network.drive(sample_times(plan))

    def __call__(self) -> Statistics:
        network, plan = self._network, self._plan
        if not np.array_equal(network.drive(sample_times(plan)), self._sources):
            raise CircuitError("a source's function has changed since this run. Run it again.")
        with memory.guarded(), np.errstate(all="ignore"):
            table = memory.table(np.array([[plan.start], [plan.stop]]), network)
            return cast(Statistics, _integrate(network, plan, table, lambda _: None).statistics)

    def __reduce__(self) -> tuple[Any, ...]:
        network = self._network
        if network.own_laws or network.has_functions:
            return Statistics, tuple(self())  # A user's function may not pickle.
        return _summed_on_demand, (network.elements, network.options, self._plan)


def _summed_on_demand(elements: Sequence[Element], options: Options, plan: Plan) -> _SummedOnDemand:
    return _SummedOnDemand(Network(elements, options), plan)


def _sweep(network: Network, plan: Plan, table: Array, report: Callable[[float], None]) -> Run:
    """Where nothing has a memory and the laws are piecewise linear, each time stands alone."""

    def fill(rows: Array, report: Callable[[float], None]) -> Point:
        drive, where = (lambda r: network.drive(r[:, 0])), (lambda row: f"t = {row[0]:.6g} s")
        return static.fill(network, rows, drive, {}, where, report)

    corners = corners_of(network, plan)
    last = fill(table, report)
    longest = longest_step(network, plan, _SETTINGS.fewest_steps)
    spacing = max(longest / _SETTINGS.points_per_step, plan.stop / _SETTINGS.max_points)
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
    reported = replace(plan, began=plan.start, initial={}, after=None)
    return Run(record.table(), _SummedOnDemand(network, reported), final)


def _operating_point(network: Network, plan: Plan) -> Point:
    try:
        drive = network.drive(np.array(plan.began))
        return static.operating_point(network, drive, plan.initial, plan.guess)
    except CircuitError as error:
        hint = " Use uic to skip the operating point." if len(network.stores) else ""
        raise CircuitError(f"{error}{hint}", error.elements) from None
