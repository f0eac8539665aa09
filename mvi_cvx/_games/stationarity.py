"""The Problem that states a game's or a market's first-order conditions."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from mvi_cvx._affine import Affine
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._layout import Layout
from mvi_cvx._problem import Problem
from mvi_cvx._types import Array, Matrix


def stationarity_problem(
    layout: Layout,
    operator: CompiledGraph,
    kinked_terms: Sequence[cp.Expression],
    constraints: Sequence[cp.Constraint],
) -> Problem:
    variables = list(layout.variables)
    g = sum(kinked_terms[1:], kinked_terms[0]) if kinked_terms else None
    if operator.is_affine and not operator.parameters:
        origin = np.zeros(layout.size)
        return Problem(
            variables, Affine(operator.jacobian(origin), operator.value(origin)), g, constraints
        )

    def flat(parts: Sequence[Array]) -> Array:
        # A sensitivity moves the parameters between calls.
        operator.follow()
        return np.concatenate(parts, axis=None)

    def value(*parts: Array) -> tuple[Array, ...]:
        return layout.split(operator.value(flat(parts)))

    def jacobian(*parts: Array) -> Matrix:
        return operator.jacobian(flat(parts))

    return Problem(variables, value, g, constraints, jacobian=jacobian)
