"""Where along an interior-point run to try the Newton polish."""

from collections.abc import Iterator

from mvi_cvx._kkt.system import KKTPoint


def with_polish_points(trials: Iterator[KKTPoint], first: float) -> Iterator[tuple[KKTPoint, bool]]:
    """Each trial, with whether to polish it; at the end the best one again, if it never was.

    A degenerate pair of s and y falls only as the root of the gap, so the run goes on long after
    its residuals have reached rounding, and each try comes at a far smaller gap than the last.
    """
    best, tried, gap_at_try = None, None, float("inf")
    for trial in trials:
        gap = float(trial.s @ trial.y)
        due = trial.error < first and gap < gap_at_try / 1e3
        if due:
            tried, gap_at_try = trial, gap
        if best is None or trial.error < max(best.error, 1e-13):
            best = trial
        yield trial, due
    if best is not None and best is not tried:
        yield best, True
