"""How far one entry of x can move within the linear constraints h(x) <= 0, by the ratio test.

Row i, with the slope a in entry j, bounds it by x_j - h_i(x) / a: from above if a > 0, and from
below if a < 0. The search for better replies takes its intervals from this.
"""

from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.payoffs.rows import bounds_of, has_structure, plain_rows
from mvi_cvx._games.unknowns import Unknowns
from mvi_cvx._types import Array, Indices


class Limits:
    """Signs, bounds and linear constraints, as rows that must not be positive."""

    def __init__(self, unknowns: Unknowns, constraints: Sequence[cp.Constraint]) -> None:
        self._width, lower, splitter = unknowns.width, unknowns.lower, unknowns.splitter
        #: The bit mask of the variables that also have a constraint which is not linear.
        self.curved = 0
        rows: list[Node] = []
        for variable in unknowns.variables:
            rows += _attribute_rows(variable, lower)
            if has_structure(variable):
                self.curved |= lower(variable).inputs
        #: The rows of each linear constraint, by id.
        self._places: dict[int, slice] = {}
        end = sum(row.size for row in rows)
        for constraint in constraints:
            if (plain := plain_rows(constraint)) and plain.excess.is_affine():
                node = lower(plain.excess)
                rows += [node, -node] if plain.is_equation else [node]
                self._places[constraint.id] = slice(end, end + node.size)
                end += node.size * (1 + plain.is_equation)
            else:
                self.curved |= splitter.inputs(constraint)
        self._rows = CompiledGraph(rows, self._width)
        self._entries: tuple[Indices, Indices, Array] | None = None

    def refresh(self) -> None:
        if self._entries is not None and not self._rows.parameters:
            return
        self._rows.refresh()
        matrix = self._rows.jacobian(np.zeros(self._width))
        rows, columns, slopes = sp.find(matrix)
        self._lengths = np.bincount(rows, minlength=matrix.shape[0])
        self._entries = rows, columns, slopes

    def intervals(self, x: Array) -> tuple[Array, Array]:
        """How far each entry can go while all the others are fixed at x."""
        return self._ends(x, bounds_only=False)

    def box(self) -> tuple[Array, Array]:
        """The bounds that the rows with a single entry set."""
        return self._ends(np.zeros(self._width), bounds_only=True)

    def is_in_box(self, constraint: cp.Constraint) -> bool:
        """Whether the constraint says nothing beyond what `box` does."""
        if constraint.id not in self._places:
            return False
        return bool((self._lengths[self._places[constraint.id]] == 1).all())

    def _ends(self, x: Array, bounds_only: bool) -> tuple[Array, Array]:
        if self._entries is None:
            raise RuntimeError("The limits have not been read.")
        rows, columns, slopes = self._entries
        ends = x[columns] - self._rows.value(x)[rows] / slopes
        counted = self._lengths[rows] == 1 if bounds_only else True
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
    for side, bound in bounds_of(variable):
        if isinstance(bound, cp.Expression):
            yield lower(variable - bound) * float(side)
        else:
            entries = bound.toarray() if sp.issparse(bound) else bound
            yield (node - graph.constant(np.broadcast_to(entries, variable.shape))) * float(side)
