"""The linear half of a splitting step: the resolvent of K plus the normal cone of w = A z - b.

With K = 0 it is a graph projection (Parikh and Boyd). The quasi-definite system is solved by its
smaller dense Schur complement, or by a sparse LDL', and a part of low rank by Woodbury's identity.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from mvi_cvx._linalg import Pattern, dense_solver, triplets, weighted_gram
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._linalg.sparse import split_by_symmetry
from mvi_cvx._solve.auto.splitting.refinement import GraphSolver, Product, Refinement
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _GraphSettings:
    min_density: float = 0.1  #: From this fraction of nonzeros, A is multiplied as a dense array.
    small_order: int = 200  #: A Schur complement up to this order is always dense.
    max_dense_order: int = 5_000  #: A larger one never is. This one takes 200 MB.


_SETTINGS = _GraphSettings()


class GraphSystem:
    """Solves (diag(h) + K) z + A'y = top and A z - diag(s) y = bottom, for changing h and s.

    Rows with one entry, such as copies and bounds, only add to the diagonal.
    """

    def __init__(self, A: Matrix) -> None:
        counts = np.diff(A.indptr)
        self._short, self._long = np.flatnonzero(counts <= 1), np.flatnonzero(counts > 1)
        self._short_rows = A[self._short] if self._long.size else A
        self._short_rows_T = self._short_rows.T.tocsr()
        self._squares_T = self._short_rows_T.power(2)
        rows = A[self._long]
        self._rows = (
            rows.toarray() if rows.nnz >= _SETTINGS.min_density * np.prod(rows.shape) else rows
        )
        self._pattern: Pattern | None = None

    def factor(
        self, h: Array, K: Matrix | None, s: Array, product: Product | None, z: Array
    ) -> GraphSolver:
        """`product` multiplies by a further part of K, which is iterated on, starting from `z`."""
        short, long, B, B_T = self._short, self._long, self._short_rows, self._short_rows_T
        weights = 1 / s[short]
        unit, h = 1 / np.sqrt(h), h + self._squares_T @ weights
        solve = self._reduced(h, K, s[long])
        if product is not None or K is not None or long.size:
            solve = Refinement(solve, (h, K, self._rows, s[long]), product, unit, z)

        def solve_all(top: Array, bottom: Array) -> tuple[Array, Array]:
            if not short.size:
                return solve(top, bottom)
            own = bottom[short] if long.size else bottom
            z, y_long = solve(top + B_T @ (weights * own), bottom[long])
            y_short = weights * (B @ z - own)
            if not long.size:
                return z, y_short
            y = np.empty(s.size)
            y[short], y[long] = y_short, y_long
            return z, y

        return solve_all

    def _reduced(self, h: Array, K: Matrix | None, s: Array) -> GraphSolver:
        """The system on the long rows, by its smallest dense Schur complement if it has one."""
        A = self._rows
        count, width = A.shape
        if K is None and not count:
            return lambda top, bottom: (top / h, bottom)
        if isinstance(K, SparsePlusLowRank):
            return _woodbury(self._reduced(h, K.sparse, s), K, count)
        if K is None and count <= width and _is_full(A.T):
            return _eliminating_z(h, A, s)
        if isinstance(K, np.ndarray) or (
            width <= max(count, _SETTINGS.small_order) and _is_full(A)
        ):
            return _eliminating_y(h, K, A, s)
        return self._sparse_solver(h, K, s)

    def _sparse_solver(self, h: Array, K: Matrix | None, s: Array) -> GraphSolver:
        """By a sparse factorisation of [[diag(h) + K, A'], [A, -diag(s)]]."""
        corner, A = (
            sp.diags_array(h) if K is None else sp.diags_array(h) + K,
            sp.csr_array(self._rows),
        )
        rows, columns, values = triplets(sp.block_array([[corner, A.T], [A, sp.diags_array(-s)]]))
        pattern = self._pattern
        if pattern is None or ((slots := pattern.find(rows, columns)) < 0).any():
            self._pattern = pattern = Pattern(h.size + s.size, rows, columns)
            slots = pattern.given
        solve = pattern.factorise(*split_by_symmetry(slots, pattern.slots, columns - rows, values))

        def both(top: Array, bottom: Array) -> tuple[Array, Array]:
            answer = solve(np.concatenate([top, bottom]))
            return answer[: h.size], answer[h.size :]

        return both


def _is_full(rows: Matrix) -> bool:
    """Whether the Gram matrix R'R of these rows is best held as a dense matrix."""
    order = rows.shape[1]
    if order <= _SETTINGS.small_order or (isinstance(rows, np.ndarray) and rows.size):
        return True
    lengths = (rows != 0).sum(axis=1).astype(float)
    return order <= _SETTINGS.max_dense_order and lengths @ lengths >= order**2


def _woodbury(solve: GraphSolver, K: SparsePlusLowRank, count: int) -> GraphSolver:
    left = K.left.toarray() if sp.issparse(K.left) else K.left
    answers = [solve(column, np.zeros(count)) for column in left.T]
    Z, Y = (np.column_stack(part) for part in zip(*answers, strict=True))
    solve_small = dense_solver(np.eye(K.rank) + K.right @ Z)

    def both(top: Array, bottom: Array) -> tuple[Array, Array]:
        z, y = solve(top, bottom)
        totals = solve_small(K.right @ z)
        return z - Z @ totals, y - Y @ totals

    return both


def _gram(rows: Matrix, weights: Array) -> Array:
    if isinstance(rows, np.ndarray):
        return weighted_gram(rows, weights) if rows.size else np.zeros(2 * rows.shape[1:])
    return (rows.T @ sp.diags_array(weights) @ rows).toarray()


def _eliminating_z(h: Array, A: Matrix, s: Array) -> GraphSolver:
    A_T = A.T
    solve = dense_solver(_gram(A_T, 1 / h) + np.diag(s))

    def both(top: Array, bottom: Array) -> tuple[Array, Array]:
        y = solve(A @ (top / h) - bottom)
        return (top - A_T @ y) / h, y

    return both


def _eliminating_y(h: Array, K: Matrix | None, A: Matrix, s: Array) -> GraphSolver:
    matrix, A_T = _gram(A, 1 / s) + np.diag(h), A.T
    solve = dense_solver(matrix if K is None else matrix + K)

    def both(top: Array, bottom: Array) -> tuple[Array, Array]:
        z = solve(top + A_T @ (bottom / s))
        return z, (A @ z - bottom) / s

    return both
