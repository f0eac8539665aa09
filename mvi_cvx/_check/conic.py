"""A point with multipliers for the compiled cones, as a KKT step or a conic prox leaves it.

It is read in the scaled program, where typical data are 1 whatever the user's units.
"""

import numpy as np
import scipy.sparse as sp

from mvi_cvx._check.certificate import Certificate, Errors, Place, RowErrors
from mvi_cvx._check.operator_terms import OperatorTerms
from mvi_cvx._check.scales import (
    CREDIBLE,
    FLOOR,
    DualTerms,
    Partition,
    net_of_rounding,
    relative,
    stationarity,
)
from mvi_cvx._kkt.cones.second_order import SecondOrder
from mvi_cvx._kkt.scaled import PrimalDual, ScaledProgram
from mvi_cvx._linalg import TINY, norm_inf
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._types import Array, Indices, Mask, Multiplier

# No group's length is taken as less, so that a solution at 0 is asked for no more than rounding.
_LEAST_LENGTH = 1e-5
# The terms of A z count for at most this much, so that a z that runs off cannot swamp b.
_LONGEST = 1e3
# A row whose slack is below this share of its terms is taken as active.
_ACTIVE = 1e-6
# Below this share, terms have vanished beside the others of their group.
_VANISHED = 1e-6
# Beyond this multiple of b, the constants are lost in the default tolerance.
_FARTHEST = 1e8
# What rounding can leave across a ray, as a share of the ray.
_ACROSS = 1e-12
# The duality gap may be at most this share of the work that the data do.
_GAP = 1e-2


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
        snapshot, columns = scaled.snapshot, scaled.scaling.columns
        self.x = scaled.answer(pair)
        self._z, self._y = snapshot.embed(self.x, pair.z * columns) / columns, pair.y
        self._slack = scaled.b - scaled.A @ self._z
        by_column, by_row = snapshot.components
        count = int(max(by_column.max(), by_row.max(initial=0))) + 1
        self._columns, self._rows = Partition(by_column, count), Partition(by_row, count)
        # A group's length is that of x, or of its smaller active constants if those are shorter.
        self._active = self._slack <= _ACTIVE * scaled.abs_b
        self._active[scaled.cones.linear :] = True
        sizes = np.abs(self._z[snapshot.copies > 0])
        extent = max(min(norm_inf(sizes), 1.0), float(np.median(sizes)) if sizes.size else 0.0)
        constants = self._rows.typical(scaled.abs_b * self._active)
        constants = np.where(constants > 0, constants, self._rows.largest(scaled.abs_b))
        lengths = np.where(constants > 0, np.minimum(extent, constants), extent)
        lengths = np.maximum(lengths, _LEAST_LENGTH)
        self._floors = FLOOR * lengths
        self.least_sizes = scaled.point(self._floors[by_column])

    def errors(self, terms: OperatorTerms) -> Errors:
        scaled, cones, slack = self._scaled, self._scaled.cones, self._slack
        terms = self._lower_floors(terms)
        sizes = np.maximum(np.abs(self._z), self._floors[self._columns.labels])
        products = scaled.abs_A @ sizes
        row_terms = cones.largest(products + scaled.abs_b)
        violation = np.abs(cones.split(-slack)[0])
        feasibility = relative(
            net_of_rounding(
                violation, row_terms, CREDIBLE * (_LONGEST + cones.largest(scaled.abs_b))
            ),
            np.minimum(
                cones.largest(scaled.abs_b + np.minimum(products, _LONGEST)), scaled.ceilings
            ),
        )

        dual = self._dual_terms(terms, sizes)
        residual = self._dual_residual(terms.value)
        bounds, bounded, _, _ = scaled.snapshot.bounds
        pinned = np.zeros(sizes.size, dtype=bool)
        pinned[bounded[slack[bounds] <= _ACTIVE * row_terms[bounds]]] = True
        # However the program is scaled, no floor may do more work than the data really do.
        work = self._columns.largest(np.abs(self._z) * (dual.fixed + dual.moving))
        found = stationarity(residual, dual, sizes, self._columns, pinned, work)
        self._dual, self._residual, self._own = dual, residual, found.own

        # A multiplier is negligible if it is so in every column that it acts on.
        least = 1 / cones.largest(scaled.rows.largest_products(1 / found.scale))
        multipliers = cones.largest(np.abs(self._y))
        self._matters = multipliers > FLOOR * np.minimum(least, 1 / TINY)
        self._work = float(np.maximum(np.abs(self._z), _VANISHED * sizes) @ found.scale)
        gaps = np.abs(cones.total(slack * self._y))
        gaps[: cones.sizes.zero] = 0.0
        complementarity = relative(
            net_of_rounding(
                gaps, (gaps > 0) * cones.total(row_terms * np.abs(self._y)), CREDIBLE * self._work
            ),
            np.minimum(row_terms * np.maximum(multipliers, least), self._work),
        )
        return Errors(
            RowErrors(feasibility, self._place_of_row),
            RowErrors(found.errors, self._place_of_column),
            RowErrors(complementarity, self._place_of_row),
        )

    def multipliers(self) -> dict[int, Multiplier]:
        return self._conic.model.multipliers(self._scaled.unscaled_multipliers(self._y))

    def auxiliary(self) -> dict[int, Array]:
        return self._conic.model.auxiliary(self._z * self._scaled.scaling.columns)

    def residual(self, Tx: Array) -> float:
        """The natural residual of the KKT system, in x's units."""
        scaled, y = self._scaled, self._y
        dual = scaled.snapshot.point(self._dual_residual(Tx) / scaled.dual_scale)
        primal = scaled.cones.split(y - self._slack)[1] - self._slack
        units = self._columns.largest(scaled.scaling.columns * (scaled.snapshot.copies > 0))
        return max(norm_inf(dual), norm_inf(primal * units[self._rows.labels]))

    def may_have_run_off(self, terms: OperatorTerms) -> bool:
        """On an asymptote nothing acts on some entry, or the cones' constants do no work."""
        scaled, y = self._scaled, np.abs(self._y)
        curved = self._matters & (np.arange(y.size) >= scaled.cones.linear)
        if not curved.any():
            return False
        idle, open_ended = self._idle(), curved.copy()
        moving = scaled.abs_A @ (1.0 * idle) > 0
        for batch in scaled.cones.curved:
            if isinstance(batch, SecondOrder):  # Its first row bounds all the others.
                open_ended[batch.rows] &= moving[batch.rows[:, :1]]
        if (idle & (scaled.abs_At @ (1.0 * open_ended) > 0) & (scaled.snapshot.copies > 0)).any():
            return True
        possible = scaled.abs_b * scaled.cones.largest(y)
        done, possible = (self._rows.largest(curved * w) for w in (scaled.abs_b * y, possible))
        return bool((done < _VANISHED * possible).any())

    def is_on_asymptote(self) -> bool:
        """Whether entries that nothing holds form a ray of C through an active curved cone.

        At a solution that cone's slack would lie along the ray. If it does not, the multiplier
        only tends to one that is complementary, as x runs off.
        """
        scaled, cones = self._scaled, self._scaled.cones
        unheld = (self._own == 0) | (np.abs(self._residual) > FLOOR * self._own)
        ray = np.where(self._idle() & unheld, self._z, 0.0)
        along = -(scaled.A @ ray)
        if not ray.any() or norm_inf(cones.split(-along)[0]) > _VANISHED * norm_inf(along):
            return False
        entered = self._matters & (cones.largest(np.abs(along)) > 0)
        entered[: cones.linear] = False
        for batch in cones.curved:
            entered[batch.rows] &= batch.has_diagonal  # A semidefinite cone has wider faces.
        across = self._slack - along * cones.total(along * self._slack) / cones.total(along**2)
        allowed = FLOOR * cones.largest(scaled.abs_b) + _ACROSS * np.abs(along)
        return bool((np.abs(across) > allowed)[entered].any())

    def _idle(self) -> Mask:
        """The unknowns that are well away from 0, and on which next to nothing acts."""
        scaled, columns = self._scaled, self._columns
        # Within a rotated cone the multipliers cancel by design.
        places = scaled.cones.leader, np.arange(self._y.size)
        by_cone = sp.csr_array((self._y, places), shape=(self._y.size,) * 2) @ scaled.rows.csr
        acting = self._own + abs(by_cone).sum(axis=0)
        vanished = acting <= _VANISHED * columns.largest(acting)[columns.labels]
        return vanished & (np.abs(self._z) > self._floors[columns.labels])

    def has_lost_constants(self, terms: OperatorTerms) -> bool:
        """Whether x is so far out that the data no longer count."""
        return self._gap_swamps_data(terms) or self._is_beyond_b(terms)

    def _gap_swamps_data(self, terms: OperatorTerms) -> bool:
        """Along a ray of descent the duality gap stays as large as the data's work."""
        scaled, z, y = self._scaled, self._z, self._y
        sizes = np.maximum(np.abs(z), self._floors[self._columns.labels])
        data = self._data(terms)
        work = sizes @ data + scaled.abs_b @ np.abs(y)
        return bool(data.any() and abs(z @ self._residual + self._slack @ y) > _GAP * work)

    def _is_beyond_b(self, terms: OperatorTerms) -> bool:
        """Whether b is lost beside x, although T does not hold x there."""
        scaled = self._scaled
        constants = self._rows.largest(scaled.abs_b)[self._columns.labels]
        far = (
            (np.abs(self._z) > _FARTHEST * constants)
            & (constants > 0)
            & (scaled.snapshot.copies > 0)
        )
        if not far.any():
            return False
        pull = np.abs(self._lifted(terms.value - terms.inner) + scaled.P @ self._z)
        return bool(
            (pull <= _VANISHED * self._dual.moving)[far].all() and norm_inf(self._z) > _LONGEST
        )

    def disagreement(self, tol: float) -> str | None:
        z, y = self._scaled.unscale(PrimalDual(self._z, self._y))
        return self._conic.model.disagreement(z, y, tol, self._work / self._scaled.scaling.cost)

    def _lower_floors(self, terms: OperatorTerms) -> OperatorTerms:
        """A floor comes from all of x. In a group with data, it may not outweigh T's own terms."""
        scaled, groups = self._scaled, self._columns
        data = self._data(terms)
        own = data + self._lifted(np.abs(terms.value) + terms.moving - terms.borrowed)
        allowed = np.maximum(groups.largest(data), groups.typical(own * (data > 0)))
        borrowed = groups.largest(self._lifted(terms.borrowed))
        shares = np.where(allowed > 0, np.minimum(allowed / borrowed, 1.0), 1.0)
        self._floors = self._floors * shares
        kept = scaled.snapshot.point(shares[self._columns.labels])
        self.least_sizes = self.least_sizes * kept
        return terms._replace(moving=terms.moving - (1 - kept) * terms.borrowed)

    def _data(self, terms: OperatorTerms) -> Array:
        """The terms of F that do not grow with z."""
        return self._lifted(np.abs(terms.inner)) + np.abs(self._scaled.c)

    def _lifted(self, values: Array) -> Array:
        return self._scaled.dual_scale * self._scaled.snapshot.lift(values)

    def _dual_residual(self, Tx: Array) -> Array:
        scaled = self._scaled
        return self._lifted(Tx) + scaled.P @ self._z + scaled.c + scaled.At @ self._y

    def _dual_terms(self, terms: OperatorTerms, sizes: Array) -> DualTerms:
        scaled = self._scaled
        fixed = self._lifted(np.abs(terms.value)) + np.abs(scaled.c)
        moving = self._lifted(terms.moving) + scaled.abs_P @ sizes
        # With no terms at all, only y = 0 is sure to balance.
        self._y = self._y * (self._columns.largest(fixed + moving) > 0)[self._rows.labels]
        # Active constraints may carry x from the origin, and the terms that this raises are data.
        carried = norm_inf(scaled.abs_b[self._active]) / norm_inf(sizes * scaled.weights)
        if not (terms.inner.any() or scaled.c.any()):
            carried = 1.0  # Nothing pulls, so x cannot run off.
        data = fixed + self._lifted(np.abs(terms.inner)) + min(carried, 1.0) * moving
        return DualTerms(fixed, data, moving, scaled.abs_At @ np.abs(self._y))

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
        return (
            self._place_of_row(rows[np.abs(self._y[rows]).argmax()])
            if rows.size
            else Place(text="g")
        )

    def _entry(self, column: int) -> int | None:
        found = np.flatnonzero(self._scaled.snapshot.columns == column)
        if not found.size:
            return None
        return int(found[0] if self._entries is None else self._entries[found[0]])
