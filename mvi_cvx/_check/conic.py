"""The KKT conditions of the compiled cones, at a point with its multipliers.

    stationarity      T x + P z + c + A'y = 0
    feasibility       s = b - A z lies in K
    complementarity   s'y = 0 for each cone, with y projected onto the dual cone

A relative error is undefined in a row whose terms all vanish, which happens only if the row has no
constant. As in Arioli, Demmel and Duff's backward error for sparse systems, such rows are a second
class, judged by a norm. Norms are those of the scaled program, where typical data are 1.
`relative_error` defines gross, net and unit.
"""

from dataclasses import dataclass
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from mvi_cvx._check.certificate import IN_G, Accuracy, Certificate, Errors, Place, RowErrors
from mvi_cvx._check.operator_terms import OperatorTerms
from mvi_cvx._check.relative_error import group_maxima, relative_error, scale_of
from mvi_cvx._kkt.cones.second_order import SecondOrder
from mvi_cvx._kkt.cones.semidefinite import Semidefinite
from mvi_cvx._kkt.rows import Rows
from mvi_cvx._kkt.scaled import PrimalDual, ScaledProgram
from mvi_cvx._linalg import TINY, norm_inf
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._rounding import DECOMPOSITION, EPSILON, FEW_OPERATIONS, LONG_SUM
from mvi_cvx._types import Array, Indices, Mask, Matrix, Multiplier


@dataclass(frozen=True)
class _ConicCheckSettings:
    max_norm: float = 1e6  #: The norm is 1 in the scaled program, but at most max_norm * unit.
    norm_fraction: float = 1e-5  #: A row with a constant adds this times the norm to its terms.
    near_zero: float = 1e-5  #: In the scaled program, an entry is near 0 below this.
    max_multipliers: float = 1e8  #: |A'||y| counts up to this times its group's largest net size.
    nonzero: float = 1e-8  #: For `accuracy`, a net size counts if above nonzero * gross.
    vanished: float = 1e-6  #: For asymptotes, a size has vanished below this times its reference,
    small: float = 1e-2  #: and is small below this times it.


_SETTINGS = _ConicCheckSettings()


