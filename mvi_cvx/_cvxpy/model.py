"""g and C in conic form, kept up to date with the parameters."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.direct import SplitModel
from mvi_cvx._cvxpy.parameters import ParameterWatch
from mvi_cvx._errors import EmptySetError, ModelError
from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.program import ConeProgram, ConeSizes
from mvi_cvx._kkt.snapshot import Snapshot
from mvi_cvx._layout import Layout
from mvi_cvx._linalg import same_matrix
from mvi_cvx._types import Array, Indices, Mask

# The convention of conic solvers: a bound this large is no bound.
_INFINITE = 1e20


class ConicModel:
    """Compiles on first use. With `coordinates`, x means those entries of the layout alone."""

    def __init__(
        self,
        layout: Layout,
        g: cp.Expression | None,
        constraints: Sequence[cp.Constraint],
        coordinates: Indices | None = None,
    ) -> None:
        self._layout, self._g, self._constraints = layout, g, constraints
        self._coordinates = coordinates
        self._compiled: SplitModel | None = None
        self._snapshot: Snapshot | None = None
        self._stale = True

    def refresh(self) -> bool:
        """Whether the parameters have changed since the last snapshot."""
        if self._compiled is not None and self._parameters.changed():
            self._stale = True
        return self._stale

    @property
    def snapshot(self) -> Snapshot:
        if self._stale or self._snapshot is None:
            self._snapshot = self._take_snapshot(self._compiled or self._compile())
            self._stale = False
        return self._snapshot

    def multipliers(self, y: Array) -> dict[int, Any]:
        padded = np.zeros(self._kept_rows.size)
        padded[self._kept_rows] = y
        return (self._compiled or self._compile()).multipliers(padded)

    def auxiliary(self, z: Array) -> dict[int, Array]:
        if not self._auxiliary:
            return {}
        columns = self._auxiliary_columns
        values = Layout(self._auxiliary).split(np.where(columns >= 0, z[columns], 0.0))
        return {v.id: value for v, value in zip(self._auxiliary, values, strict=True)}

    def _compile(self) -> SplitModel:
        parts = [*self._constraints, *([] if self._g is None else [self._g])]
        self._auxiliary = self._layout.others_in(parts)
        variables = [*self._layout.variables, *self._auxiliary]
        self._parameters = ParameterWatch([*parts, *variables])
        self._parameters.changed()
        self._compiled = SplitModel(variables, self._g, self._constraints)
        return self._compiled

    def _take_snapshot(self, compiled: SplitModel) -> Snapshot:
        program = compiled.program()
        columns, auxiliary = np.split(compiled.columns, [self._layout.size])
        rows = _finite_rows(program)
        if self._coordinates is not None:
            # Other coordinates are here only through their variables' attributes.
            others = np.delete(columns, self._coordinates)
            columns = columns[self._coordinates]
            by_column, by_row = Snapshot(program, columns, Cones(program.sizes)).components
            foreign = np.setdiff1d(by_column[others[others >= 0]], by_column[columns[columns >= 0]])
            rows &= ~np.isin(by_row, foreign)
            kept = np.flatnonzero(~np.isin(by_column, foreign))
            P, c, A, b, sizes = program
            program = ConeProgram(P[kept][:, kept], c[kept], A[:, kept], b, sizes)
            columns, auxiliary = (
                np.where(old >= 0, np.searchsorted(kept, old), -1) for old in (columns, auxiliary)
            )
        self._kept_rows, self._auxiliary_columns = rows, auxiliary
        if not rows.all():
            program = _with_rows(program, rows)
        previous = self._snapshot
        if previous is None or previous.program.sizes != program.sizes:
            return Snapshot(program, columns, Cones(program.sizes))
        # Whatever was built on an unchanged matrix can be kept; users of it test identity.
        P, A = (
            old if same_matrix(old, new) else new
            for old, new in ((previous.program.P, program.P), (previous.program.A, program.A))
        )
        snapshot = Snapshot(program._replace(P=P, A=A), columns, previous.cones)
        if P is previous.program.P and A is previous.program.A:
            snapshot.components = previous.components
        return snapshot


def _finite_rows(program: ConeProgram) -> Mask:
    """The rows that constrain anything. Raises if the data leave nothing to solve."""
    P, c, A, b, sizes = program
    if not (np.isfinite(P.data).all() and np.isfinite(c).all()):
        raise ModelError("g has a coefficient that is NaN or infinite.")
    if not np.isfinite(A.data).all() or np.isnan(b).any():
        raise ModelError("g or a constraint has a coefficient that is NaN or infinite.")
    linear = sizes.zero + sizes.nonneg
    if np.isinf(b[: sizes.zero]).any() or np.isneginf(b[:linear]).any():
        raise EmptySetError("A constraint asks for an infinite value.")
    if np.isinf(b[linear:]).any():
        raise ModelError("g or a cone constraint holds an infinite constant.")
    rows = np.ones(b.size, dtype=bool)
    rows[sizes.zero : linear] = b[sizes.zero : linear] < _INFINITE
    # A row without variables is true or false as it stands, and has no interior.
    constant = np.flatnonzero(np.diff(A.indptr[: linear + 1]) == 0)
    if np.any(np.where(constant < sizes.zero, np.abs(b[constant]), -b[constant]) > 1e-14):
        raise EmptySetError("A constraint that involves no variable is false.")
    rows[constant] = False
    return rows


def _with_rows(program: ConeProgram, rows: Mask) -> ConeProgram:
    """The program with some whole cones left out."""
    P, c, A, b, sizes = program
    linear = sizes.zero + sizes.nonneg
    kept = iter(rows[np.unique(Cones(sizes).leader[linear:])])
    sizes = ConeSizes(
        int(rows[: sizes.zero].sum()),
        int(rows[sizes.zero : linear].sum()),
        tuple(size for size in sizes.second_order if next(kept)),
        tuple(size for size in sizes.semidefinite if next(kept)),
        sum(bool(next(kept)) for _ in range(sizes.exponential)),
        tuple(alpha for alpha in sizes.power if next(kept)),
    )
    return ConeProgram(P, c, A[np.flatnonzero(rows)], b[rows], sizes)
