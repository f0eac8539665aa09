"""What a finished run hands back: the checked answer, or the best point and where it fails."""

from contextlib import suppress
from math import inf, nan
from typing import NamedTuple

import numpy as np

from mvi_cvx._check.checker import CheckedPoint
from mvi_cvx._check.report import Check
from mvi_cvx._errors import EmptySetError, ProxError, TooLargeError, UndefinedError
from mvi_cvx._model import Model
from mvi_cvx._result import Status
from mvi_cvx._runtime.clock import OutOfTime, time_limit
from mvi_cvx._solve.options import Options
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate, StoppingTest
from mvi_cvx._solve.wording import Wording
from mvi_cvx._types import Array

# Seconds beyond the time limit for bringing the best point into C, and for naming a conflict.
_GRACE = 0.5
# Otherwise those may take as long as the solve did, and this many seconds more.
_PATIENT = 5.0
# What may cut that work short without changing how the solve ended.
_CUT_SHORT = ProxError, UndefinedError, OverflowError, TooLargeError, KeyboardInterrupt, OutOfTime

_SINGLE_PRECISION = (
    "T returned float32, which is good to about 1e-7 of its terms. Compute it in float64, or "
    "set tol to 1e-4."
)
_WRONG_PROX = (
    "The point that your prox leads to does not solve the problem with the declared g and "
    "constraints. Test the prox with verify_prox."
)


class Outcome(NamedTuple):
    status: Status
    message: str
    x: Array
    residual: float
    check: Check = Check()
    #: The point that passed.
    checked: CheckedPoint | None = None
    #: Indices of the constraints that conflict.
    conflict: tuple[int, ...] = ()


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

    def __call__(
        self,
        ending: tuple[Status, str] | EmptySetError,
        options: Options,
        spent: float,
        method: str,
    ) -> Outcome:
        left = inf if options.time_limit is None else max(options.time_limit - spent, 0.0)
        is_stopped = isinstance(ending, tuple) and ending[0] is Status.STOPPED
        with time_limit(_GRACE + (0.0 if is_stopped else min(left, spent + _PATIENT))):
            if isinstance(ending, EmptySetError):
                return self._infeasible(ending)
            try:
                return self._conclude(*ending, options.tol, method)
            except EmptySetError as error:
                return self._infeasible(error)

    def _conclude(self, status: Status, message: str, tol: float, method: str) -> Outcome:
        test, oracle, best, checked = self._test, self._oracle, self._best, None
        # Without a stage the point is the start, whose check may need a cold conic solve.
        is_cheap = bool(best.stage) or self._declared.prox.kind != "conic"
        if status is not Status.SOLVED and (is_cheap or status is Status.ITERATION_LIMIT):
            with suppress(*_CUT_SHORT):
                checked = test.examine(best._replace(settled=None), status is Status.STALLED)
        # Within a loose tol, a point on a ray of descent may have passed.
        if test.answer and test.has_answer and status not in (Status.STOPPED, Status.DIVERGED):
            checked, residual, _ = test.answer
            message = f"Checked to a relative error of {checked.error:.1e}."
            check = self._wording.check(checked.errors)
            return Outcome(Status.SOLVED, message, checked.x, residual, check, checked)
        bug = oracle.model.operator.pending_error()
        if bug is not None and status in (Status.NUMERICAL_ERROR, Status.STALLED):
            raise bug
        x, residual = self._best_point(is_cheap or status is not Status.TIME_LIMIT)
        checked = checked or test.closest
        check = Check() if checked is None else self._wording.check(checked.errors)
        if self._declared is not oracle.model and residual <= tol:
            return Outcome(status, _WRONG_PROX, x, residual, check)
        notes = [message, test.checker.written_fault]
        if checked is not None and status is not Status.DIVERGED:
            notes.append(self._wording.largest_errors(checked.errors, test.passing))
        if status is not Status.STOPPED:
            if oracle.model.operator.single_precision:
                notes.append(_SINGLE_PRECISION)
            elif oracle.monotonicity.violation is not None:
                notes.append(self._wording.not_monotone(oracle.monotonicity.violation))
            notes.append("" if method == "auto" else 'Or try method="auto".')
        return Outcome(status, " ".join(filter(None, notes)), x, residual, check)

    def _best_point(self, may_project: bool) -> tuple[Array, float]:
        """The best point, brought into C and with its residual, as far as time allows."""
        best, oracle = self._best, self._oracle
        x, residual = best.x, nan if best.residual is None else best.residual
        if may_project and not (best.inside and best.certificate):
            with suppress(*_CUT_SHORT):
                if not best.inside:
                    calls = oracle.prox_calls
                    x, oracle.prox_calls = oracle.project(x), calls
                residual = self._test.running_residual(Candidate(x, ""))
        return x, residual

    def _infeasible(self, error: EmptySetError) -> Outcome:
        message, check = f"C is empty. {error}", Check()
        conflict: tuple[int, ...] = ()
        conic, declared = self._declared.conic, self._declared.declared
        with suppress(*_CUT_SHORT):
            if conic is not None and (found := conic.conflict(error)) is not None:
                conflict = tuple(sorted(map(declared.index_of, found[0])))
                message = f"C is empty. {self._wording.conflict(conflict, found[1])}"
            if self._best.certificate is not None:
                check = self._wording.check(
                    self._test.checker.judge(self._best.certificate()).errors
                )
        x = self._best.x
        return Outcome(Status.INFEASIBLE, message, np.asarray(x), inf, check, conflict=conflict)
