"""What an attempt hands back: the checked answer, or the best point and where it fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf, nan
from typing import NamedTuple

import numpy as np

from mvi_cvx._check.checker import CheckedPoint
from mvi_cvx._check.report import Check
from mvi_cvx._errors import EmptySetError, ProxError, TooLargeError, UndefinedError
from mvi_cvx._model import Model
from mvi_cvx._progress import Status
from mvi_cvx._runtime.clock import OutOfTime, time_limit
from mvi_cvx._solve.options import Options
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate, StoppingTest
from mvi_cvx._solve.termination import Cause, Termination
from mvi_cvx._solve.wording import Wording
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _ConclusionSettings:
    """The seconds allowed for bringing the best point into C, and for naming a conflict.

    They are grace + min(time left, time spent + extra), and grace after the callback or Ctrl-C.
    """

    grace_seconds: float = 0.5
    extra_seconds: float = 5.0


_SETTINGS = _ConclusionSettings()


class Outcome(NamedTuple):
    termination: Termination
    message: str
    x: Array
    residual: float
    check: Check = Check()
    #: The point that passed.
    checked: CheckedPoint | None = None
    #: Indices of the constraints that conflict.
    conflict: tuple[int, ...] = ()

    @property
    def status(self) -> Status:
        return self.termination.status


class Conclusion:
    def __init__(
        self,
        test: StoppingTest,
        oracle: CountingOracle,
        declared: Model,
        wording: Wording,
        best: Candidate,
    ) -> None:
        self._test, self._oracle, self._declared = test, oracle, declared
        self._wording, self._best = wording, best
        self.interrupted = False

    def __call__(
        self, termination: Termination, options: Options, spent: float, method: str
    ) -> Outcome:
        left = inf if options.time_limit is None else max(options.time_limit - spent, 0.0)
        if termination.status is Status.STOPPED:
            left = 0.0
        with time_limit(_SETTINGS.grace_seconds + min(left, spent + _SETTINGS.extra_seconds)):
            if isinstance(termination.error, EmptySetError):
                return self._infeasible(termination.error)
            try:
                return self._conclude(termination, options.tol, method)
            except EmptySetError as error:
                return self._infeasible(error)

    @contextmanager
    def _as_far_as_possible(self) -> Iterator[None]:
        """For a computation that may be cut short without changing how the attempt ended."""
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True
        except (ProxError, UndefinedError, OverflowError, TooLargeError, OutOfTime):
            pass

    def _conclude(self, termination: Termination, tol: float, method: str) -> Outcome:
        test, oracle, best, checked = self._test, self._oracle, self._best, None
        status, wording = termination.status, self._wording
        # Without a stage the point is the start, whose check may need a cold conic solve.
        check_is_cheap = bool(best.stage) or self._declared.prox.kind != "conic"
        if status is not Status.SOLVED and (check_is_cheap or status is Status.ITERATION_LIMIT):
            with self._as_far_as_possible():
                checked = test.examine(best)
        # A point that passed is returned even if the attempt then stalled or met a limit while it
        # was refining that point. Not so after divergence: far out on a ray or an asymptote the
        # relative error is small too, and a false "solved" is worse than a lost answer.
        if test.answer and status not in (Status.STOPPED, Status.DIVERGED):
            checked, residual = test.answer.checked, test.answer.residual
            message, check = wording.passed(checked.error), wording.check(checked.errors)
            return Outcome(Termination(Cause.PASSED), message, checked.x, residual, check, checked)
        bug = oracle.model.operator.pending_error()
        if bug is not None and status in (Status.NUMERICAL_ERROR, Status.STALLED):
            raise bug
        x, residual = self._best_point(check_is_cheap or status is not Status.TIME_LIMIT)
        checked = checked or test.closest
        check = Check() if checked is None else wording.check(checked.errors)
        has_user_prox = oracle.model.prox.kind == "user" and self._declared is not oracle.model
        if has_user_prox and residual <= tol:
            return Outcome(termination, wording.wrong_prox, x, residual, check)
        start_matters = not oracle.model.operator.affine or bool(oracle.monotonicity.violation)
        notes = [wording.termination(termination, start_matters), test.checker.written_fault]
        if checked is not None and status is not Status.DIVERGED:
            notes.append(wording.largest_errors(checked.errors, test.passing))
        if status is not Status.STOPPED:
            if oracle.model.operator.single_precision:
                notes.append(wording.single_precision)
            elif oracle.monotonicity.violation is not None:
                notes.append(wording.not_monotone(oracle.monotonicity.violation))
            notes.append("" if method == "auto" else 'Or try method="auto".')
        return Outcome(termination, " ".join(filter(None, notes)), x, residual, check)

    def _best_point(self, may_project: bool) -> tuple[Array, float]:
        """The best point, brought into C and with its residual, as far as time allows."""
        best, oracle = self._best, self._oracle
        x, residual = best.x, nan if best.residual is None else best.residual
        # A converged KKT point lies in C and has its residual already.
        if may_project and not (best.inside and best.certificate):
            with self._as_far_as_possible():
                if not best.inside:
                    calls = oracle.prox_calls
                    x, oracle.prox_calls = oracle.project(x), calls
                residual = self._test.running_residual(Candidate(x, ""))
        return x, residual

    def _infeasible(self, error: EmptySetError) -> Outcome:
        termination = Termination(Cause.EMPTY_SET, error=error)
        message, check = self._wording.termination(termination), Check()
        conflict: tuple[int, ...] = ()
        conic, declared = self._declared.conic, self._declared.declared
        with self._as_far_as_possible():
            if conic is not None and (found := conic.conflict(error)) is not None:
                conflict = tuple(sorted(map(declared.index_of, found[0])))
                message = self._wording.conflict(conflict, found[1])
            if self._best.certificate is not None:
                check = self._wording.check(
                    self._test.checker.judge(self._best.certificate()).errors
                )
        return Outcome(
            termination, message, np.asarray(self._best.x), inf, check, conflict=conflict
        )
