"""Products with a graph's Jacobian and with its transpose: forward and reverse sweeps of a tape.

A sweep costs about as much as an evaluation, however many inputs there are. In it 0 times an
infinite slope is 0, so that an input which does not move cannot spoil the result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.expression.jacobian import Jacobian
from mvi_cvx._cvxpy.expression.tape import Stage, Tape
from mvi_cvx._types import Array, Indices, Matrix

#: The operations whose value jumps, and those whose value or slope may.
_STEPS = frozenset({"at_least", "sign", "floor"})
_NONSMOOTH = _STEPS | {"abs", "maximum", "norm_power", "opaque"}


class _SweepStep(NamedTuple):
    """Slot `targets[i]` changes with slot `slots[i]` at the rate `rates[i]`; or by a matrix."""

    inputs: int
    targets: Indices | slice
    slots: Indices | slice
    rates: Array | None = None
    matrix: Matrix = None


class TapeSweeps:
    """At one point. `inputs` are the bits of the inputs that move, or whose slopes are wanted."""

    def __init__(self, tape: Tape, steps: list[_SweepStep]) -> None:
        self._tape, self._steps = tape, steps

    def forward(self, tangent: Array, inputs: int) -> Array:
        by_slot = np.zeros(self._tape.length)
        by_slot[: tangent.size] = tangent
        for bits, targets, slots, rates, matrix in self._steps:
            if bits & inputs:
                _pass_on(by_slot, slots, targets, rates, matrix)
        return by_slot[self._tape.outputs]

    def backward(self, weights: Array, inputs: int) -> Array:
        by_slot = np.zeros(self._tape.length)
        np.add.at(by_slot, self._tape.outputs, weights)
        for bits, targets, slots, rates, matrix in reversed(self._steps):
            if bits & inputs:
                _pass_on(by_slot, targets, slots, rates, None if matrix is None else matrix.T)
        return by_slot[: self._tape.width]


def _pass_on(
    by_slot: Array,
    start: Indices | slice,
    end: Indices | slice,
    rates: Array | None,
    matrix: Matrix,
) -> None:
    values = by_slot[start]
    if matrix is not None:
        values = np.ravel(matrix @ values.reshape(matrix.shape[1], -1))
    elif rates is not None:
        products = values * rates
        values = products if np.isfinite(products.sum()) else np.where(values, products, 0.0)
    if isinstance(end, slice):
        by_slot[end] += values
    else:
        np.add.at(by_slot, end, values)


class _Slopes(Jacobian):
    def __init__(self, tape: Tape) -> None:
        super().__init__(tape)
        self._links = [
            (stage, graph.mask(stage.nodes), _targets(stage, rows), _compact(slots), weights)
            for stage, edges in zip(tape.stages, self._edges, strict=True)
            for rows, slots, weights in edges
        ]

    def sweeps(self, point: Array) -> TapeSweeps:
        slopes, steps = self.slope_tape.run(point), []
        for stage, bits, targets, slots, weights in self._links:
            matrix = stage.data.matrix() if stage.op == "product" else None
            if stage in self._arguments:
                matrix = stage.data.jacobian_at(slopes[self._arguments[stage]], stage.size)
            rates = None if weights is None else slopes[weights]
            steps.append(_SweepStep(bits, targets, slots, rates, matrix))
        return TapeSweeps(self._tape, steps)


def _targets(stage: Stage, rows: Indices) -> Indices | slice:
    is_in_order = stage.has_matrix or stage.op not in ("sum", "opaque")
    return stage.where if is_in_order else stage.where.start + rows


def _compact(slots: Indices) -> Indices | slice:
    """A slice where the slots are consecutive, since that adds in place."""
    is_range = slots.size > 0 and bool((np.diff(slots) == 1).all())
    return slice(slots[0], slots[-1] + 1) if is_range else slots


class SweptGraph(CompiledGraph):
    def __init__(self, outputs: Sequence[graph.Node], width: int) -> None:
        super().__init__(outputs, width)
        self._slopes = self._jacobian = _Slopes(self._tape)
        self._slopes.slope_tape.load()
        self.size = self._tape.outputs.size
        self.may_have_kinks = any(stage.op in _NONSMOOTH for stage in self._tape.stages)

    def sweeps(self, point: Array) -> TapeSweeps:
        return self._slopes.sweeps(point)

    def jumps_between(self, first: Array, second: Array) -> bool:
        """Whether a step function, such as a sign, differs at two points."""
        differs = self._tape.slot_values(first) != self._tape.slot_values(second)
        return any(differs[each.where].any() for each in self._tape.stages if each.op in _STEPS)
