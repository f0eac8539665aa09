"""Whether a game's constraints conflict. An equilibrium meets them all, whoever holds them."""

import cvxpy as cp

from mvi_cvx._cvxpy.payoffs.rows import plain_rows
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.names import GameNames
from mvi_cvx._games.settle import withdraw
from mvi_cvx._games.stationarity import NamedProblem
from mvi_cvx._result import Result, Status
from mvi_cvx._solve.options import Options

# The accuracy and the iterations of the projection that shows a conflict.
_TOL, _ITERATIONS = 1e-8, 200


def conflict(conditions: Conditions, seconds: float | None) -> Result | None:
    """The failed projection on those constraints that are convex in all variables together."""
    declared, is_convex = conditions.declared, conditions.unknowns.splitter.is_convex

    def is_jointly_convex(constraint: cp.Constraint) -> bool:
        if (rows := plain_rows(constraint)) is None:
            return constraint.is_dcp() and all(each.is_affine() for each in constraint.args)
        return is_convex(1, rows.excess) and (not rows.is_equation or is_convex(-1, rows.excess))

    kept = {each.constraint.id for each in conditions.listed if each.multiplier is None}
    convex = [each for each in declared.constraints if each.id in kept or is_jointly_convex(each)]
    problem = NamedProblem(
        declared.variables, list(declared.variables), None, convex, GameNames(conditions)
    )
    result = problem._solve("auto", None, Options(_TOL, _ITERATIONS, seconds, None), False)
    withdraw(problem)
    return result if result.status is Status.INFEASIBLE else None
