"""A graph rewritten so that chosen parameters are inputs, where they were data."""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atom_data import diagonal_of
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._cvxpy.expression.source import Source
from mvi_cvx._cvxpy.graph import Node, Product
from mvi_cvx._cvxpy.parametric.vector import ParameterVector
from mvi_cvx._cvxpy.walk import children, walk
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Indices

#: The bit of the parameters among a node's `inputs`.
PARAMETER_BIT = 2
# A formula for a matrix, which may be sparse, is computed entry by entry up to this size.
_MAX_DENSE_ENTRIES = 1_000_000


class Lifting(Lowering):
    """The entries of `vector` are the first inputs."""

    def __init__(self, vector: ParameterVector) -> None:
        super().__init__({})
        self._p = graph.variable(0, vector.size, PARAMETER_BIT)
        parts = zip(vector.parameters, vector.slices, vector.places, strict=True)
        self._chosen = {each.id: (where.start, places) for each, where, places in parts}
        self._varying: dict[int, tuple[cp.Expression, bool]] = {}
        #: The ids of chosen parameters that stay data somewhere, for want of a formula.
        self.left_as_data: set[int] = set()
        #: Nodes to be read as others, whose formulas show the parameters.
        self.substitutes: dict[Node, Node] = {}

    def rewritten(self, outputs: Sequence[Node], other_input: Callable[[Node], Node]) -> list[Node]:
        """`other_input` gives what takes the place of each input that the graph had."""
        new: dict[Node, Node] = {}
        for node in graph.ordered(outputs):
            args = [new[arg] for arg in node.args]
            if node.op == "input":
                new[node] = other_input(node)
            elif node in self.substitutes:
                (new[node],) = self.rewritten([self.substitutes[node]], other_input)
            elif (lifted := self._lifted(node, args)) is not None:
                new[node] = lifted
            elif all(arg is old for arg, old in zip(args, node.args, strict=True)):
                new[node] = node
            else:
                new[node] = Node(node.op, args, node.size, node.data)
        return [new[node] for node in outputs]

    def varies(self, expression: cp.Expression) -> bool:
        """Whether the expression holds a chosen parameter."""
        known = self._varying
        for part in walk([expression], known):
            is_chosen = isinstance(part, cp.Parameter) and part.id in self._chosen
            known[id(part)] = part, is_chosen or any(known[id(c)][1] for c in children(part))
        return known[id(expression)][1]

    def _is_data(self, expression: cp.Expression) -> bool:
        return not self.varies(expression)

    def _lower(self, expression: cp.Expression) -> Node:
        if not (isinstance(expression, cp.Parameter) and expression.id in self._chosen):
            return super()._lower(expression)
        start, places = self._chosen[expression.id]
        return graph.take([graph.constant(0.0), self._p], (places >= 0) * (places + start + 1))

    def _lifted(self, node: Node, args: list[Node]) -> Node | None:
        if node.op not in ("source", "product"):
            return None
        source = node.data if node.op == "source" else node.data.source
        if not (chosen := {each.id for each in source.parameters} & self._chosen.keys()):
            return None
        try:
            if node.op == "source":
                return self(source.expression)
            return self._times(source.expression, node.data.transposed, node.data.columns, args[0])
        except ModelError:
            self.left_as_data |= chosen
            return None

    def _times(self, matrix: cp.Expression, transposed: bool, columns: int, right: Node) -> Node:
        """matrix @ right, by the rules of algebra where those keep a sparse matrix as it is."""

        def times(factor: cp.Expression, node: Node = right, flipped: bool = transposed) -> Node:
            return self._times(factor, flipped, columns, node)

        kind, args = type(matrix), matrix.args
        if not self.varies(matrix):
            return graph.product(Product(Source(matrix), transposed, columns), right)
        if (diagonal := diagonal_of(matrix)) is not None:
            return self(diagonal)[np.arange(right.size) // columns] * right
        if kind is NegExpression:
            return -times(args[0])
        if kind is cp.transpose and matrix.axes is None:
            return times(args[0], flipped=not transposed)
        if kind is AddExpression and all(arg.shape == matrix.shape for arg in args):
            return graph.add_all([times(arg) for arg in args])
        if kind is MulExpression and all(arg.ndim == 2 for arg in args):
            outer, inner = args[::-1] if transposed else args
            return times(outer, times(inner))
        if kind in (cp.multiply, DivExpression):
            for scalar, other in (args[::-1], args)[: 2 if kind is cp.multiply else 1]:
                if type(scalar) is Promote and other.shape == matrix.shape:
                    factor = self(scalar.args[0])
                    return times(other) * factor if kind is cp.multiply else times(other) / factor
        if isinstance(matrix, cp.Parameter):
            start, places = self._chosen[matrix.id]
            entries = np.flatnonzero(places >= 0)
            values = self._p[start + places[entries]]
        elif matrix.size <= _MAX_DENSE_ENTRIES:
            entries, values = np.arange(matrix.size), self(matrix)
        else:
            raise ModelError("The matrix is too large to be computed entry by entry.")
        i, j = np.divmod(entries, matrix.shape[1])[:: -1 if transposed else 1]
        terms = values[np.arange(entries.size).repeat(columns)] * right[_rows(j, columns)]
        return graph.scatter([terms], _rows(i, columns), matrix.shape[transposed] * columns)


def _rows(rows: Indices, columns: int) -> Indices:
    """The positions of whole rows of a row-major matrix."""
    return (rows[:, None] * columns + np.arange(columns)).ravel()
