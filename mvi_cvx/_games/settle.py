"""From a stationary point to an equilibrium: solve, look for a gain, and go on from there."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

from mvi_cvx._cvxpy.values import store_dual, store_value
from mvi_cvx._errors import ProxError, SensitivityError
from mvi_cvx._games.attempts import Attempts
from mvi_cvx._problem import Problem
from mvi_cvx._result import Result, Status
from mvi_cvx._runtime.clock import OutOfTime, time_limit
from mvi_cvx._runtime.quiet import quietly, warn_unsolved
from mvi_cvx._types import Array

# How many further stationary points are sought after the first is refused.
_RESTARTS = 12
# How many short steps may be spent on leaving a stationary point that has been refused before.
_SHORT_STEPS = 2_000

_Found = TypeVar("_Found", bound=Result)


class Objection(NamedTuple):
    """Why a stationary point is no equilibrium, and where to look for one, if anywhere."""

    reason: str
    start: Array | None = None
    #: False if only multipliers that had run off let the point pass for stationary.
    is_stationary: bool = True

    def __str__(self) -> str:
        return (_NO_EQUILIBRIUM if self.is_stationary else _NO_ROOM).format(self.reason)


class Verdict(NamedTuple):
    """Of how many players it could not be proved that they cannot gain."""

    searched: int
    players: int

    def __str__(self) -> str:
        if not self.searched:
            return "It is proved, by convexity, that nobody can gain."
        if self.searched == self.players:
            return "Better replies were searched for, and none was found."
        return (
            f"Better replies were searched for, and none was found, for {self.searched} of "
            f"{self.players}; the others' problems are convex."
        )


class Finder(Protocol):
    """Finds stationary points."""

    problem: Problem

    def find(self, attempts: Attempts, start: Array | None) -> Result: ...

    def find_another(self, attempts: Attempts, start: Array | None, visits: int) -> Result | None:
        """After a point was refused for the `visits`-th time. None if nothing is left to try."""


def settle(
    finder: Finder,
    judge: Callable[[Result], Objection | Verdict],
    attempts: Attempts,
    start: Array | None,
) -> tuple[Result, Verdict | None]:
    """A solve in which a point with an objection is never "solved"."""
    result = finder.find(attempts, start)
    status, message = result.status, result.message
    reasons: list[str] = []
    try:
        while result.solved:
            with time_limit(attempts.seconds_left):
                found = judge(result)
            if isinstance(found, Verdict):
                return attempts.merged(replace(result, message=f"{result.message} {found}")), found
            reasons.append(found.reason)
            status, message = Status.STALLED, str(found)
            again = None
            if not attempts.ending and len(reasons) <= _RESTARTS:
                again = finder.find_another(attempts, found.start, reasons.count(found.reason))
            if again is None or not again.solved:
                status = attempts.ending or status
                break
            result = again
    except OutOfTime:
        status, message = Status.TIME_LIMIT, _CUT_SHORT
    except KeyboardInterrupt:
        status, message = Status.STOPPED, "Interrupted before the best responses were checked."
    except ProxError as error:
        status, message = Status.NUMERICAL_ERROR, f"A best response could not be checked: {error}"
    except Exception:
        withdraw(finder.problem)
        raise
    withdraw(finder.problem)
    warn_unsolved(f"{status}: {message}", stacklevel=3)
    return attempts.merged(replace(result, status=status, message=message, multipliers=())), None


def from_better_reply(
    attempts: Attempts, problem: Problem, x0: tuple[Array, ...], visits: int
) -> Result | None:
    """Newton's steps are drawn to any stationary point; short ones leave a bad one."""
    if visits == 1:
        return attempts.solve(problem, x0)
    if visits == 2 and attempts.is_auto:
        return attempts.solve(problem, x0, _SHORT_STEPS, "ripcm")
    return None


def equilibrium_to_differentiate(solve: Callable[[], _Found]) -> _Found:
    """Solve at the present parameters, so that no mere stationary point is differentiated."""
    with quietly():
        result = solve()
    if not result.solved:
        raise SensitivityError(f"There is no equilibrium to differentiate ({result.message})")
    return result


def withdraw(problem: Problem) -> None:
    """Take back the values that a solve gave to the variables and the constraints."""
    for variable in problem.x:
        store_value(variable, None)
    for constraint in problem.constraints:
        store_dual(constraint, None)


_NO_EQUILIBRIUM = (
    "The point is stationary but no equilibrium: {} There may be no equilibrium in pure "
    "strategies; if there is one, give an x0 near it."
)
_NO_ROOM = (
    "The multipliers grew without bound, and {} There may be no equilibrium, as when the others' "
    "choices leave a player no room; if there is one, give an x0 near it."
)
_CUT_SHORT = (
    "The first-order conditions hold at x, but the time limit cut short the search for better "
    "replies, so x may not be an equilibrium. Raise time_limit."
)
