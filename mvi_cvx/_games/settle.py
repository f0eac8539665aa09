"""From a stationary point to an equilibrium: solve, look for a gain, and go on from there."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from mvi_cvx._cvxpy.values import store_dual, store_value
from mvi_cvx._errors import ProxError, SensitivityError
from mvi_cvx._problem import Problem
from mvi_cvx._quiet import quietly, warn_unsolved
from mvi_cvx._result import Result, Status
from mvi_cvx._types import Point

_RESTARTS = 12
_SHORT_STEPS = 2_000

_Found = TypeVar("_Found", bound=Result)


class Objection(NamedTuple):
    """Why a stationary point is no equilibrium, and where to look for one, if anywhere."""

    reason: str
    start: Point | None = None


def settle(
    problem: Problem,
    object_to: Callable[[Result], Objection | None],
    method: Any,
    options: dict[str, Any],
) -> Result:
    """`problem.solve`, except that a point with an objection is never "solved"."""
    started = time.perf_counter()
    result = _quietly(problem.solve, method, **options)
    if not result.solved:
        warn_unsolved(f"{result.status}: {result.message}", stacklevel=3)
        return result
    attempts = [result]
    reasons: list[str] = []
    status, reason = Status.STALLED, "The solve was cut short."
    try:
        while attempts[-1].solved:
            result = attempts[-1]
            objection = object_to(result)
            if objection is None:
                return _merged(result, attempts, started)
            reason = (
                f"The point is stationary but no equilibrium: {objection.reason} The game may have "
                "no equilibrium in pure strategies; if it has one, give an x0 near it."
            )
            visits = reasons.count(reason)
            reasons.append(reason)
            left = _remaining(options, attempts, started)
            if objection.start is None or not left or len(attempts) > _RESTARTS:
                break
            if visits > (1 if method == "auto" else 0):
                break
            left["x0"] = objection.start
            if visits:
                # Newton's steps are drawn to any stationary point; short ones leave a bad one.
                left["max_iter"] = min(left["max_iter"] or _SHORT_STEPS, _SHORT_STEPS)
            attempts.append(_quietly(problem.solve, "ripcm" if visits else method, **left))
        ending = attempts[-1].status
        if ending in (Status.STOPPED, Status.TIME_LIMIT) or (
            ending is Status.ITERATION_LIMIT and not _remaining(options, attempts, started)
        ):
            status = ending
    except KeyboardInterrupt:
        status, reason = Status.STOPPED, "Interrupted before the best responses were checked."
    except ProxError as error:
        status, reason = Status.NUMERICAL_ERROR, f"A best response could not be checked: {error}"
    except Exception:
        _withdraw(problem)
        raise
    _withdraw(problem)
    warn_unsolved(f"{status}: {reason}", stacklevel=3)
    failed = replace(result, status=status, message=reason, multipliers=())
    return _merged(failed, attempts, started)


def equilibrium_to_differentiate(solve: Callable[[], _Found]) -> _Found:
    """Solve at the present parameters, so that no mere stationary point is differentiated."""
    result = _quietly(solve)
    if not result.solved:
        raise SensitivityError(f"There is no equilibrium to differentiate ({result.message})")
    return result


def _quietly(solve: Callable[..., _Found], *arguments: Any, **options: Any) -> _Found:
    with quietly():
        return solve(*arguments, **options)


def _remaining(options: dict[str, Any], attempts: list[Result], started: float) -> dict[str, Any]:
    """The options with what is left of the limits; empty if one is used up."""
    used = {
        "max_iter": sum(attempt.iterations for attempt in attempts),
        "time_limit": time.perf_counter() - started,
    }
    left = {name: options[name] - used[name] for name in used if options[name] is not None}
    return {**options, **left} if all(value > 0 for value in left.values()) else {}


def _merged(result: Result, attempts: list[Result], started: float) -> Result:
    """`result`, with the work of every attempt and of the checks."""
    history, iterations, operator_calls, prox_calls, seconds = [], 0, 0, 0, 0.0
    for attempt in attempts:
        history += [
            record._replace(
                iteration=record.iteration + iterations,
                time=record.time + seconds,
                operator_calls=record.operator_calls + operator_calls,
                prox_calls=record.prox_calls + prox_calls,
            )
            for record in attempt.history
        ]
        iterations += attempt.iterations
        operator_calls += attempt.operator_calls
        prox_calls += attempt.prox_calls
        seconds += attempt.solve_time
    setup_time = attempts[0].setup_time
    return replace(
        result,
        history=tuple(history),
        iterations=iterations,
        operator_calls=operator_calls,
        prox_calls=prox_calls,
        path=tuple(dict.fromkeys(stage for attempt in attempts for stage in attempt.path)),
        setup_time=setup_time,
        solve_time=max(time.perf_counter() - started - setup_time, seconds),
    )


def _withdraw(problem: Problem) -> None:
    """Take back the values that a solve gave to the variables and the constraints."""
    for variable in problem.x:
        store_value(variable, None)
    for constraint in problem.constraints:
        store_dual(constraint, None)
