"""Whether a certificate passes: by its three errors, and then by the model as it is written."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mvi_cvx._check.asymptotes import AsymptoteTest
from mvi_cvx._check.certificate import NO_ROWS, Certificate, Errors, Place, RowErrors
from mvi_cvx._check.conic import ConicCertificate
from mvi_cvx._check.operator_terms import OperatorMeter
from mvi_cvx._check.proximal import ProxCertificate, least_sizes
from mvi_cvx._check.scales import Partition
from mvi_cvx._errors import ModelError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._types import Array, Step

# T of an entry this close to zero may be all rounding, with nothing in x to measure that by.
_ROUNDING_LENGTH = 1e-15
# However small tol is, it is not magnified beyond that length over this.
_LEAST_TOL = 1e-9
# The model as written is held to tol, but to no less than this: it adds up many compiled rows.
_LEAST_WRITTEN = 1e-10
# After this many certificates that pass, but not as written, the compiled model is at fault.
_DISAGREEMENTS = 4


class CheckedPoint(NamedTuple):
    x: Array
    Tx: Array
    errors: Errors
    #: The worst of the errors, or inf if the point is refused for another reason.
    error: float
    certificate: Certificate
    auxiliary: dict[int, Array]


class Checker:
    def __init__(self, model: Model, tol: float, start: Array) -> None:
        self._model, self._tol, self._meter = model, tol, OperatorMeter(model)
        self._on_asymptote = AsymptoteTest(model.prox, self.step_from, tol)
        self._groups: Partition | None = None
        self._disagreements = 0
        #: The size of the first iterates. It only suggests points to check, never passes one.
        self.reach = norm_inf(start)
        #: Whether a point was refused only for lying on an asymptote.
        self.saw_asymptote = False
        #: Why the last point that passed the three errors failed as written.
        self.written_fault = ""

    @property
    def groups(self) -> Partition:
        if self._groups is None:
            self._groups = Partition(self._model.prox.groups)
        return self._groups

    def judge(self, certificate: Certificate, Tx: Array | None = None) -> CheckedPoint:
        x = certificate.x
        Tx = self._model.T(x) if Tx is None else Tx
        terms = self._meter.terms(x, Tx, certificate.least_sizes, certificate.has_jacobian)
        errors = certificate.errors(terms)
        checked = CheckedPoint(x, Tx, errors, errors.worst, certificate, {})
        if checked.error > self._tol:
            return checked
        if certificate.has_lost_constants(terms):
            return checked._replace(error=np.inf)
        if certificate.may_have_run_off(terms) and (
            certificate.is_on_asymptote() or self._on_asymptote(x, terms, self.groups)
        ):
            self.saw_asymptote = True
            return checked._replace(error=np.inf)
        return checked if self._model.declared.is_bare else self._as_written(checked)

    def judge_iterate(
        self, x: Array, Tx: Array, last_call: tuple[Array, Step] | None, at_rounding: bool
    ) -> CheckedPoint:
        """For a method that brings no multipliers but those of its last prox call.

        `at_rounding` says that the method can do no better.
        """
        prox = self._model.prox
        if isinstance(prox, ConicProx) and last_call is not None:
            return self.judge(ConicCertificate(prox, *prox.solution(*last_call)))
        checked = self._judge_step(x, Tx, last_call)
        if checked.error <= self._tol or self.saw_asymptote:
            return checked
        # An entry that converges to 0 has no relative accuracy until it is exactly 0.
        negligible = (x != 0) & (np.abs(x) <= self._tol * max(self.reach, norm_inf(x)))
        failing = negligible & ~(checked.errors.stationarity.values[-x.size :] <= self._tol)
        for zeros in [negligible] if (failing == negligible).all() else [failing, negligible]:
            if zeros.any():
                with suppress(UndefinedError):
                    point = np.where(zeros, 0.0, x)
                    snapped = self._judge_step(point, self._model.T(point), last_call)
                    if snapped.error <= self._tol:
                        return snapped
        least = _ROUNDING_LENGTH / max(self._tol, _LEAST_TOL)
        if at_rounding and np.abs(x).min() < least:
            return self._judge_step(x, Tx, last_call, least)
        return checked

    def _judge_step(
        self, x: Array, Tx: Array, last_call: tuple[Array, Step] | None, least: float = 0.0
    ) -> CheckedPoint:
        step = self.step_from(x, Tx, last_call, least)
        if last_call is not None or norm_inf(step.moves) <= self._tol:
            return self.judge(step, Tx if np.array_equal(step.x, x) else None)
        # The step has shown the error, and T need not be read at its end.
        errors = Errors(NO_ROWS, RowErrors(step.moves, Place), NO_ROWS)
        return CheckedPoint(x, Tx, errors, errors.worst, step, {})

    def step_from(
        self,
        x: Array,
        Tx: Array | None = None,
        last_call: tuple[Array, Step] | None = None,
        least: float = 0.0,
    ) -> ProxCertificate:
        sizes = np.maximum(least_sizes(x, self.groups), least)
        terms = self._meter.terms(x, self._model.T(x) if Tx is None else Tx, sizes)
        return ProxCertificate(self._model, self.groups, x, terms, sizes, last_call)

    def _as_written(self, checked: CheckedPoint) -> CheckedPoint:
        """The result once g and the constraints have been evaluated in the user's own words."""
        declared, certificate = self._model.declared, checked.certificate
        x, tol, sizes = checked.x, max(self._tol, _LEAST_WRITTEN), certificate.least_sizes
        auxiliary = certificate.auxiliary() if declared.has_auxiliary else {}
        written = declared.as_written.at(x, auxiliary, tol, sizes)
        violations = RowErrors(
            written.violations, lambda index: Place(constraint=declared.constraint_ids[index])
        )
        fault = certificate.disagreement(tol)
        if fault is None and violations.worst > tol:
            fault = f"{declared.constraint_name(int(violations.values.argmax()))} does not hold."
        if fault is None and written.outside:
            fault = f"The point is outside the domain of {written.outside}."
        errors = checked.errors._replace(feasibility=checked.errors.feasibility.joined(violations))
        if fault is not None:
            self._disagreements, self.written_fault = self._disagreements + 1, fault
            if self._disagreements >= _DISAGREEMENTS and violations.worst > tol**0.5:
                raise ModelError(f"The compiled model was solved, but not the one written. {fault}")
            return checked._replace(errors=errors, error=np.inf)
        if not written.finite:
            reach = tol * np.maximum(np.abs(x), sizes)
            x, auxiliary = declared.as_written.into_domain(x, auxiliary, reach)
        error = max(checked.error, min(violations.worst, self._tol))
        return checked._replace(x=x, errors=errors, error=error, auxiliary=auxiliary)
