"""Small multipliers for a KKT point whose own are large and cancel, by a linear program.

Where the multipliers are not unique, the central path ends in the middle of their set. A
prohibitive cost in one column puts that far out, and the other columns then lose their digits in
A'y. With each row of F + A'y = 0 divided by the scale of that row of F, the program is

    minimise |θ|₁ + penalty |F + B θ|₁,    θ >= 0 except for equations.

B has a column for each equation and active inequality, and one for each curved cone, whose
multiplier keeps its direction. Each column has the largest entry 1.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import KKTSystem
from mvi_cvx._linalg import TINY, norm_inf
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _MultiplierSettings:
    cancelling: float = 1e5  #: y is replaced if |A'||y| exceeds this times the scale of a row of F.
    active: float = 1e-10  #: An inequality is active if s < y, or s <= this * (|b| + max |z|).
    penalty: float = 1e5


_SETTINGS = _MultiplierSettings()


def small_multipliers(system: KKTSystem, point: PrimalDual) -> Array:
    """The point's own, unless they cancel and the program is solved."""
    (z, y), scaled, cones = point, system.scaled, system.scaled.cones
    F = system.F(z)
    scales = system.terms(z, F)
    if not ((scaled.abs_At @ np.abs(y) > _SETTINGS.cancelling * scales) & (scales > 0)).any():
        return y
    scales = np.where(scales > 0, scales, scales[scales > 0].min())

    rows, slack = np.arange(y.size), scaled.b - scaled.A @ z
    is_active = (slack < y) | (slack <= _SETTINGS.active * (scaled.abs_b + norm_inf(z)))
    entries = np.where(rows < cones.linear, is_active | (rows < cones.sizes.zero), y)
    used = entries != 0
    leaders, places = np.unique(cones.leader[used], return_inverse=True)
    directions = sp.csr_array((entries[used], (rows[used], places)), shape=(y.size, leaders.size))
    B = sp.diags_array(1 / scales) @ scaled.rows.csr.T @ directions
    lengths = np.maximum(abs(B).max(axis=0).toarray().ravel(), TINY)
    B = sp.csc_array(B @ sp.diags_array(1 / lengths))

    equations, identity = leaders < cones.sizes.zero, sp.eye_array(z.size)
    costs = np.repeat([1.0, _SETTINGS.penalty], [leaders.size + equations.sum(), 2 * z.size])
    found = linprog(
        costs,
        A_eq=sp.hstack([B, -B[:, equations], identity, -identity]),
        b_eq=-F / scales,
        options={"time_limit": time_left()},
    )
    if not found.success:
        return y
    theta = found.x[: leaders.size]
    theta[equations] -= found.x[leaders.size : -2 * z.size]
    return directions @ (theta / lengths)
