"""How the KKT residual changes with a parameter, by differences of the data."""

from collections.abc import Callable, Iterator
from functools import partial

import cvxpy as cp
import numpy as np

from mvi_cvx._errors import SensitivityError, UndefinedError
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._linalg import norm_inf
from mvi_cvx._solve.auto.equilibrium import MVISystem
from mvi_cvx._types import Array

#: A solution at 0 has no scales of its own, so this share of the scaling's stands in.
LEAST_SCALE = 1e-3
# The first step, as a share of the parameter.
_FIRST_STEP = 1e-5
# It is lengthened so often, by this factor, while the residual changes by less than the last share.
_LENGTHENINGS, _LONGER, _VISIBLE = 5, 30.0, 1e-7
# It is then shortened so often, by this factor, until two slopes agree to the last share.
_SHORTENINGS, _SHORTER, _AGREEMENT = 12, 8.0, 1e-6
# A curve's bend then falls to the first share of the last one, and to the second of the slope.
_STRAIGHTENED, _STRAIGHT = 0.3, 1e-3
# The rounding in a residual. Once it is this share of the bend, shorter steps show nothing more.
_ROUNDING, _DROWNED = 1e-14, 1e-4


def typical_sizes(system: MVISystem, z: Array) -> tuple[float, float]:
    """Those of the terms of F, and of z."""
    scales = system.scales(z, system.F(z))
    return max(scales.dual, LEAST_SCALE), max(scales.primal, LEAST_SCALE)


def residual_slopes(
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

    sizes = np.repeat(typical_sizes(system, pair.z), [pair.z.size, pair.y.size])
    try:
        centre = residual(base, 0.0)
        if centre is None:
            raise SensitivityError("The model cannot be evaluated at its own solution.")
        for index in np.ndindex(base.shape):
            unit = np.zeros(base.shape)
            unit[index] = free[index]
            if any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD")):
                unit = (unit + unit.T) / 2
            step = _FIRST_STEP * (abs(float(base[index])) or norm_inf(base) or 1.0)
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
    for _ in range(_LENGTHENINGS):
        # Start well clear of rounding.
        if not 0 < step * max(norm_inf(slope / sizes), norm_inf(bend / sizes)) < _VISIBLE:
            break
        step *= _LONGER
        slope, bend = _secants(residual, centre, step)
    for _ in range(_SHORTENINGS):
        step /= _SHORTER
        previous, was = slope, norm_inf(bend / sizes)
        slope, bend = _secants(residual, centre, step)
        size, noise = norm_inf(slope / sizes), _ROUNDING / step
        # A curve straightens out on a shorter step, and a kink does not.
        if norm_inf((slope - previous) / sizes) <= _AGREEMENT * size + noise:
            allowed = min(_STRAIGHTENED * was, _STRAIGHT * size) + _AGREEMENT * size + 4 * noise
            if norm_inf(bend / sizes) <= allowed:
                return slope
            if noise > _DROWNED * norm_inf(bend / sizes):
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
