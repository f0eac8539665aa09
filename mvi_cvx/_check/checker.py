"""Whether a point is a solution.

It must meet the KKT conditions to the tolerance, by `relative_error`. It must not do so merely by
lying far out, where T's constants are lost in rounding, T underflows, or g or C has an asymptote.
And it must satisfy g and the constraints as the user wrote them.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvi_cvx._check.asymptotes import AsymptoteTest
from mvi_cvx._check.cancellation import faded_entries, has_duality_gap, has_lost_constants
from mvi_cvx._check.certificate import NO_ROWS, Certificate, Errors, Place, RowErrors
from mvi_cvx._check.conic import ConicCertificate
from mvi_cvx._check.operator_terms import OperatorMeter, OperatorTerms
from mvi_cvx._check.proximal import LastCall, ProxCertificate, zero_lengths
from mvi_cvx._errors import ModelError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._rounding import DECOMPOSITION, LONG_SUM
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _CheckSettings:
    asymptote_error: float = 1e-6  #: A rougher point is refused too, but is no sign of divergence.
    #: After so many refusals as written, a violation above √tol is blamed on the compiler.
    max_disagreements: int = 4
    #: Once Newton's method can do no better, T may hide constants that cancel, as 100 - p - 50 does
    #: at p = 50 - 1e-8. So an entry then counts as at least this large.
    least_size: float = 1e-4


_SETTINGS = _CheckSettings()


class CheckedPoint(NamedTuple):
    x: Array
    Tx: Array
    errors: Errors
    #: The worst of the errors, or inf if the point is refused for another reason.
    error: float
    certificate: Certificate
    auxiliary: dict[int, Array]
    terms: OperatorTerms | None = None


class Checker:
    def __init__(self, model: Model, tol: float, start: Array) -> None:
        self._model, self._tol, self._meter = model, tol, OperatorMeter(model)
        self._on_asymptote = AsymptoteTest(model.prox, self.step_from)
        self._start, self._disagreements = start, 0
        #: Whether a point was refused only for lying on an asymptote, or where T has underflowed.
        self.saw_asymptote = self.saw_underflow = False
        #: Why the last point that met the KKT conditions was refused all the same.
        self.written_fault = ""

    def judge(self, certificate: Certificate, Tx: Array | None = None) -> CheckedPoint:
        x, model = certificate.x, self._model
        Tx = model.T(x) if Tx is None else Tx
        terms = self._meter.terms(x, Tx, certificate.zero_lengths, certificate.has_jacobian)
        errors = certificate.errors(terms)
        checked = CheckedPoint(x, Tx, errors, errors.worst, certificate, {}, terms)
        if checked.error > self._tol:
            return checked
        at = model.T, x, terms, certificate.dual_residual
        if has_lost_constants(*at) or (not terms.is_affine and has_duality_gap(*at)):
            return checked._replace(error=np.inf)
        if self._rests_on_underflow(x, terms):
            self.saw_underflow = True
            return checked._replace(error=np.inf)
        on_asymptote = certificate.is_on_asymptote(terms)
        if on_asymptote or (on_asymptote is None and self._on_asymptote(x, terms, checked.error)):
            self.saw_asymptote |= checked.error <= _SETTINGS.asymptote_error
            return checked._replace(error=np.inf)
        # Our own prox keeps the variables' attributes, and the user's may not.
        if model.declared.is_bare and model.prox.kind != "user":
            return checked
        return self._as_written(checked)

    def judge_iterate(
        self, x: Array, Tx: Array, last_call: LastCall, length: float, is_final: bool
    ) -> CheckedPoint:
        """For a method that brings no multipliers but those of its last prox call.

        An entry that converges to 0 has no relative accuracy until it is exactly 0. So entries
        below tol * max(`length`, |x|) are set to 0: first those that fail, and then all of them.
        """
        prox = self._model.prox
        if isinstance(prox, ConicProx) and last_call is not None:
            return self.judge(ConicCertificate(prox, *prox.solution(*last_call)))
        checked = self._judge_step(x, Tx, last_call)
        if checked.error <= self._tol:
            return checked
        negligible = (x != 0) & (np.abs(x) <= self._tol * max(length, norm_inf(x)))
        failing = negligible & ~(checked.errors.stationarity.values[-x.size :] <= self._tol)
        for zeros in [negligible] if (failing == negligible).all() else [failing, negligible]:
            if zeros.any():
                with suppress(UndefinedError):
                    point = np.where(zeros, 0.0, x)
                    rounded = self._judge_step(point, self._model.T(point), last_call)
                    if rounded.error <= self._tol:
                        return rounded
        return self._judge_step(x, Tx, last_call, _SETTINGS.least_size) if is_final else checked

    def _judge_step(
        self, x: Array, Tx: Array, last_call: LastCall, least: float = 0.0
    ) -> CheckedPoint:
        step = self.step_from(x, Tx, last_call, least)
        if last_call is not None or norm_inf(step.moves) <= self._tol:
            return self.judge(step, Tx if np.array_equal(step.x, x) else None)
        # The step has shown the error, and T need not be read at its end.
        errors = Errors(NO_ROWS, RowErrors(step.moves, Place), NO_ROWS)
        return CheckedPoint(x, Tx, errors, errors.worst, step, {})

    def step_from(
        self, x: Array, Tx: Array | None = None, last_call: LastCall = None, least: float = 0.0
    ) -> ProxCertificate:
        zeros = zero_lengths(x, self._model.prox.groups)
        terms = self._meter.terms(x, self._model.T(x) if Tx is None else Tx, zeros)
        return ProxCertificate(self._model, x, terms, zeros, last_call, least)

    def _rests_on_underflow(self, x: Array, terms: OperatorTerms) -> bool:
        """Whether x would move if the entries of T that have faded to 0 had their signs back."""
        if terms.is_affine:
            return False
        faded = faded_entries(self._model.T, x, terms, self._start)
        if not faded.any():
            return False
        value, products = np.where(faded, faded, terms.value), np.where(faded, 0.0, terms.products)
        restored = terms._replace(value=value, products=products)
        step = ProxCertificate(self._model, x, restored, zero_lengths(x, self._model.prox.groups))
        return bool(norm_inf(step.moves[faded != 0]) > self._tol)

    def _as_written(self, checked: CheckedPoint) -> CheckedPoint:
        """The result once g and the constraints have been evaluated in the user's own words."""
        declared, certificate = self._model.declared, checked.certificate
        x, sizes, tol = checked.x, certificate.least_sizes, max(self._tol, DECOMPOSITION)
        auxiliary = certificate.auxiliary() if declared.has_auxiliary else {}
        written = declared.as_written.at(x, auxiliary, tol, sizes)
        violations = RowErrors(
            written.violations, lambda index: Place(constraint=declared.constraint_ids[index])
        )
        worst, fault = violations.worst, certificate.disagreement(tol)
        if fault is None and worst > tol:
            fault = f"{declared.constraint_name(int(violations.values.argmax()))} does not hold."
        if fault is None and written.outside:
            fault = f"The point is outside the domain of {written.outside}."
        errors = checked.errors._replace(feasibility=checked.errors.feasibility.joined(violations))
        if fault is not None:
            self._disagreements, self.written_fault = self._disagreements + 1, fault
            if self._disagreements >= _SETTINGS.max_disagreements and worst > tol**0.5:
                raise ModelError(f"The compiled model was solved, but not the one written. {fault}")
            return checked._replace(errors=errors, error=np.inf)
        if not written.finite:
            reach = tol * np.maximum(np.abs(x), sizes)  # The most that the checked x may move.
            x, auxiliary = declared.as_written.into_domain(x, auxiliary, reach)
        # Above a very tight tol, a violation as written was accepted and counts as tol.
        error = max(checked.error, min(worst - LONG_SUM, self._tol))
        return checked._replace(x=x, errors=errors, error=error, auxiliary=auxiliary)
