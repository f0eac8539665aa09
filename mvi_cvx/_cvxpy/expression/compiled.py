"""Expressions and graphs, ready to be called."""

import operator
from collections.abc import Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression.jacobian import Jacobian
from mvi_cvx._cvxpy.expression.lowering import Lowering, input_nodes
from mvi_cvx._cvxpy.expression.tape import Tape
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.parameters import stored_value
from mvi_cvx._types import Array, Matrix


class CompiledGraph:
    """Nodes, end to end, as a function of a flat vector of `width` entries."""

    def __init__(self, outputs: Sequence[graph.Node], width: int) -> None:
        self.outputs = outputs
        self._tape = Tape(outputs, width)
        self._sources = [each for each in dict.fromkeys(self._tape.sources) if each.parameters]
        found = {each.id: each for source in self._sources for each in source.parameters}
        self.parameters: list[cp.Parameter] = list(found.values())
        self._jacobian: Jacobian | None = None
        #: The Jacobian of an affine graph, and the slopes and matrices that it was made of.
        self._kept: tuple[Matrix, Array, list[Matrix]] | None = None
        self._loaded = False
        self._values_read: list[object] = []
        if all(stored_value(parameter) is not None for parameter in self.parameters):
            self.refresh()

    @cached_property
    def is_affine(self) -> bool:
        """Whether the Jacobian is the same at every point, whatever the parameters are."""
        return graph.degree(graph.Node("take", self.outputs, 0), -1) <= 1

    @property
    def work_size(self) -> int:
        """How many numbers the evaluation of one point holds."""
        return self._tape.length

    def refresh(self) -> None:
        """Read the parameters again. A missing value or NaN is a ModelError."""
        if self._loaded and not self._sources:
            return
        self._loaded = False
        for source in self._sources:
            source.read()
        self._tape.load()
        if self._jacobian is not None:
            self._jacobian.slope_tape.load()
            if self._kept is not None:
                slopes, matrices = self._coefficients(self._jacobian)
                same = all(map(operator.is_, matrices, self._kept[2]))
                self._kept = self._kept if same and np.array_equal(slopes, self._kept[1]) else None
        self._values_read = [stored_value(parameter) for parameter in self.parameters]
        self._loaded = True

    def follow(self) -> None:
        """Refresh if a parameter has been assigned since. This misses a change made in place."""
        for parameter, value in zip(self.parameters, self._values_read, strict=False):
            if stored_value(parameter) is not value:
                self.refresh()
                return

    def value(self, flat: Array) -> Array:
        """The entries at a point, or a column of them for each column of `flat`.

        They are NaN or infinite outside the domain.
        """
        if not self._loaded:
            self.refresh()
        return self._tape.run(flat)

    def jacobian(self, flat: Array, allow_operator: bool = False) -> Matrix:
        """A fresh matrix: dense where it is small or mostly filled, CSR otherwise.

        At a kink it is one of the generalised derivatives. An infinite slope stays infinite.

        With `allow_operator` it is a `SparsePlusLowRank` where that is clearly cheaper to factor,
        and callers must leave it unchanged: an affine graph returns one object for as long as no
        parameter changes its entries.
        """
        if not self._loaded:
            self.refresh()
        if self._jacobian is None:
            jacobian = Jacobian(self._tape)
            jacobian.slope_tape.load()
            self._jacobian = jacobian
        if not (allow_operator and self.is_affine):
            return self._jacobian.at(flat, allow_operator)
        if self._kept is None:
            matrix = self._jacobian.at(np.zeros(self._tape.width), keep_totals=True)
            self._kept = matrix, *self._coefficients(self._jacobian)
        return self._kept[0]

    def _coefficients(self, jacobian: Jacobian) -> tuple[Array, list[Matrix]]:
        """All that an affine graph's Jacobian depends on."""
        matrices = [each.data.source.value for each in self._tape.stages if each.op == "product"]
        return jacobian.slope_tape.run(np.zeros(self._tape.width)), matrices


class CompiledMap(CompiledGraph):
    """CVXPY expressions, each row-major and end to end, as a function of a layout's flat vector."""

    def __init__(self, expressions: Sequence[cp.Expression], layout: VariableLayout) -> None:
        lower = Lowering(input_nodes(layout))
        super().__init__([lower(expression) for expression in expressions], layout.size)
