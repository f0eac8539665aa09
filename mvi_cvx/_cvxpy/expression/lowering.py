"""From a CVXPY expression to a graph."""

from collections.abc import Sequence

import cvxpy as cp

from mvi_cvx._cvxpy.expression import atoms, graph, matrix_atoms
from mvi_cvx._cvxpy.expression.graph import Node
from mvi_cvx._cvxpy.expression.source import Source
from mvi_cvx._declaration import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._layout import Layout

_RULES = atoms.RULES | matrix_atoms.RULES
# Shorter sums are cheap to repeat.
_LONG_SUM = 16


def input_nodes(layout: Layout) -> dict[int, Node]:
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
        self._varies: dict[int, tuple[cp.Expression, bool]] = {}
        #: The terms of the last long sum in which each term stood, and the sums of shared terms.
        self._last_sum: dict[Node, frozenset[Node]] = {}
        self._shared_sums: dict[frozenset[Node], Node] = {}

    def __call__(self, expression: cp.Expression) -> Node:
        if id(expression) not in self._nodes:
            self._nodes[id(expression)] = expression, self._lower(expression)
        return self._nodes[id(expression)][1]

    def varies(self, expression: cp.Expression) -> bool:
        """Whether the expression holds a variable."""
        if id(expression) not in self._varies:
            if expression.args and rule_for(type(expression)):
                found = any(map(self.varies, expression.args))
            else:
                found = bool(expression.variables())
            self._varies[id(expression)] = expression, found
        return self._varies[id(expression)][1]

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

    def _lower(self, expression: cp.Expression) -> Node:
        if isinstance(expression, cp.Variable):
            if expression.id not in self.variables:
                raise ModelError(
                    f"The expression uses the variable {expression.name()}, which is not part of x."
                )
            return self.variables[expression.id]
        if not expression.size:
            return graph.constant([])
        if not self.varies(expression) and type(expression).__name__ not in _CHEAPER_AS_NODES:
            source = Source(expression)
            if source.parameters:
                return Node("source", (), expression.size, source)
            return graph.constant(source.entries())
        rule = rule_for(type(expression))
        if rule is None:
            raise ModelError(
                f"{describe(expression)} has no formula to evaluate and differentiate. "
                "A convex term of this kind can stand in g or in the constraints."
            )
        return rule(expression, self)


_CHEAPER_AS_NODES = ("Promote", "NegExpression")


def rule_for(kind: type) -> atoms.Rule | None:
    """The rule for a class of atom. A subclass from elsewhere may mean something else."""
    return _RULES.get(kind.__name__) if kind.__module__.startswith("cvxpy.") else None
