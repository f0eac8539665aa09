"""The Problem that states a game's or a market's first-order conditions."""

from collections.abc import Sequence

import cvxpy as cp

from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.payoffs.terms import summed
from mvi_cvx._operator.expression import ExpressionOperator
from mvi_cvx._problem import Problem


class _GraphOperator(ExpressionOperator):
    def __init__(self, compiled: CompiledGraph) -> None:
        self._map, self.affine = compiled, compiled.is_affine


def stationarity_problem(
    variables: Sequence[cp.Variable],
    operator: CompiledGraph,
    kinked_terms: Sequence[cp.Expression],
    constraints: Sequence[cp.Constraint],
) -> Problem:
    g = summed(kinked_terms) if kinked_terms else None
    return Problem(list(variables), _GraphOperator(operator), g, constraints)
