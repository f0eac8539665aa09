"""Newton's method for a solution on the boundary of T's domain, as an empty link is under √flow.

There T is not Lipschitz. A flow of 1e-16 in place of 0 changes √flow by 1e-8, so the rounding error
of a step is an error in stationarity that no further step removes. These steps therefore read T at
a point whose entries near a bound are exactly on it, and treat those entries as constants of T.
The bounds include those that the equations imply.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.newton import NEARLY_ACCURATE, Newton
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import KKTPoint
from mvi_cvx._linalg import norm_inf
from mvi_cvx._linalg.low_rank import rescaled
from mvi_cvx._solve.auto.equilibrium import MVISystem
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _BoundarySettings:
    near: float = 1e-10  #: z_j is near a bound if it is beyond it, or within this * max|z| of it.


_SETTINGS = _BoundarySettings()


def boundary_solutions(system: MVISystem, start: PrimalDual) -> Iterator[KKTPoint]:
    """At most one point; none unless `start` is near bounds at which T's domain ends."""
    if system.affine or not system.scaled.data.bounds[0].size:
        return
    snapped = _SnappedSystem(system, start.z)
    on_bounds, inward = snapped.on_near_bounds(start.z)
    if not inward.any() or _is_defined(system, on_bounds - inward):
        return
    with suppress(UndefinedError):
        point = Newton().solve(snapped, start)
        if point.error < NEARLY_ACCURATE:
            yield point._replace(z=snapped.on_near_bounds(point.z)[0])


class _SnappedSystem(MVISystem):
    """F(z) = T(x with its entries on the bounds that they are near) + P z + c."""

    def __init__(self, system: MVISystem, start: Array) -> None:
        super().__init__(system.scaled, system.oracle, system.J, system)
        units, self._start = system.scaled.scaling.columns, start
        self._lower, self._upper = (end / units for end in system.scaled.data.implied_column_box)

    def on_near_bounds(self, z: Array) -> tuple[Array, Array]:
        """That point, and a short move inwards in those entries.

        An entry that was near at the start stays so, or T would jump with the steps' errors.
        """
        reach = _SETTINGS.near * norm_inf(self._start)
        sides = [
            np.minimum(z, self._start) <= self._lower + reach,
            np.maximum(z, self._start) >= self._upper - reach,
        ]
        return np.select(sides, [self._lower, self._upper], z), np.select(sides, [reach, -reach])

    def _T(self, z: Array) -> tuple[Array, Array]:
        return super()._T(self.on_near_bounds(z)[0])

    def jacobian(self, z: Array) -> Matrix:
        # The columns that are then set to 0 are read inside the bounds, where they are finite.
        on_bounds, inward = self.on_near_bounds(z)
        J = jacobian_at(self.oracle, *super()._T(on_bounds + inward))
        is_free = self.scaled.data.point(inward) == 0
        self._linearise(rescaled(J, np.ones(is_free.size), 1.0 * is_free))
        return self._H


def _is_defined(system: MVISystem, z: Array) -> bool:
    with suppress(UndefinedError, OverflowError):
        system.oracle.T(system.scaled.point(z))
        return True
    return False
