"""Whether a game's constraints conflict. An equilibrium meets them all, whoever holds them.

Those that are convex in all variables together make up a set. The projection on it either succeeds,
or ends with a certificate that the set is empty.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.payoffs.rows import plain_rows
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.names import GameNames
from mvi_cvx._games.wording import PayoffWording
from mvi_cvx._problem import Problem
from mvi_cvx._progress import Status
from mvi_cvx._solve.options import Options
from mvi_cvx._solve.outcome import Outcome
from mvi_cvx._solve.termination import Cause, Termination

_PROJECTION = Options(tol=1e-8, max_iter=200, time_limit=None, callback=None)


def conflict(conditions: Conditions, seconds: float | None) -> Outcome | None:
    """The failed projection on those constraints that are convex in all variables together."""
    declared, is_convex = conditions.declared, conditions.unknowns.splitter.is_convex

    def is_jointly_convex(constraint: cp.Constraint) -> bool:
        if (rows := plain_rows(constraint)) is None:
            return constraint.is_dcp() and all(each.is_affine() for each in constraint.args)
        return is_convex(1, rows.excess) and (not rows.is_equation or is_convex(-1, rows.excess))

    kept = {each.constraint.id for each in conditions.listed if each.multiplier is None}
    convex = [each for each in declared.constraints if each.id in kept or is_jointly_convex(each)]
    problem = Problem(declared.variables, list(declared.variables), None, convex)
    problem._wording = PayoffWording(problem._declared, GameNames(conditions))
    result = problem._solve("auto", None, replace(_PROJECTION, time_limit=seconds), False)
    problem._store(None, {}, {})
    cause = {Status.INFEASIBLE: Cause.EMPTY_SET, Status.STOPPED: Cause.INTERRUPT}.get(result.status)
    if cause is None:
        return None
    others = np.zeros(conditions.width - conditions.declared_width)
    x = np.concatenate([*result.x, others], axis=None)
    return Outcome(Termination(cause), result.message, x, result.residual)
