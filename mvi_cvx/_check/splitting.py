"""The KKT conditions at an iterate of the splitting: prox outputs, tied by linear rows."""

from collections.abc import Sequence

import numpy as np

from mvi_cvx._check.certificate import IN_G, NO_ROWS, Certificate, Errors, Place, RowErrors
from mvi_cvx._check.operator_terms import OperatorTerms
from mvi_cvx._check.relative_error import group_maxima, relative_error, scale_of
from mvi_cvx._linalg import norm_inf
from mvi_cvx._prox.closed_form.split.iterate import SplitIterate
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._types import Array, Multiplier

# A decomposition spreads its errors over all entries, so each row's terms include this fraction of
# the median row's.
_LEAST_FRACTION = 1e-2


class SplitCertificate(Certificate):
    """Complementarity is exact. The rows of a cone are judged together.

    Asymptotes are not tested, which would take the cone programs that the splitting avoids.
    """

    has_jacobian = False

    def __init__(self, point: SplitIterate, constraint_ids: Sequence[int]) -> None:
        self._point, self._ids, self.x = point, constraint_ids, point.x.copy()
        self._least = _LEAST_FRACTION * float(np.median(np.abs(self.x)))
        self.least_sizes = np.maximum(_LEAST_FRACTION * point.x_terms, self._least)

    def errors(self, terms: OperatorTerms) -> Errors:
        point, blocks = self._point, self._point.row_blocks
        auxiliary = 0, point.z.size - self.x.size
        value, unit = np.pad(terms.value, auxiliary), np.pad(terms.unit, auxiliary, "maximum")
        gross = np.pad(terms.gross, auxiliary) + point.subgradient_terms
        gross += _LEAST_FRACTION * np.median(gross)
        self.dual_residual = terms.value + point.subgradient[: self.x.size]
        scale = scale_of(gross, np.abs(value), unit)
        stationarity = relative_error(value + point.subgradient, gross, scale, DECOMPOSITION)
        gross = group_maxima(point.row_terms, blocks) + self._least
        gross += _LEAST_FRACTION * np.median(gross) if gross.size else 0.0
        scale = scale_of(gross, net=0.0, unit=1.0)
        feasibility = relative_error(point.row_residual, gross, scale, DECOMPOSITION)
        return Errors(
            RowErrors(feasibility, self._place_of_row),
            RowErrors(stationarity, lambda j: Place(j) if j < self.x.size else IN_G),
            NO_ROWS,
        )

    def multipliers(self) -> dict[int, Multiplier]:
        return self._point.multipliers()

    def auxiliary(self) -> dict[int, Array]:
        return self._point.auxiliary()

    def residual(self) -> float:
        return max(norm_inf(self.dual_residual), norm_inf(self._point.row_residual))

    def _place_of_row(self, row: int) -> Place:
        owner = self._point.row_owners[row]
        return Place(constraint=self._ids[owner]) if owner >= 0 else IN_G
