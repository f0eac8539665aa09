"""The default's first-order loop: extrapolated steps while they gain, and RIPCM when they do not.

A paused RIPCM run is resumed, not restarted, unless the other has at least halved its residual. So
either it is restarted without end and the residual goes to zero, or one run of it goes on for ever.
"""

from collections.abc import Callable, Generator, Iterator
from math import inf

from mvi_cvx._errors import UndefinedError
from mvi_cvx._solve.auto.extrapolated import ScaledOracle, extrapolated_steps
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array
from mvi_cvx.methods import RIPCM

# A turn ends after this many steps with no gain, or this share of all steps so far if that is more.
# Anderson's plateaus are seldom longer, and the driver waits longer still before it gives up.
_PATIENCE, _SHARE = 100, 0.25
# A gain brings the least residual down to this share.
_GAIN = 0.9
# A run moves to the best point if its own least residual is this many times that point's.
_BEHIND = 2.0


class _Runner:
    """A method, run a turn at a time."""

    def __init__(self, steps_from: Callable[[Array], Iterator[Candidate]]) -> None:
        self._steps_from = steps_from
        self._steps: Iterator[Candidate] | None = None
        #: Its best point, that point's residual, and the steps that it has taken.
        self.x: Array | None = None
        self.least, self.count = inf, 0

    def turn(self, other: "_Runner", start: Array) -> Generator[Candidate, None, None]:
        if self._steps is None or self.least > _BEHIND * other.least:
            self._steps = self._steps_from(start if other.x is None else other.x)
            self.least = other.least
        mark, idle = min(self.least, other.least), 0
        while idle < max(_PATIENCE, _SHARE * (self.count + other.count - idle)):
            candidate = next(self._steps)
            yield candidate
            residual = inf if candidate.residual is None else candidate.residual
            self.count, idle = self.count + 1, idle + 1
            if residual < self.least:
                self.x, self.least = candidate.x, residual
            if residual < _GAIN * mark:
                mark, idle = residual, 0


def accelerated_steps(oracle: CountingOracle, x: Array) -> Iterator[Candidate]:
    """Without end. Each candidate is the output of the oracle's last prox."""
    quick = _Runner(lambda start: extrapolated_steps(oracle, start))
    sure = _Runner(lambda start: ripcm_steps(oracle, start))
    while True:
        try:
            yield from quick.turn(sure, x)
        except (UndefinedError, OverflowError, FloatingPointError):
            break
        yield from sure.turn(quick, x)
    while True:
        yield from sure.turn(quick, x)


def ripcm_steps(oracle: CountingOracle, x: Array) -> Iterator[Candidate]:
    """The paper's method at its defaults, in the user's own variables."""
    plain = ScaledOracle(oracle, None)
    for iterate in RIPCM().iterate(plain, x):
        yield plain.candidate(RIPCM.name, iterate.step)
