"""dx/dp by implicit differentiation of the KKT system."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from functools import partial

import cvxpy as cp
import numpy as np

from mvi_cvx._check.checker import Checker
from mvi_cvx._errors import ModelError, ProxError, SensitivityError, UndefinedError
from mvi_cvx._kkt.linear import KKTFactor
from mvi_cvx._kkt.linear.terms import Terms
from mvi_cvx._kkt.newton import Newton
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import Ratio
from mvi_cvx._linalg import norm_inf
from mvi_cvx._low_rank import is_matrix_free
from mvi_cvx._model import Model
from mvi_cvx._operator.differences import CentralJacobian, probes
from mvi_cvx._prox.subproblem import solve_cold
from mvi_cvx._solve.auto.equilibrium import MVISystem, equilibrium_at
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.oracle import Oracle
from mvi_cvx._types import Array

# A constraint this near to switching, relative to the data, counts as both active and inactive.
_WEAK = 1e-8
_SWITCH = 1e-2
_AGREEMENT = 1e-5
_REFINEMENTS = 6

_NOT_UNIQUE = "The solution is not unique, or its equations are singular, so it has no derivative."
_ROUGH_T = "The solution is not differentiable: T has a kink there, or no slope."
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
    oracle = Oracle(model)
    with np.errstate(all="ignore"):
        Tx = model.T(x)
        if model.conic is None or is_matrix_free(jacobian_at(oracle, x, Tx)):
            raise SensitivityError(
                "Sensitivities need g and C declared in CVXPY, and T's Jacobian as a matrix."
            )
        step = Checker(model, 1e-8, x).step_from(x, Tx)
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
            if norm_inf(polished.z - pair.z) <= 1e-5 * max(norm_inf(pair.z), 1e-3):
                pair = polished
            loads = list(_loads(system, pair, parameter, refreshed))
            try:
                slopes, yielding = _slopes(system, pair, loads)
            except SensitivityError as error:
                failure = error
                continue
            _require_smooth(system, pair, np.array([slopes @ probes(slopes.shape[1])[0], yielding]))
            return slopes
    raise failure


def _sizes(system: MVISystem, z: Array) -> tuple[float, float]:
    """A force and a length. A solution at 0 has neither, so the scaling's own stand in."""
    scales = system.scales(z, system.F(z))
    return max(scales.dual, 1e-3), max(scales.primal, 1e-3)


def _slopes(system: MVISystem, pair: PrimalDual, loads: list[Array]) -> tuple[Array, Array]:
    """The derivative, and how x yields to an arbitrary force.

    It is taken with every weakly active constraint held, and freed; the two must agree.
    """
    scaled, (z, y) = system.scaled, pair
    cones, (force, length) = scaled.cones, _sizes(system, z)
    balance, H = force / length, system.jacobian(z)
    u = y - balance * (scaled.b - scaled.A @ z)
    margin = _WEAK * force * cones.unit
    derivatives = [cones.split(u + shift)[2] for shift in (0, margin, -margin)]
    # Away from a switch the margin changes the projection's derivative only slightly.
    probe = probes(y.size)[0]
    held, freed = (Terms(cones, blocks, 1.0, 1.0).times(probe) for blocks in derivatives[1:])
    weak = norm_inf(held - freed) > _SWITCH
    # A slope that is within the noise of a differenced Jacobian counts as none.
    answers, damping = [], 0.01 * system.damping(H)
    goal = None if system.jacobian_noise else 0.0
    for blocks in derivatives[1:] if weak else derivatives[:1]:
        try:
            factor = KKTFactor(scaled, H, blocks, Ratio(balance), balance, damping, 1e-12)
        except np.linalg.LinAlgError:
            raise SensitivityError(_NOT_UNIQUE) from None
        solve = partial(factor.solve, refinements=_REFINEMENTS, goal=goal)
        # If x can move freely, the system has no solution for some right side.
        arbitrary = scaled.snapshot.lift(probes(scaled.snapshot.columns.size)[0])
        yielding, _, _, misfit = solve(arbitrary, 0 * y)
        if not misfit <= 1e-6:
            raise SensitivityError(_NOT_UNIQUE)
        columns = []
        for load in loads:
            column, _, _, misfit = solve(-load[: z.size], -load[z.size :])
            if not misfit <= 1e-6:
                raise SensitivityError(_KINK)
            columns.append(column)
        answers.append(np.column_stack(columns)[scaled.snapshot.copies > 0])
    for held, freed, load in zip(answers[0].T, answers[-1].T, loads, strict=True):
        noise = 1e-3 * max(norm_inf(load[: z.size]) / balance, norm_inf(load[z.size :]))
        if norm_inf(held - freed) > _AGREEMENT * (norm_inf(held) + noise):
            raise SensitivityError(_KINK)
    return np.column_stack([scaled.point(column) for column in columns]), scaled.point(yielding)


