"""A graph as a short list of NumPy calls on one array of values.

Every computed entry has a slot in the array, so picking entries costs nothing. Operations of one
kind that are ready together run as one call: a hundred scalar payoffs cost about as much as one.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._linalg import same_matrix
from mvi_cvx._runtime.collector import uncollected
from mvi_cvx._types import Array, Indices, Matrix

Slots: TypeAlias = slice | Indices

# Longer nodes run alone: they gain nothing from company, and keep their contiguous operands.
_FUSED_SIZE = 512
# How many of an array's entries enter its hash.
_SAMPLE = 4096


class Stage:
    """Nodes of one kind that run as one call."""

    def __init__(self, nodes: list[Node], start: int, slots: dict[Node, Indices]) -> None:
        self.nodes = nodes
        self.op, self.data = nodes[0].op, nodes[0].data
        self.size = sum(node.size for node in nodes)
        self.where = slice(start, start + self.size)
        #: Whether its Jacobian in its argument comes as one matrix, and not slope by slope.
        self.has_matrix = self.op == "product" or (self.op == "opaque" and bool(self.data.jacobian))
        if self.op == "sum":
            self.operands = [joined([slots[arg] for node in nodes for arg in node.args])]
            self.targets = joined([slots[node][node.data] for node in nodes]) - start
        else:
            self.operands = [
                joined([slots[node.args[position]] for node in nodes])
                for position in range(len(nodes[0].args))
            ]
        #: The operands again, in the form that indexes fastest.
        self.picks = [_compact(operand) for operand in self.operands]
        self.run = self._runner()

    @cached_property
    def adder(self) -> Matrix:
        """A "sum" stage as a matrix on the array of values up to its own slots."""
        order = np.argsort(self.targets, kind="stable")
        starts = np.searchsorted(self.targets[order], np.arange(self.size + 1))
        entries = (np.ones(len(order)), self.operands[0][order], starts)
        return sp.csr_array(entries, shape=(self.size, self.where.start))

    def _runner(self) -> Callable[[Array], None]:
        where, size, data = self.where, self.size, self.data
        first, last = self.picks[0], self.picks[-1]
        function = graph.ELEMENTWISE.get(self.op, np.positive)

        def unary(values: Array) -> None:
            values[where] = function(values[first])

        def binary(values: Array) -> None:
            values[where] = function(values[first], values[last])

        def add_up(values: Array) -> None:
            if values.ndim == 1:
                values[where] = np.bincount(self.targets, values[first], size)
            else:
                values[where] = self.adder @ values[: where.start]

        def multiply(values: Array) -> None:
            matrix = data.matrix()
            if data.columns == 1:
                values[where] = matrix @ values[first]
            else:
                result = matrix @ values[first].reshape(matrix.shape[1], -1)
                values[where] = result.reshape(size, *values.shape[1:])

        def call(values: Array) -> None:
            for column in values.T if values.ndim == 2 else [values]:
                try:
                    defined = np.isfinite(column[first]).all()
                    column[where] = np.ravel(data.function(column[first])) if defined else np.nan
                except np.linalg.LinAlgError:
                    column[where] = np.nan

        special = {"sum": add_up, "product": multiply, "opaque": call}
        return special.get(self.op, unary if len(self.operands) == 1 else binary)


class Tape:
    """The outputs, end to end, as a function of a flat vector of `width` entries."""

    @uncollected()
    def __init__(self, outputs: Sequence[Node], width: int) -> None:
        self.width = width
        nodes = graph.ordered(outputs)
        self.length = width + sum(node.size for node in nodes if node.op not in ("input", "take"))
        self.sources: list[graph.Data] = [
            node.data if node.op == "source" else node.data.source
            for node in nodes
            if node.op in ("source", "product")
        ]
        #: The stages that depend on the input. The others run in `load`.
        self.stages: list[Stage] = []
        self._fixed_stages: list[Stage] = []
        self._template = np.zeros(self.length)
        self._parametric: list[tuple[slice, graph.Data]] = []
        slots = self._schedule(nodes)
        self.outputs = joined([slots[node] for node in outputs])
        self._picked = _compact(self.outputs)
        self._calls = [stage.run for stage in self.stages]

    def _schedule(self, nodes: list[Node]) -> dict[Node, Indices]:
        """Give each node its slots. Nodes that compute the same thing share theirs."""
        every_slot = np.arange(self.length)
        slots: dict[Node, Indices] = {}
        known: dict[Hashable, Indices] = {}
        end = self.width
        for group in _groups(nodes):
            start, fresh = end, []
            for node in group:
                if node.op == "input":
                    slots[node] = every_slot[node.data : node.data + node.size]
                elif node.op == "take":
                    slots[node] = joined([slots[arg] for arg in node.args])[node.data]
                elif (key := _formula(node, slots)) in known:
                    slots[node] = known[key]
                else:
                    where = slice(end, end := end + node.size)
                    slots[node] = known[key] = every_slot[where]
                    fresh.append(node)
                    if node.op == "constant":
                        self._template[where] = node.data
                    elif node.op == "source":
                        self._parametric.append((where, node.data))
            if group[0].args and end > start:
                stages = self.stages if group[0].inputs else self._fixed_stages
                stages.append(Stage(fresh, start, slots))
        self.length, self._template = end, self._template[:end].copy()
        return slots

    def load(self) -> None:
        """Take up the values that the sources hold."""
        for where, source in self._parametric:
            self._template[where] = source.entries()
        if self._fixed_stages:
            with np.errstate(all="ignore"):
                for stage in self._fixed_stages:
                    stage.run(self._template)

    def run(self, points: Array) -> Array:
        """The outputs at a point, or a column of them for each column of `points`."""
        return self.slot_values(points)[self._picked].copy()

    def slot_values(self, points: Array) -> Array:
        if points.ndim == 1:
            values = self._template.copy()
        else:
            values = np.repeat(self._template[:, None], points.shape[1], axis=1)
        values[: self.width] = points
        with np.errstate(all="ignore"):
            for call in self._calls:
                call(values)
        return values


class ByValue:
    """An array or a CSR matrix as a key. Its hash reads only a sample of the entries."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix

    def __hash__(self) -> int:
        matrix = self._matrix
        arrays = (matrix.data, matrix.indices) if sp.issparse(matrix) else (matrix,)
        samples = (each.flat[:: 1 + each.size // _SAMPLE].tobytes() for each in arrays)
        return hash((matrix.shape, *samples))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and same_matrix(self._matrix, other._matrix)


def _key(array: Array | Indices) -> Hashable:
    return array.tobytes() if array.size <= _SAMPLE else ByValue(array)


def _formula(node: Node, slots: dict[Node, Indices]) -> Hashable:
    """A key that is equal for nodes which apply one operation to the same slots."""
    data = node.data
    if node.op in ("constant", "sum"):
        data = _key(data)
    elif node.op == "source":
        data = id(data.expression)
    elif node.op == "product":
        data = data.source.fingerprint, data.transposed, data.columns
    return node.op, node.size, bool(node.inputs), data, *[_key(slots[arg]) for arg in node.args]


def _groups(nodes: list[Node]) -> list[list[Node]]:
    """The nodes in groups that can run as one, each after all that it needs."""
    levels: dict[Node, int] = {}
    groups: dict[tuple[int, str, bool, int], list[Node]] = defaultdict(list)
    for index, node in enumerate(nodes):
        level = max(map(levels.__getitem__, node.args)) if node.args else 0
        if node.op == "take":
            level |= 1  # Computing takes the even levels; picking fits between them.
        elif node.args:
            level = (level | 1) + 1
        levels[node] = level
        alone = node.op in ("product", "opaque") or node.size > _FUSED_SIZE
        if node.op == "take":
            groups[level, node.op, True, 0].append(node)
        else:
            groups[level, node.op, bool(node.inputs), index if alone else -1].append(node)
    return [groups[key] for key in sorted(groups)]


def joined(parts: Sequence[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if parts else np.zeros(0, np.intp)


def _compact(slots: Indices) -> Slots:
    """A slice where the slots are consecutive, since that indexes without a copy."""
    if len(slots) and slots[-1] - slots[0] == len(slots) - 1 and (slots[1:] > slots[:-1]).all():
        return slice(int(slots[0]), int(slots[-1]) + 1)
    return slots
