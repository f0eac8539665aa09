"""The stopping criterion: when to run the check, and when a point that passes ends the solve."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, nan
from typing import NamedTuple

from mvi_cvx._check.certificate import Accuracy, Certificate
from mvi_cvx._check.checker import CheckedPoint, Checker
from mvi_cvx._check.relative_error import scale_of
from mvi_cvx._errors import ProxError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array, Step


@dataclass(frozen=True)
class _StoppingSettings:
    loosest_tol: float = 1e-3  #: The check is held to min(tol, this), lest a diverging x pass.
    #: An error above this is accepted only from a first-order method whose residual is below tol.
    #: Not so far from the origin, where no size of the model's own is left to scale the error.
    final_error: float = 1e-6
    invariant_goal: float = 1e-8  #: An answer is refined if its invariant error > min(tol, this),
    max_failures: int = 3  #: until so many refinements have not halved its error.
    #: The end of an interior-point run, whose polish has failed, is refined only above this * that
    #: goal. On degenerate curved cones a refinement is another such run, and ends no nearer.
    path_end: float = 20.0
    first_check: int = 8  #: Whatever the residual says, the check runs at this iteration k,
    spacing: float = 1.3  #: and then at spacing * k + 2.
    stagnant: float = 0.9  #: An error has stagnated if it stays above this times the last,
    warm_up: int = 50  #: after so many iterations.
    #: Beyond this factor from the method's step, the conic prox at step 1 needs a cold solve.
    far_step: float = 1e4


_SETTINGS = _StoppingSettings()


class Candidate(NamedTuple):
    """An iterate with what its method knows of it."""

    x: Array
    stage: str
    step: float = nan
    #: The residual, or the method's estimate of it; None has the driver measure it.
    residual: float | None = None
    #: Whether x is in C, or as near as can be afforded.
    inside: bool = False
    #: None for a first-order method. A second-order one says whether it has done all that it can.
    converged: bool | None = None
    #: Whether a better point is cheap to have, should this one not pass with room to spare.
    can_improve: bool = False
    #: The point with its multipliers. Without it they come from the method's last prox call.
    certificate: Callable[[], Certificate] | None = None
    last_call: tuple[Array, Step] | None = None
    #: False where the check would cost many iterations, and the method knows that it would fail.
    checkable: bool = True
    #: False where refining would cost many times the solve so far, as on a chordal decomposition.
    refinable: bool = True


class Answer(NamedTuple):
    checked: CheckedPoint
    residual: float
    converged: bool
    accuracy: Accuracy = Accuracy(inf, inf)


class StoppingTest:
    """Passing the check makes a point a solution. Two kinds of solution are improved first.

    Users expect a residual below tol. In some units rounding forbids that, so a first-order method
    goes on towards it only while the check's error still falls.

    The check allows an absolute error of tol, which says little in tiny units. So a second-order
    answer is refined until it passes by the model's own sizes too, if a few refinements do that.
    """

    def __init__(self, oracle: CountingOracle, declared: Model, tol: float, start: Array) -> None:
        """Points are checked against the `declared` model, whatever prox the method runs on."""
        self._oracle, self._tol, self.passing = oracle, tol, min(tol, _SETTINGS.loosest_tol)
        self._goal = min(tol, _SETTINGS.invariant_goal)
        self.checker = Checker(declared, self.passing, start)
        #: The best point that has passed.
        self.answer: Answer | None = None
        #: The point with the least error so far.
        self.closest: CheckedPoint | None = None
        self._checked_residual = self._checked_error = inf
        self._scheduled, self._failures = _SETTINGS.first_check, 0
        self._start_size, self._first_size = norm_inf(start), 0.0

    @property
    def least_error(self) -> float:
        return inf if self.closest is None else self.closest.error

    def is_finished(self, candidate: Candidate, residual: float, iteration: int) -> bool:
        scheduled, due = iteration >= self._scheduled, candidate.converged
        if due is None:
            if self.answer is not None and self.answer.converged:
                return True  # The second-order stages have ended.
            self._first_size = self._first_size or norm_inf(candidate.x)
            due = scheduled or self._is_promising(residual)
        if not (due and candidate.checkable):
            return False
        if scheduled:
            self._scheduled = int(_SETTINGS.spacing * iteration) + 2
        before, checked = self.answer, self.examine(candidate)
        error = inf if checked is None else checked.error
        self._checked_residual, self._checked_error = residual, error
        if self.answer is None:
            return False
        if candidate.converged:
            if not candidate.refinable and error <= self._goal:
                return True
            return not self._needs_refinement(candidate, before)
        if self.answer.checked.error > _SETTINGS.final_error and candidate.can_improve:
            return False
        if self.answer.residual <= self._tol or error == 0:
            return True
        stagnant = before is not None and error > _SETTINGS.stagnant * before.checked.error
        return stagnant and scheduled and iteration > _SETTINGS.warm_up

    def _needs_refinement(self, candidate: Candidate, before: Answer | None) -> bool:
        assert self.answer is not None
        if self.answer.accuracy.invariant <= self._goal:
            return False
        has_ended = candidate.stage == "interior-point" and not candidate.can_improve
        if has_ended and self.answer.accuracy.invariant <= _SETTINGS.path_end * self._goal:
            return False
        error = self.answer.accuracy.comparable
        has_halved = before is None or error < before.accuracy.comparable / 2
        # A central path or an active set gains slowly. Newton's method on a nonlinear T that does
        # not gain has met T's own rounding.
        is_newton = candidate.certificate is None and not self._oracle.model.operator.affine
        may_gain = candidate.can_improve and not is_newton
        self._failures += not (has_halved or may_gain)
        return self._failures < _SETTINGS.max_failures

    def _is_promising(self, residual: float) -> bool:
        """Whether the residual is below tol and has halved, or predicts an error that passes.

        The prediction is last error * residual / last residual. It is not used once a point passed.
        """
        last = self._checked_residual
        if residual <= self._tol:
            if self.answer is not None or residual <= last / 2:
                return True
        elif self.answer is not None:
            return False
        fallen = residual < _SETTINGS.stagnant * last
        return fallen and self._checked_error * residual <= self.passing * last < inf

    def examine(self, candidate: Candidate) -> CheckedPoint | None:
        """Check a candidate, and keep it if it is the best that has passed."""
        try:
            if candidate.certificate is not None:
                checked = self.checker.judge(candidate.certificate())
            else:
                x, length = candidate.x, max(self._start_size, self._first_size)
                Tx = self._oracle.value(x)
                is_final = bool(candidate.converged)
                checked = self.checker.judge_iterate(x, Tx, candidate.last_call, length, is_final)
        except (UndefinedError, ProxError, OverflowError):
            return None
        if self.closest is None or checked.error < self.closest.error:
            self.closest = checked
        if checked.error > self.passing:
            return checked
        residual = checked.certificate.residual()
        if residual is None:
            residual = self._oracle.model.residual(checked.x, checked.Tx)
        stopped_early = (
            candidate.converged is None and residual <= self._tol and not _is_far(checked)
        )
        if checked.error > _SETTINGS.final_error and not stopped_early:
            return checked
        answer, best = Answer(checked, residual, bool(candidate.converged)), self.answer
        if answer.converged and checked.terms is not None:
            accuracy = checked.certificate.accuracy(checked.terms)
            if checked.error > _SETTINGS.invariant_goal and accuracy.comparable > self.passing:
                return checked  # Only a loose tol lets s'y pass, and min(s, y) does not.
            answer = answer._replace(accuracy=accuracy)
            is_better = best is None or self._rank(accuracy) <= self._rank(best.accuracy)
        else:
            is_better = best is None or residual <= self._tol or checked.error < best.checked.error
        self.answer = answer if is_better else best
        return checked

    def _rank(self, accuracy: Accuracy) -> tuple[float, float]:
        """Lower is better. Errors that meet the goal tie, and a tie goes to the later one."""
        return max(accuracy.comparable, self._goal), max(accuracy.invariant, self._goal)

    def running_residual(self, candidate: Candidate) -> float:
        """The residual, or a bound on it where step 1 would cost the conic prox a cold solve."""
        x, step, prox = candidate.x, candidate.step, self._oracle.model.prox
        far = _SETTINGS.far_step
        if prox.kind != "conic" or not (0 < step < 1 / far or far < step < inf):
            step = 1.0
        try:
            return norm_inf(x - prox(x - step * self._oracle.value(x), step)) / min(step, 1.0)
        except (UndefinedError, ProxError, OverflowError):
            return inf


def _is_far(checked: CheckedPoint) -> bool:
    """Whether T's terms cancel by more than the check's scale admits."""
    if (terms := checked.terms) is None:
        return False
    return bool((scale_of(terms.gross, abs(terms.value), terms.unit) < terms.gross).any())
