"""g and C in conic form, kept up to date with the parameters."""

from collections.abc import Callable, Sequence, Set
from functools import cached_property
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.agreement import Agreement
from mvi_cvx._cvxpy.conic import CompiledModel
from mvi_cvx._cvxpy.inputs import holds_complex
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.parameters import require_values
from mvi_cvx._cvxpy.prox.cones import CompiledByCvxpy
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._errors import EmptySetError, ModelError, UnsupportedError
from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._kkt.program import ConeProgram
from mvi_cvx._linalg import same_matrix
from mvi_cvx._prox.cone_source import ATTRIBUTES, SHARED, G
from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._types import Array, Indices, Mask

# The convention of conic solvers: a bound this large is no bound.
_INFINITE = 1e20

_Compiled: TypeAlias = CompiledModel | CompiledByCvxpy


class ConicModel:
    """A `ConeSource` that compiles on first use. With `coordinates`, x is those entries alone."""

    def __init__(
        self,
        layout: VariableLayout,
        g: cp.Expression | None,
        constraints: Sequence[cp.Constraint],
        coordinates: Indices | None = None,
    ) -> None:
        self._layout, self._g, self._constraints = layout, g, constraints
        self._coordinates, self.has_g = coordinates, g is not None
        self.size = layout.size if coordinates is None else coordinates.size
        self.constraint_ids = tuple(constraint.id for constraint in constraints)
        self._compiled: _Compiled | None = None
        self._unsupported = ""
        self._data: ProblemData | None = None
        #: The whole program that the problem data were taken from.
        self._program: ConeProgram | None = None
        self._owners: Indices | None = None
        self._stale = True

    def refresh(self, changed: Set[int]) -> bool:
        if self._compiled is not None and not self._parameter_ids.isdisjoint(changed):
            self._stale = True
        return self._stale

    @property
    def unsupported(self) -> str:
        """Why our compiler left the model to CVXPY's; empty if it did not."""
        _ = self.compiled
        return self._unsupported

    @property
    def compiled(self) -> _Compiled:
        return self._compiled or self._compile()

    @property
    def data(self) -> ProblemData:
        if self._stale or self._data is None:
            self._data = self._read_data(self.compiled)
            self._stale = False
        return self._data

    def multipliers(self, y: Array) -> dict[int, Any]:
        padded = np.zeros(self.kept_rows.size)
        padded[self.kept_rows] = y
        return self.compiled.multipliers(padded)

    def auxiliary(self, z: Array) -> dict[int, Array]:
        if not self._auxiliary:
            return {}
        columns = self._auxiliary_columns
        values = VariableLayout(self._auxiliary).split(np.where(columns >= 0, z[columns], 0.0))
        return {v.id: value for v, value in zip(self._auxiliary, values, strict=True)}

    def owners(self) -> Indices:
        """For each row of the data, the index of its constraint, or G, ATTRIBUTES or SHARED."""
        _ = self.data
        if self._owners is None:
            self._owners = self.compiled.owners()[self.kept_rows]
        return self._owners

    def disagreement(self, z: Array, y: Array, tol: float, energy: float) -> str | None:
        """The part whose compiled value, at a solution (z, y), is not the one it has as written.

        `energy` is the size of the terms of <T x, x>. Constraints that are merely violated as
        written are for `AsWritten.at` to find.
        """
        data, compiled = self.data, self.compiled
        agreement = self._agreement
        if not agreement.curved and not agreement.has_g:
            return None
        x = np.zeros(self._layout.size)
        x[slice(None) if self._coordinates is None else self._coordinates] = data.point(z)
        written = agreement.as_written.at(x, self.auxiliary(z), tol)
        places = np.where(self.kept_rows, np.cumsum(self.kept_rows) - 1, -1)
        rows = places[compiled.rows_of(agreement.curved)]
        return agreement.fault(written, data, compiled.constant, rows, (z, y), tol, energy)

    @cached_property
    def _agreement(self) -> Agreement:
        if not self.unsupported:
            return Agreement(self._layout, self._g, self._constraints)
        is_real = self._g is not None and not holds_complex([self._g])
        return Agreement(self._layout, self._g if is_real else None, ())

    def _fault(self, kind: type[ModelError], rows: Mask, what: str) -> ModelError:
        """An error that names the part behind the first of some rows of the whole program."""
        owner = int(self.compiled.owners()[rows.argmax()])
        marks = {G: "g", ATTRIBUTES: "A variable's bound", SHARED: "A term of the model"}
        name = marks.get(owner) or f"The constraint {describe(self._constraints[owner])}"
        error = kind(f"{name} {what}.")
        vars(error)["owners"] = (owner,)
        return error

    def _compile(self) -> _Compiled:
        parts = [*self._constraints, *([] if self._g is None else [self._g])]
        variables, parameters, _ = leaves([*self._layout.variables, *parts])
        self._auxiliary = variables[len(self._layout.variables) :]
        self._parameter_ids = {parameter.id for parameter in parameters}
        require_values(parameters)
        try:
            self._compiled = CompiledModel(variables, self._g, self._constraints)
        except UnsupportedError as error:
            self._unsupported = str(error)
            self._compiled = CompiledByCvxpy(variables, self._g, self._constraints)
        return self._compiled

    def _read_data(self, compiled: _Compiled) -> ProblemData:
        try:
            program = compiled.program()
        except ModelError as error:
            if self._unsupported:  # Our own refusal names the part.
                raise ModelError(f"{self._unsupported} {error}") from error
            raise
        before, self._program = self._program, None
        if before is not None and (moved := self._with_new_vectors(before, program)) is not None:
            self._program = program
            return moved
        data = self._with_new_matrices(compiled, program)
        self._program = program
        return data

    def _with_new_vectors(self, before: ConeProgram, program: ConeProgram) -> ProblemData | None:
        """The last data with another c and b, if nothing else has changed."""
        previous, (P, c, A, b, sizes) = self._data, program
        if previous is None or A is not before.A or P is not before.P or sizes != before.sizes:
            return None
        kept = b[self.kept_rows]
        # A row that was left out may now be false or finite, and one that was kept infinite.
        has_same_rows = kept.size == b.size or np.array_equal(
            b[~self.kept_rows], before.b[~self.kept_rows]
        )
        if (
            not has_same_rows
            or c.size != previous.width
            or not kept.dot(kept) + c.dot(c) < _INFINITE**2
        ):
            return None
        return previous.with_vectors(c, kept)

    def _with_new_matrices(self, compiled: _Compiled, program: ConeProgram) -> ProblemData:
        columns, auxiliary = np.split(compiled.columns, [self._layout.size])
        rows = _finite_rows(program, self._fault)
        if self._coordinates is not None:
            # Other coordinates are here only through their variables' attributes.
            others = np.delete(columns, self._coordinates)
            columns = columns[self._coordinates]
            by_column, by_row = ProblemData(program, columns, Cones(program.sizes)).components
            foreign = np.setdiff1d(by_column[others[others >= 0]], by_column[columns[columns >= 0]])
            rows &= ~np.isin(by_row, foreign)
            kept = np.flatnonzero(~np.isin(by_column, foreign))
            P, c, A, b, sizes = program
            program = ConeProgram(P[kept][:, kept], c[kept], A[:, kept], b, sizes)
            columns, auxiliary = (
                np.where(old >= 0, np.searchsorted(kept, old), -1) for old in (columns, auxiliary)
            )
        self.kept_rows, self._auxiliary_columns = rows, auxiliary
        self._owners = None
        program = program.with_rows(rows)
        previous = self._data
        if previous is None or previous.program.sizes != program.sizes:
            return ProblemData(program, columns, Cones(program.sizes))
        # Whatever was built on an unchanged matrix can be kept; users of it test identity.
        P, A = (
            old if old is new or same_matrix(old, new) else new
            for old, new in ((previous.program.P, program.P), (previous.program.A, program.A))
        )
        data = ProblemData(program._replace(P=P, A=A), columns, previous.cones)
        if P is previous.program.P and A is previous.program.A:
            data.components = previous.components
        return data


