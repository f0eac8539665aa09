"""A first-order stage, run a stretch at a time."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from math import inf, log

from mvi_cvx._check.splitting import SplitCertificate
from mvi_cvx._linalg import TINY
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._solve.auto import splitting
from mvi_cvx._solve.auto.accelerated import accelerated_steps
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array

# The fewest iterations that show a rate.
_STRETCH = 20
# A solve is taken to be done when its residual has fallen to this share.
_FALL = 1e-9
# However good the rate looks, the loop gives way after this many times the other stage's cost.
_OVERRUN = 3
# A rate is not judged before the loop has spent this share of that cost.
_TRIAL = 0.1


class Loop:
    def __init__(
        self, oracle: CountingOracle, x: Array, parts: Splitting | None, warm: bool = False
    ) -> None:
        self.splitting = parts
        self._steps = (
            accelerated_steps(oracle, x) if parts is None else _split(oracle, parts, x, warm)
        )
        #: The best iterate of the last stretch.
        self.best = Candidate(x, "")
        self._residuals: list[float] = []

    def run(self, length: int) -> Iterator[Candidate]:
        least = inf
        for candidate in islice(self._steps, length):
            yield candidate
            self._residuals.append(candidate.residual or TINY)
            if self._residuals[-1] < least:
                self.best, least = candidate, self._residuals[-1]

    def run_while_quicker_than(self, cost: float) -> Iterator[Candidate]:
        """Go on while the rate so far promises to finish within `cost` more iterations."""
        while (done := len(self._residuals)) < _OVERRUN * cost:
            if done >= max(_STRETCH, _TRIAL * cost):
                earlier, now = min(self._residuals[: done // 2]), min(self._residuals)
                left = max(log(now / (_FALL * self._residuals[0])), 1.0)
                if left * done / 2 > cost * log(earlier / now):
                    return
            yield from self.run(max(_STRETCH, done // 4))


def _split(oracle: CountingOracle, parts: Splitting, x: Array, warm: bool) -> Iterator[Candidate]:
    ids = oracle.model.declared.constraint_ids
    for point in splitting.splitting_steps(oracle, parts, x, warm):
        yield Candidate(
            point.x,
            splitting.STAGE,
            residual=point.residual,
            inside=True,
            settled=point.is_at_rounding or None,
            certificate=partial(SplitCertificate, point, ids),
        )
