"""T x = M x + q."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._cvxpy.parameters import ParameterWatch
from mvi_cvx._errors import ModelError
from mvi_cvx._layout import Layout
from mvi_cvx._operator.base import Operator
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True, eq=False)
class Affine:
    """T x = M x + q, on x flattened row by row (a list of variables: end to end).

    M is a dense or sparse matrix or a `scipy.sparse.linalg.LinearOperator`. M and q may also be
    CVXPY expressions in parameters. q is zero if left out.
    """

    M: Any
    q: Any = None


class AffineOperator(Operator):
    affine = True

    def __init__(self, T: Affine, layout: Layout) -> None:
        self._T, self._layout = T, layout
        self.may_be_matrix_free = isinstance(T.M, LinearOperator)
        parts = {"M": T.M, "q": T.q}
        symbolic = {name: part for name, part in parts.items() if isinstance(part, cp.Expression)}
        for name, part in symbolic.items():
            if part.variables():
                raise ModelError(f"Affine's {name} holds a variable; give T as an expression.")
        self._parameters = ParameterWatch(symbolic.values())
        self._M = self._matrix(np.zeros(T.M.shape) if "M" in symbolic else T.M)
        self._q = self._offset(np.zeros(T.q.shape) if "q" in symbolic else T.q)

    def refresh(self) -> None:
        self._parameters.changed()
        M, q = (part.value if isinstance(part, cp.Expression) else part for part in self._parts())
        self._M, self._q = self._matrix(M), self._offset(q)

    def __call__(self, x: Array) -> Array:
        return self._M @ x + self._q

    def jacobian(self, x: Array) -> Matrix:
        return self._M

    def _parts(self) -> tuple[Any, Any]:
        return self._T.M, self._T.q

    def _matrix(self, M: Any) -> Matrix:
        size = self._layout.size
        if sp.issparse(M):
            M = sp.csr_array(M)
            M.data = _finite(M.data, "M")
        elif not self.may_be_matrix_free:
            M = _finite(M, "M")
            M = M.reshape(1, 1) if M.size == size == 1 else M
        if M.shape != (size, size):
            raise ModelError(f"T's matrix M has shape {M.shape}, but x has {size} entries.")
        return M

    def _offset(self, q: Any) -> Array:
        layout = self._layout
        if not layout.single and isinstance(q, list | tuple) and len(q) == len(layout.variables):
            q = layout.flatten(q, "T's q")
        q = _finite(0.0 if q is None else q, "q")
        if q.shape not in ((), (layout.size,), layout.shapes[0] if layout.single else None):
            raise ModelError(f"T's q has shape {q.shape}, but x has {layout.size} entries.")
        return q.ravel()


def _finite(data: Any, name: str) -> Array:
    try:
        if np.iscomplexobj(data):
            raise TypeError
        values = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"T's {name} must hold real numbers.") from None
    if not np.isfinite(values).all():
        raise ModelError(f"T's {name} holds NaN or inf.")
    return values
