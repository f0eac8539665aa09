"""The check of a point that comes without multipliers, by one forward-backward step.

For u = prox(v, step), p = (v - u) / step lies in ∂g(u) + N_C(u). So a closed form is feasible and
complementary as it stands, and stationarity is T u + p = 0. The step only decides how good u is.
"""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._check.certificate import NO_ROWS, Accuracy, Certificate, Errors, Place, RowErrors
from mvi_cvx._check.conic import ConicCertificate
from mvi_cvx._check.operator_terms import OperatorTerms
from mvi_cvx._check.relative_error import group_maxima, relative_error, scale_of
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._rounding import DECOMPOSITION, EPSILON, LONG_SUM
from mvi_cvx._types import Array, Indices, Mask, Multiplier, Step


@dataclass(frozen=True)
class _ProxCheckSettings:
    long_step: float = 1e8  #: The step where neither T nor g has a slope.
    widest: float = 1e140  #: 1 / widest <= step <= widest, so that its square is finite.
    flat: float = 1e-6  #: A row is flat if |J||x| <= flat * |T x|.
    least_size: float = 1e-6  #: `least_sizes` is this times the largest entry in the group.


_SETTINGS = _ProxCheckSettings()
#: The argument and the step of a method's last call of the conic prox.
LastCall = tuple[Array, Step] | None


def zero_lengths(x: Array, groups: Indices) -> Array:
    """What each entry is rounded against if it is 0 to rounding, and 0 for the other entries.

    That is the largest entry that g or C couples it to, and at least min(max |x|, 1).
    """
    sizes = np.abs(x)
    lengths = np.maximum(group_maxima(sizes, groups), min(norm_inf(x), 1.0) or 1.0)
    return np.where(sizes <= LONG_SUM * lengths, lengths, 0.0)


class ProxCertificate(Certificate):
    """The prox step from a point, with step = |x| / (|T x| + |J||x|) in each entry."""

    def __init__(
        self,
        model: Model,
        start: Array,
        terms: OperatorTerms,
        zeros: Array,
        last_call: LastCall = None,
        least: float = 0.0,
    ) -> None:
        """On the entries that need the conic path, the method's `last_call` stands, if given.

        An entry that is below `least`, but not 0, counts as that large in its own row.
        """
        self._model, self.zero_lengths, prox = model, zeros, model.prox
        raised = least * ((np.abs(start) < least) & (zeros == 0) & (terms.products > 0))
        lengths, self._added_terms = np.maximum(np.abs(start), zeros) + raised, raised * terms.unit
        slopes = terms.gross + terms.of_zeros + self._added_terms
        if not slopes.all():  # A row in which T has no terms takes a slope of g.
            self._added_terms += np.where(slopes, 0.0, self._of_g(lengths))
        ideal_step = lengths / np.where(slopes, slopes, self._added_terms)
        self.step = prox.admissible(np.clip(ideal_step, 1 / _SETTINGS.widest, _SETTINGS.widest))
        self.v = start - self.step * terms.value
        part = prox.conic_part() if last_call is not None else None
        if part is not None and last_call is not None:
            entries = part[1]
            self.v[entries] = last_call[0][entries]
            self.step[entries] = np.broadcast_to(last_call[1], start.shape)[entries]
        self.x = prox(self.v, self.step)
        #: How far the step moved each entry, in lengths: near enough the error at the start.
        self.moves = np.abs(self.x - start) / (lengths * np.minimum(1, self.step / ideal_step))
        self.least_sizes = _SETTINGS.least_size * group_maxima(lengths, prox.groups)
        self._conic: ConicCertificate | None = None
        if (part := part or prox.conic_part()) is not None:
            conic, self._entries = part
            scaled, pair = conic.solution(self.v[self._entries], self.step[self._entries])
            self._conic = ConicCertificate(conic, scaled, pair, self._entries)
            self.x[self._entries] = self._conic.x
            self.least_sizes[self._entries] = self._conic.least_sizes

    def errors(self, terms: OperatorTerms) -> Errors:
        self.dual_residual = terms.value + (self.v - self.x) / self.step
        own = RowErrors(self._stationarity(terms, terms.unit, LONG_SUM), Place)
        if self._conic is None:
            return Errors(NO_ROWS, own, NO_ROWS)
        errors = self._conic.errors(terms.on(self._entries))
        self.dual_residual[self._entries] = self._conic.dual_residual
        return errors._replace(stationarity=errors.stationarity.joined(own))

    def _stationarity(self, terms: OperatorTerms, unit: Array | float, rounding: float) -> Array:
        gross = terms.gross + self._added_terms
        # A row whose terms are all rounded zeros is judged by the lengths behind those zeros.
        gross += terms.of_zeros * (gross <= DECOMPOSITION * terms.of_zeros)
        # These are the terms of p. A step so short that it rounds away must not pass.
        of_p = np.abs(self.x) / self.step
        scale = scale_of(gross, np.abs(terms.value), unit)
        errors = relative_error(self.dual_residual, gross + of_p, scale, rounding)
        errors = np.maximum(errors, relative_error(EPSILON * of_p, gross, gross))
        if self._conic is not None:
            errors[self._entries] = 0.0
        return errors

    def multipliers(self) -> dict[int, Multiplier]:
        found = self._model.prox.multipliers(self.v, self.step)
        return found if self._conic is None else found | self._conic.multipliers()

    def auxiliary(self) -> dict[int, Array]:
        return {} if self._conic is None else self._conic.auxiliary()

    def accuracy(self, terms: OperatorTerms) -> Accuracy:
        rounding = LONG_SUM if terms.is_affine else DECOMPOSITION
        own = [norm_inf(self._stationarity(terms, unit, rounding)) for unit in (terms.unit, 0.0)]
        return Accuracy(*(map(max, own, self._conic.accuracy(terms)) if self._conic else own))

    def is_on_asymptote(self, terms: OperatorTerms) -> bool | None:
        flat = flat_entries(self.x, terms)
        found: bool | None = False
        if self._conic is not None:
            flat[self._entries], found = False, self._conic.is_on_asymptote(terms)
        return found or (None if flat.any() else found)

    def disagreement(self, tol: float) -> str | None:
        return None if self._conic is None else self._conic.disagreement(tol)

    def _of_g(self, lengths: Array) -> Array:
        """The smallest nonzero scale of g's gradient. Too small a one is only stricter."""
        conic, otherwise = self._model.conic, lengths / _SETTINGS.long_step
        if conic is None or not self._model.declared.has_g:
            return otherwise
        linear, quadratic = conic.measures.slopes, conic.measures.curvatures * lengths
        both = (linear > 0) & (quadratic > 0)
        slopes = np.where(both, np.minimum(linear, quadratic), linear + quadratic)
        return np.where(slopes > 0, slopes, otherwise)


def flat_entries(x: Array, terms: OperatorTerms) -> Mask:
    """The nonzero entries in whose rows T hardly depends on x."""
    return (terms.products <= _SETTINGS.flat * np.abs(terms.value)) & (x != 0)
