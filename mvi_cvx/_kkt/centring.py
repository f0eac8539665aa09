"""Scales a cone program about a rough solution x̄, where the origin has misled the first scaling.

In |x - c|² <= 1 with |c| = 1e6 the constants suggest that x - c is of the order 1e6, and its square
1e12. The cone p q >= |w|² is then scaled with p = 1e-12 q, in which p keeps few digits, and a
distance to the cone says little. Neither the steps nor the check can be accurate in that scaling.

The scaling is therefore fitted again, to the constants b - A x̄ and F(x̄) that the program has about
x̄. They do not depend on the origin. The caller then corrects x̄ in that scaling. A polyhedron needs
none of this, since each of its rows is judged by itself.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mvi_cvx._kkt.scaled import PrimalDual, ScaledProgram
from mvi_cvx._kkt.scaling import Scaling, fit_scaling
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _CentringSettings:
    cancelling: float = 1e-2  #: A row's constant cancels if |b - A x̄| < this * |b|.
    fraction: float = 0.1  #: The scaling is fitted again if that holds in this fraction of rows,
    shrinking: float = 1e-2  #: and is used if an entry of x gets a scale below this times its own.


_SETTINGS = _CentringSettings()


def centred_scaling(
    scaled: ScaledProgram, point: PrimalDual, linearised: Callable[[Array], tuple[Matrix, Array]]
) -> Scaling | None:
    """The scaling about the point's x, or None if the present one will do.

    `linearised` gives F' and F, unscaled, at that x with the auxiliary unknowns at 0.
    """
    data, cones = scaled.data, scaled.cones
    if not cones.curved:
        return None
    A, b, is_x = data.program.A, data.program.b, data.copies > 0
    centre = point.z * scaled.scaling.columns * is_x
    constants, rows = b - A @ centre, np.arange(b.size)
    # Of an active linear row in x alone, only the error of x̄ is left.
    slack = scaled.b - scaled.A @ point.z
    is_active = (rows < cones.linear) & ((point.y > slack) | (rows < cones.sizes.zero))
    is_active &= scaled.abs_A @ (1.0 - is_x) == 0
    counted = (constants != b) & (b != 0) & ~is_active
    cancels = (np.abs(constants) < _SETTINGS.cancelling * np.abs(b))[counted]
    if not cancels.sum() > _SETTINGS.fraction * cancels.size:
        return None

    H, F = linearised(centre)
    constants *= ~is_active & (np.abs(constants) > DECOMPOSITION * np.abs(b))
    F = F * (np.abs(F) > DECOMPOSITION * (abs(H) @ np.abs(centre)))
    scaling = fit_scaling(A, constants, cones, H, F)
    shrinks = scaling.columns < _SETTINGS.shrinking * scaled.scaling.columns
    return scaling._replace(centre=centre) if shrinks[is_x].any() else None
