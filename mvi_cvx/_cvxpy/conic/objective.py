"""g as z'Pz/2 + c'z + a constant."""

import operator

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.atoms.form import Form, Square
from mvi_cvx._cvxpy.atoms.powers import indefinite
from mvi_cvx._cvxpy.definite import is_semidefinite
from mvi_cvx._cvxpy.expression.affine import AffineGraph
from mvi_cvx._cvxpy.expression.totals import as_csr
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Array, Indices, Matrix


class Objective:
    """`cost` is affine in the form's unknowns and in the stand-ins for its squares."""

    def __init__(self, cost: Node | None, form: Form) -> None:
        self._squares, self._width, end = form.squares, form.width, form.width
        for square in form.squares:
            square.result.data, end = end, end + square.result.size
        self._graph = None if cost is None else AffineGraph([cost], end)
        self._slopes = np.zeros(end)
        self._sources = [square.matrix for square in form.squares if square.matrix is not None]
        self._P: Matrix = None
        #: The matrices and the weights that P was last made of.
        self._made_of: tuple[list[Matrix], Array] | None = None

    def at(self, B: Matrix, r: Array, width: int) -> tuple[Matrix, Array, float]:
        """P, c and the constant, where what is squared is B z + r."""
        c, constant = np.zeros(width), 0.0
        if self._graph is not None:
            if self._graph.refresh():
                self._slopes = self._graph.gradient()
            constant = self._graph.offset[0]
        c[: self._width], weights = self._slopes[: self._width], self._slopes[self._width :]
        if not self._squares:
            if self._P is None or self._P.shape[0] != width:
                self._P = sp.csr_array((width, width))
            return self._P, c, float(constant)
        for source in self._sources:
            source.read()
        matrices = [B, *(source.value for source in self._sources)]
        if not self._holds(matrices, weights):
            self._hessian = self._block_diagonal()
            self._P = sp.csr_array(B.T.tocsr() @ (self._hessian @ B))
            self._P.sort_indices()
            self._made_of = matrices, weights
        slope = self._hessian @ r
        return self._P, c + B.T @ slope, float(constant + r @ slope / 2)

    def _holds(self, matrices: list[Matrix], weights: Array) -> bool:
        if self._made_of is None:
            return False
        same = all(map(operator.is_, matrices, self._made_of[0]))
        return same and np.array_equal(weights, self._made_of[1])

    def _block_diagonal(self) -> Matrix:
        """The Hessian of g in what is squared. SciPy's own assembly is slow for many blocks."""
        blocks, start = [], 0
        for square in self._squares:
            first = square.result.data
            data, columns, counts = _hessian(square, self._slopes[first:][: square.result.size])
            blocks.append((data, columns + start, counts))
            start += square.base.size
        data, columns, counts = map(np.concatenate, zip(*blocks, strict=True))
        return sp.csr_array((data, columns, np.append(0, np.cumsum(counts))), (start, start))


def _hessian(square: Square, weights: Array) -> tuple[Array, Indices, Indices]:
    """Its entries, their columns, and how many each row has."""
    if square.matrix is None:
        if (weights < 0).any():
            raise ModelError(f"{describe(square.atom)} has a negative weight or divisor.")
        return 2 * weights, np.arange(weights.size), np.ones(weights.size, np.intp)
    hessian = weights[0] * (square.matrix.value + square.matrix.value.T)
    if not is_semidefinite(hessian, vouched_for=True):
        raise indefinite(square.atom)
    hessian = as_csr(hessian)
    return hessian.data, hessian.indices, np.diff(hessian.indptr)
