"""The linear limits on a game's variables, as numbers: bounds, and room along each axis."""

from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.expression import CompiledGraph, graph
from mvi_cvx._cvxpy.expression.graph import Node
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._games.terms import kind
from mvi_cvx._layout import Layout
from mvi_cvx._types import Array, Indices

# The signs s for which a constraint of each kind says s * expr <= 0.
_SIDES = {
    "Inequality": (1.0,),
    "NonPos": (1.0,),
    "NonNeg": (-1.0,),
    "Equality": (1.0, -1.0),
    "Zero": (1.0, -1.0),
}
_STRUCTURES = ("symmetric", "diag", "PSD", "NSD", "sparsity")


class Limits:
    """Signs, bounds and linear constraints, as rows that must not be positive."""

    def __init__(
        self, layout: Layout, constraints: Sequence[cp.Constraint], lower: Lowering
    ) -> None:
        self._width = layout.size
        #: The inputs on which there is some other limit.
        self.curved = 0
        rows: list[Node] = []
        for variable in layout.variables:
            rows += _attribute_rows(variable, lower)
            if any(variable.attributes[name] for name in _STRUCTURES):
                self.curved |= lower(variable).inputs
        for constraint in constraints:
            if kind(constraint) in _SIDES and constraint.expr.is_affine():
                rows += [lower(constraint.expr) * side for side in _SIDES[kind(constraint)]]
            else:
                self.curved |= graph.mask(map(lower, constraint.variables()))
        self._rows = CompiledGraph(rows, layout.size)
        self._entries: tuple[Indices, Indices, Array] | None = None

    def refresh(self) -> None:
        if self._entries is not None and not self._rows.parameters:
            return
        self._rows.refresh()
        matrix = self._rows.jacobian(np.zeros(self._width))
        rows, columns = matrix.nonzero()
        slopes = sp.find(matrix)[2] if sp.issparse(matrix) else matrix[rows, columns]
        self._entries = rows, columns, slopes

    def intervals(self, x: Array) -> tuple[Array, Array]:
        """How far each entry can go while all the others keep to x."""
        return self._ends(x, alone=False)

    def box(self) -> tuple[Array, Array]:
        """The bounds that the rows of one entry set."""
        return self._ends(np.zeros(self._width), alone=True)

    def _ends(self, x: Array, alone: bool) -> tuple[Array, Array]:
        if self._entries is None:
            raise RuntimeError("The limits have not been read.")
        rows, columns, slopes = self._entries
        ends = x[columns] - self._rows.value(x)[rows] / slopes
        counted = np.bincount(rows)[rows] == 1 if alone else True
        low, high = np.full(self._width, -np.inf), np.full(self._width, np.inf)
        falls, rises = counted & (slopes < 0), counted & (slopes > 0)
        np.maximum.at(low, columns[falls], ends[falls])
        np.minimum.at(high, columns[rises], ends[rises])
        return low, high

    def not_implied(self, nodes: Sequence[Node]) -> list[bool]:
        """For each affine node, whether the box allows it a negative entry."""
        compiled = CompiledGraph(nodes, self._width)
        low, high = self.box()
        least = compiled.value(np.zeros(self._width))
        rows, columns, slopes = sp.find(compiled.jacobian(np.zeros(self._width)))
        np.add.at(least, rows, slopes * np.where(slopes > 0, low[columns], high[columns]))
        ends = np.cumsum([node.size for node in nodes])
        return [bool((part < 0).any()) for part in np.split(least, ends[:-1])]


def _attribute_rows(variable: cp.Variable, lower: Lowering) -> Iterator[Node]:
    node = lower(variable)
    if variable.attributes["nonneg"] or variable.attributes["pos"]:
        yield -node
    if variable.attributes["nonpos"] or variable.attributes["neg"]:
        yield node
    for side, bound in zip((-1.0, 1.0), variable.bounds or (), strict=False):
        if isinstance(bound, cp.Expression):
            yield lower(variable - bound) * side
        elif bound is not None:
            entries = bound.toarray() if sp.issparse(bound) else bound
            yield (node - graph.constant(np.broadcast_to(entries, variable.shape))) * side
