"""All the cones of a program, acting on whole vectors."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mvi_cvx._kkt.cones.base import Batch, BlockFor
from mvi_cvx._kkt.cones.exponential import Exponential
from mvi_cvx._kkt.cones.nonnegative import Nonnegative
from mvi_cvx._kkt.cones.power import Power
from mvi_cvx._kkt.cones.second_order import SecondOrder
from mvi_cvx._kkt.cones.semidefinite import Semidefinite
from mvi_cvx._kkt.program import ConeSizes
from mvi_cvx._types import Array, Indices


class Cones:
    """Equalities come first, then inequalities, then the curved cones."""

    def __init__(self, sizes: ConeSizes) -> None:
        self.sizes = sizes
        self.size = self.linear = sizes.zero + sizes.nonneg
        self.inequalities = slice(sizes.zero, self.linear)
        self.curved: list[Batch] = [
            *(SecondOrder(rows) for _, rows in self._next(sizes.second_order, lambda d: d)),
            *(
                Semidefinite(rows, order)
                for order, rows in self._next(sizes.semidefinite, lambda k: k * (k + 1) // 2)
            ),
            *(Exponential(rows) for _, rows in self._next((3,) * sizes.exponential, lambda d: d)),
            *(
                Power(rows, np.array(sizes.power))
                for _, rows in self._next((3,) * len(sizes.power), lambda d: d)
            ),
        ]
        orthant = Nonnegative(np.arange(sizes.zero, self.linear)[:, None])
        self.batches = [orthant, *self.curved] if sizes.nonneg else self.curved
        self.degree = sum(batch.degree * len(batch.rows) for batch in self.batches)
        self.unit = self.join(batch.unit for batch in self.batches)
        #: For each row, the first row of its cone.
        self.leader = np.arange(self.size)
        for batch in self.curved:
            self.leader[batch.rows] = batch.rows[:, :1]

    def _next(
        self, orders: tuple[int, ...], dimension: Callable[[Any], Any]
    ) -> list[tuple[int, Indices]]:
        """Take the next rows for cones of these orders, and group equal orders."""
        if not orders:
            return []
        every = np.array(orders)
        dimensions = dimension(every)
        starts = self.size + np.cumsum(dimensions) - dimensions
        self.size += int(dimensions.sum())
        return [
            (order, starts[every == order, None] + np.arange(dimension(order)))
            for order in sorted(set(orders))
        ]

    def join(self, parts: Iterable[Array]) -> Array:
        """One vector from a part for each batch; zero on the equalities."""
        whole = np.zeros(self.size)
        for batch, part in zip(self.batches, parts, strict=True):
            whole[batch.rows] = part
        return whole

    def split(self, u: Array) -> tuple[Array, Array, list[BlockFor]]:
        """y in K* and s in K with y - s = u and s'y = 0, and the derivative of that split."""
        y, s, blocks = u.copy(), np.zeros(self.size), []
        for batch in self.batches:
            y[batch.rows], s[batch.rows], block = batch.split(u[batch.rows])
            blocks.append(block)
        return y, s, blocks

    def total(self, values: Array) -> Array:
        """For each row, the sum of `values` over the row's cone."""
        if not self.curved:
            return values
        return np.bincount(self.leader, values, self.size).astype(float)[self.leader]

    def largest(self, values: Array) -> Array:
        """For each row, the largest of `values` over the row's cone."""
        if self.curved:
            values = values.copy()
            for batch in self.curved:
                values[batch.rows] = values[batch.rows].max(axis=1, keepdims=True)
        return values
