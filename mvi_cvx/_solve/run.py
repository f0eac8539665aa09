"""The one loop that every method runs under."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np

from mvi_cvx._check.gauge import Verdict
from mvi_cvx._clock import OutOfTime, time_left, time_limit
from mvi_cvx._errors import EmptySetError, ProxError, UndefinedError
from mvi_cvx._layout import Layout
from mvi_cvx._linalg import norm_inf
from mvi_cvx._result import Progress, Record, Status
from mvi_cvx._solve.log import Log
from mvi_cvx._solve.options import Options
from mvi_cvx._solve.oracle import Model, Oracle
from mvi_cvx._solve.start import defined_point, rescaled_start
from mvi_cvx._solve.stopping import Candidate, StoppingTest
from mvi_cvx._types import Array
from mvi_cvx.methods import Iterate, Method

_RUNAWAY = 1e14
# Seconds that an interrupted solve may still spend on bringing its best point into C.
_GRACE = 1.0


class Plan(NamedTuple):
    """A method as the driver runs it."""

    name: str
    candidates: Callable[[Oracle, Array], Iterator[Candidate]]
    max_iter: int = 100_000
    #: Iterations without progress that count as a stall.
    patience: int = 5_000


def plan_for(method: Method) -> Plan:
    name = method.name or type(method).__name__

    def candidates(oracle: Oracle, start: Array) -> Iterator[Candidate]:
        for item in method.iterate(oracle, start):
            x, step = (item.x, item.step) if isinstance(item, Iterate) else (item, nan)
            if np.shape(x) != start.shape:
                raise ValueError(
                    f"The method {name} must yield flat arrays of {start.size} entries."
                )
            yield Candidate(np.array(x, dtype=float), name, step, inside=oracle.came_from_prox(x))

    return Plan(name, candidates)


class Outcome(NamedTuple):
    status: Status
    message: str
    x: Array
    residual: float
    verdict: Verdict | None = None


class Run:
    def __init__(
        self,
        models: tuple[Model, Model],
        layout: Layout,
        plan: Plan,
        options: Options,
        log: Log | None,
    ) -> None:
        self._layout, self._plan, self._options, self._log = layout, plan, options, log
        self._began = time.perf_counter()
        self.oracle, self._declared = Oracle(models[0]), models[1]
        self.history: list[Record] = []
        self._first_size = self._last_size = 0.0
        self._start_force = inf

    def __call__(self, start: Array) -> Outcome:
        self._begin_at(start)
        errors = np.geterr()
        try:
            with np.errstate(all="ignore"):
                return self._conclude(*self._attempt(start, errors))
        except EmptySetError as error:
            message = f"C is empty. {error} Look for constraints that conflict."
            return Outcome(Status.INFEASIBLE, message, start, inf)

    def _begin_at(self, start: Array) -> None:
        self._best, self._least = Candidate(start, ""), inf
        self._test = StoppingTest(self.oracle, self._declared, self._options.tol, start)

    def _attempt(self, start: Array, errors: Any) -> tuple[Status, str]:
        try:
            with time_limit(self._options.time_limit):
                return self._iterate(start, errors)
        except KeyboardInterrupt:
            return Status.STOPPED, _INTERRUPTED
        except OutOfTime:
            return Status.TIME_LIMIT, "The time limit was reached. Raise time_limit."
        except OverflowError:
            return Status.DIVERGED, _DIVERGED
        except (UndefinedError, ProxError, FloatingPointError) as error:
            advice = " Give an x0 at which T is defined." if not self.history else ""
            undefined = isinstance(error, UndefinedError)
            return Status.NUMERICAL_ERROR, f"{error}{advice if undefined else ''}"

    def _iterate(self, start: Array, errors: Any) -> tuple[Status, str]:
        options, oracle = self._options, self.oracle
        limit = self._plan.max_iter if options.max_iter is None else options.max_iter
        try:
            self._start_force = norm_inf(oracle.value(start))
        except UndefinedError:
            start = rescaled_start(oracle, defined_point(oracle, start))
            self._begin_at(start)
        test, progress_at, marks = self._test, 0, (inf, inf, inf)
        candidates = self._plan.candidates(oracle, start.copy())
        while len(self.history) < limit:
            time_left()
            if (candidate := next(candidates, None)) is None:
                return Status.STALLED, "The method ended before reaching the tolerance."
            if self._has_run_away(candidate):
                return Status.DIVERGED, _DIVERGED
            record = self._record(candidate)
            finished = test.is_finished(candidate, record.residual, record.iteration)
            if options.callback is not None:
                point = self._layout.unflatten(candidate.x)
                with np.errstate(**errors):
                    stop = options.callback(Progress(record.iteration, point, *record[1:5]))
                if isinstance(stop, bool | np.bool_) and stop and not finished:
                    return Status.STOPPED, "The callback stopped the solve."
            if test.certificate.saw_asymptote and not finished:
                return Status.DIVERGED, _ASYMPTOTE
            if finished:
                return Status.SOLVED, ""
            # The relative error also falls when x merely grows, which is no progress.
            refined = test.least_error < 0.99 * marks[1] and self._last_size < 1.01 * marks[2]
            if self._least < 0.99 * marks[0] or refined:
                progress_at = record.iteration
                marks = self._least, test.least_error, self._last_size
            elif record.iteration - progress_at > max(self._plan.patience, progress_at):
                if self._last_size > 1e3 * self._first_size > 0:
                    return Status.DIVERGED, _DIVERGED
                return Status.STALLED, (
                    f"No progress in {record.iteration - progress_at} iterations. The problem may "
                    "have no solution, or tol may be below what rounding allows."
                )
        return Status.ITERATION_LIMIT, f"Stopped at {limit} iterations. Raise max_iter."

    def _has_run_away(self, candidate: Candidate) -> bool:
        if candidate.settled is not None:
            return False  # A second-order attempt may fail wildly; the loop goes on without it.
        self._last_size = norm_inf(candidate.x)
        if not self._first_size:
            self._first_size = self._last_size
            self._test.certificate.reach = max(self._test.certificate.reach, self._last_size)
        return not self._last_size <= _RUNAWAY * max(self._first_size, 1.0)

    def _record(self, candidate: Candidate) -> Record:
        residual = candidate.residual
        if residual is None:
            residual = self._test.running_residual(candidate)
        # Far out, x - T x rounds to x, and the residual to 0.
        merit = residual if self._first_size == 0 else max(residual, 1e-16 * self._last_size)
        # A failed second-order attempt can leave wild points, which must not displace the start.
        if not self.history and candidate.settled is False:
            self._least = self._start_force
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

    def _conclude(self, status: Status, message: str) -> Outcome:
        test, oracle, best = self._test, self.oracle, self._best
        if test.answer is None and status in (Status.ITERATION_LIMIT, Status.STALLED):
            test.examine(best._replace(settled=None), at_rounding=status is Status.STALLED)
        if test.answer is not None and test.has_answer and status is not Status.STOPPED:
            verdict, residual, _ = test.answer
            message = f"Checked to a relative error of {verdict.error:.1e}."
            return Outcome(Status.SOLVED, message, verdict.x, residual, verdict)
        bug = oracle.model.operator.pending_error()
        if bug is not None and status in (Status.NUMERICAL_ERROR, Status.STALLED):
            raise bug
        x, residual = best.x, nan
        hurried = status in (Status.TIME_LIMIT, Status.STOPPED)
        grace = max(_GRACE, 0.1 * (time.perf_counter() - self._began)) if hurried else None
        with suppress(ProxError, OverflowError, KeyboardInterrupt, OutOfTime), time_limit(grace):
            if not best.inside:
                calls = oracle.prox_calls
                x, oracle.prox_calls = oracle.project(x), calls
            residual = test.residual(x)
        if self._declared is not oracle.model and residual <= self._options.tol:
            message = (
                "The point that your prox leads to does not solve the problem with the declared g "
                "and constraints. Test the prox with verify_prox."
            )
        elif status is not Status.STOPPED:
            if oracle.monotonicity.violation is not None:
                message += (
                    " T is not monotone: <Tu - Tv, u - v> = "
                    f"{oracle.monotonicity.violation:.2g} at two iterates, so convergence is "
                    "not assured. Check T's sign, or try another x0."
                )
            if self._plan.name != "auto":
                message += ' Or try method="auto".'
        return Outcome(status, message, x, residual)


_ASYMPTOTE = (
    "The iterates follow an asymptote, on which the residual fades but never vanishes. The "
    "problem seems to have no solution: bound C."
)
_INTERRUPTED = "Interrupted by Ctrl-C."
_DIVERGED = (
    "The iterates grew without bound. The problem may have no solution: bound C, or check T."
)
