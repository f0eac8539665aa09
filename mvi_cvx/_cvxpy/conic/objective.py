"""g as z'Pz/2 + c'z + a constant."""

import operator

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.conic.affine import AffineGraph
from mvi_cvx._cvxpy.conic.form import Form, Square
from mvi_cvx._cvxpy.conic.powers import indefinite
from mvi_cvx._cvxpy.definite import is_semidefinite
from mvi_cvx._cvxpy.expression.graph import Node
from mvi_cvx._cvxpy.expression.totals import as_csr
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Array, Matrix


class Objective:
    """`cost` is affine in the form's unknowns and in the stand-ins for its squares."""

    def __init__(self, cost: Node | None, form: Form) -> None:
        self._squares, self._width, end = form.squares, form.width, form.width
        for square in form.squares:
            square.result.data, end = end, end + square.result.size
        self._graph = None if cost is None else AffineGraph([cost], end)
        self._slopes = np.zeros(end)
        #: What P was last made of.
        self._made_of: list[Matrix] = [None]
        self._weights = np.empty(0)

    def at(self, bases: Matrix, offsets: Array) -> tuple[Matrix, Array, float]:
        """P, c and the constant, where what is squared is `bases @ z + offsets`."""
        if self._graph is not None and self._graph.refresh():
            self._slopes = self._graph.gradient()
        c, constant = (
            np.zeros(bases.shape[1]),
            0.0 if self._graph is None else self._graph.offset[0],
        )
        c[: self._width], weights = np.split(self._slopes, [self._width])
        sources = [square.matrix for square in self._squares if square.matrix is not None]
        for source in sources:
            source.read()
        made_of = [bases, *(source.value for source in sources)]
        if not (
            all(map(operator.is_, made_of, self._made_of)) and (weights == self._weights).all()
        ):
            self._P = sp.csr_array((c.size, c.size))
            if self._squares:
                self._middle = self._weighted(weights)
                self._P = sp.csr_array(bases.T.tocsr() @ (self._middle @ bases))
                self._P.sort_indices()
            self._made_of, self._weights = made_of, weights
        if offsets.any():
            pull = self._middle @ offsets
            c, constant = c + bases.T @ pull, constant + offsets @ pull / 2
        return self._P, c, float(constant)

    def _weighted(self, weights: Array) -> Matrix:
        """The Hessian of g in what is squared: block diagonal."""
        data, columns, counts, start = [], [], [np.zeros(1, np.intp)], 0
        for square in self._squares:
            own, size = (
                weights[square.result.data - self._width :][: square.result.size],
                square.base.size,
            )
            if square.matrix is None:
                if (own < 0).any():
                    raise ModelError(f"{describe(square.atom)} has a negative weight or divisor.")
                block = 2 * own, np.arange(size), np.ones(size, np.intp)
            else:
                matrix = _hessian(square, own[0])
                block = matrix.data, matrix.indices, np.diff(matrix.indptr)
            data.append(block[0])
            columns.append(block[1] + start)
            counts.append(block[2])
            start += size
        arrays = np.concatenate(data), np.concatenate(columns), np.cumsum(np.concatenate(counts))
        return sp.csr_array(arrays, (start, start))


def _hessian(square: Square, weight: float) -> Matrix:
    assert square.matrix is not None
    hessian = weight * (square.matrix.value + square.matrix.value.T)
    if not is_semidefinite(hessian, vouched_for=True):
        raise indefinite(square.atom)
    return as_csr(hessian)
