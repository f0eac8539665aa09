"""A prox output with the subgradient that the prox leaves beside it.

For u = prox(v, step), p = (v - u) / step lies in ∂g(u) + N_C(u). So a closed form is feasible and
complementary as it stands, and stationarity is T u + p = 0. The step only decides how good u is.
"""

import numpy as np

from mvi_cvx._check.certificate import NO_ROWS, Certificate, Errors, Place, RowErrors
from mvi_cvx._check.conic import ConicCertificate
from mvi_cvx._check.operator_terms import OperatorTerms
from mvi_cvx._check.scales import FLOOR, DualTerms, Partition, stationarity
from mvi_cvx._linalg import EPS, norm_inf
from mvi_cvx._model import Model
from mvi_cvx._types import Array, Mask, Multiplier, Step

# Below this share of its group's largest, an entry is a rounded zero and gives no length.
_ROUNDED = 1e-13
# Where T has no terms and g gives no slope, the step is this many lengths for a slope of 1.
_LONG_STEP = 1e8
# Steps stay within this factor of 1, so that their squares are finite.
_WIDEST = 1e140
# Below this share, terms have vanished beside the others of their group.
_VANISHED = 1e-6


def least_sizes(x: Array, groups: Partition) -> Array:
    """A share of the typical size in each entry's group."""
    if groups.count == x.size:
        return np.zeros(x.size)
    sizes = np.abs(x)
    sizes *= sizes > _ROUNDED * groups.largest(sizes)[groups.labels]
    return FLOOR * groups.typical(sizes)[groups.labels]


class ProxCertificate(Certificate):
    """The prox step from a point, with each entry's step its size over the size of its terms."""

    def __init__(
        self,
        model: Model,
        groups: Partition,
        start: Array,
        terms: OperatorTerms,
        least: Array,
        last_call: tuple[Array, Step] | None = None,
    ) -> None:
        """On the entries that need the conic path, the method's `last_call` stands, if given."""
        self._model, self._groups, self.least_sizes = model, groups, least
        prox, sizes = model.prox, np.maximum(np.abs(start), least)
        #: Entries at 0, with no group to lend them a size, take one from the others.
        self.lengths = sizes if sizes.all() else np.where(sizes > 0, sizes, _typical(sizes))
        self._slopes: Array | float = 0.0
        slopes = np.abs(terms.value) + terms.moving
        typical = groups.typical(slopes, start != 0)[groups.labels]
        if not typical.all():
            self._slopes = np.where(typical > 0, 0.0, self._slopes_of_g())
        self._wanted = self.lengths / (slopes + FLOOR * typical + self._slopes)
        self.step = prox.admissible(np.minimum(np.maximum(self._wanted, 1 / _WIDEST), _WIDEST))
        self.v = start - self.step * terms.value
        part = prox.conic_part() if last_call is not None else None
        if part is not None and last_call is not None:
            entries = part[1]
            self.v[entries] = last_call[0][entries]
            self.step[entries] = np.broadcast_to(last_call[1], start.shape)[entries]
        self.x = prox(self.v, self.step)
        #: How far the step moved each entry, in lengths: near enough the error at the start.
        self.moves = np.abs(self.x - start) / (
            self.lengths * np.minimum(1, self.step / self._wanted)
        )
        self._conic: ConicCertificate | None = None
        if (part := part or prox.conic_part()) is not None:
            conic, self._entries = part
            scaled, pair = conic.solution(self.v[self._entries], self.step[self._entries])
            self._conic = ConicCertificate(conic, scaled, pair, self._entries)
            self.x[self._entries] = self._conic.x
            self.least_sizes = least.copy()
            self.least_sizes[self._entries] = self._conic.least_sizes

    def errors(self, terms: OperatorTerms) -> Errors:
        x, sizes = self.x, np.abs(self.x)
        fixed = np.abs(terms.value) + self._slopes
        data = fixed + np.abs(terms.inner)
        residual = np.abs(terms.value + (self.v - x) / self.step)
        # A step so short that it rounds away must not pass for standing still.
        residual += EPS * sizes / self.step
        sizes = np.maximum(sizes, self.least_sizes)
        found = stationarity(
            residual, DualTerms(fixed, data, terms.moving), sizes, self._groups, x == 0
        )
        if (found.own < fixed + terms.moving).any():
            # g and C may carry x from the origin, and the terms that this raises are data too.
            anchor = (
                norm_inf(self._model.prox(np.zeros(x.size), self.step))
                if self._conic is None
                else 0.0
            )
            pulls = anchor or terms.inner.any() or not self._model.has_origin
            data += terms.moving * (min(anchor / norm_inf(sizes), 1.0) if pulls else 1.0)
            found = stationarity(
                residual, DualTerms(fixed, data, terms.moving), sizes, self._groups, x == 0
            )
        if self._conic is None:
            return Errors(NO_ROWS, RowErrors(found.errors, Place), NO_ROWS)
        found.errors[self._entries] = 0.0
        errors = self._conic.errors(terms.on(self._entries))
        return errors._replace(
            stationarity=errors.stationarity.joined(RowErrors(found.errors, Place))
        )

    def multipliers(self) -> dict[int, Multiplier]:
        found = self._model.prox.multipliers(self.v, self.step)
        return found if self._conic is None else found | self._conic.multipliers()

    def auxiliary(self) -> dict[int, Array]:
        return {} if self._conic is None else self._conic.auxiliary()

    def may_have_run_off(self, terms: OperatorTerms) -> bool:
        flat = flat_entries(self.x, terms, self._groups)
        if self._conic is None:
            return bool(flat.any())
        flat[self._entries] = False
        return bool(flat.any()) or self._conic.may_have_run_off(terms.on(self._entries))

    def is_on_asymptote(self) -> bool:
        return self._conic is not None and self._conic.is_on_asymptote()

    def has_lost_constants(self, terms: OperatorTerms) -> bool:
        return self._conic is not None and self._conic.has_lost_constants(terms.on(self._entries))

    def disagreement(self, tol: float) -> str | None:
        return None if self._conic is None else self._conic.disagreement(tol)

    def _slopes_of_g(self) -> Array:
        """For groups on which T vanishes. Too small a slope only makes the check stricter."""
        conic, lengths = self._model.conic, self.lengths
        if conic is None or not self._model.declared.has_g:
            return lengths / _LONG_STEP
        linear, quadratic = conic.measures.slopes, conic.measures.curvatures * lengths
        both = (linear > 0) & (quadratic > 0)
        slopes = np.where(both, np.minimum(linear, quadratic), linear + quadratic)
        return np.where(slopes > 0, slopes, lengths / _LONG_STEP)


def flat_entries(x: Array, terms: OperatorTerms, groups: Partition) -> Mask:
    """The nonzero entries in whose rows T hardly depends on x."""
    strength = groups.largest(np.abs(terms.value) + terms.moving)[groups.labels]
    return (terms.moving <= _VANISHED * strength) & (x != 0)


def _typical(sizes: Array) -> float:
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
