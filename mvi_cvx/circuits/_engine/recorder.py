"""From the steps taken to the reported rows, and to a record of the steps themselves.

A row between the ends of a step is not merely interpolated. It is solved anew, as a backward Euler
step from the interpolated state, so that it obeys every law at the sources' exact values.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array, Indices, Mask
from mvi_cvx.circuits._engine import memory
from mvi_cvx.circuits._engine.modes import Setting
from mvi_cvx.circuits._engine.pivoting import Equations, Point
from mvi_cvx.circuits._engine.schemes import DEFECT, RADAU, cubic_at
from mvi_cvx.circuits._engine.search import Search
from mvi_cvx.circuits._engine.statistics import Quadrature
from mvi_cvx.circuits._engine.steps import Steps, reference_length

# The record of the steps is thinned once it has more values than this, 32 MB, and more points.
_MOST_VALUES, _FEWEST_POINTS = 4_000_000, 400
# Thinning leaves two points of this many, so that it is not due again at once.
_POINTS_PER_STRETCH = 4
# Potentials that are off a parabola by this part of the largest would show as wiggles in a plot.
_ROUGH = 5e-3


class _Span(NamedTuple):
    began: float
    length: float
    end: float
    state: Array
    x: Array
    #: The first stage that shows the true solution. Of a jump none does, as its impulses depend on
    #: the length that stands for no time.
    first_true: int
    setting: Setting


class Record:
    """Points in the order of time. Too many are thinned to the extremes of stretches of time."""

    def __init__(self, start: float, stop: float, columns: int) -> None:
        self._most = max(_MOST_VALUES // columns, _FEWEST_POINTS)
        self._edges = np.linspace(start, stop, self._most // _POINTS_PER_STRETCH)
        self._blocks: list[Array] = []
        self._count = 0

    def add(self, points: Array) -> None:
        self._blocks.append(points[points[:, 0].argsort(kind="stable")])
        self._count += len(points)
        if self._count > self._most:
            self._blocks = [self._thinned(self.table())]
            self._count = len(self._blocks[0])

    def table(self) -> Array:
        return np.concatenate(self._blocks)

    def _thinned(self, points: Array) -> Array:
        starts = np.unique(np.r_[0, points[:, 0].searchsorted(self._edges)])
        starts = starts[starts < len(points)]
        low, high = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
        rising = points[starts] <= points[np.r_[starts[1:], len(points)] - 1]
        pairs = np.where(rising, low, high), np.where(rising, high, low)
        return np.stack(pairs, axis=1).reshape(-1, points.shape[1])


class Recorder:
    """Fills the rows of `table`, whose first column has their times, and feeds `quadrature`."""

    def __init__(
        self,
        euler: Search,
        steps: Steps,
        table: Array,
        report: Callable[[float], None],
        quadrature: Quadrature | None,
    ) -> None:
        self._network, self._euler, self._steps = euler.network, euler, steps
        self.table, self._report, self.quadrature = table, report, quadrature
        # A row at the very end of a step belongs to it, as a source has its old value there.
        self._times = table[:, 0] * (1 - FEW_OPERATIONS)
        self.record = Record(table[0, 0], table[-1, 0], table.shape[1])
        self._block = max(1, memory.BLOCK // self._network.size)
        self._spans: list[_Span] = []
        #: How many rows are filled, and the time of the first that no step has reached.
        self._filled, self._next = 0, float(self._times[0])

    def begin(self, point: Point, reported: bool) -> None:
        """The run starts at `point`, which is the first row if it is `reported`."""
        x, state = point.x, self._network.states(point.x)
        #: The last span before those in `_spans`.
        self._previous = _Span(0, 1, 1, state, np.tile(x, (RADAU.stages, 1)), 0, point.setting)
        if reported:
            self.table[:1] = self._network.table(self.table[:1, :1], x[None])
            self.record.add(self.table[:1])
            self._filled, self._next = 1, float(self._times[1])

    def resolves(self, end: float, is_long: bool = True) -> bool:
        """Whether the step up to `end` must have its flows right, for a row or for the sums."""
        return (self._times[0] if self.quadrature and is_long else self._next) <= end

    def add_step(
        self,
        began: float,
        length: float,
        end: float,
        state: Array,
        x: Array,
        setting: Setting,
        settles: bool,
    ) -> None:
        """If a transient `settles` within the step, only its end is right."""
        self._add(_Span(began, length, end, state, x, settles * (RADAU.stages - 1), setting))

    def add_jump(self, end: float, length: float, state: Array, point: Point) -> None:
        x = np.tile(point.x, (RADAU.stages, 1))
        self._add(_Span(end - length, length, end, state, x, RADAU.stages, point.setting))

    def _add(self, span: _Span) -> None:
        if self._next <= span.end:
            row = self._times.searchsorted(span.end, "right")
            self._next = float(self._times[row]) if row < len(self._times) else np.inf
        self._report(span.end)
        if span.end >= self._times[0]:
            if RADAU.stages * len(self._spans) >= self._block:
                self.flush(self._spans[-1].end)
            self._spans.append(span)
        else:
            self._previous = span

    def flush(self, until: float) -> None:
        """Fill the rows up to a time that the steps have reached, to within their resolution."""
        spans, self._spans = self._spans, []
        began, length, end, state, x, first_true = _columns(spans)
        valid = (np.arange(RADAU.stages) >= first_true[:, None]) & ~self._past_a_cutoff(x)
        valid[:, 1:-1] &= ~self._rough(x)[:, None]
        stages = self._stage_points(spans, began, length, end, x, first_true, valid)
        if self.quadrature:
            self._sum(self.quadrature, spans, valid)
        self._previous = spans[-1]
        last = int(self._times.searchsorted(until, "right"))
        for first in range(self._filled, last, self._block):
            rows = slice(first, min(first + self._block, last))
            times = self.table[rows, 0].copy()
            owner = np.minimum(end.searchsorted(self._times[rows]), len(spans) - 1)
            weights = cubic_at(np.clip((times - began[owner]) / length[owner], 0, 1))
            points = np.einsum("rs,rsn->rn", weights, x[owner])
            # The first stage's state is off by the estimated error, and the true one is known.
            states = self._network.states(points)
            states += weights[:, :1] * (state - self._network.states(x[:, 0]))[owner]
            for (h, setting), members in _grouped(spans, owner).items():
                points[members] = self._solved(
                    h, setting, times[members], points[members], states[members]
                )
            self.table[rows] = self._network.table(times[:, None], points)
            count = stages[:, 0].searchsorted(times[-1])
            self.record.add(np.vstack([self.table[rows], stages[:count]]))
            stages = stages[count:]
        self._filled = last
        self.record.add(stages)

    def _sum(self, quadrature: Quadrature, spans: list[_Span], valid: Mask) -> None:
        began, length, end, _, x, first_true = _columns([self._previous, *spans])
        taken, jumps = (end - began) / length, first_true == RADAU.stages
        before = np.einsum("ns,nsu->nu", cubic_at(taken[:-1]), x[:-1])
        # Only the first of several jumps starts from a point that has no impulses.
        repeated = jumps[:-1] & jumps[1:]
        # The step that ends at the first row is no part of the run that is reported.
        counted = (began + end)[1:] / 2 > self.table[0, 0]
        steps, jumps = counted & ~jumps[1:], counted & jumps[1:]
        length, taken, x = length[1:], taken[1:], x[1:]
        before[repeated] = x[repeated, -1]
        quadrature.add_steps(length[steps], taken[steps], before[steps], x[steps], valid[steps])
        quadrature.add_jumps(length[jumps], before[jumps], x[jumps, -1])

    def _stage_points(
        self,
        spans: list[_Span],
        began: Array,
        length: Array,
        end: Array,
        x: Array,
        first_true: Indices,
        valid: Mask,
    ) -> Array:
        """The rows of the `valid` points that the steps computed, in the order of time."""
        fractions = np.minimum(RADAU.nodes, ((end - began) / length)[:, None])
        times = np.minimum(began[:, None] + length[:, None] * fractions, end[:, None])
        points = np.where((fractions < RADAU.nodes)[..., None], cubic_at(fractions) @ x, x)
        kept = valid & (times >= self.table[0, 0]) & (times < self.table[-1, 0])
        # The first stage is needed only after a switching, or for an end that was left out.
        before = [self._previous.setting, *(span.setting for span in spans)]
        left_out = np.r_[False, (~valid[:, -1] & (first_true < RADAU.stages))[:-1]]
        kept[:, 0] &= left_out | [a is not b for a, b in pairwise(before)]
        return self._network.table(times[kept][:, None], points[kept])

    def _rough(self, x: Array) -> Mask:
        """The steps with a fast transient too small to shorten them. Their stages swing past it."""
        potentials = x[..., : self._network.node_count]
        defect = np.abs(DEFECT @ potentials).max(axis=1)
        return defect > _ROUGH * np.abs(potentials).max(axis=(1, 2), initial=self._network.volts)

    def _past_a_cutoff(self, x: Array) -> Mask:
        """The stages at which a junction has stopped conducting within their step.

        An inductor's voltage is there the slope of a polynomial through a kink, which overshoots.
        """
        network = self._network
        if network.laws.knees is None or network.is_capacitor.all():
            return np.zeros(x.shape[:2], bool)
        u = network.inputs(x)
        # With a stored charge, it conducts backwards until its voltage is zero.
        on = np.concatenate([network.laws.knees.conducting(u), u > 0], axis=2)
        return (np.logical_or.accumulate(on, axis=1) & ~on).any(axis=2)

    def _solved(self, h: float, setting: Setting, times: Array, x: Array, states: Array) -> Array:
        network = self._network
        drive, states = network.drive(times), states - h * network.rates(x)
        u = network.inputs(x)
        solved, right = x.copy(), np.zeros(len(x), bool)
        with suppress(np.linalg.LinAlgError):
            if network.laws:
                solved, right = self._steps.solve_rows(h, setting, states, drive, u)
            else:
                solved, right = self._euler.check(h, setting, states, drive, None)
        for k in np.flatnonzero(~right):
            guess = Point(x[k], setting, u[k])
            solved[k] = self._euler.solve(Equations(h, states[k], drive[k], False), guess).x
        return solved


def _columns(spans: list[_Span]) -> list[Any]:
    """Each field of the spans but their settings, as an array."""
    return [np.array(column) for column in zip(*(span[:-1] for span in spans), strict=True)]


def _grouped(spans: list[_Span], owner: Indices) -> dict[tuple[float, Setting], Indices]:
    """The rows by the backward Euler step that solves them, given the span that each lies in."""
    groups: dict[tuple[float, Setting], list[int]] = defaultdict(list)
    used, starts = np.unique(owner, return_index=True)
    for k, start, stop in zip(used, starts, [*starts[1:], len(owner)], strict=True):
        groups[reference_length(spans[k].length), spans[k].setting].extend(range(start, stop))
    return {key: np.array(members) for key, members in groups.items()}
