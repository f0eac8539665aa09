"""From a CVXPY expression to a graph."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.expression import atoms, graph, matrix_atoms, own_atoms
from mvi_cvx._cvxpy.expression.combinations import combination_in
from mvi_cvx._cvxpy.expression.graph import Node
from mvi_cvx._cvxpy.expression.source import Source
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import children, kind_of, walk
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Indices

_RULES = atoms.RULES | matrix_atoms.RULES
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

    def rule(self, atom: cp.Expression) -> atoms.Rule | None:
        return rule_for(type(atom)) or own_atoms.rule_for(atom)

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
        held, kind = self._holds(expression), kind_of(type(expression))
        if held & _VARIABLE or kind in ("Promote", "NegExpression"):
            return False
        # A thousand small formulas in parameters are refreshed by a few calls of the graph.
        if held and kind in ("AddExpression", "multiply", "DivExpression"):
            return False
        if held and kind == "index":  # But not of a formula that may be a large sparse matrix.
            return expression.args[0].ndim == 2 and bool(expression.args[0].args)
        return True

    def _needed(self, atom: cp.Expression) -> Sequence[cp.Expression]:
        """The arguments that a rule is sure to lower. It may read a matrix of data whole."""
        if not atom.args or self._is_data(atom) or not hasattr(atom, "numeric"):
            return ()
        if kind_of(type(atom)) in ("MulExpression", "QuadForm"):
            factors = [
                (matrix_atoms.diagonal_of(arg), arg) for arg in atom.args if self.varies(arg)
            ]
            return [whole if diagonal is None else diagonal for diagonal, whole in factors]
        if kind_of(type(atom)) == "AddExpression" and (found := combination_in(atom)):
            return [*found.scalars, *found.others]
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


def rule_for(kind: type) -> atoms.Rule | None:
    """The rule for a class of atom."""
    return _RULES.get(kind_of(kind))
