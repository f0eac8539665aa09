"""Several solves that share the limits and the history of one."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mvi_cvx._problem import Problem
from mvi_cvx._result import Progress, Record, Result, Status
from mvi_cvx._solve.options import Options
from mvi_cvx._types import Point, PointLike
from mvi_cvx.methods._base import MethodLike

_Result = TypeVar("_Result", bound=Result)


class Attempts:
    """`shown` turns the point of an attempt into the one that the user's callback expects."""

    def __init__(
        self, method: MethodLike, options: Options, verbose: bool, shown: Callable[[Point], Point]
    ) -> None:
        self.method, self.options, self.verbose, self._shown = method, options, verbose, shown
        self.is_auto = isinstance(method, str) and method == "auto"
        self._began = time.perf_counter()
        self._history: list[Record] = []
        self._operator_calls = self._prox_calls = 0
        self._setup_time = 0.0
        self._stopped = False

    @property
    def seconds_left(self) -> float | None:
        limit = self.options.time_limit
        return None if limit is None else max(limit - (time.perf_counter() - self._began), 0.0)

    @property
    def ending(self) -> Status | None:
        """Why no further attempt may be made, if none may."""
        if self._stopped:
            return Status.STOPPED
        if self.seconds_left == 0:
            return Status.TIME_LIMIT
        limit = self.options.max_iter
        return Status.ITERATION_LIMIT if limit is not None and len(self._history) >= limit else None

    def stop(self) -> None:
        self._stopped = True

    def solve(
        self,
        problem: Problem,
        x0: PointLike | None,
        most: int | None = None,
        method: MethodLike | None = None,
    ) -> Result:
        """One solve of at most `most` iterations, within what is left, and with no warning."""
        done, elapsed, limit = (
            len(self._history),
            time.perf_counter() - self._began,
            self.options.max_iter,
        )
        limits = [
            each for each in (most, None if limit is None else limit - done) if each is not None
        ]

        def report(progress: Progress) -> object:
            return self._report(
                progress._replace(iteration=done + progress.iteration, time=elapsed + progress.time)
            )

        callback = report if self.options.callback else None
        options = Options(self.options.tol, min(limits, default=None), self.seconds_left, callback)
        result = problem._solve(method or self.method, x0, options, self.verbose)
        self._history += [
            record._replace(
                iteration=record.iteration + done,
                time=record.time + elapsed,
                operator_calls=record.operator_calls + self._operator_calls,
                prox_calls=record.prox_calls + self._prox_calls,
            )
            for record in result.history
        ]
        self._operator_calls += result.operator_calls
        self._prox_calls += result.prox_calls
        self._setup_time += result.setup_time
        self._stopped |= result.status is Status.STOPPED
        return result

    def record(self, point: Callable[[], Point], residual: float, stage: str, calls: int) -> None:
        """Count an iteration that was taken outside any `Problem`."""
        self._operator_calls += calls
        elapsed, number = time.perf_counter() - self._began, len(self._history) + 1
        record = Record(
            number, residual, float("nan"), stage, elapsed, self._operator_calls, self._prox_calls
        )
        self._history.append(record)
        if self.verbose:
            print(f"{number:>7}{residual:>12.2e}  {stage}", flush=True)
        if self.options.callback:
            answer = self._report(Progress(number, point(), *record[1:5]))
            self._stopped |= isinstance(answer, bool | np.bool_) and bool(answer)

    def merged(self, result: _Result) -> _Result:
        """`result`, with the work of every attempt and of the checks."""
        elapsed = time.perf_counter() - self._began
        return replace(
            result,
            history=tuple(self._history),
            iterations=len(self._history),
            operator_calls=self._operator_calls,
            prox_calls=self._prox_calls,
            path=tuple(dict.fromkeys(record.stage for record in self._history)),
            setup_time=self._setup_time,
            solve_time=max(elapsed - self._setup_time, result.solve_time),
        )

    def _report(self, progress: Progress) -> object:
        callback = self.options.callback
        return callback and callback(progress._replace(x=self._shown(progress.x)))
