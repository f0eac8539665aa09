"""From an interior-point run to the Newton polish: where to try it, and from what start."""

from collections.abc import Iterator

import numpy as np

from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import KKTPoint, KKTSystem
from mvi_cvx._linalg import norm_inf

# After a try, the gap must fall by this factor before the next.
_BETWEEN_TRIES = 1e4
# Below this error the residuals are rounding, and a later point is better for its smaller gap.
_SETTLED = 1e-11
# Multipliers this many times the free columns' terms cost the answer digits.
_CANCELLING = 1e5


def with_polish_points(points: Iterator[KKTPoint], first: float) -> Iterator[tuple[KKTPoint, bool]]:
    """Each point, with whether to polish it; at the end the best one again, if it never was.

    A degenerate pair of s and y falls only as the root of the gap, so the run goes on long after
    its residuals have reached rounding, and each try comes at a far smaller gap than the last.
    """
    best, tried, gap_at_try = None, None, float("inf")
    for point in points:
        gap = float(point.s @ point.y)
        due = point.error < first and gap < gap_at_try / _BETWEEN_TRIES
        if due:
            tried, gap_at_try = point, gap
        best = better(best, point)
        yield point, due
    if best is not None and best is not tried:
        yield best, True


def better(earlier: KKTPoint | None, later: KKTPoint) -> KKTPoint:
    return later if earlier is None or later.error < max(earlier.error, _SETTLED) else earlier


def with_smaller_multipliers(system: KKTSystem, point: KKTPoint) -> PrimalDual | None:
    """A start for the polish without the large multipliers that cancel, if the point has such.

    Where multipliers are not unique the path ends in the middle of their set, which a prohibitive
    cost or a set with no interior puts far out. The bounds take up what the other rows shed.
    """
    scaled, rows = system.scaled, system.scaled.rows
    F, y = point.dual - scaled.At @ point.y, point.y.copy()
    terms = system.terms(point.z, F)
    bounds, columns, _, _ = scaled.snapshot.bounds
    active = point.y[bounds] > point.s[bounds]
    free = terms > 0
    free[columns[active]] = False
    coupling = (rows.counts > 1) & (np.arange(y.size) < scaled.cones.linear)
    excess = (
        norm_inf((scaled.abs_At @ np.abs(y * coupling))[free]) / norm_inf(terms[free])
        if free.any()
        else 0.0
    )
    if not excess > _CANCELLING:
        return None
    y[coupling] /= excess
    bounds, columns = bounds[active], columns[active]
    y[bounds] = 0.0
    entries = rows.csr.data[rows.csr.indptr[bounds]]
    y[bounds] = np.maximum(-(F + scaled.At @ y)[columns] / entries, point.y[bounds] / excess)
    return PrimalDual(point.z, y)
