"""T x = M x + q."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._errors import ModelError
from mvi_cvx._layout import Layout
from mvi_cvx._linalg import same_matrix
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._operator.base import Operator
from mvi_cvx._types import Array, Matrix


class AffineOperator(Operator):
    affine = True

    def __init__(
        self, layout: Layout, M: Matrix, q: Matrix, read: Callable[[], tuple[Matrix, Matrix]]
    ) -> None:
        """`read` returns the present M and q. Those given here show only their shapes and kinds."""
        self._layout, self._read = layout, read
        self.may_be_matrix_free = isinstance(M, LinearOperator) and not _is_low_rank(M)
        self._M, self._q, self._owns_M = self._matrix(M), self._offset(q), False

    def refresh(self) -> None:
        M, q = self._read()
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
        if not layout.single and isinstance(q, list | tuple) and len(q) == len(layout.shapes):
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
