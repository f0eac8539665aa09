"""How a solve goes and how it ends: its iterations and its status."""

from enum import StrEnum
from typing import NamedTuple

from mvi_cvx._types import Point


class Status(StrEnum):
    """How a solve ended. It compares equal to its string, and only "solved" vouches for the point.

    solved: the point and its multipliers passed the check.
    infeasible: C is empty. The message names constraints that conflict.
    diverged: there is a ray of descent, or the iterates diverge. The message names the variables.
    stalled: the iterates made no progress for a long time, or the method ended.
    iteration_limit, time_limit: that limit was reached.
    stopped: by the callback, or by Ctrl-C.
    numerical_error: T was undefined wherever it was tried, or a prox had no accurate answer.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> x = cp.Variable()
    >>> status = mvi.Problem(x, x - 1).solve().status
    >>> status is mvi.Status.SOLVED, status == "solved"
    (True, True)
    """

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    DIVERGED = "diverged"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    NUMERICAL_ERROR = "numerical_error"


class Record(NamedTuple):
    """One iteration in `Result.history`.

    iteration: its number, from 1.
    residual: that of its point, or its stage's estimate of that.
    step: the method's step; NaN for a stage that has none.
    stage: the method, or the stage of "auto".
    time, operator_calls, prox_calls: seconds, and calls of T and of the prox, so far.
    """

    iteration: int
    residual: float
    step: float
    stage: str
    time: float
    operator_calls: int
    prox_calls: int


class Progress(NamedTuple):
    """What a callback receives after each iteration: the point x, and the fields of a `Record`."""

    iteration: int
    x: Point
    residual: float
    step: float
    stage: str
    time: float
