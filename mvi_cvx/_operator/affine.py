"""T x = M x + q."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._affine import Affine
from mvi_cvx._cvxpy.inputs import is_expression
from mvi_cvx._cvxpy.numeric import constant_value
from mvi_cvx._cvxpy.parameters import ParameterWatch
from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._errors import ModelError
from mvi_cvx._layout import Layout
from mvi_cvx._linalg import same_matrix
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._operator.base import Operator
from mvi_cvx._types import Array, Matrix


class AffineOperator(Operator):
    affine = True

    def __init__(self, T: Affine, layout: Layout) -> None:
        self._T, self._layout = T, layout
        M: Matrix = T.M
        q: Matrix = T.q
        self.may_be_matrix_free = isinstance(M, LinearOperator) and not _is_low_rank(M)
        symbolic = {k: part for k, part in (("M", M), ("q", q)) if is_expression(part)}
        for name, part in symbolic.items():
            if leaves([part]).variables:
                raise ModelError(f"Affine's {name} holds a variable; give T as an expression.")
        self._parameters = ParameterWatch(symbolic.values())
        self._M = self._matrix(sp.csr_array(M.shape or (1, 1)) if "M" in symbolic else M)
        self._q = self._offset(np.zeros(q.shape) if "q" in symbolic else q)
        self._owns_M = False

    def refresh(self) -> None:
        self._parameters.changed()
        M, q = (constant_value(p) if is_expression(p) else p for p in (self._T.M, self._T.q))
        self._q, M = self._offset(q), self._matrix(M)
        # Our copy keeps its identity while the user's matrix, which may change in place, equals it.
        if self.may_be_matrix_free:
            self._M = M
        elif not (self._owns_M and all(map(same_matrix, _parts(self._M), _parts(M)))):
            copies = [part.copy() for part in _parts(M)]
            self._M = SparsePlusLowRank(*copies) if _is_low_rank(M) else copies[0]
            self._owns_M = True

    def __call__(self, x: Array) -> Array:
        product = self._M @ x
        self.single_precision |= product.dtype == np.float32
        return product + self._q

    def jacobian(self, x: Array) -> Matrix:
        return self._M

    def _matrix(self, M: Matrix) -> Matrix:
        size = self._layout.size
        if _is_low_rank(M):
            M = SparsePlusLowRank(*map(_finite_matrix, _parts(M)))
        elif not self.may_be_matrix_free:
            M = _finite_matrix(M)
            M = M.reshape(1, 1) if M.size == size == 1 else M
        if M.shape != (size, size):
            raise ModelError(f"T's matrix M has shape {M.shape}, but x has {size} entries.")
        return M

    def _offset(self, q: Matrix) -> Array:
        layout = self._layout
        if not layout.single and isinstance(q, list | tuple) and len(q) == len(layout.variables):
            q = layout.flatten(q, "T's q")
        elif sp.issparse(q):
            # SciPy's matrices, and its older arrays, have no vectors but rows and columns.
            q = q.toarray().ravel() if 1 in q.shape else q.toarray()
        q = _finite(0.0 if q is None else q, "q")
        if q.shape not in ((), (layout.size,), layout.shapes[0] if layout.single else None):
            raise ModelError(f"T's q has shape {q.shape}, but x has {layout.size} entries.")
        return q.ravel()


def _is_low_rank(M: Matrix) -> bool:
    return isinstance(M, SparsePlusLowRank)


def _parts(M: Matrix) -> tuple[Matrix, ...]:
    return (M.sparse, M.left, M.right) if _is_low_rank(M) else (M,)


def _finite_matrix(M: Matrix) -> Matrix:
    if not sp.issparse(M):
        return _finite(M, "M")
    M = sp.csr_array(M)
    M.data = _finite(M.data, "M")
    return M


def _finite(data: ArrayLike, name: str) -> Array:
    try:
        if np.iscomplexobj(data):
            raise TypeError
        values = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"T's {name} must hold real numbers.") from None
    if not np.isfinite(values).all():
        raise ModelError(f"T's {name} holds NaN or inf.")
    return values
