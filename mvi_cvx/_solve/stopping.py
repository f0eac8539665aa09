"""When to run the check, and when its verdict ends a solve."""

from contextlib import suppress
from math import inf, nan
from typing import NamedTuple

from mvi_cvx._check.certificate import Certificate
from mvi_cvx._check.gauge import Verdict
from mvi_cvx._errors import ProxError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._solve.oracle import Model, Oracle
from mvi_cvx._types import Array

_ROUNDING = 2e-15


class Candidate(NamedTuple):
    """An iterate with what its method knows of it."""

    x: Array
    stage: str
    step: float = nan
    #: The residual, or the method's estimate of it; None has the driver measure it.
    residual: float | None = None
    #: Whether x is in C.
    inside: bool = False
    #: A second-order method says when it has done all it can (True), and when not (False).
    settled: bool | None = None


class Answer(NamedTuple):
    verdict: Verdict
    residual: float
    settled: bool


class StoppingTest:
    """Passing the certificate makes a point a solution.

    Users also expect a residual below tol. In some units rounding forbids that, so the solve goes
    on towards it only while the certificate's error still falls. A first-order method that ends
    above it must be well within tol: it may have stalled on a stiff T, far from the solution.
    """

    def __init__(self, oracle: Oracle, declared: Model, tol: float, start: Array) -> None:
        """Points are checked against the `declared` model, whatever prox the method runs on."""
        self._oracle, self._tol = oracle, tol
        # A loose tolerance may end a solve early, but must not let a runaway point through.
        self._passing = min(tol, 1e-3)
        self.certificate = Certificate(declared, self._passing, start)
        self.answer: Answer | None = None
        self.least_error = inf
        self._checked_residual = self._checked_error = inf
        self._scheduled = 8

    def is_finished(self, candidate: Candidate, residual: float, iteration: int) -> bool:
        scheduled = iteration >= self._scheduled
        due = candidate.settled
        if due is None:
            due = scheduled or self._is_promising(residual)
        if not due:
            return False
        if scheduled:
            self._scheduled = int(1.3 * iteration) + 2
        before = self.answer
        error = self.examine(candidate)
        self._checked_residual, self._checked_error = residual, error
        if self.answer is None or not self.has_answer:
            return False
        if candidate.settled or self.answer.residual <= self._tol or error <= _ROUNDING:
            return True
        stagnant = before is not None and error > 0.9 * before.verdict.error
        return stagnant and scheduled and iteration > 50

    @property
    def has_answer(self) -> bool:
        """Whether the best point that passed may be returned, now that no better is coming."""
        if self.answer is None:
            return False
        verdict, residual, settled = self.answer
        return (
            settled
            or residual <= self._tol
            or verdict.error <= max(1e-3 * self._passing, _ROUNDING)
        )

    def _is_promising(self, residual: float) -> bool:
        last = self._checked_residual
        if residual <= self._tol:
            if self.answer is not None or residual <= 0.5 * last:
                return True
        elif self.answer is not None:
            return False
        return (
            residual < 0.9 * last and self._checked_error * residual <= self._passing * last < inf
        )

    def examine(self, candidate: Candidate, at_rounding: bool = False) -> float:
        """Check a candidate, keep it if it is the best that passed, and return its error."""
        at_rounding = at_rounding or bool(candidate.settled)
        try:
            verdict = self._check(candidate.x, at_rounding)
        except (UndefinedError, ProxError):
            return inf
        self.least_error = min(self.least_error, verdict.error)
        if verdict.error > self._passing:
            return verdict.error
        if not candidate.inside and (verdict.image != verdict.x).any():
            # The prox's own output is in C, and exactly on its kinks.
            image = None
            with suppress(UndefinedError, ProxError):
                image = self._check(verdict.image, at_rounding)
            if image is not None and image.error <= self._passing:
                verdict = image
            elif not candidate.settled:
                return inf if image is None else image.error
        residual = self.residual(verdict.x, verdict.prox)
        if (
            self.answer is None
            or candidate.settled
            or residual <= self._tol
            or verdict.error < self.answer.verdict.error
        ):
            self.answer = Answer(verdict, residual, bool(candidate.settled))
        return verdict.error

    def running_residual(self, candidate: Candidate) -> float:
        """The residual, or a bound on it where step 1 would cost the conic prox a cold solve."""
        x, step, prox = candidate.x, candidate.step, self._oracle.model.prox
        if prox.kind != "conic" or not (0 < step < 1e-4 or 1e4 < step < inf):
            return self.residual(x)
        try:
            return norm_inf(x - prox(x - step * self._oracle.value(x), step)) / min(step, 1.0)
        except (UndefinedError, ProxError):
            return inf

    def residual(self, x: Array, confirmed_by: FlatProx | None = None) -> float:
        try:
            if isinstance(confirmed_by, ConicProx):
                return confirmed_by.residual(x, self._oracle.value(x))
            return self._oracle.model.residual(x, self._oracle.value(x))
        except (UndefinedError, ProxError, OverflowError):
            return inf

    def _check(self, x: Array, at_rounding: bool) -> Verdict:
        return self.certificate.check(x, self._oracle.value(x), at_rounding)
