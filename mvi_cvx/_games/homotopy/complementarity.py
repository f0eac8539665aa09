"""A game's conditions with g and all of C but its bounds moved into the operator."""

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.payoffs.rows import bounds_of, has_structure, rows_of
from mvi_cvx._errors import ModelError
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.limits import Limits
from mvi_cvx._games.unknowns import Unknowns, total
from mvi_cvx._types import Array, Matrix


class Complementarity:
    """Find z in [low, high] with F(z) = 0, but for F >= 0 where z = low and F <= 0 where z = high.

    z starts with the unknowns of the `Conditions`. Raises a ModelError for semidefinite variables
    and other parts that have no such form.
    """

    low: Array
    high: Array

    def __init__(self, conditions: Conditions) -> None:
        self._limits = Limits(conditions.unknowns, conditions.constraints)
        self._limits.refresh()
        more = conditions.unknowns.extension()
        terms = [more.term(1, term).node for term in conditions.kinked_terms]
        beyond = [each for each in conditions.constraints if not self._limits.is_in_box(each)]
        terms += [_dualised(more, constraint) for constraint in beyond]
        more.add_gradient(total(terms), conditions.unknowns.nodes)
        subgradients = [more.node_of(weight) for weight in more.subgradients]
        sets, more.constraints = more.constraints, []
        more.add_gradient(total([_dualised(more, each) for each in sets]), subgradients)
        if more.constraints or any(map(has_structure, more.variables)):
            raise ModelError("A matrix cone has no form as a complementarity problem.")
        rows = more.rows()
        rows[: len(conditions.rows)] = map(Node.__add__, conditions.rows, rows)
        self.size = more.width
        self._graph = CompiledGraph(rows, self.size)
        self.state_rows = np.zeros(self.size, dtype=bool)
        self.state_rows[: conditions.width] = conditions.state_rows
        self.low, self.high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for variable in more.variables[len(conditions.rows) :]:
            for side, bound in bounds_of(variable):
                (self.high if side > 0 else self.low)[more.slice_of(variable)] = np.ravel(bound)
        self._width, self._states = conditions.width, conditions.state_map
        self.state_entries = conditions.state_entries
        self.slices = [more.slice_of(variable) for variable in more.variables]
        #: How often F has been evaluated.
        self.calls = 0

    def refresh(self) -> None:
        self._graph.refresh()
        self._limits.refresh()
        if self._states is not None:
            self._states.equations.refresh()
        self.low[: self._width], self.high[: self._width] = self._limits.box()

    def value(self, z: Array) -> Array:
        self.calls += 1
        return self._graph.value(z)

    def with_settled_states(self, z: Array) -> Array:
        """With the states that follow from the choices, or with NaN for them."""
        if self._states is None:
            return z
        width = self._states.width
        return np.concatenate([self._states.settled(z[:width, None])[:, 0], z[width:]])

    def jacobian(self, z: Array) -> Matrix:
        return self._graph.jacobian(z, allow_operator=True)


def _dualised(unknowns: Unknowns, constraint: cp.Constraint) -> Node:
    rows = rows_of(constraint)
    if rows is None:
        raise ModelError("This cone has no form as a complementarity problem.")
    return unknowns.dualise(rows, "multiplier")[1].node
