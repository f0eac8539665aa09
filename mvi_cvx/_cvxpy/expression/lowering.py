"""From a CVXPY expression to a graph."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atoms.rules import Rule
from mvi_cvx._cvxpy.atoms.table import rules_of
from mvi_cvx._cvxpy.expression.factors import RankOne, rank_one, repeated_rows
from mvi_cvx._cvxpy.expression.source import Source
from mvi_cvx._cvxpy.graph import Node, Product
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import children, walk
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Indices, Matrix

# Shorter sums are cheap to repeat.
_LONG_SUM = 16
# The bits that say which leaves an expression holds.
_VARIABLE, _PARAMETER = 1, 2


def input_nodes(layout: VariableLayout) -> dict[int, Node]:
    """An input node for each variable, by the variable's id."""
    return {
        variable.id: graph.variable(where.start, variable.size, bit)
        for bit, (variable, where) in enumerate(zip(layout.variables, layout.slices, strict=True))
    }


class Lowering:
    """Called on an expression, gives the node of its entries in row-major order."""

    def __init__(self, variables: dict[int, Node]) -> None:
        self.variables = variables
        # Each entry keeps its expression alive, so that no other can take its id.
        self._nodes: dict[int, tuple[cp.Expression, Node]] = {}
        self._held: dict[int, tuple[cp.Expression, int]] = {}
        self._counting = np.arange(0)
        #: The terms of the last long sum in which each term stood, and the sums of shared terms.
        self._last_sum: dict[Node, frozenset[Node]] = {}
        self._shared_sums: dict[frozenset[Node], Node] = {}

    def __call__(self, expression: cp.Expression) -> Node:
        if id(expression) not in self._nodes:
            # Arguments first, so that no rule has to recurse.
            for part in walk([expression], self._nodes, self._needed):
                self._nodes[id(part)] = part, self._lower(part)
        return self._nodes[id(expression)][1]

    def varies(self, expression: cp.Expression) -> bool:
        """Whether the expression holds a variable."""
        return bool(self._holds(expression) & _VARIABLE)

    def counting(self, count: int) -> Indices:
        """0, 1, 2 and so on, kept because a model may pick each entry of a long vector in turn."""
        if self._counting.size < count:
            self._counting = np.arange(count)
        return self._counting

    def rule(self, atom: cp.Expression) -> Rule | None:
        return rules_of(atom).formula

    def source(self, expression: cp.Expression) -> Source:
        return Source(expression)

    def times(
        self, matrix: cp.Expression, node: Node, columns: int = 1, transposed: bool = False
    ) -> Node:
        """A matrix of data, or its transpose, times the node read as `columns` columns.

        Totals that the matrix hides become nodes, so that Jacobians can keep them apart.
        """
        product = Product(Source(matrix), transposed, columns)
        if product.source.parameters:
            return graph.product(product, node)
        if repeated := repeated_rows(product.matrix()):
            return _rows_times(*repeated, node, columns)
        # On one column, the product's Jacobian is no larger than the matrix itself.
        if columns > 1 and (factors := rank_one(product.matrix())):
            return _rank_one_times(factors, node, columns)
        return graph.product(product, node)

    def add(self, terms: Sequence[Node]) -> Node:
        """The sum of some nodes, in which a total that an earlier sum also holds is one node.

        CVXPY flattens `total + c` into a list of all the total's terms, once for each use.
        """
        members = frozenset(terms)
        if len(terms) < _LONG_SUM or len(members) < len(terms):
            return graph.add_all(terms)
        shared = members & self._last_sum.get(terms[len(terms) // 2], frozenset())
        if shared not in self._shared_sums:
            self._last_sum.update(dict.fromkeys(terms, members))
            if len(shared) < _LONG_SUM:
                self._shared_sums[members] = graph.add_all(terms)
                return self._shared_sums[members]
            self._shared_sums[shared] = graph.add_all([term for term in terms if term in shared])
        return graph.add_all([self._shared_sums[shared], *(t for t in terms if t not in shared)])

    def _holds(self, expression: cp.Expression) -> int:
        held = self._held
        if id(expression) not in held:
            for part in walk([expression], held):
                bits = 0
                for child in children(part):
                    bits |= held[id(child)][1]
                if not part.args and type(part) is not cp.Constant:
                    bits |= isinstance(part, cp.Variable) * _VARIABLE
                    bits |= isinstance(part, cp.Parameter) * _PARAMETER
                held[id(part)] = part, 0 if 0 in part.shape else bits
        return held[id(expression)][1]

    def _is_data(self, expression: cp.Expression) -> bool:
        """Whether it is read as one array of numbers, and not computed by the graph."""
        held, kind = self._holds(expression), type(expression)
        if held & _VARIABLE or kind in (Promote, NegExpression):
            return False
        # A thousand small formulas in parameters are refreshed by a few calls of the graph.
        if held and kind in (AddExpression, cp.multiply, DivExpression):
            return False
        if held and self._is_matrix_times_vector(expression):
            return False
        if held and kind is index:  # But not of a formula that may be a large sparse matrix.
            return expression.args[0].ndim == 2 and bool(expression.args[0].args)
        return True

    def _is_matrix_times_vector(self, atom: cp.Expression) -> bool:
        """Whether it is a constant matrix times a vector, as E @ state is in control."""
        if type(atom) is not MulExpression:
            return False
        matrix, vector = atom.args
        return type(matrix) is cp.Constant and (matrix.ndim, vector.ndim) == (2, 1)

    def _needed(self, atom: cp.Expression) -> Sequence[cp.Expression]:
        """The arguments that a rule is sure to lower. It may read a matrix of data whole."""
        if not atom.args or not hasattr(atom, "numeric") or self._is_data(atom):
            return ()
        if self._is_matrix_times_vector(atom):
            return atom.args[1:]
        if operands := rules_of(atom).operands:
            return operands(atom, self)
        return atom.args if self.rule(atom) else ()

    def _variable(self, variable: cp.Variable) -> Node:
        raise ModelError(
            f"The expression uses the variable {variable.name()}, which is not part of x."
        )

    def _lower(self, expression: cp.Expression) -> Node:
        if not expression.args and isinstance(expression, cp.Variable):
            return self.variables.get(expression.id) or self._variable(expression)
        if 0 in expression.shape:
            return graph.constant([])
        if self._is_data(expression):
            source = Source(expression)
            if source.parameters:
                return Node("source", (), expression.size, source)
            return graph.constant(source.entries())
        rule = self.rule(expression)
        if rule is None:
            raise ModelError(
                f"{describe(expression)} has no formula to evaluate and differentiate. "
                "A convex term of this kind can stand in g or in the constraints."
            )
        return rule(expression, self)


def _rows_times(rows: Matrix, places: Indices, node: Node, columns: int) -> Node:
    """rows[places] @ node, with each row applied once."""
    result = graph.product(Product(Source(cp.Constant(rows)), False, columns), node)
    return result[np.arange(result.size).reshape(-1, columns)[places]]


def _rank_one_times(factors: RankOne, node: Node, columns: int) -> Node:
    """Row i is left_i (right'x - right_i x_i) + diagonal_i x_i, or left_i right'x."""
    left, right, diagonal = factors
    totals = _rows_times(right[None], np.zeros(left.size, np.intp), node, columns)
    if diagonal is None:
        return totals * graph.constant(left.repeat(columns))
    # In this order the others' total is exactly 0 where they all are, and never has the wrong sign.
    others = totals + node * graph.constant(-right.repeat(columns))
    own = node * graph.constant(diagonal.repeat(columns))
    return others * graph.constant(left.repeat(columns)) + own
