"""g and the constraints as cone-program data, and the way back to CVXPY's values."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from mvi_cvx._errors import ModelError
from mvi_cvx._kkt.program import ConeProgram, ConeSizes
from mvi_cvx._quiet import ignoring_advice
from mvi_cvx._types import Array, Indices, Matrix


class _Target(CLARABEL):
    """Clarabel's format, with n-dimensional power cones split into three-dimensional ones."""

    SUPPORTED_CONSTRAINTS: ClassVar = [
        cone for cone in CLARABEL.SUPPORTED_CONSTRAINTS if cone is not cp.PowConeND
    ]

    def name(self) -> str:
        # CVXPY wants a new name, yet looks it up in upper case to compile a perspective.
        return "clarabel"


_TARGET = _Target()
# CVXPY's advice on DPP and on its own back ends does not apply here.
_ADVICE = r"DPP|backend|subexpressions|sparse|approximated.*error: 0\.00e\+00"
# CVXPY raises AttributeError on a `partial_optimize` within a sum.
_COMPILE_ERRORS = (cp.DCPError, cp.SolverError, ValueError, NotImplementedError, AttributeError)


class CompiledModel:
    """One CVXPY problem. A DPP model compiles once; any other once per call of `program`.

    CVXPY replaces and reorders variables, so a marker constraint `variables == 0` is compiled
    with the model. Its rows tell which column holds each entry, and are then dropped.
    """

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        g: cp.Expression | None,
        constraints: Sequence[cp.Constraint],
    ) -> None:
        self._constraints = constraints
        self._marker = cp.hstack([cp.vec(variable, order="C") for variable in variables]) == 0
        objective = cp.Minimize(0 if g is None else g)
        self._problem = cp.Problem(objective, [self._marker, *constraints])
        self._compiled: Any = None
        #: The column of z for each entry of the variables, or -1 for a structural zero.
        self.columns: Indices

    def program(self) -> ConeProgram:
        """The data at the parameters' current values."""
        with ignoring_advice(_ADVICE), np.errstate(all="ignore"):
            try:
                data, chain, inverse = self._problem.get_problem_data(_TARGET, solver_opts={})
            except _COMPILE_ERRORS as error:
                raise ModelError(f"CVXPY cannot compile g and the constraints: {error}") from error
        A, b, c = sp.csr_array(data["A"]), data["b"], data["c"]
        A.eliminate_zeros()
        if data["param_prob"] is not self._compiled:
            self._compiled = data["param_prob"]
            self._locate(A, chain, inverse)
        P = sp.csr_array(data.get("P", (c.size, c.size)))
        P.eliminate_zeros()
        dims = data["dims"]
        sizes = ConeSizes(
            dims.zero - self.columns.size,
            dims.nonneg,
            tuple(map(int, dims.soc)),
            tuple(map(int, dims.psd)),
            dims.exp,
            tuple(map(float, dims.p3d)),
        )
        return ConeProgram(P, c, A[self._model_rows], b[self._model_rows], sizes)

    def multipliers(self, y: Array) -> dict[int, Any]:
        """Each constraint's `.dual_value`, by id, from the multipliers of the program's rows."""
        padded = np.zeros(self._row_count)
        padded[self._model_rows] = y
        values = {}
        for key, parts in self._dual_maps.items():
            duals = [weight * padded[rows] for rows, weight in parts]
            values[key] = duals[0] if len(duals) == 1 else duals
        return values

    def _locate(self, A: Matrix, chain: Any, inverse: Any) -> None:
        """Find each dual entry's row and weight by sending two probes back through CVXPY."""
        self._row_count = A.shape[0]
        weights, numbers = (
            self._duals_of(y, A.shape[1], chain, inverse)
            for y in (np.ones(A.shape[0]), np.arange(float(A.shape[0])))
        )
        self._dual_maps = {
            key: [
                (np.rint(number / np.where(weight, weight, 1)).astype(np.intp), weight)
                for number, weight in zip(numbers[key], weights[key], strict=True)
            ]
            for key in weights
        }
        marker_rows = np.ravel(self._dual_maps.pop(self._marker.id)[0][0])
        marked = A[marker_rows]
        self.columns = np.full(marker_rows.size, -1, dtype=np.intp)
        self.columns[np.diff(marked.indptr) > 0] = marked.indices
        self._model_rows = np.delete(np.arange(A.shape[0]), marker_rows)

    def _duals_of(self, y: Array, width: int, chain: Any, inverse: Any) -> dict[int, list[Array]]:
        answer = SimpleNamespace(
            status="Solved", x=np.zeros(width), z=y, obj_val=0.0, solve_time=0.0, iterations=0
        )
        raw = chain.invert(answer, inverse).dual_vars
        duals = {}
        for constraint in (self._marker, *self._constraints):
            if constraint.id not in raw:
                continue
            # Only the constraint knows how to shape its dual, and only by storing it.
            kept = [variable.value for variable in constraint.dual_variables]
            constraint.save_dual_value(raw[constraint.id])
            parts = [variable.value for variable in constraint.dual_variables]
            for variable, value in zip(constraint.dual_variables, kept, strict=True):
                variable.save_value(value)
            if found := [np.asarray(part) for part in parts if part is not None]:
                duals[constraint.id] = found
        return duals
