"""Chooses the iterates of an interior-point run from which to try Newton steps (a polish).

A degenerate pair, whose s and y both vanish at the solution, falls only as the root of the duality
gap s'y. So a run goes on long after its residuals have reached rounding, and a polish that fails is
worth trying again only at a far smaller gap.
"""

from collections.abc import Iterator
from math import inf

from mvi_cvx._kkt.newton import ACCURATE
from mvi_cvx._kkt.system import KKTPoint

#: Between two tries the gap must fall by this factor.
_GAP_REDUCTION = 1e4


def with_polish_points(points: Iterator[KKTPoint], first: float) -> Iterator[tuple[KKTPoint, bool]]:
    """Each point, with whether to polish it; at the end the best one again, if it never was.

    No point on the way is polished before its error is below `first`.
    """
    best, tried, gap_at_try = None, None, inf
    for point in points:
        gap = float(point.s @ point.y)
        is_due = point.error < first and gap < gap_at_try / _GAP_REDUCTION
        if is_due:
            tried, gap_at_try = point, gap
        best = better(best, point)
        yield point, is_due
    if best is not None and best is not tried:
        yield best, True


def better(earlier: KKTPoint | None, later: KKTPoint) -> KKTPoint:
    """The one with the smaller error. Of two accurate points, the later has the smaller gap."""
    return later if earlier is None or later.error < max(earlier.error, ACCURATE) else earlier
