"""The cone program that CVXPY's compiler makes of a model which ours cannot take.

The check and the Newton steps then work on it as they do on ours. CVXPY replaces and reorders
variables, so a marker constraint `variables == 0` is compiled with the model. Its rows show each
entry's column, and are then left out.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from mvi_cvx._cvxpy.prox.compiling import compiling, faithful_copy, shaped_duals
from mvi_cvx._errors import ModelError
from mvi_cvx._kkt.program import ConeProgram, ConeSizes
from mvi_cvx._prox.cone_source import SHARED
from mvi_cvx._types import Array, Indices, Multiplier


class _OurFormat(CLARABEL):
    """Clarabel's format, with n-dimensional power cones split into three-dimensional ones."""

    SUPPORTED_CONSTRAINTS: ClassVar = [
        cone for cone in CLARABEL.SUPPORTED_CONSTRAINTS if cone is not cp.PowConeND
    ]

    def name(self) -> str:
        # CVXPY wants a new name, yet looks it up in upper case to compile a perspective.
        return "clarabel"


class CompiledByCvxpy:
    """Serves where a `CompiledModel` does. Each call of `program` compiles."""

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        g: cp.Expression | None,
        constraints: Sequence[cp.Constraint],
    ) -> None:
        self._marker = cp.hstack([cp.vec(variable, order="C") for variable in variables]) == 0
        self._parts = [cp.Constant(0.0) if g is None else g, *constraints]
        #: The column of z for each entry of the variables, or -1 for a structural zero.
        self.columns: Indices

    def program(self) -> ConeProgram:
        """The data at the parameters' current values."""
        with compiling():
            g, *self._constraints = faithful_copy(self._parts, freeze=True)
            problem = cp.Problem(cp.Minimize(g), [self._marker, *self._constraints])
            try:
                data, *self._way_back = problem.get_problem_data(_OurFormat(), solver_opts={})
            except cp.SolverError as error:
                raise ModelError(f"CVXPY cannot write the model with cones: {error}") from error
        A, b, c, dims = sp.csr_array(data["A"]), data["b"], data["c"], data["dims"]
        P = sp.csr_array(data.get("P", (c.size, c.size)))
        A.eliminate_zeros()
        P.eliminate_zeros()
        self._shape = A.shape
        self.constant = float(self._inverted(np.zeros(b.size)).opt_val)
        (marker_rows,) = self._rows_by_constraint([self._marker])
        marked = A[marker_rows]
        self.columns = np.full(marker_rows.size, -1, dtype=np.intp)
        self.columns[np.diff(marked.indptr) > 0] = marked.indices
        self._rows = np.delete(np.arange(b.size), marker_rows)
        sizes = ConeSizes(
            dims.zero - marker_rows.size,
            dims.nonneg,
            tuple(map(int, dims.soc)),
            tuple(map(int, dims.psd)),
            dims.exp,
            tuple(map(float, dims.p3d)),
        )
        return ConeProgram(P, c, A[self._rows], b[self._rows], sizes)

    def multipliers(self, y: Array) -> dict[int, Multiplier]:
        """Each constraint's `.dual_value`, by id, from the multipliers of the program's rows."""
        padded = np.zeros(self._shape[0])
        padded[self._rows] = y
        raw = self._inverted(padded).dual_vars
        return {
            own.id: shaped_duals(copy, raw.get(copy.id))
            for own, copy in zip(self._parts[1:], self._constraints, strict=True)
        }

    def rows_of(self, indices: Sequence[int]) -> Indices:
        """No row is known to be an inequality as written, so `indices` must be empty."""
        return np.empty(0, dtype=np.intp)

    def owners(self) -> Indices:
        """For each row, the index of the constraint whose multiplier it gives, or SHARED."""
        owners = np.full(self._shape[0], SHARED)
        for index, rows in enumerate(self._rows_by_constraint(self._constraints)):
            owners[rows] = index
        return owners[self._rows]

    def _rows_by_constraint(self, constraints: Sequence[cp.Constraint]) -> list[Indices]:
        """Each dual entry is a weight times one row's y, so y = 1 and y = 0, 1, ... show which."""
        count, found = self._shape[0], []
        probes = [self._inverted(y).dual_vars for y in (np.ones(count), np.arange(float(count)))]
        for constraint in constraints:
            entries = [np.ravel(probe.get(constraint.id, ())) for probe in probes]
            weights, numbers = (np.concatenate([each.real, each.imag]) for each in entries)
            rows = np.rint(numbers[weights != 0] / weights[weights != 0])
            found.append(np.clip(rows, 0, count - 1).astype(np.intp))
        return found

    def _inverted(self, y: Array) -> Any:
        """CVXPY's solution for a solver's answer (z, y) with z = 0."""
        chain, inverse = self._way_back
        z = np.zeros(self._shape[1])
        answer = SimpleNamespace(status="Solved", x=z, z=y, obj_val=0.0, solve_time=0, iterations=0)
        return chain.invert(answer, inverse)
