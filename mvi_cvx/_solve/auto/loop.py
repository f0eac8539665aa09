"""A first-order stage that is run some iterations at a time, and whose rate can be estimated.

If the residual has fallen to 1/ρ of itself over the last k/2 of k iterations, linear convergence
needs (k/2) log(residual / target) / log(ρ) more. That is compared with a second-order stage's cost.
"""

from collections.abc import Iterator
from dataclasses import dataclass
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


@dataclass(frozen=True)
class _LoopSettings:
    """The cost is the other stage's, in iterations of the loop."""

    min_iterations: int = 20  #: The rate is judged after at least so many iterations,
    trial_fraction: float = 0.1  #: and at least this * the cost.
    target: float = 1e-9  #: The target is this * the first residual.
    max_overrun: int = 3  #: Whatever its rate, the loop gives way after this * the cost.


_SETTINGS = _LoopSettings()


class Loop:
    def __init__(
        self, oracle: CountingOracle, x: Array, parts: Splitting | None, warm: bool = False
    ) -> None:
        self.splitting = parts
        self._steps = (
            accelerated_steps(oracle, x) if parts is None else _split(oracle, parts, x, warm)
        )
        #: The best iterate of the last call of `run`.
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
        while (done := len(self._residuals)) < _SETTINGS.max_overrun * cost:
            if done >= max(_SETTINGS.min_iterations, _SETTINGS.trial_fraction * cost):
                earlier, now = min(self._residuals[: done // 2]), min(self._residuals)
                left = max(log(now / (_SETTINGS.target * self._residuals[0])), 1.0)
                if left * done / 2 > cost * log(earlier / now):
                    return
            yield from self.run(max(_SETTINGS.min_iterations, done // 4))


def _split(oracle: CountingOracle, parts: Splitting, x: Array, warm: bool) -> Iterator[Candidate]:
    ids = oracle.model.declared.constraint_ids
    for point in splitting.splitting_steps(oracle, parts, x, warm):
        yield Candidate(
            point.x,
            splitting.STAGE,
            residual=point.residual,
            inside=True,
            converged=point.is_at_rounding or None,
            certificate=partial(SplitCertificate, point, ids),
        )
