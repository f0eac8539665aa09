"""The driver: the one loop that every method, and every front end's search, runs under.

A solve consists of one or more attempts. In each, a `Schedule` yields candidates from a start until
one passes the check or the attempt ends for another `Cause`. The attempts of a solve share its
iteration limit, time limit, history, callback and log.
"""

import time
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from mvi_cvx._errors import EmptySetError, ProxError, RayError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._progress import Progress, Record, Status
from mvi_cvx._rounding import EPSILON
from mvi_cvx._runtime.clock import OutOfTime, time_left, time_limit
from mvi_cvx._runtime.quiet import quietly
from mvi_cvx._solve.divergence import DivergenceWatch
from mvi_cvx._solve.log import Log
from mvi_cvx._solve.options import Options
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.outcome import Conclusion, Outcome
from mvi_cvx._solve.schedule import Schedule
from mvi_cvx._solve.start import defined_point, rescaled_start
from mvi_cvx._solve.stopping import Candidate, StoppingTest
from mvi_cvx._solve.termination import Cause, Termination
from mvi_cvx._solve.wording import Wording
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _StallSettings:
    """An attempt stalls after max(patience, k) iterations without progress since iteration k."""

    progress_factor: float = 0.99  #: Progress: new value < this * the value at iteration k.


_SETTINGS = _StallSettings()