def _finite_rows(program: ConeProgram, fault: Callable[..., ModelError]) -> Mask:
    """The rows that constrain anything. Raises if the data leave nothing to solve."""
    P, c, A, b, sizes = program
    if not (np.isfinite(P.data).all() and np.isfinite(c).all()):
        raise ModelError("g has a coefficient that is NaN or infinite.")
    linear, row = sizes.zero + sizes.nonneg, np.arange(b.size)
    faulty = np.isnan(b) | (np.isinf(b) & (row >= linear))
    faulty[np.searchsorted(A.indptr, np.flatnonzero(~np.isfinite(A.data)), "right") - 1] = True
    if faulty.any():
        raise fault(ModelError, faulty, "has a coefficient that is NaN or infinite")
    excess = np.where(row < sizes.zero, np.abs(b), -b)
    if np.isposinf(excess).any():
        raise fault(EmptySetError, np.isposinf(excess), "asks for an infinite value")
    # A row without variables is true or false as it stands, and has no interior.
    constant = (np.diff(A.indptr) == 0) & (row < linear)
    # A row without variables may miss by rounding: 0.1 + 0.2 == 0.3 is meant to hold.
    if (false := constant & (excess > LONG_SUM)).any():
        raise fault(EmptySetError, false, "is false whatever the variables are")
    return ~constant & ((b < _INFINITE) | (row < sizes.zero) | (row >= linear))
