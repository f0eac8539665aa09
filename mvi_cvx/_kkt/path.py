"""Where along an interior-point run to try the Newton polish."""

from collections.abc import Iterator

from mvi_cvx._kkt.system import KKTPoint

# After a try, the gap must fall by this factor before the next.
_BETWEEN_TRIES = 1e4
# Below this error the residuals are rounding, and a later point is better for its smaller gap.
_SETTLED = 1e-11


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
