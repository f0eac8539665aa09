"""Rescaling a model whose solution is many orders of magnitude from its data.

The scaling is fitted to the data, so the solution of x[t + 1] >= 1.1 x[t] + 1 has entries of 1e14
in it. To an interior-point run such a model looks unbounded or infeasible: z or y diverges along
something that is nearly a certificate (`_kkt/rays.py`), and the run fails. That vector shows the
sizes of the solution, and the next run is scaled by them.

- Along a near ray of descent, the sizes are |z| itself.
- A near certificate of emptiness has b'y < 0, and yet b'y >= (A'y)'z at each feasible z. So where y
  dominates column j of A'y, z[j] is of the order |b|'|y| / (|A|'|y|)[j].

One run resolves about eight orders of magnitude, so this may be repeated.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

import numpy as np

from mvi_cvx._kkt.system import KKTPoint, KKTSystem
from mvi_cvx._solve.auto.equilibrium import MVISystem
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array, Mask


@dataclass(frozen=True)
class _RescalingSettings:
    """Sizes are in the scaled units of the last run."""

    max_runs: int = 5
    out_of_scale: float = 1e4  #: Another run follows if a size is above this, or below its inverse.
    #: A size is read where |z[j]| > this, or (|A|'|y|)[j] > this * max(the terms of F[j], 1).
    large: float = 100.0
    least_size: float = 1e-6  #: An earlier estimate shrinks by at most this factor.
    #: A larger z is scaled down to this. A run that diverges overshoots the solution by far.
    greatest_size: float = 1e8


_SETTINGS = _RescalingSettings()

#: An interior-point run, which returns its last iterate.
InteriorRun = Generator[Candidate, None, KKTPoint | None]


def rescaled_runs(
    system: MVISystem,
    last: KKTPoint | None,
    scaled_by: Callable[[Array], MVISystem],
    run: Callable[[MVISystem], InteriorRun],
) -> Iterator[Candidate]:
    """Further runs, for as long as the last iterate of the one before was far out of scale."""
    sizes = np.zeros(system.scaled.data.width)
    for _ in range(_SETTINGS.max_runs):
        if last is None:
            return
        sizes = _estimated_sizes(system, last, has_estimate=sizes > 0)
        if not (np.abs(np.log(sizes[sizes > 0])) > np.log(_SETTINGS.out_of_scale)).any():
            return
        system = scaled_by(sizes * system.scaled.scaling.columns)
        last = yield from run(system)


def _estimated_sizes(system: KKTSystem, point: KKTPoint, has_estimate: Mask) -> Array:
    """0 where the point shows none, so that the fit extends the others by the entries of A."""
    scaled, z, y = system.scaled, np.abs(point.z), np.abs(point.y)
    z *= _SETTINGS.greatest_size / z.max(initial=_SETTINGS.greatest_size)
    from_z = np.where(
        has_estimate | (z > _SETTINGS.large), np.maximum(z, _SETTINGS.least_size), 0.0
    )
    of_y, of_F = scaled.abs_At @ y, system.terms(point.z, system.F(point.z))
    dominates = of_y > _SETTINGS.large * np.maximum(of_F, 1.0)
    from_y = np.divide(scaled.abs_b @ y, of_y, out=np.zeros(z.size), where=dominates)
    return np.maximum(from_z, from_y)
