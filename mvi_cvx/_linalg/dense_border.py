"""Sparse systems with some dense rows and columns, by the Schur complement of the sparse core.

The border is stored as a dense block, so that BLAS does the arithmetic on it.
"""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._linalg.arrays import Solver
from mvi_cvx._linalg.dense import bordered_solver
from mvi_cvx._linalg.ordered import OrderedFactors
from mvi_cvx._types import Array, Indices, Mask


@dataclass(frozen=True)
class _DenseBorderSettings:
    min_density: float = 0.15  #: A line is dense if its entries exceed this times the order.
    min_lines: int = 25  #: Fewer dense lines are left in the sparse pattern.
    min_coupling: float = 0.03  #: The density from which the block beside the border is dense.
    solve_cost: float = 200.0  #: Operations for each of its entries in the Schur complement.


_SETTINGS = _DenseBorderSettings()


def dense_lines(size: int, rows: Indices, columns: Indices) -> Mask:
    """The unknowns of the border: none, unless many are coupled with much of the rest."""
    degrees = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    dense = degrees > _SETTINGS.min_density * size
    # Where both sides of a dense block qualify, the shorter side alone covers it.
    if dense.any() and not (dense == (longest := degrees > degrees.max() / 2)).all():
        covered = (longest[rows] | longest[columns]).sum() > rows.size / 2
        dense = dense & longest if covered else dense
    border = int(dense.sum())
    if not _SETTINGS.min_lines <= border < size:
        return np.zeros(size, dtype=bool)
    # A dense block that is hardly coupled with the core costs border³ / 3 in the sparse pattern.
    core = size - border
    is_coupled = (dense[rows] != dense[columns]).sum() > _SETTINGS.min_coupling * border * core
    return dense & (is_coupled or border**2 / 3 > _SETTINGS.solve_cost * core)


class BorderedFactors:
    """Factorises matrices on one pattern, given as for `OrderedFactors`, with its `dense_lines`."""

    def __init__(self, rows: Indices, columns: Indices, dense: Mask) -> None:
        self._core, self._border = np.flatnonzero(~dense), np.flatnonzero(dense)
        place = np.where(dense, np.cumsum(dense), np.cumsum(~dense)) - 1
        self._inner = np.flatnonzero(~(dense[rows] | dense[columns]))
        self._ordered = OrderedFactors(place[rows[self._inner]], place[columns[self._inner]])
        # The border's rows in full, with the core's columns first.
        position = place + dense * self._core.size
        above, below = np.flatnonzero(dense[rows]), np.flatnonzero(dense[columns])
        self._above = above, place[rows[above]] * dense.size + position[columns[above]]
        self._below = below, place[columns[below]] * dense.size + position[rows[below]]

    @property
    def is_supernodal(self) -> bool:
        return self._ordered.is_supernodal

    def factorise(self, symmetric: Array, skew: Array | None) -> Solver:
        core, border, inner = self._core, self._border, self._inner
        coupled = skew is not None and skew[inner].any()
        solve_core = self._ordered.factorise(
            symmetric[inner], skew[inner] if skew is not None and coupled else None
        )
        if skew is None:
            below, corner = self._border_rows(symmetric, symmetric)
            beside = below
        else:
            below, corner = self._border_rows(symmetric + skew, symmetric - skew)
            beside = self._border_rows(symmetric - skew, symmetric + skew)[0]
        solve_parts = bordered_solver(solve_core, beside, below, corner)

        def solve(right: Array) -> Array:
            answer = np.empty(right.size)
            answer[core], answer[border] = solve_parts(right[core], right[border])
            return answer

        return solve

    def _border_rows(self, upper: Array, lower: Array) -> tuple[Array, Array]:
        """The border's rows on the core's columns, and on its own."""
        whole = np.zeros((self._border.size, self._core.size + self._border.size))
        for values, (slots, places) in ((upper, self._above), (lower, self._below)):
            whole.ravel()[places] = values[slots]
        return np.ascontiguousarray(whole[:, : self._core.size]), whole[:, self._core.size :]