def _loads(
    system: MVISystem, pair: PrimalDual, parameter: cp.Parameter, refreshed: Callable[[], object]
) -> Iterator[Array]:
    """The derivative of the KKT residual at a fixed point, in each entry of the parameter.

    It is taken by central differences of the data, which reach parameters wherever they stand,
    also inside a function T, and are exact for the affine dependence of a DPP model.
    """
    value, model = parameter.value, system.oracle.model
    x, free = system.scaled.answer(pair), _free_entries(parameter)
    base = np.array(value.toarray() if hasattr(value, "toarray") else value, dtype=float)

    def residual(unit: Array, step: float) -> Array | None:
        try:
            parameter.value = base + step * unit
            refreshed()
            scaled = (
                None if model.conic is None else system.scaled.moved_to(model.conic.model.snapshot)
            )
            if scaled is None:
                return None
            Tx = scaled.dual_scale * scaled.snapshot.lift(model.T(x))
        except (ValueError, UndefinedError):
            return None  # Outside the parameter's attributes, or T's domain.
        dual = Tx + scaled.P @ pair.z + scaled.c + scaled.At @ pair.y
        return np.concatenate([dual, scaled.A @ pair.z - scaled.b])

    sizes = np.repeat(_sizes(system, pair.z), [pair.z.size, pair.y.size])
    try:
        centre = residual(base, 0.0)
        if centre is None:
            raise SensitivityError("The model cannot be evaluated at its own solution.")
        for index in np.ndindex(base.shape):
            unit = np.zeros(base.shape)
            unit[index] = free[index]
            if any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD")):
                unit = (unit + unit.T) / 2
            step = 1e-5 * (abs(float(base[index])) or norm_inf(base) or 1.0)
            yield _difference(partial(residual, unit), centre, step, sizes)
    finally:
        parameter.value = value
        refreshed()


def _free_entries(parameter: cp.Parameter) -> Array:
    """1 for each entry that the parameter's attributes let change, and 0 for the others."""
    if parameter.attributes["diag"]:
        return np.eye(parameter.shape[0])
    if parameter.sparse_idx is None:
        return np.ones(parameter.shape)
    free = np.zeros(parameter.shape)
    free[parameter.sparse_idx] = 1.0
    return free


def _difference(
    residual: Callable[[float], Array | None], centre: Array, step: float, sizes: Array
) -> Array:
    """The slope at 0, from ever shorter steps until two agree."""
    slope, bend = _secants(residual, centre, step)
    for _ in range(5):
        # Start well clear of rounding.
        if not 0 < step * max(norm_inf(slope / sizes), norm_inf(bend / sizes)) < 1e-7:
            break
        step *= 30
        slope, bend = _secants(residual, centre, step)
    for _ in range(12):
        step /= 8
        previous, was, (slope, bend) = (
            slope,
            norm_inf(bend / sizes),
            _secants(residual, centre, step),
        )
        size, noise = norm_inf(slope / sizes), 1e-14 / step
        # A curve straightens out on a shorter step, and a kink does not.
        if norm_inf((slope - previous) / sizes) <= 1e-6 * size + noise:
            if norm_inf(bend / sizes) <= min(0.3 * was, 1e-3 * size) + 1e-6 * size + 4 * noise:
                return slope
            if noise > 1e-4 * norm_inf(bend / sizes):
                break
    raise SensitivityError("The model itself is not differentiable in this parameter here.")


def _secants(
    residual: Callable[[float], Array | None], centre: Array, step: float
) -> tuple[Array, Array]:
    """A second-order estimate of the slope, and the difference between two secants."""
    ahead, behind = residual(step), residual(-step)
    if ahead is not None and behind is not None:
        return (ahead - behind) / (2 * step), (ahead - 2 * centre + behind) / step
    # At the end of the parameter's range, such as a tax of 0, there is one side only.
    side = step if behind is None else -step
    near, far = ahead if behind is None else behind, residual(2 * side)
    if near is None or far is None:
        raise SensitivityError("The model is undefined next to this parameter's value.")
    return (4 * near - 3 * centre - far) / (2 * side), (far - 2 * near + centre) / step


def _require_smooth(system: MVISystem, pair: PrimalDual, moves: Array) -> None:
    """T must follow its Jacobian, forwards and backwards, along the ways that x can move."""
    if system.affine:
        return
    scaled, T = system.scaled, system.oracle.model.T
    x = scaled.answer(pair)
    Tx, lengths = T(x), np.maximum(np.abs(x), 1e-2 * scaled.point(np.ones(pair.z.size)))
    noise = 1e-12 * (np.abs(Tx) + abs(system.J) @ np.abs(x))
    for direction in moves:
        if not direction.any():
            continue
        move = 1e-5 * direction / norm_inf(direction / lengths)
        moving = np.abs(move) > 1e-12 * lengths
        allowed = 0.02 * (abs(system.J) @ np.abs(move)) + noise
        allowed += 1e-4 * norm_inf((allowed * lengths)[moving]) / lengths
        with suppress(UndefinedError):
            ahead, behind = T(x + move) - Tx, Tx - T(x - move)
            off = np.maximum(np.abs(ahead - system.J @ move), np.abs(behind - system.J @ move))
            # On a tenth of the step a curve bends a hundredth as much, and a kink a tenth.
            bend = np.abs(T(x + move / 10) - 2 * Tx + T(x - move / 10))
            kinked = bend > 0.03 * np.abs(ahead - behind) + 1e-4 * allowed + noise
            if ((off > allowed) | kinked)[moving].any():
                raise SensitivityError(_ROUGH_T)
