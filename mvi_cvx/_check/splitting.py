"""An iterate of the primal-dual splitting: prox outputs with subgradients, tied by linear rows."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mvi_cvx._check.certificate import NO_ROWS, Certificate, Errors, Place, RowErrors
from mvi_cvx._check.operator_terms import OperatorTerms
from mvi_cvx._check.scales import FLOOR, DualTerms, Partition, relative, stationarity
from mvi_cvx._linalg import norm_inf
from mvi_cvx._types import Array, Indices, Multiplier


class SplitPoint(Protocol):
    """The conditions are T x + subgradient = 0 and row_residual = 0; z is x, then auxiliaries."""

    @property
    def x(self) -> Array: ...
    @property
    def x_terms(self) -> Array: ...
    @property
    def z(self) -> Array: ...
    @property
    def subgradient(self) -> Array: ...
    @property
    def subgradient_terms(self) -> Array: ...
    @property
    def row_residual(self) -> Array: ...
    @property
    def row_terms(self) -> Array: ...
    @property
    def row_blocks(self) -> Indices: ...
    @property
    def row_owners(self) -> Indices: ...
    def multipliers(self) -> dict[int, Multiplier]: ...
    def auxiliary(self) -> dict[int, Array]: ...


class SplitCertificate(Certificate):
    """Complementarity is exact. All entries form one group, as the cones that it serves do."""

    has_jacobian = False

    def __init__(self, point: SplitPoint, constraint_ids: Sequence[int]) -> None:
        self._point, self._ids, self.x = point, constraint_ids, point.x.copy()
        self._whole = Partition(np.zeros(point.z.size, dtype=np.intp))
        self._least = FLOOR * float(np.median(np.abs(self.x)))
        self.least_sizes = np.maximum(FLOOR * point.x_terms, self._least)

    def errors(self, terms: OperatorTerms) -> Errors:
        point = self._point
        value, moving, inner = (
            np.append(part, np.zeros(point.z.size - part.size))
            for part in (terms.value, terms.moving, terms.inner)
        )
        sizes, from_multipliers = np.maximum(np.abs(point.z), self._least), point.subgradient_terms
        fixed = np.abs(value)
        if not (value.any() or moving.any()):
            fixed = from_multipliers  # With no T, the slopes of g are the only data.
        data = fixed + np.abs(inner) + (0.0 if inner.any() else moving)
        dual = DualTerms(fixed, data, moving, from_multipliers)
        found = stationarity(value + point.subgradient, dual, sizes, self._whole, point.z == 0)
        blocks, rows = Partition(point.row_blocks), point.row_terms
        scale = blocks.largest(rows)[blocks.labels]
        scale += FLOOR * (np.median(scale) if rows.size else 0.0) + self._least
        return Errors(
            RowErrors(relative(np.abs(point.row_residual), scale), self._place_of_row),
            RowErrors(found.errors, lambda j: Place(j) if j < self.x.size else Place(text="g")),
            NO_ROWS,
        )

    def multipliers(self) -> dict[int, Multiplier]:
        return self._point.multipliers()

    def auxiliary(self) -> dict[int, Array]:
        return self._point.auxiliary()

    def residual(self, Tx: Array) -> float:
        point = self._point
        return max(norm_inf(Tx + point.subgradient[: Tx.size]), norm_inf(point.row_residual))

    def _place_of_row(self, row: int) -> Place:
        owner = self._point.row_owners[row]
        return Place(constraint=self._ids[owner]) if owner >= 0 else Place(text="g")
