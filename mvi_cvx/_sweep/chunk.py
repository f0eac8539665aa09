"""Solving scenarios one after another, each from the last solution."""

import traceback
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp

from mvi_cvx._progress import Progress, Status
from mvi_cvx._result import Result
from mvi_cvx._runtime.quiet import quietly
from mvi_cvx._sweep.scenarios import Scenario, assign


class Failure(NamedTuple):
    """A scenario that raised."""

    error: BaseException
    summary: str
    traceback: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        text = "".join(traceback.format_exception(error))
        # The frames' variables would keep a failed solve's arrays alive.
        traceback.clear_frames(error.__traceback__)
        return cls(error, f"{type(error).__name__}: {error}", text)


def solve_each(
    model: Any,
    parameters: Sequence[cp.Parameter],
    scenarios: Sequence[Scenario],
    options: dict[str, Any],
) -> Iterator[Result | Failure]:
    """Raises KeyboardInterrupt after yielding a solve that Ctrl-C stopped."""
    options = dict(options)
    method, callback = options.get("method", "auto"), options.get("callback")
    remembers = isinstance(method, str) and method == "auto"
    asked_to_stop = False

    def relay(progress: Progress) -> Any:
        nonlocal asked_to_stop
        asked_to_stop = callback and callback(progress)  # type: ignore[assignment]
        return asked_to_stop

    if callback is not None:
        options["callback"] = relay
    for scenario in scenarios:
        assign(parameters, scenario)
        asked_to_stop = False
        try:
            with quietly():
                result = model.solve(**options)
        except Exception as error:
            yield Failure.of(error)
            continue
        yield result
        if result.solved:
            options["x0"] = None if remembers else result.x
        elif result.status is Status.STOPPED and not asked_to_stop:
            raise KeyboardInterrupt
