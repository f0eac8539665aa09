"""The unknowns of a game's first-order conditions, and the row of the operator for each."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy as cp

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.payoffs.kinks import Smoother, Tangent
from mvi_cvx._cvxpy.payoffs.rows import ConstraintRows
from mvi_cvx._cvxpy.payoffs.terms import Splitter
from mvi_cvx._cvxpy.walk import Part, leaves
from mvi_cvx._errors import ModelError


class Term(NamedTuple):
    """One term of a Lagrangian: `sign` times an expression."""

    sign: int
    written: cp.Expression
    #: With a tangent in place of each kink, and the node of that, signed.
    smoothed: cp.Expression
    node: Node


class Unknowns:
    """Variables end to end. Multipliers and subgradients join as the declaration is read."""

    def __init__(self) -> None:
        self.variables: list[cp.Variable] = []
        self.nodes: list[Node] = []
        self.width = 0
        self.lower = Lowering({})
        self.splitter = Splitter(self.lower.variables)
        self.smoother = Smoother(self.splitter, self._add_subgradient)
        self.subgradients: list[cp.Variable] = []
        #: The sets over which subgradients and prices range, beyond their attributes.
        self.constraints: list[cp.Constraint] = []
        self._rows: dict[Node, list[Node]] = defaultdict(list)

    def add(self, variable: cp.Variable, standing_for: cp.Variable | None = None) -> Node:
        node = graph.variable(self.width, variable.size, len(self.variables))
        self.lower.variables[variable.id] = node
        if standing_for is not None:
            self.lower.variables[standing_for.id] = node
        self.variables.append(variable)
        self.nodes.append(node)
        self.width += variable.size
        return node

    def extension(self) -> "Unknowns":
        """A copy to which more can be added, and whose kinks have subgradients of their own."""
        more = Unknowns()
        more.variables, more.nodes, more.width = [*self.variables], [*self.nodes], self.width
        more.lower.variables.update(self.lower.variables)
        return more

    def node_of(self, variable: cp.Variable) -> Node:
        return self.lower.variables[variable.id]

    def slice_of(self, variable: cp.Variable) -> slice:
        node = self.node_of(variable)
        return slice(node.data, node.data + node.size)

    def inputs(self, part: Part, name: Callable[[], str]) -> int:
        """The bits of the variables in a part of the declaration, which all must be known."""
        try:
            return self.splitter.inputs(part)
        except KeyError:
            known = self.lower.variables
            stray = next(each for each in leaves([part]).variables if each.id not in known)
            raise ModelError(
                f"{name()} uses the variable {stray.name()}, which no player owns. Say what it is, "
                "for each gives another equilibrium: a player's choice, one of the `states` that "
                "players know they move, one of the `prices` that they take as given, or data "
                "(a cp.Parameter)."
            ) from None

    def term(self, sign: int, written: cp.Expression) -> Term:
        smoothed = self.smoother(written) if self.splitter.is_nonsmooth(written) else written
        return Term(sign, written, smoothed, self.lower(smoothed) * float(sign))

    def dualise(self, rows: ConstraintRows, name: str) -> tuple[cp.Variable, Term]:
        """A new multiplier, complementary to the rows, and its term in a Lagrangian."""
        multiplier = cp.Variable(rows.excess.shape, nonneg=not rows.is_equation, name=name)
        self.add_to_row(self.add(multiplier), self.term(-1, rows.excess).node)
        return multiplier, self.weighted(multiplier, rows.excess)

    def weighted(self, multiplier: cp.Variable, excess: cp.Expression) -> Term:
        """The term multiplier' excess."""
        _, _, smoothed, node = self.term(1, excess)
        written = cp.sum(cp.multiply(multiplier, excess))
        product = written if smoothed is excess else cp.sum(cp.multiply(multiplier, smoothed))
        return Term(1, written, product, graph.total(self.node_of(multiplier) * node))

    def add_to_row(self, unknown: Node, part: Node) -> None:
        self._rows[unknown].append(part)

    def add_gradient(self, output: Node, inputs: Sequence[Node]) -> None:
        for unknown, slope in zip(inputs, gradient(output, inputs), strict=True):
            self.add_to_row(unknown, slope)

    def rows(self) -> list[Node]:
        """The operator, a node for each unknown."""
        return [graph.spread(total(self._rows[node]), node.size) for node in self.nodes]

    def _add_subgradient(self, tangent: Tangent, curvature: int) -> None:
        """A convex kink is max_w tangent(w, x). So the new unknown w has the row -∇_w tangent.

        `curvature` is -1 for a concave kink, which is a minimum.
        """
        weights = [self.add(variable) for variable in tangent.weights]
        self.add_gradient(self.lower(tangent.value) * float(-curvature), weights)
        self.subgradients += tangent.weights
        self.constraints += tangent.constraints


def total(nodes: Sequence[Node]) -> Node:
    return graph.add_all(nodes) if nodes else graph.constant(0.0)
