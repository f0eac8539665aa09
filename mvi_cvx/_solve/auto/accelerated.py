"""The default's first-order loop: Anderson-accelerated contraction steps, safeguarded by RIPCM.

The two take turns, each for as long as its residual falls. A paused RIPCM run is resumed, not
restarted, unless the other has at least halved its residual. So either it is restarted without end
and the residual goes to zero, or one run of it goes on for ever. The loop thus converges wherever
RIPCM does.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from math import inf

from mvi_cvx._errors import UndefinedError
from mvi_cvx._solve.auto.extrapolated import ScaledOracle, extrapolated_steps
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array
from mvi_cvx.methods import RIPCM


@dataclass(frozen=True)
class _TurnSettings:
    """A turn ends after max(patience, patience_fraction * all steps so far) without progress."""

    patience: int = 100  #: Anderson's plateaus are seldom longer.
    #: So the turns grow, and each method gets a fixed part of the steps.
    patience_fraction: float = 0.25
    progress: float = 0.9  #: Progress is a residual below this * the one at the last progress.
    #: A run restarts from the other's best point if its own residual exceeds this * that one's.
    restart_ratio: float = 2.0


_SETTINGS = _TurnSettings()


class _Runner:
    """A method, run a turn at a time."""

    def __init__(self, steps_from: Callable[[Array], Iterator[Candidate]]) -> None:
        self._steps_from = steps_from
        self._steps: Iterator[Candidate] | None = None
        #: Its best point, that point's residual, and the steps that it has taken.
        self.x: Array | None = None
        self.least, self.count = inf, 0

    def turn(self, other: "_Runner", start: Array) -> Generator[Candidate, None, None]:
        if self._steps is None or self.least > _SETTINGS.restart_ratio * other.least:
            self._steps = self._steps_from(start if other.x is None else other.x)
            self.least = other.least
        at_last_progress, idle = min(self.least, other.least), 0
        while idle < max(
            _SETTINGS.patience, _SETTINGS.patience_fraction * (self.count + other.count - idle)
        ):
            candidate = next(self._steps)
            yield candidate
            residual = inf if candidate.residual is None else candidate.residual
            self.count, idle = self.count + 1, idle + 1
            if residual < self.least:
                self.x, self.least = candidate.x, residual
            if residual < _SETTINGS.progress * at_last_progress:
                at_last_progress, idle = residual, 0


def accelerated_steps(oracle: CountingOracle, x: Array) -> Iterator[Candidate]:
    """Without end. Each candidate is the output of the oracle's last prox."""
    accelerated = _Runner(lambda start: extrapolated_steps(oracle, start))
    safeguard = _Runner(lambda start: ripcm_steps(oracle, start))
    while True:
        try:
            yield from accelerated.turn(safeguard, x)
        except (UndefinedError, OverflowError, FloatingPointError):
            break
        yield from safeguard.turn(accelerated, x)
    while True:
        yield from safeguard.turn(accelerated, x)


def ripcm_steps(oracle: CountingOracle, x: Array) -> Iterator[Candidate]:
    """RIPCM at its defaults, in the user's own variables."""
    plain = ScaledOracle(oracle, None)
    for iterate in RIPCM().iterate(plain, x):
        yield plain.candidate(RIPCM.name, iterate.step)
