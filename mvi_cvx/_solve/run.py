"""The one loop that every method runs under."""

import time
from math import inf
from typing import Any

import numpy as np

from mvi_cvx._errors import EmptySetError, ProxError, RayError, UndefinedError
from mvi_cvx._linalg import EPS, norm_inf
from mvi_cvx._model import Model
from mvi_cvx._result import Progress, Record, Status
from mvi_cvx._runtime.clock import OutOfTime, time_left, time_limit
from mvi_cvx._solve.log import Log
from mvi_cvx._solve.options import Options
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.outcome import Conclusion, Outcome
from mvi_cvx._solve.schedule import Schedule
from mvi_cvx._solve.start import defined_point, rescaled_start
from mvi_cvx._solve.stopping import Candidate, StoppingTest
from mvi_cvx._solve.wording import Wording
from mvi_cvx._types import Array

# Iterates have diverged at the first multiple of their first size; if they stall, at the second.
_RUNAWAY, _GROWN = 1e14, 1e3
# A residual or an error has made progress once it has fallen to this share.
_PROGRESS = 0.99


class Run:
    def __init__(
        self,
        models: tuple[Model, Model],
        schedule: Schedule,
        options: Options,
        wording: Wording,
        log: Log | None,
    ) -> None:
        """`models` are the one that the method runs on, and the declared one."""
        self._schedule, self._options, self._wording, self._log = schedule, options, wording, log
        self._began = time.perf_counter()
        self.oracle, self._declared = CountingOracle(models[0]), models[1]
        self.history: list[Record] = []
        self._first_size = self._last_size = 0.0

    def __call__(self, start: Array) -> Outcome:
        self._begin_at(start)
        errors = np.geterr()
        with np.errstate(all="ignore"):
            try:
                ending: tuple[Status, str] | EmptySetError = self._attempt(start, errors)
            except EmptySetError as error:
                ending = error
            spent = time.perf_counter() - self._began
            conclusion = Conclusion(
                self._test, self.oracle, self._declared, self._wording, self._best
            )
            return conclusion(ending, self._options, spent, self._schedule.name)

    def _begin_at(self, start: Array) -> None:
        self._best, self._least, self._last = Candidate(start, ""), inf, start
        self._test = StoppingTest(self.oracle, self._declared, self._options.tol, start)

    def _attempt(self, start: Array, errors: Any) -> tuple[Status, str]:
        try:
            with time_limit(self._options.time_limit):
                return self._iterate(start, errors)
        except KeyboardInterrupt:
            return Status.STOPPED, "Interrupted by Ctrl-C."
        except OutOfTime:
            return Status.TIME_LIMIT, "The time limit was reached. Raise time_limit."
        except OverflowError:
            return self._grown()
        except RayError as found:
            return Status.DIVERGED, (
                f"There is a ray of descent, along which {self._wording.running_off(found.ray)} "
                f"can run off. So there is no solution: {self._wording.no_solution}."
            )
        except (UndefinedError, ProxError, FloatingPointError) as error:
            at_start = isinstance(error, UndefinedError) and not self.history
            advice = f" {self._wording.undefined_start}" if at_start else ""
            return Status.NUMERICAL_ERROR, f"{error}{advice}"

    def _iterate(self, start: Array, errors: Any) -> tuple[Status, str]:
        options, oracle = self._options, self.oracle
        limit = self._schedule.max_iter if options.max_iter is None else options.max_iter
        try:
            oracle.value(start)
        except UndefinedError:
            start = rescaled_start(oracle, defined_point(oracle, start))
            self._begin_at(start)
        test, progress_at, marks = self._test, 0, (inf, inf, inf)
        candidates = self._schedule.candidates(oracle, start.copy())
        while len(self.history) < limit:
            time_left()
            if (candidate := next(candidates, None)) is None:
                return Status.STALLED, "The method ended before reaching the tolerance."
            candidate = candidate._replace(last_call=oracle.last_call)
            if self._has_run_away(candidate):
                return self._grown()
            record = self._record(candidate)
            finished = test.is_finished(candidate, record.residual, record.iteration)
            if self._is_stopped(candidate, record, errors) and not finished:
                return Status.STOPPED, "The callback stopped the solve."
            if finished:
                return Status.SOLVED, ""
            if test.checker.saw_asymptote:
                return Status.DIVERGED, (
                    f"{self._wording.running_off(candidate.x)} can follow an asymptote, on which "
                    "the residual fades but never vanishes. The problem seems to have no "
                    f"solution: {self._wording.no_solution}."
                )
            # The relative error also falls when x merely grows, which is no progress.
            refined = (
                test.least_error < _PROGRESS * marks[1] and _PROGRESS * self._last_size < marks[2]
            )
            if self._least < _PROGRESS * marks[0] or refined:
                progress_at, marks = (
                    record.iteration,
                    (self._least, test.least_error, self._last_size),
                )
            elif record.iteration - progress_at > max(self._schedule.patience, progress_at):
                if self._last_size > _GROWN * self._first_size > 0:
                    return self._grown()
                return Status.STALLED, (
                    f"No progress in {record.iteration - progress_at} iterations. The problem may "
                    "have no solution, or tol may be below what rounding allows."
                )
        return Status.ITERATION_LIMIT, f"Stopped at {limit} iterations. Raise max_iter."

    def _grown(self) -> tuple[Status, str]:
        ray = self._last if self._last is self._best.x else self._last - self._best.x
        return Status.DIVERGED, (
            f"The iterates grew without bound, at {self._wording.running_off(ray)}. The "
            f"problem may have no solution: {self._wording.no_solution}."
        )

    def _is_stopped(self, candidate: Candidate, record: Record, errors: Any) -> bool:
        if self._options.callback is None:
            return False
        point = self._declared.declared.layout.unflatten(candidate.x)
        with np.errstate(**errors):
            stop = self._options.callback(
                Progress(
                    record.iteration, point, record.residual, record.step, record.stage, record.time
                )
            )
        return isinstance(stop, bool | np.bool_) and bool(stop)

    def _has_run_away(self, candidate: Candidate) -> bool:
        if candidate.settled is not None:
            return False  # A second-order attempt may fail wildly; the loop goes on without it.
        self._last, self._last_size = candidate.x, norm_inf(candidate.x)
        if not self._first_size:
            self._first_size = self._last_size
            self._test.checker.reach = max(self._test.checker.reach, self._last_size)
        return not self._last_size <= _RUNAWAY * max(self._first_size, 1.0)

    def _record(self, candidate: Candidate) -> Record:
        residual = candidate.residual
        if residual is None:
            residual = self._test.running_residual(candidate)
        # Far out, x - T x rounds to x, and the residual to 0.
        merit = max(residual, EPS * self._last_size)
        if merit < self._least:
            self._best, self._least = candidate, merit
        record = Record(
            len(self.history) + 1,
            residual,
            float(candidate.step),
            candidate.stage,
            time.perf_counter() - self._began,
            self.oracle.operator_calls,
            self.oracle.prox_calls,
        )
        self.history.append(record)
        if self._log:
            self._log.iteration(record)
        return record
