"""Linear constraints on large dense data, read off directly.

CVXPY takes longer to compile a dense matrix than the interior-point method takes to solve with it.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality

from mvi_cvx._cvxpy.compile import CompiledModel
from mvi_cvx._cvxpy.expression import CompiledMap
from mvi_cvx._kkt.program import ConeProgram
from mvi_cvx._layout import Layout
from mvi_cvx._linalg import selection_matrix
from mvi_cvx._types import Array, Indices

_LARGE = 50_000


class SplitModel:
    """A `CompiledModel` whose large dense constraints bypass CVXPY."""

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        g: cp.Expression | None,
        constraints: Sequence[cp.Constraint],
    ) -> None:
        direct = [constraint for constraint in constraints if _is_direct(constraint)]
        self._direct = sorted(direct, key=lambda constraint: isinstance(constraint, Inequality))
        taken = {constraint.id for constraint in direct}
        self._rest = CompiledModel(variables, g, [c for c in constraints if c.id not in taken])
        self._equalities = sum(c.size for c in direct if isinstance(c, Equality))
        self._count = sum(constraint.size for constraint in direct)
        if direct:
            self._map = CompiledMap([c.expr for c in self._direct], Layout(list(variables)))

    @property
    def columns(self) -> Indices:
        return self._rest.columns

    def program(self) -> ConeProgram:
        program = self._rest.program()
        if not self._direct:
            return program
        P, c, A, b, sizes = program
        self._map.refresh()
        origin = np.zeros(self.columns.size)
        rows = _sparse(self._map.jacobian(origin)) @ selection_matrix(self.columns, c.size)
        # The new rows go where the equalities end and the inequalities begin.
        self._start = at = sizes.zero
        A = sp.vstack([A[:at], rows, A[at:]], format="csr")
        b = np.concatenate([b[:at], -self._map.value(origin), b[at:]])
        nonneg = sizes.nonneg + self._count - self._equalities
        return ConeProgram(P, c, A, b, sizes._replace(zero=at + self._equalities, nonneg=nonneg))

    def multipliers(self, y: Array) -> dict[int, Any]:
        if not self._direct:
            return self._rest.multipliers(y)
        before, own, after = np.split(y, [self._start, self._start + self._count])
        found = self._rest.multipliers(np.concatenate([before, after]))
        for constraint in self._direct:
            part, own = np.split(own, [constraint.size])
            found[constraint.id] = part.reshape(constraint.shape)[()]
        return found


def _is_direct(constraint: cp.Constraint) -> bool:
    if not isinstance(constraint, Equality | Inequality):
        return False
    values = (constant.value for constant in constraint.constants())
    dense = any(isinstance(v, np.ndarray) and v.ndim == 2 and v.size >= _LARGE for v in values)
    return dense and constraint.expr.is_affine()


def _sparse(matrix: Any) -> Any:
    if sp.issparse(matrix):
        return matrix
    # SciPy's own conversion goes by way of coordinates, at several times the cost.
    height, width = matrix.shape
    starts = width * np.arange(height + 1)
    return sp.csr_array((matrix.ravel(), np.tile(np.arange(width), height), starts), matrix.shape)
