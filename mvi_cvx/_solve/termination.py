"""Why an attempt at a solve ended, as data. A `Wording` puts it into a front end's words."""

from enum import Enum, auto
from typing import NamedTuple

from mvi_cvx._progress import Status
from mvi_cvx._types import Array


class Cause(Enum):
    PASSED = auto()  #: A point passed the check.
    EMPTY_SET = auto()  #: A certificate shows that C is empty.
    RAY = auto()  #: A certificate shows a ray of descent.
    SAMPLED_RAY = auto()  #: A nonlinear T descends along a ray wherever it was sampled.
    ASYMPTOTE = auto()  #: The residual tends to zero only as x tends to infinity.
    GROWTH = auto()  #: The iterates grew without bound.
    NO_PROGRESS = auto()  #: Neither the residual nor the check's error fell for a long time.
    METHOD_ENDED = auto()  #: The method had no further iterate, or had used up its budget.
    UNDEFINED = auto()  #: T had no value wherever it was tried.
    BREAKDOWN = auto()  #: A prox had no accurate answer, or a step was not a positive number.
    REFUSED = auto()  #: Points passed the check, but not a front end's further test.
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    CALLBACK = auto()
    INTERRUPT = auto()


_STATUS = {
    Cause.PASSED: Status.SOLVED,
    Cause.EMPTY_SET: Status.INFEASIBLE,
    Cause.RAY: Status.DIVERGED,
    Cause.SAMPLED_RAY: Status.DIVERGED,
    Cause.ASYMPTOTE: Status.DIVERGED,
    Cause.GROWTH: Status.DIVERGED,
    Cause.NO_PROGRESS: Status.STALLED,
    Cause.METHOD_ENDED: Status.STALLED,
    Cause.REFUSED: Status.STALLED,
    Cause.UNDEFINED: Status.NUMERICAL_ERROR,
    Cause.BREAKDOWN: Status.NUMERICAL_ERROR,
    Cause.ITERATION_LIMIT: Status.ITERATION_LIMIT,
    Cause.TIME_LIMIT: Status.TIME_LIMIT,
    Cause.CALLBACK: Status.STOPPED,
    Cause.INTERRUPT: Status.STOPPED,
}


class Termination(NamedTuple):
    cause: Cause
    #: The iteration limit, or the iterations without progress, or else those of the attempt.
    iterations: int = 0
    #: The direction in which the iterates diverge.
    direction: Array | None = None
    #: The exception that ended the attempt.
    error: Exception | None = None

    @property
    def status(self) -> Status:
        return _STATUS[self.cause]

    @property
    def is_cut_short(self) -> bool:
        """Whether a limit, the callback or Ctrl-C ended the whole solve."""
        return self.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STOPPED)

    @property
    def is_inconclusive(self) -> bool:
        """Whether nothing was proved and no limit was reached, so another start may succeed."""
        failed = self.status in (Status.STALLED, Status.DIVERGED, Status.NUMERICAL_ERROR)
        return failed and self.cause is not Cause.RAY
