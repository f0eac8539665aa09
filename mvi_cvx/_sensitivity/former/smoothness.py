"""Whether T is differentiable at the solution."""

from contextlib import suppress

import numpy as np

from mvi_cvx._errors import SensitivityError, UndefinedError
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._linalg import norm_inf
from mvi_cvx._solve.auto.equilibrium import MVISystem
from mvi_cvx._types import Array

# T is read this share of x away. An entry of x counts as at least the second share of its unit.
_STEP, _LEAST_LENGTH = 1e-5, 1e-2
# The rounding in T's terms, and in an entry of x.
_ROUNDING = 1e-12
# T may miss its linearisation by the first share of a row, and by the second of any other row's.
_CURVED, _SHARED = 0.02, 1e-4
# On a tenth of the step a curve bends a hundredth as much, and a kink a tenth. This lies between.
_TENTH, _KINKED = 0.1, 0.03

_ROUGH_T = "The solution is not differentiable: T has a kink there, or no slope."


def require_smooth(system: MVISystem, pair: PrimalDual, moves: Array) -> None:
    """T must follow its Jacobian, forwards and backwards, along the ways that x can move."""
    if system.affine:
        return
    scaled, T = system.scaled, system.oracle.model.T
    x = scaled.answer(pair)
    Tx, lengths = T(x), np.maximum(np.abs(x), _LEAST_LENGTH * scaled.point(np.ones(pair.z.size)))
    noise = _ROUNDING * (np.abs(Tx) + abs(system.J) @ np.abs(x))
    for direction in moves:
        if not direction.any():
            continue
        move = _STEP * direction / norm_inf(direction / lengths)
        moving = np.abs(move) > _ROUNDING * lengths
        allowed = _CURVED * (abs(system.J) @ np.abs(move)) + noise
        allowed += _SHARED * norm_inf((allowed * lengths)[moving]) / lengths
        with suppress(UndefinedError):
            ahead, behind = T(x + move) - Tx, Tx - T(x - move)
            off = np.maximum(np.abs(ahead - system.J @ move), np.abs(behind - system.J @ move))
            bend = np.abs(T(x + _TENTH * move) - 2 * Tx + T(x - _TENTH * move))
            kinked = bend > _KINKED * np.abs(ahead - behind) + _SHARED * allowed + noise
            if ((off > allowed) | kinked)[moving].any():
                raise SensitivityError(_ROUGH_T)