class ConicCertificate(Certificate):
    def __init__(
        self,
        conic: ConicProx,
        scaled: ScaledProgram,
        pair: PrimalDual,
        entries: Indices | None = None,
    ) -> None:
        """`entries` are the places of the program's x in the model's, if it is only a part."""
        self._conic, self._scaled, self._entries = conic, scaled, entries
        data, columns = scaled.data, scaled.scaling.columns
        self.x = scaled.answer(pair)
        self._z = data.embed(self.x, pair.z * columns) / columns
        self._y = pair.y + scaled.cones.split(pair.y)[1]
        self._slack = scaled.b - scaled.A @ self._z
        norms = np.minimum(columns, _SETTINGS.max_norm)
        self.least_sizes = data.point(np.minimum(columns, 1) + _SETTINGS.near_zero * norms)

    def errors(self, terms: OperatorTerms) -> Errors:
        scaled, data, sizes = self._scaled, self._scaled.data, np.abs(self._z)
        of_T, abs_c, of_g = self._lifted(terms.gross), np.abs(scaled.c), scaled.P @ self._z
        self._of_F = of_T + abs_c + scaled.abs_P @ sizes
        value, by_column = self._lifted(terms.value), data.components[0]
        self._net = np.abs(value) + np.abs(of_g + scaled.c)
        self._residual = value + of_g + scaled.c + scaled.At @ self._y
        self.dual_residual = data.point(self._residual / scaled.dual_scale / data.copies)
        self._unit = scaled.dual_scale * np.where(data.copies, data.lift(terms.unit), 1.0)
        force = group_maxima(self._net, by_column)
        constants = abs_c + (self._lifted(np.abs(terms.at_origin)) if terms.is_affine else of_T)
        from_y = np.minimum(scaled.abs_At @ np.abs(self._y), _SETTINGS.max_multipliers * force)
        self._gross = self._of_F + from_y + _norm_term(constants, self._unit)
        self._rows = _ConeRows(scaled, self._z, self._y, self._slack)
        #: Multipliers that cancel, as those that are not unique may, cost the answer digits.
        self._lost_digits = EPSILON * norm_inf(
            (self._of_F > 0) * from_y / (self._of_F + self._unit)
        )
        self._found = self._errors(self._rows.unit, self._unit)
        return self._found

    def accuracy(self, terms: OperatorTerms) -> Accuracy:
        rows, cones = self._rows, self._scaled.cones
        if not (self._found.worst or cones.curved):  # Each residual is all rounding, by any scale.
            return Accuracy(self._lost_digits, self._lost_digits)
        row_unit = np.minimum(rows.unit, _median_net(rows.net, rows.gross))
        unit = np.minimum(self._unit, _median_net(self._net, self._gross))
        comparable = max(self._found.worst, self._natural_error(rows.unit, self._unit))
        invariant = max(self._errors(row_unit, unit).worst, self._natural_error(row_unit, unit))
        return Accuracy(max(comparable, self._lost_digits), max(invariant, self._lost_digits))

    def _natural_error(self, row_unit: Array, unit: Array) -> float:
        """s - Π(s - y), which is min(s, y) on the orthant, with y scaled to the size of s."""
        rows, cones = self._rows, self._scaled.cones
        own = scale_of(rows.gross, rows.net, row_unit)
        row_scale = cones.largest(own)
        scale = scale_of(self._gross, self._net, unit) + self._gross * LONG_SUM / _SETTINGS.nonzero
        y = self._y * row_scale * cones.largest(self._scaled.rows.largest_products(1 / scale))
        natural = cones.split(y - self._slack)[1] - self._slack
        if (rotation := self._scaled.scaling.rotation) is not None:
            row_scale = cones.largest(own * (rotation.diagonal() == 1))  # That of w in p q >= |w|².
        errors = relative_error(natural, cones.largest(rows.gross), row_scale)
        # On a curved cone s'y is a sum that cancels. Its rounding error e leaves min(s, y) at √e.
        fraction = np.fmin(cones.largest(rows.net + rows.unit) / row_scale, 1.0)
        errors[cones.linear :] -= np.sqrt(FEW_OPERATIONS) * fraction[cones.linear :]
        return float(errors.max(initial=0.0))

    def _errors(self, row_unit: Array, unit: Array) -> Errors:
        scale = scale_of(self._gross, self._net, unit)
        row_scale = scale_of(self._rows.gross, self._rows.net, row_unit)
        gaps = self._rows.complementarity(row_scale, scale, self._gross)
        return Errors(
            RowErrors(self._rows.feasibility(row_scale), self._place_of_row),
            RowErrors(relative_error(self._residual, self._gross, scale), self._place_of_column),
            RowErrors(gaps, self._place_of_row),
        )

    def multipliers(self) -> dict[int, Multiplier]:
        return self._conic.model.multipliers(self._scaled.unscaled_multipliers(self._y))

    def auxiliary(self) -> dict[int, Array]:
        return self._conic.model.auxiliary(self._z * self._scaled.scaling.columns)

    def residual(self) -> float:
        """The natural residual of the KKT system, in x's units."""
        scaled, data = self._scaled, self._scaled.data
        primal = scaled.cones.split(self._y - self._slack)[1] - self._slack
        units = np.append(scaled.scaling.columns * (data.copies > 0), 0 * primal)
        units = group_maxima(units, np.concatenate(data.components))[data.width :]
        return max(norm_inf(self.dual_residual), norm_inf(primal * units))

    def disagreement(self, tol: float) -> str | None:
        z, y = self._scaled.unscale(PrimalDual(self._z, self._y))
        size = float(np.maximum(np.abs(self._z), _SETTINGS.near_zero) @ self._gross)
        return self._conic.model.disagreement(z, y, tol, size / self._scaled.scaling.cost)

    def is_on_asymptote(self, terms: OperatorTerms) -> bool | None:
        """Suspect if stationarity's terms vanish in a column, or |b||y| on the active cones."""
        scaled, y = self._scaled, np.abs(self._y)
        if not scaled.cones.curved:
            return False
        # A cone is active if its multiplier is not small in some column.
        per_unit_y = scaled.cones.largest(scaled.rows.largest_products(1 / self._gross))
        curved = scaled.cones.largest(y) * per_unit_y > _SETTINGS.small
        curved[: scaled.cones.linear] = False
        # An unknown is idle if it is well away from 0, and its stationarity terms have vanished.
        column_terms, groups = self._of_F + self._rows.column_terms(), scaled.data.components[0]
        idle = column_terms <= _SETTINGS.vanished * group_maxima(column_terms, groups)
        idle, unbounded = idle & (np.abs(self._z) > _SETTINGS.small), curved.copy()
        moving = scaled.abs_A @ (1.0 * idle) > 0
        for batch in scaled.cones.curved:
            if isinstance(batch, SecondOrder):  # Its first row bounds all the others.
                unbounded[batch.rows] &= moving[batch.rows[:, :1]]
        if (idle & (scaled.abs_At @ (1.0 * unbounded) > 0) & (scaled.data.copies > 0)).any():
            return self._has_ray_through_cone(idle, curved) or None
        limits = _SETTINGS.vanished * scaled.cones.largest(y)
        for batch in scaled.cones.curved:
            if isinstance(batch, SecondOrder):  # On a hyperbola the error is this ratio's square.
                limits[batch.rows] /= np.sqrt(_SETTINGS.vanished)
        b, labels = curved * scaled.abs_b, scaled.data.components[1]
        is_suspect = bool((group_maxima(b * y, labels) < group_maxima(b * limits, labels)).any())
        return is_suspect and (self._has_ray_through_cone(idle, curved) or None)

    def _has_ray_through_cone(self, idle: Mask, active: Mask) -> bool:
        """Whether z, on the idle columns, is a recession direction of C in an active cone.

        At a solution that cone's slack would lie along the ray. If it does not, the multiplier
        only tends to one that is complementary, as x diverges.
        """
        scaled, cones = self._scaled, self._scaled.cones
        unbalanced = (self._of_F == 0) | (np.abs(self._residual) > _SETTINGS.small * self._of_F)
        ray = np.where(idle & unbalanced, self._z, 0.0)
        along = -(scaled.A @ ray)
        if not ray.any() or norm_inf(cones.split(-along)[0]) > _SETTINGS.vanished * norm_inf(along):
            return False
        crossed = active & (cones.largest(np.abs(along)) > 0)
        across = self._slack - along * cones.total(along * self._slack) / cones.total(along**2)
        allowed = _SETTINGS.small * cones.largest(scaled.abs_b) + DECOMPOSITION * np.abs(along)
        for batch in cones.curved:
            if isinstance(batch, Semidefinite):
                # Its faces are wider than a ray. S Y must vanish, for the part Y of y across it.
                y = cones.split(self._y - along * (norm_inf(self._y) / _SETTINGS.vanished))[0]
                S, Y = (batch.matrix(each[batch.rows]) for each in (self._slack, y))
                across[batch.rows] = batch.vector(abs(S @ Y) + abs(Y @ S)) / (norm_inf(Y) + TINY)
                allowed[batch.rows] += _SETTINGS.small
        return bool((np.abs(across) > allowed)[crossed].any())

    def _lifted(self, values: Array) -> Array:
        return self._scaled.dual_scale * self._scaled.data.lift(values)

    def _place_of_row(self, row: int) -> Place:
        constraint, text = self._conic.owner(row)
        A = self._scaled.rows.csr
        if constraint is None and A.indptr[row + 1] - A.indptr[row] == 1:
            return Place(self._entry(A.indices[A.indptr[row]]), text=text)
        return Place(constraint=constraint, text=text)

    def _place_of_column(self, column: int) -> Place:
        if (entry := self._entry(column)) is not None:
            return Place(entry)
        rows = self._scaled.rows.csr[:, [column]].nonzero()[0]
        return self._place_of_row(rows[abs(self._y[rows]).argmax()]) if rows.size else IN_G

    def _entry(self, column: int) -> int | None:
        found = np.flatnonzero(self._scaled.data.columns == column)
        found = found if self._entries is None else self._entries[found]
        return int(found[0]) if found.size else None


