"""When to run the check, and when it ends a solve."""

from collections.abc import Callable
from math import inf, nan
from typing import NamedTuple

from mvi_cvx._check.certificate import Certificate
from mvi_cvx._check.checker import CheckedPoint, Checker
from mvi_cvx._errors import ProxError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array, Step

# A loose tolerance may end a solve early, but must not let a runaway point through.
_LOOSEST = 1e-3
# A first-order answer whose residual is above tol must have an error of this share of tol.
_WELL_WITHIN = 1e-3
_ROUNDING = 2e-15
# Whatever tol is, a second-order stage goes on to this error if it can: the last digits are cheap.
_AMPLE = 1e-9
# One that ends above this has not converged, and may have run off.
_CONVERGED = 1e-6
# Whatever the residual says, the check runs at this iteration, and then at growing intervals.
_FIRST_CHECK, _SPACING = 8, 1.3
# After this many iterations, an error that stays above this share of the last has stagnated.
_WARMED_UP, _STAGNANT = 50, 0.9
# With a step this far from 1, the residual's prox at step 1 would need a cold conic solve.
_FAR_STEP = 1e4


class Candidate(NamedTuple):
    """An iterate with what its method knows of it."""

    x: Array
    stage: str
    step: float = nan
    #: The residual, or the method's estimate of it; None has the driver measure it.
    residual: float | None = None
    #: Whether x is in C, or as near as can be afforded.
    inside: bool = False
    #: A second-order method says when it has done all it can (True), and when not (False).
    settled: bool | None = None
    #: Whether it could go on from a settled point, should that not pass with room to spare.
    can_improve: bool = False
    #: The point with its multipliers. Without it they come from the method's last prox call.
    certificate: Callable[[], Certificate] | None = None
    last_call: tuple[Array, Step] | None = None
    #: Whether the method is on a finite path to a solution, so that the step is progress whatever
    #: its residual.
    advances: bool = False
    #: False where the check would cost many iterations, and the method knows that it would fail.
    checkable: bool = True


class Answer(NamedTuple):
    checked: CheckedPoint
    residual: float
    settled: bool


class StoppingTest:
    """Passing the check makes a point a solution.

    Users also expect a residual below tol. In some units rounding forbids that, so the solve goes
    on towards it only while the check's error still falls. A first-order method that ends above
    it must be well within tol: it may have stalled on a stiff T, far from the solution.
    """

    def __init__(self, oracle: CountingOracle, declared: Model, tol: float, start: Array) -> None:
        """Points are checked against the `declared` model, whatever prox the method runs on."""
        self._oracle, self._tol, self.passing = oracle, tol, min(tol, _LOOSEST)
        self.checker = Checker(declared, self.passing, start)
        self.answer: Answer | None = None
        #: The point with the least error so far.
        self.closest: CheckedPoint | None = None
        self._checked_residual = self._checked_error = inf
        self._scheduled = _FIRST_CHECK

    @property
    def least_error(self) -> float:
        return inf if self.closest is None else self.closest.error

    def is_finished(self, candidate: Candidate, residual: float, iteration: int) -> bool:
        scheduled = iteration >= self._scheduled
        due = candidate.settled
        if due is None:
            due = scheduled or self._is_promising(residual)
        if not (due and candidate.checkable):
            return False
        if scheduled:
            self._scheduled = int(_SPACING * iteration) + 2
        before, checked = self.answer, self.examine(candidate)
        error = inf if checked is None else checked.error
        self._checked_residual, self._checked_error = residual, error
        if self.answer is None or not self.has_answer or (candidate.can_improve and error > _AMPLE):
            return False
        if candidate.settled or self.answer.residual <= self._tol or error <= _ROUNDING:
            return True
        stagnant = before is not None and error > _STAGNANT * before.checked.error
        return stagnant and scheduled and iteration > _WARMED_UP

    @property
    def has_answer(self) -> bool:
        """Whether the best point that passed may be returned, now that no better is coming."""
        if self.answer is None:
            return False
        checked, residual, settled = self.answer
        well_within = checked.error <= max(_WELL_WITHIN * self.passing, _ROUNDING)
        return (settled and checked.error <= _CONVERGED) or residual <= self._tol or well_within

    def _is_promising(self, residual: float) -> bool:
        """Whether the error, if it has fallen as the residual has, now passes."""
        last = self._checked_residual
        if residual <= self._tol:
            if self.answer is not None or residual <= last / 2:
                return True
        elif self.answer is not None:
            return False
        fallen = residual < _STAGNANT * last
        return fallen and self._checked_error * residual <= self.passing * last < inf

    def examine(self, candidate: Candidate, at_rounding: bool = False) -> CheckedPoint | None:
        """Check a candidate, and keep it if it is the best that passed."""
        try:
            if candidate.certificate is not None:
                checked = self.checker.judge(candidate.certificate())
            else:
                at_rounding = at_rounding or bool(candidate.settled)
                Tx = self._oracle.value(candidate.x)
                checked = self.checker.judge_iterate(
                    candidate.x, Tx, candidate.last_call, at_rounding
                )
        except (UndefinedError, ProxError, OverflowError):
            return None
        if self.closest is None or checked.error < self.closest.error:
            self.closest = checked
        if checked.error > self.passing:
            return checked
        residual = checked.certificate.residual(checked.Tx)
        if residual is None:
            residual = self._oracle.model.residual(checked.x, checked.Tx)
        if (
            self.answer is None
            or candidate.settled
            or residual <= self._tol
            or checked.error < self.answer.checked.error
        ):
            self.answer = Answer(checked, residual, bool(candidate.settled))
        return checked

    def running_residual(self, candidate: Candidate) -> float:
        """The residual, or a bound on it where step 1 would cost the conic prox a cold solve."""
        x, step, prox = candidate.x, candidate.step, self._oracle.model.prox
        if prox.kind != "conic" or not (0 < step < 1 / _FAR_STEP or _FAR_STEP < step < inf):
            step = 1.0
        try:
            return norm_inf(x - prox(x - step * self._oracle.value(x), step)) / min(step, 1.0)
        except (UndefinedError, ProxError, OverflowError):
            return inf
