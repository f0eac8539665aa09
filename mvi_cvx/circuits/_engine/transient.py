"""The transient analysis: where it starts, and the times that it must land on."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mvi_cvx._output.progress import ProgressBar
from mvi_cvx._types import Array
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._elements import GROUND, Store
from mvi_cvx.circuits._engine import memory, static
from mvi_cvx.circuits._engine.condensed import CondensedSteps, is_small
from mvi_cvx.circuits._engine.integrator import Integrator
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.pivoting import Equations, Point
from mvi_cvx.circuits._engine.recorder import Record, Recorder
from mvi_cvx.circuits._engine.schemes import EULER
from mvi_cvx.circuits._engine.search import Search
from mvi_cvx.circuits._engine.steps import SparseSteps
from mvi_cvx.circuits._errors import CircuitError
from mvi_cvx.circuits._traces import Traces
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
    start: float
    max_step: float
    initial: dict[str, float]
    guess: dict[str, float]
    uic: bool
    tol: float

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
    for node, voltage in (plan.guess | plan.initial).items():
        if node not in network.nodes or (node == GROUND and voltage):
            raise CircuitError(f"an initial voltage is given for {node}, which is not a free node.")
    times = _reported_times(plan, len(network.columns))
    corners = _corners(network, plan.stop, _RESOLUTION * plan.stop)
    remembers = len(network.stores) or len(network.switches) or network.coupled
    run = _integrate if remembers or network.laws else _sweep
    with memory.guarded(), ProgressBar("transient", progress) as bar, np.errstate(all="ignore"):
        table = memory.table(times[:, None], network)
        network.expect(network.drive(times[:: 1 + len(times) // _SIZE_SAMPLES]))
        steps = run(network, plan, table, corners, bar.update).table()
    return Traces(["time", *network.columns], table, 1, title, steps)


def _integrate(
    network: Network, plan: Plan, table: Array, corners: Array, report: Callable[[float], None]
) -> Record:
    shortest, longest = _RESOLUTION * plan.stop, _longest_step(network, plan)
    advice = " A source's frequency or the largest step asks for them."
    _limits.require(plan.stop / longest, _limits.STEPS, "time steps", advice)
    euler = Search(network, EULER)
    steps = (CondensedSteps if is_small(network) else SparseSteps)(euler, plan.tol)
    recorder = Recorder(euler, steps, table, lambda time: report(time / plan.stop))
    integrator = Integrator(euler, steps, recorder, plan.tol, (shortest, longest))
    try:
        point = _released(euler, plan, shortest) if plan.uic else _operating_point(network, plan)
        integrator.begin(point)
        if plan.start < shortest:
            recorder.begin(point.x)
        integrator.run(np.r_[corners, plan.stop])
        recorder.flush(plan.stop)
    except CircuitError as error:
        raise CircuitError(f"at t = {integrator.time:.6g} s, {error}", error.elements) from None
    return recorder.record


def _sweep(
    network: Network, plan: Plan, table: Array, corners: Array, report: Callable[[float], None]
) -> Record:
    """Where nothing has a memory and the laws are piecewise linear, each time stands alone."""

    def fill(rows: Array, report: Callable[[float], None]) -> None:
        drive, where = (lambda r: network.drive(r[:, 0])), (lambda row: f"t = {row[0]:.6g} s")
        static.fill(network, rows, drive, {}, where, report)

    fill(table, report)
    spacing = max(_longest_step(network, plan) / _POINTS_PER_STEP, plan.stop / _MOST_POINTS)
    extra = corners if spacing >= plan.step else np.r_[corners, np.arange(0, plan.stop, spacing)]
    extra = np.unique(extra[extra > plan.start])
    record = Record(plan.start, plan.stop, table.shape[1])
    block = max(1, memory.BLOCK // table.shape[1])
    between = memory.table(extra[:, None], network)
    fill(between, lambda _: None)
    for first in range(0, len(table), block):
        rows = table[first : first + block]
        count = between[:, 0].searchsorted(rows[-1, 0])
        record.add(np.vstack([rows, between[:count]]))
        between = between[count:]
    return record


def _reported_times(plan: Plan, columns: int) -> Array:
    intervals = (plan.stop - plan.start) / plan.step
    _limits.require(intervals, _limits.POINTS, "time steps", " Use a longer step.")
    _limits.require(intervals * columns, _limits.VALUES, "values in the result")
    times = plan.start + plan.step * np.arange(max(1, math.ceil(intervals - 1e-6)))
    # Rounded, so that three steps of 0.1 read as 0.3.
    decimals = 14 - math.floor(math.log10(plan.stop))
    return np.append(times.round(decimals) if 0 < decimals < 23 else times, plan.stop)


def _longest_step(network: Network, plan: Plan) -> float:
    longest = min(plan.max_step, plan.stop / _FEWEST_STEPS)
    for waveform in network.varying.values():
        # Nothing is known about a function, except that the user chose the step with it in mind.
        known = not isinstance(waveform, Function)
        longest = min(longest, waveform._longest_step() if known else plan.step)
    return longest


def _corners(network: Network, stop: float, shortest: float) -> Array:
    """Zero, and the times before `stop` at which a source jumps or turns."""
    corners = np.zeros(1)
    for k, waveform in network.varying.items():
        try:
            corners = np.union1d(corners, waveform._corners(stop))
            _limits.require(len(corners), _limits.CORNERS, "corners of sources")
        except CircuitError as error:
            name = network.names(network.sources)[k]
            raise CircuitError(f"{name}: {error}", [name]) from None
    corners = corners[(corners >= 0) & (corners < stop - shortest)]
    return corners[np.diff(corners, prepend=-np.inf) > shortest]


def _released(euler: Search, plan: Plan, shortest: float) -> Point:
    """The circuit just after it is let go from its initial values, which it may leave in a jump."""
    network, laws = euler.network, euler.network.laws
    given, x = plan.guess | plan.initial, np.zeros(network.size)
    x[: network.node_count] = np.array([given.get(n, 0.0) for n in network.nodes])[network.outer]
    stores = network.owners(network.stores)
    own = np.array([s.initial if isinstance(s, Store) else None for s in stores], dtype=float)
    x[network.node_count + network.stores] = np.nan_to_num(own)
    if laws:
        # The junctions' charges are those at their voltages, as far as they can take those.
        u = laws.limit(network.inputs(x), laws.tangent(0 * laws.start))
        x[network.law_rows] = laws.tangent(u).y
    state = np.where(network.is_capacitor & ~np.isnan(own), own, network.states(x))
    drive = network.drive(np.zeros(()))
    point = euler.solve(Equations(shortest, state, drive))
    return euler.solve(Equations(shortest, network.states(point.x), drive), point)


def _operating_point(network: Network, plan: Plan) -> Point:
    try:
        return static.operating_point(
            network, network.drive(np.zeros(())), plan.initial, plan.guess
        )
    except CircuitError as error:
        hint = " Use uic to skip the operating point." if len(network.stores) else ""
        raise CircuitError(f"{error}{hint}", error.elements) from None
