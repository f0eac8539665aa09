"""A cone program as NumPy and SciPy data."""

from typing import NamedTuple

import numpy as np

from mvi_cvx._types import Array, Mask, Matrix


class ConeSizes(NamedTuple):
    """The cones of a program, in the order of its rows."""

    zero: int = 0
    nonneg: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()


class ConeProgram(NamedTuple):
    """Minimise z'Pz/2 + c'z subject to b - Az in the cones."""

    P: Matrix
    c: Array
    A: Matrix
    b: Array
    sizes: ConeSizes

    def with_rows(self, rows: Mask) -> "ConeProgram":
        """The program with some whole cones left out."""
        if rows.all():
            return self
        zero, nonneg, second_order, semidefinite, exponential, power = self.sizes
        triangles = (order * (order + 1) // 2 for order in semidefinite)
        dimensions = np.array([*second_order, *triangles, *[3] * (exponential + len(power))], int)
        kept = iter(rows[zero + nonneg + np.cumsum(dimensions) - dimensions].tolist())
        sizes = ConeSizes(
            int(rows[:zero].sum()),
            int(rows[zero : zero + nonneg].sum()),
            tuple(size for size in second_order if next(kept)),
            tuple(order for order in semidefinite if next(kept)),
            sum(next(kept) for _ in range(exponential)),
            tuple(alpha for alpha in power if next(kept)),
        )
        return self._replace(A=self.A[np.flatnonzero(rows)], b=self.b[rows], sizes=sizes)