class _ConeRows:
    """The rows of s = b - A z, with those of a rotated cone p q >= |w|² taken as p, q and w."""

    _unrotated: ClassVar[WeakKeyDictionary[Rows, tuple[Rows, Matrix]]] = WeakKeyDictionary()

    def __init__(self, scaled: ScaledProgram, z: Array, y: Array, s: Array) -> None:
        self._cones, self._matrix, abs_A, b = scaled.cones, scaled.rows, scaled.abs_A, scaled.b
        outside = scaled.cones.split(-s)[0]
        if (rotation := scaled.scaling.rotation) is not None:
            if scaled.rows not in self._unrotated:
                rows = Rows(rotation @ scaled.rows.csr)
                self._unrotated[scaled.rows] = rows, abs(rows.A)
            self._matrix, abs_A = self._unrotated[scaled.rows]
            b, y, outside = rotation @ b, rotation @ y, rotation @ outside
            s = b - self._matrix.A @ z
        self._abs_A, self._s, self._y, self._outside = abs_A, s, y, outside
        self.net, self.unit = np.abs(s), abs_A @ (1 / scaled.scaling.columns)
        norms = _norm_term(scaled.cones.largest(scaled.abs_b), self.unit)
        self.gross = abs_A @ np.abs(z) + np.abs(b) + norms

    def column_terms(self) -> Array:
        return self._abs_A.T @ np.abs(self._y)

    def feasibility(self, scale: Array) -> Array:
        largest = self._cones.largest
        return relative_error(self._outside, largest(self.gross), largest(scale))

    def complementarity(self, scale: Array, column_scale: Array, column_gross: Array) -> Array:
        """(|s'y| + |violation|'|y|) / Σ scale_i max(|y_i|, least_i) for each cone, net of rounding.

        Each row is weighed by its own multiplier, so a large one cannot hide a small one.
        """
        cones, y = self._cones, np.abs(self._y)
        gaps = np.abs(cones.total((self._s + self._outside) * self._y))
        gaps += cones.total(np.abs(self._outside) * y)
        gaps = np.maximum(gaps - LONG_SUM * cones.total(self.gross * y), 0.0)
        gaps[: cones.sizes.zero] = 0.0
        if not gaps.any():
            return gaps
        # A multiplier is negligible if it is so in every column: below min_j size_j / |A_ij|.
        least, least_gross = (
            (self._matrix.counts > 0) / np.maximum(self._matrix.largest_products(1 / sizes), TINY)
            for sizes in (column_scale, column_gross)
        )
        weights = cones.total(scale * np.maximum(y, least))
        return relative_error(gaps, cones.total(self.net * least_gross), weights)


def _norm_term(constants: Array, unit: Array) -> Array:
    """What each row adds to its terms: the whole norm if its constant is 0 up to rounding."""
    norm = np.minimum(_SETTINGS.max_norm * unit, 1.0)
    return np.where(constants <= LONG_SUM * norm, norm, _SETTINGS.norm_fraction * norm)


def _median_net(net: Array, gross: Array) -> float:
    """The lower median of the net sizes that are not 0."""
    nonzero = np.sort(net[net > _SETTINGS.nonzero * gross])
    return float(nonzero[(nonzero.size - 1) // 2]) if nonzero.size else 0.0
