"""A quick second look at a model of very many parts, which CVXPY's formulas take one by one."""

from collections.abc import Sequence

import numpy as np

from mvi_cvx._cvxpy.as_written.evaluator import Measured
from mvi_cvx._cvxpy.expression.tape import Stage, Tape
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._types import Array


class Taped:
    """Nodes on a tape. Its sizes of nonlinear atoms are lower bounds on an `Evaluator`'s."""

    def __init__(self, outputs: Sequence[Node], width: int) -> None:
        self._tape = tape = Tape(outputs, width)
        self._sources = [each for each in dict.fromkeys(tape.sources) if each.parameters]
        #: The slots that must be finite. A sum may hold an infinite bound.
        self._checked = np.zeros(tape.length, dtype=bool)
        for stage in tape.stages:
            self._checked[stage.where] = stage.op not in ("add", "sum")

    def at(self, point: Measured) -> Measured | None:
        """The outputs end to end, or None if any atom is undefined."""
        tape = self._tape
        for source in self._sources:
            source.read()
        tape.load()
        values = tape.slot_values(point.value)
        if not np.isfinite(values[self._checked]).all():
            return None
        sizes = np.abs(values)
        sizes[: tape.width] = point.size
        for stage in tape.stages:
            _measure(stage, values, sizes)
        return Measured(values[tape.outputs], sizes[tape.outputs])


def _measure(stage: Stage, values: Array, sizes: Array) -> None:
    first, last = stage.operands[0], stage.operands[-1]
    if stage.op in ("add", "sum", "abs"):
        stage.run(sizes)
    elif stage.op == "product":
        columns = sizes[first].reshape(-1, stage.data.columns)
        sizes[stage.where] = np.ravel(abs(stage.data.matrix()) @ columns)
    elif stage.op == "multiply":
        by_first, by_last = sizes[first] * values[last], values[first] * sizes[last]
        sizes[stage.where] = np.maximum(np.abs(by_first), np.abs(by_last))
    elif stage.op == "divide":
        sizes[stage.where] = sizes[first] / np.abs(values[last])
