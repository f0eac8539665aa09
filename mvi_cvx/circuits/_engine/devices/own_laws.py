"""A user's convex law, as valves for its kinks and bounds and a smooth law for the rest.

The potential's derivative is tabulated once for an analysis, so that steps never call CVXPY.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.interpolate import PPoly

from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._cvxpy.expression.lowering import Lowering, input_nodes
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._errors import ModelError, ProxError
from mvi_cvx._public_prox import Prox
from mvi_cvx._types import Array
from mvi_cvx.circuits._elements import Device
from mvi_cvx.circuits._engine.devices.graph import Graph, Kind, Terms, through
from mvi_cvx.circuits._engine.devices.laws import (
    KNEE_CONDUCTANCE,
    REFERENCE_CONDUCTANCE,
    Family,
    Knees,
    Tangent,
)
from mvi_cvx.circuits._engine.devices.tabulation import LARGEST, tabulate
from mvi_cvx.circuits._errors import CircuitError

# A law within this part of a straight line is one.
_STRAIGHT = 1e-12
# Newton's method takes a flat stretch to have this slope, so that no node floats.
_LEAST_SLOPE = 1e-12
# A Newton step that changes the law's value by less than this part of itself needs no help.
_SMALL_MOVE = 0.25
# So many points of a panel, joined by lines, stay well within that part of the law.
_POINTS_PER_PANEL = 16
# A rise past a knee by less than this many volts matters little.
_KNEE_WIDTH = 0.01
# A projection from afar is rough, and each further one starts this much nearer.
_PROJECTIONS = (LARGEST, 1.0, 1e-3)


class Law(NamedTuple):
    low: float
    high: float
    kinks: list[tuple[float, float]]
    rest: PPoly
    #: The value at zero and the slope of `rest`, if it is straight.
    line: tuple[float, float] | None


def add_device(graph: Graph, device: Device, a: int, b: int, tables: dict[Any, Any]) -> Terms:
    if device.law not in tables:
        try:
            tables[device.law] = _read(device)
        except (ModelError, ProxError) as error:
            raise CircuitError(f"{device.name}: {error}", [device.name]) from None
    return (_in_parallel if device.of_voltage else _in_series)(graph, tables[device.law], a, b)


def _in_parallel(graph: Graph, law: Law, a: int, b: int) -> Terms:
    """Currents that add up to ∂φ(voltage)."""
    if law.line is None:
        branches = [graph.add(Kind.CURRENT_LAW, a, b)]
        graph.port(OwnLaws, (law.rest, True), [(a, b)], branches.copy())
    else:
        level, slope = law.line
        branches = [graph.add(Kind.CURRENT, a, b, 0.0, level)]
        branches += [graph.add(Kind.RESISTOR, a, b, 1 / slope)] if slope else []
    current = through(*branches)
    for sign, at, jump in _corners(law):
        tail, head = (a, b)[::sign]
        inner = head
        if jump < math.inf:
            # A source behind the valve caps its current, and what is not drawn circulates.
            inner = graph.inner_node(head)
            graph.add(Kind.CURRENT, inner, head, 0.0, jump)
            graph.add(Kind.VALVE, head, inner)
        current += through(graph.add(Kind.VALVE, tail, inner, 0.0, at), gain=sign)
    return current


def _in_series(graph: Graph, law: Law, a: int, b: int) -> Terms:
    """Voltages that add up to ∂φ(current)."""
    corners = _corners(law)
    nodes = [a, *(graph.inner_node(b) for _ in corners), b]
    if law.line is None:
        branch = graph.add(Kind.VOLTAGE_LAW, a, nodes[1])
        graph.port(OwnLaws, (law.rest, False), [(~branch, 0)], [branch])
    else:
        branch = graph.add(Kind.RESISTOR, a, nodes[1], law.line[1], law.line[0])
    for k, (sign, at, jump) in enumerate(corners, start=1):
        tail, head = (nodes[k], nodes[k + 1])[::sign]
        # Below the corner's current the rest of it returns through a valve, at no voltage.
        if at:
            graph.add(Kind.CURRENT, tail, head, 0.0, at)
        graph.add(Kind.VALVE, head, tail)
        if jump < math.inf:
            graph.add(Kind.VALVE, tail, head, 0.0, jump)
    return through(branch)


def _corners(law: Law) -> list[tuple[int, float, float]]:
    """Each is a sign, and the argument and the jump in that direction. A bound jumps by inf."""
    corners = [(1 if at >= 0 else -1, abs(at), jump) for at, jump in law.kinks]
    bounds = [(1, law.high, math.inf), (-1, -law.low, math.inf)]
    return corners + [bound for bound in bounds if bound[1] < math.inf]


def _read(device: Device) -> Law:
    s = cp.Variable()
    potential, limits = device.law(s)
    potential = _without_indicators(potential, limits)
    low, high = _interval(s, [*limits, *(each for each in potential.domain if each.is_dcp())])
    if high - low <= _STRAIGHT * abs(high) < math.inf:
        return Law(high, high, [], PPoly([[0.0]], [0.0, 1.0]), (0.0, 0.0))
    with np.errstate(all="ignore"):
        table = tabulate(_derivative(potential, s), low, high)
    if table is None:
        raise ModelError("its potential has no finite slope anywhere within its constraints.")
    points = table.rest.x[1:-1]
    values, level = table.rest(points), float(table.rest(0.0))
    slope = (values[-1] - values[0]) / (points[-1] - points[0])
    rounding = _STRAIGHT * (np.abs(values) + abs(level) + sum(jump for _, jump in table.kinks))
    if (np.abs(values - level) <= rounding).all():
        slope = 0.0
    straight = (np.abs(values - level - slope * points) <= rounding).all()
    return Law(low, high, *table, (level, slope) if straight else None)


def _without_indicators(term: cp.Expression, limits: list[cp.Constraint]) -> cp.Expression:
    """The term with its indicator functions moved into `limits`."""
    if isinstance(term, cp.transforms.indicator):
        limits += term.args
        return cp.Constant(0.0)
    before = len(limits)
    parts = [_without_indicators(part, limits) for part in term.args]
    return term.copy(parts) if len(limits) > before else term


def _interval(s: cp.Variable, limits: list[cp.Constraint]) -> tuple[float, float]:
    """The least and the greatest argument that the limits allow."""
    if not limits:
        return -math.inf, math.inf
    project = Prox(s, None, limits)
    ends = []
    for sign in (-1.0, 1.0):
        end = 0.0
        for distance in _PROJECTIONS:
            end = np.asarray(project(np.array(end + sign * distance * (1 + abs(end))))).item()
            if sign * end >= LARGEST / 2:
                end = sign * math.inf
                break
        ends.append(end)
    return ends[0], ends[1]


def _derivative(potential: cp.Expression, s: cp.Variable) -> Callable[[Array], Array]:
    inputs = input_nodes(VariableLayout(s))
    slope = CompiledGraph(gradient(Lowering(inputs)(potential), [inputs[s.id]]), 1)
    return lambda points: slope.value(points[None])[0]


class OwnLaws(Family):
    """A model is a continuous monotone function, and whether its argument is a voltage."""

    # In siemens or in ohms.
    reference = ((math.sqrt(REFERENCE_CONDUCTANCE),),)

    def __init__(self, models: Sequence[tuple[PPoly, bool]], inputs: int, outputs: int) -> None:
        super().__init__(models, inputs, outputs)
        self._curves = []
        knees = []
        for k, (rest, of_voltage) in enumerate(models):
            # Along the graph s + weight f(s) rises at a fair rate, whether f is flat or steep.
            weight = REFERENCE_CONDUCTANCE ** (-1 if of_voltage else 1)
            inner = np.linspace(rest.x[:-1], rest.x[1:], _POINTS_PER_PANEL, endpoint=False)
            points = np.r_[rest.x[0] - LARGEST, inner.T.ravel(), rest.x[-1] + LARGEST]
            self._curves.append((rest, weight, points, np.maximum.accumulate(rest(points))))
            flat = points[rest(points, 1) < KNEE_CONDUCTANCE]
            if of_voltage and len(flat):
                knees += [(k, 1.0, flat[-1], _KNEE_WIDTH), (k, -1.0, -flat[0], _KNEE_WIDTH)]
        if knees:
            self.knees = Knees(*map(np.array, zip(*knees, strict=True)))

    def values(self, u: Array, order: int = 0) -> Array:
        return np.stack([curve[0](u[..., k], order) for k, curve in enumerate(self._curves)], -1)

    def tangent(self, u: Array) -> Tangent:
        return Tangent(u, self.values(u), np.maximum(self.values(u, 1), _LEAST_SLOPE))

    def limit(self, proposed: Array, previous: Tangent) -> Array:
        """The point of the graph at which s + weight y is what the tangent made it.

        A law that saturates at both ends would send Newton's method from one to the other, so a
        move also stops where the law has gone half as far beyond the tangent.
        """
        move, actual = proposed - previous.u, self.values(proposed)
        expected = previous.y + previous.slopes * move
        size = np.maximum(np.abs(expected), np.abs(previous.y))
        large = np.abs(actual - expected) > _SMALL_MOVE * size + _LEAST_SLOPE
        if not large.any():
            return proposed
        along, halfway = np.empty((2, *proposed.shape))
        for k, (_, weight, s, y) in enumerate(self._curves):
            along[..., k] = np.interp((proposed + weight * expected)[..., k], s + weight * y, s)
            halfway[..., k] = np.interp((expected + actual)[..., k] / 2, y, s)
        stops = ((actual - expected) * move > 0) & ((along - halfway) * move > 0)
        return np.where(large, np.where(stops, halfway, along), proposed)