class Run:
    """One solve. Calling it runs the schedule that it was given; `solve` runs any other."""

    def __init__(
        self,
        models: tuple[Model, Model],
        schedule: Schedule,
        options: Options,
        wording: Wording,
        log: Log | None,
    ) -> None:
        """`models` are the one that the method runs on, and the declared one."""
        self.schedule, self.options, self._wording, self._log = schedule, options, wording, log
        self._began = time.perf_counter()
        self.oracle, self._declared = CountingOracle(models[0]), models[1]
        self.history: list[Record] = []
        #: Whether Ctrl-C was caught. It may have come in the middle of any update.
        self.interrupted = False

    def __call__(self, start: Array) -> Outcome:
        return self.solve(self.schedule, start)

    def solve(self, schedule: Schedule, start: Array) -> Outcome:
        """An attempt with `schedule`, and with its fallbacks for as long as none is conclusive.

        If none is, the outcome is that of the first attempt whose cause is not METHOD_ENDED,
        since that says most about the problem. A limit that ends a fallback does not
        hide that the iterates diverged before.
        """
        outcome = reported = self._attempt(schedule, start)
        while outcome.termination.is_inconclusive:
            if schedule.fallback is None or (following := schedule.fallback()) is None:
                return reported
            schedule, outcome = following, self._attempt(following, start)
            causes = reported.termination.cause, outcome.termination.cause
            if causes[0] is Cause.METHOD_ENDED and causes[1] is not Cause.METHOD_ENDED:
                reported = outcome
        ran_out = outcome.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT)
        return reported if ran_out and reported.status is Status.DIVERGED else outcome

    @property
    def seconds_left(self) -> float | None:
        limit = self.options.time_limit
        return None if limit is None else max(limit - (time.perf_counter() - self._began), 0.0)

    def _attempt(self, schedule: Schedule, start: Array) -> Outcome:
        # What an oracle remembers of one attempt's iterates must not reach the next one's check.
        calls = self.oracle.operator_calls, self.oracle.prox_calls
        self.oracle = CountingOracle(self.oracle.model)
        self.oracle.operator_calls, self.oracle.prox_calls = calls
        self._begin_at(start)
        users_errors = np.geterr()
        with np.errstate(all="ignore"), quietly(False):
            termination = self._termination(schedule, start, users_errors)
            conclusion = Conclusion(
                self._test, self.oracle, self._declared, self._wording, self._best
            )
            spent = time.perf_counter() - self._began
            outcome = conclusion(termination, self.options, spent, self.schedule.name)
        self.interrupted |= conclusion.interrupted
        return outcome

    def _begin_at(self, start: Array) -> None:
        self._best, self._least = Candidate(start, ""), inf
        self._growth = DivergenceWatch(self._declared, start)
        self._test = StoppingTest(self.oracle, self._declared, self.options.tol, start)

    def _termination(self, schedule: Schedule, start: Array, users_errors: Any) -> Termination:
        earlier = len(self.history)
        if self.interrupted:
            return Termination(Cause.INTERRUPT)
        try:
            with time_limit(self.seconds_left):
                return self._iterate(schedule, start, users_errors)
        except KeyboardInterrupt:
            self.interrupted = True
            return Termination(Cause.INTERRUPT)
        except OutOfTime:
            return Termination(Cause.TIME_LIMIT)
        except OverflowError:  # From the oracle, for an iterate whose norm is not finite.
            return self._growth.unbounded()
        except RayError as found:
            return self._growth.along(found.ray)
        except EmptySetError as error:
            return Termination(Cause.EMPTY_SET, error=error)
        except UndefinedError as error:
            return Termination(Cause.UNDEFINED, len(self.history) - earlier, error=error)
        except (ProxError, FloatingPointError) as error:
            return Termination(Cause.BREAKDOWN, error=error)

    def _iterate(self, schedule: Schedule, start: Array, users_errors: Any) -> Termination:
        oracle, earlier, factor = self.oracle, len(self.history), _SETTINGS.progress_factor
        limit = schedule.max_iter if self.options.max_iter is None else self.options.max_iter
        try:
            if schedule.reads_start:
                oracle.value(start)
        except UndefinedError:
            start = rescaled_start(oracle, defined_point(oracle, start))
            self._begin_at(start)
        test, progress_at = self._test, 0
        residual_then = error_then = size_then = inf
        candidates = schedule.candidates(oracle, start.copy())
        while len(self.history) < limit:
            time_left()
            iteration = len(self.history) - earlier + 1
            if iteration > schedule.budget or (candidate := next(candidates, None)) is None:
                return Termination(Cause.METHOD_ENDED)
            candidate = candidate._replace(last_call=candidate.last_call or oracle.last_call)
            record = self._record(candidate)
            if diverged := self._divergence(candidate, record):
                return diverged
            finished = test.is_finished(candidate, record.residual, iteration)
            if self._callback_stops(candidate, record, users_errors) and not finished:
                return Termination(Cause.CALLBACK)
            if finished:
                return Termination(Cause.PASSED)
            if test.checker.saw_asymptote:
                return Termination(Cause.ASYMPTOTE, direction=candidate.x)
            if test.checker.saw_underflow and schedule.budget < inf:
                return Termination(Cause.METHOD_ENDED)
            residual_fell = self._least < factor * residual_then
            # The relative error also falls when x merely grows. So a fall counts only if |x| has
            # grown by less than 1 / factor.
            error_fell = test.least_error < factor * error_then
            if residual_fell or (error_fell and factor * self._growth.size < size_then):
                progress_at, size_then = iteration, self._growth.size
                residual_then, error_then = self._least, test.least_error
            elif iteration - progress_at > max(schedule.patience, progress_at):
                stalled = Termination(Cause.NO_PROGRESS, iteration - progress_at)
                return self._growth.at_stall(oracle.monotonicity.violation is None) or stalled
        return Termination(Cause.ITERATION_LIMIT, limit)

    def _callback_stops(self, candidate: Candidate, record: Record, users_errors: Any) -> bool:
        if self.options.callback is None:
            return False
        point = self._declared.declared.layout.unflatten(candidate.x)
        with np.errstate(**users_errors):
            stop = self.options.callback(
                Progress(
                    record.iteration, point, record.residual, record.step, record.stage, record.time
                )
            )
        return isinstance(stop, bool | np.bool_) and bool(stop)

    def _divergence(self, candidate: Candidate, record: Record) -> Termination | None:
        if candidate.converged is not None:
            return None  # A second-order attempt may fail wildly; the loop goes on without it.
        ending = self._growth.observe(candidate.x, record.residual)
        # On a monotone T the default is stable in exact arithmetic, so its own failure to be so
        # says nothing about the problem.
        is_default = self.schedule.name == "auto" and self.oracle.monotonicity.violation is None
        if ending and is_default and self._growth.is_unstable:
            return Termination(Cause.NO_PROGRESS, record.iteration)
        return ending

    def _record(self, candidate: Candidate) -> Record:
        residual = candidate.residual
        if residual is None:
            residual = self._test.running_residual(candidate)
        size = norm_inf(candidate.x) if candidate.converged is None else self._growth.size
        # merit = max(residual, ε |x|), since far out x - T x rounds to x, and the residual to 0.
        merit = max(residual, EPSILON * size)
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
