"""The row scalings that leave each cone as it is: its diagonal automorphisms.

Besides one factor for a whole cone, three kinds have a second free parameter:

    rotated second-order, 2 p q >= |w|²    (p, q, w) -> (λ p, μ q, √(λ μ) w)
    power                                  (a, b, c) -> (λ a, μ b, λ^α μ^(1-α) c)
    exponential                            (a, b, c) -> (λ a + λ b log(μ / λ), λ b, μ c)

It matters: `sum_squares(x) <= 1e12` compiles to rows 1 + t and 1 - t, in
which the 1 is all but lost until t is rescaled against it.
"""

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.cones.exponential import Exponential
from mvi_cvx._kkt.cones.power import Power
from mvi_cvx._kkt.cones.second_order import SecondOrder
from mvi_cvx._types import Array, Indices, Mask, Matrix


class Symmetries:
    """Each row's log-scale is weight × one free parameter + (1 - weight) × a second."""

    def __init__(self, A: Matrix, cones: Cones) -> None:
        self._size = cones.size
        self._first, self._second = cones.leader, cones.leader.copy()
        self._weight = np.ones(cones.size)
        self._rotated = self._exponential = np.empty(0, dtype=np.intp)
        for batch in cones.curved:
            rows = batch.rows
            if isinstance(batch, SecondOrder) and rows.shape[1] > 2:
                rows = rows[_is_rotated(A, rows[:, 0])]
                self._rotated = np.concatenate([self._rotated, rows[:, 0]])
                self._give_two_parameters(rows, 0.5)
            elif isinstance(batch, Power):
                self._give_two_parameters(rows, batch.exponents[:, :1])
            elif isinstance(batch, Exponential):
                self._exponential = rows[:, 0]
                self._second[rows[:, 2]], self._weight[rows[:, 2]] = rows[:, 2], 0.0

    def _give_two_parameters(self, rows: Indices, weight: Array | float) -> None:
        """Scale the cones' first rows by λ, their second by μ, and the rest by λ^w μ^(1-w)."""
        self._second[rows] = rows[:, 1:2]
        self._weight[rows[:, 1]], self._weight[rows[:, 2:]] = 0.0, weight

    def unmix(self, A: Matrix, b: Array) -> tuple[Matrix, Array]:
        """The rows in which the scaling is diagonal: sums and differences in rotated cones."""
        if not self._rotated.size:
            return A, b
        rotation = self._rotation()
        return rotation @ A, rotation @ b

    def basis(self, width: int) -> Matrix:
        """From free parameters to log-scales of the columns, the rows, the cost and the padding."""
        size = width + self._size + 2
        indices = np.repeat(np.arange(size)[:, None], 2, axis=1)
        indices[width:-2] = width + np.column_stack([self._first, self._second])
        weights = np.zeros((size, 2))
        weights[:-1, 0] = 1.0
        weights[width:-2] = np.column_stack([self._weight, 1 - self._weight])
        return sp.csr_array((weights.ravel(), indices.ravel(), np.arange(0, 2 * size + 1, 2)))

    def matrices(self, scales: Array) -> tuple[list[Matrix], list[Matrix]]:
        """The row scaling and its inverse, as factors to apply in order.

        They stay apart because their product would cancel the digits that the rotation saves.
        """
        forward, backward = [_diagonal(scales)], [_diagonal(1 / scales)]
        if self._exponential.size:
            a = self._exponential
            entries = np.log(scales[a + 2] / scales[a]), (a, a + 1)
            shear = sp.csr_array(entries, shape=(self._size,) * 2)
            forward.append(_diagonal(np.ones(self._size)) + shear)
            backward.insert(0, _diagonal(np.ones(self._size)) - shear)
        if self._rotated.size:
            rotation = self._rotation()
            forward, backward = [rotation, *forward, rotation], [rotation, *backward, rotation]
        return forward, backward

    def _rotation(self) -> Matrix:
        """Its own inverse."""
        top, half = self._rotated, np.sqrt(0.5)
        diagonal = np.ones(self._size)
        diagonal[top], diagonal[top + 1] = half, -half
        places = np.concatenate([top, top + 1]), np.concatenate([top + 1, top])
        swap = sp.csr_array((np.full(2 * top.size, half), places), shape=(self._size,) * 2)
        return _diagonal(diagonal) + swap


def _diagonal(values: Array) -> Matrix:
    places = np.arange(values.size + 1)
    return sp.csr_array((values, places[:-1], places), shape=(values.size,) * 2)


def _is_rotated(A: Matrix, top: Indices) -> Mask:
    """Whether a cone's first two rows are p + q and p - q, as their coefficients tell."""
    first, second = abs(A[top]), abs(A[top + 1])
    return (np.diff((first - second).indptr) == 0) & (np.diff(first.indptr) > 0)
