"""The multipliers, and the unknown entries, that best fit the known entries of a point.

Those who give a game a start know its choices, but not its multipliers. Where equilibria are not
isolated, Newton's method from wrong multipliers moves the choices too. So the rest is estimated
first, by Gauss-Newton steps on

    minimise |D (F(z) + A'y)|²   over the unknown entries of z and the multipliers of active rows,

within their bounds. D divides each row by its scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import KKTSystem
from mvi_cvx._linalg import TINY, as_array
from mvi_cvx._types import Array, Mask


@dataclass(frozen=True)
class _CompletionSettings:
    #: F is linear in multipliers, but may hold a price times a multiplier.
    steps: int = 3
    #: A slack, or an entry of F, counts as zero if it is at most this * its row's scale.
    active_tolerance: float = 1e-7


_SETTINGS = _CompletionSettings()


def completed(system: KKTSystem, z: Array, is_unknown: Mask) -> PrimalDual:
    """On dense matrices. Curved cones get no multipliers."""
    scaled, tolerance = system.scaled, _SETTINGS.active_tolerance
    cones, (bounds, bounded, values, sides) = scaled.cones, scaled.data.bounds
    low, high = np.full(z.size, -np.inf), np.full(z.size, np.inf)
    values = values / scaled.scaling.columns[bounded]
    np.maximum.at(low, bounded[sides < 0], values[sides < 0])
    np.minimum.at(high, bounded[sides > 0], values[sides > 0])
    z, y = np.clip(z, low, high), np.zeros(cones.size)
    for _ in range(_SETTINGS.steps):
        F, H = system.F(z), as_array(system.jacobian(z))
        scales = np.maximum(np.abs(H) @ np.abs(z) + np.abs(F), TINY)
        # If F[j] is not zero and does not depend on the unknown entries, z[j] is put on the bound
        # that its sign requires.
        end = np.where(F > 0, low, high)
        is_forced = is_unknown & ~H[:, is_unknown].any(axis=1) & (np.abs(F) > tolerance * scales)
        is_forced &= np.isfinite(end)
        z, free = np.where(is_forced, end, z), is_unknown & ~is_forced & (low < high)
        active = scaled.b - scaled.A @ z <= tolerance * (scaled.abs_A @ np.abs(z) + scaled.abs_b)
        active[: cones.sizes.zero], active[cones.linear :] = True, False
        active[bounds[free[bounded]]] = False
        rows = np.flatnonzero(active)
        matrix = np.hstack([H[:, free], scaled.rows.csr[rows].toarray().T]) / scales[:, None]
        if not matrix.size:
            break
        min_move = np.r_[(low - z)[free], np.where(rows < cones.sizes.zero, -np.inf, 0.0)]
        max_move = np.r_[(high - z)[free], np.full(rows.size, np.inf)]
        fit = lsq_linear(matrix, -system.F(z) / scales, (min_move, max_move), method="bvls").x
        z[free] += fit[: free.sum()]
        y[:], y[rows] = 0.0, fit[free.sum() :]
    return PrimalDual(z, y)
