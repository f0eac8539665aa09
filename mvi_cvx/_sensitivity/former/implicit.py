"""The linearised KKT system, solved for each entry of a parameter."""

from collections.abc import Callable
from copy import copy
from functools import partial

import cvxpy as cp
import numpy as np

from mvi_cvx._check.checker import Checker
from mvi_cvx._errors import ModelError, ProxError, SensitivityError
from mvi_cvx._kkt.linear import KKTFactor
from mvi_cvx._kkt.linear.terms import Terms
from mvi_cvx._kkt.newton import Newton
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import Ratio
from mvi_cvx._linalg import norm_inf
from mvi_cvx._linalg.low_rank import is_matrix_free
from mvi_cvx._model import Model
from mvi_cvx._operator.differences import CentralJacobian, probes
from mvi_cvx._prox.subproblem import solve_cold
from mvi_cvx._sensitivity.former.residual_slopes import LEAST_SCALE, residual_slopes, typical_sizes
from mvi_cvx._sensitivity.former.smoothness import require_smooth
from mvi_cvx._solve.auto.equilibrium import MVISystem, equilibrium_at
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array

#: The tolerance of the solve that is differentiated.
TOL = 1e-8
# A constraint this near to switching, relative to the data, counts as both active and inactive.
_WEAK = 1e-8
# The projection's derivative changes by more than this only across a switch.
_SWITCH = 1e-2
# Two points, or two derivatives, are the same to this share.
_AGREEMENT = 1e-5
# A derivative below this share of its right side is compared with that instead.
_SMALL_SLOPE = 1e-3
# A small δ and many refinements, after which a system that has a solution is met to the last share.
_REGULARISATION, _REFINEMENTS, _MET = 1e-12, 6, 1e-6
# A slope within this share of the noise of a differenced Jacobian counts as none.
_DAMPING = 0.01

_NOT_UNIQUE = "The solution is not unique, or its equations are singular, so it has no derivative."
_KINK = (
    "The solution is at a kink, where a constraint or a nonsmooth term switches, and cannot be "
    "shown to be differentiable in this parameter. Use sweep to see each side."
)


def differentiate(
    refreshed: Callable[[], tuple[Model, Model]],
    solve: Callable[[], Array | str],
    parameter: cp.Parameter,
) -> Array:
    """One row for each entry of x and one column for each entry of the parameter."""
    if parameter.value is None:
        raise ModelError(f"The parameter {parameter.name()} has no value.")
    x = solve()
    if isinstance(x, str):
        raise SensitivityError(f"There is no solution to differentiate ({x})")
    model = copy(refreshed()[1])
    model.differences = CentralJacobian()
    oracle = CountingOracle(model)
    with np.errstate(all="ignore"):
        Tx = model.T(x)
        if model.conic is None or is_matrix_free(jacobian_at(oracle, x, Tx)):
            raise SensitivityError(
                "Sensitivities need g and C declared in CVXPY, and T's Jacobian as a matrix."
            )
        step = Checker(model, TOL, x).step_from(x, Tx)
        failure = SensitivityError(_KINK)
        # Multipliers on the edge of their set can look like a kink, so central ones get a say.
        for central in (False, True):
            try:
                if central:
                    prox, trial = solve_cold(model.conic.model.snapshot, step.v, step.step, True)
                    scaled, pair = prox.scaled, trial.pair
                else:
                    scaled, pair = model.conic.solution(step.v, step.step)
            except ProxError as error:
                raise SensitivityError(
                    "The solution has no multipliers to differentiate."
                ) from error
            system = equilibrium_at(oracle, scaled.snapshot, x)
            pair = system.scaled.scale(scaled.unscale(pair))
            polished = Newton().solve(system, pair).pair
            # Polishing must not wander off to another solution.
            if norm_inf(polished.z - pair.z) <= _AGREEMENT * max(norm_inf(pair.z), LEAST_SCALE):
                pair = polished
            right_sides = list(residual_slopes(system, pair, parameter, refreshed))
            try:
                slopes, response = _slopes(system, pair, right_sides)
            except SensitivityError as error:
                failure = error
                continue
            require_smooth(system, pair, np.array([slopes @ probes(slopes.shape[1])[0], response]))
            return slopes
    raise failure


def _slopes(system: MVISystem, pair: PrimalDual, right_sides: list[Array]) -> tuple[Array, Array]:
    """The derivative, and how x responds to an arbitrary change of T.

    It is taken with every weakly active constraint held, and freed; the two must agree.
    """
    scaled, (z, y) = system.scaled, pair
    cones, (dual, primal) = scaled.cones, typical_sizes(system, z)
    balance, H = dual / primal, system.jacobian(z)
    u = y - balance * (scaled.b - scaled.A @ z)
    margin = _WEAK * dual * cones.unit
    derivatives = [cones.split(u + shift)[2] for shift in (0, margin, -margin)]
    probe = probes(y.size)[0]
    held, freed = (Terms(cones, blocks, 1.0, 1.0).times(probe) for blocks in derivatives[1:])
    weak = norm_inf(held - freed) > _SWITCH
    answers, damping = [], _DAMPING * system.damping(H)
    goal = None if system.jacobian_noise else 0.0
    for blocks in derivatives[1:] if weak else derivatives[:1]:
        try:
            factor = KKTFactor(scaled, H, blocks, Ratio(balance), balance, damping, _REGULARISATION)
        except np.linalg.LinAlgError:
            raise SensitivityError(_NOT_UNIQUE) from None
        solve = partial(factor.solve, refinements=_REFINEMENTS, goal=goal)
        # If x can move freely, the system has no solution for some right side.
        arbitrary = scaled.snapshot.lift(probes(scaled.snapshot.columns.size)[0])
        response, _, _, misfit = solve(arbitrary, 0 * y)
        if not misfit <= _MET:
            raise SensitivityError(_NOT_UNIQUE)
        columns = []
        for right in right_sides:
            column, _, _, misfit = solve(-right[: z.size], -right[z.size :])
            if not misfit <= _MET:
                raise SensitivityError(_KINK)
            columns.append(column)
        answers.append(np.column_stack(columns)[scaled.snapshot.copies > 0])
    for held, freed, right in zip(answers[0].T, answers[-1].T, right_sides, strict=True):
        noise = _SMALL_SLOPE * max(norm_inf(right[: z.size]) / balance, norm_inf(right[z.size :]))
        if norm_inf(held - freed) > _AGREEMENT * (norm_inf(held) + noise):
            raise SensitivityError(_KINK)
    return np.column_stack([scaled.point(column) for column in columns]), scaled.point(response)
