"""Lemke's method for the linear complementarity problem

    w = M v + r,    w >= 0,    v >= 0,    w'v = 0.

It adds t d to r, for a covering vector d >= 0 and a t so large that v = 0 is a solution, and then
follows the solutions by complementary pivots until t = 0. The path is finite. It ends at a
solution, or on a ray (Cottle, Pang and Stone, The Linear Complementarity Problem, section 4.4).

Ties in the ratio test are broken by comparing pairs lexicographically: r is read as r + ε p for an
infinitesimal ε. One random p > 0 stands for the textbook's m columns of the identity. That problem
is nondegenerate with probability one, so no basis repeats.
"""

from dataclasses import dataclass
from enum import Enum
from functools import lru_cache

import numpy as np
from scipy.linalg import blas

from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Indices, Mask


@dataclass(frozen=True)
class _LemkeSettings:
    """For data that are scaled to about 1. The entering variable has the column a."""

    pivot_tolerance: float = 1e-9  #: Row i can block only if a_i < -this * max|a|.
    feasibility_tolerance: float = 1e-11  #: A basic variable above -this counts as nonnegative.
    delayed_updates: int = 24  #: So many rank-one updates are applied as one matrix product.


_SETTINGS = _LemkeSettings()


class PathEnd(Enum):
    SOLUTION = "solution"
    RAY = "ray"  #: No row blocks the entering variable, or the tableau has overflowed.


class Tableau:
    """The equations basic = D nonbasic, for a basis that pivots change.

    The variables are numbered w_0, ..., w_(m-1), v_0, ..., v_(m-1), t, ε. The columns of t and ε
    are the covering vector and the perturbation. D is kept as `_stored - _left @ _right`, since m²
    numbers are read and written far more slowly one rank-one update at a time.
    """

    def __init__(self, M: Array) -> None:
        self.size = m = len(M)
        self.basic: Indices = np.arange(m)
        self.nonbasic: Indices = np.arange(m, 2 * m + 2)
        self.is_basic: Mask = np.arange(2 * m + 2) < m
        #: Each nonbasic variable's column.
        self.places: Indices = np.arange(-m, m + 2)
        self._stored = np.zeros((m, m + 2), order="F")
        self._stored[:, :m] = M
        self._left = np.zeros((m, _SETTINGS.delayed_updates), order="F")
        self._right = np.zeros((_SETTINGS.delayed_updates, m + 2))
        self._delayed = 0

    @property
    def exchanged(self) -> Mask:
        """For each i, whether v_i is basic."""
        return self.is_basic[self.size : -2]

    def basic_values(self, r: Array) -> Array:
        """The basic variables for this r, when the nonbasic ones are 0.

        The tableau relates w - r and v, so it serves for any r.
        """
        offsets = np.zeros(self.is_basic.size)
        offsets[: self.size] = r
        moved = offsets[self.nonbasic]
        return (
            offsets[self.basic] - self._stored.dot(moved) + self._left.dot(self._right.dot(moved))
        )

    def v_of(self, values: Array) -> Array:
        """v, given the values of the basic variables."""
        variables = np.zeros(self.is_basic.size)
        variables[self.basic] = values
        return variables[self.size : -2]

    def column(self, place: int) -> Array:
        return self._stored[:, place] - self._left.dot(self._right[:, place])

    def set_column(self, place: int, entries: Array) -> None:
        self._stored[:, place], self._right[:, place] = entries, 0.0

    def pivot(self, row: int, place: int, column: Array) -> None:
        """Exchange a row's basic variable with the nonbasic one whose `column` is at `place`."""
        stored, left, right, slot = self._stored, self._left, self._right, self._delayed
        factor = 1.0 / column[row]
        entries = stored[row] - left[row].dot(right)
        entries[place] = -1.0
        # With the pivot's row and column cleared, one rank-one update gives all of the new D.
        stored[row] = stored[:, place] = left[row] = right[:, place] = 0.0
        np.multiply(entries, factor, out=right[slot])
        left[:, slot] = column
        left[row, slot] = 1.0
        entering, leaving = self.nonbasic[place], self.basic[row]
        self.basic[row], self.nonbasic[place], self.places[leaving] = entering, leaving, place
        self.is_basic[entering], self.is_basic[leaving] = True, False
        self._delayed += 1
        if self._delayed == len(right):
            time_left()
            blas.dgemm(-1.0, left, right.T, 1.0, stored, trans_b=True, overwrite_c=True)
            left[:], self._delayed = 0.0, 0


class LemkePath:
    """One path from a tableau's present basis, which must be complementary. It can be paused."""

    def __init__(self, tableau: Tableau, r: Array, covering: Array) -> None:
        """`covering` has an entry for each row, positive where the basic variable is negative.

        Where it is 0, a negative value is taken for rounding error.
        """
        self.tableau, self.values = tableau, tableau.basic_values(r)
        self.pivots = 0
        self.end: PathEnd | None = None
        negative = (self.values < -_SETTINGS.feasibility_tolerance).nonzero()[0]
        negative = negative[covering[negative] > 0]
        if not negative.size:
            self.end = PathEnd.SOLUTION
            return
        m = tableau.size
        place, perturbation = tableau.places[2 * m], _perturbation(m)
        tableau.set_column(place, covering)
        tableau.set_column(m + 1, perturbation)
        # t enters at the least value that makes every basic variable nonnegative. It then keeps
        # its row, and the path ends when that row blocks.
        ratios = self.values[negative] / covering[negative]
        tied = negative[ratios <= ratios.min() + _SETTINGS.feasibility_tolerance]
        self._row_of_t = tied[(perturbation[tied] / covering[tied]).argmin()]
        self._exchange(self._row_of_t, place, covering)

    def follow(self, pivots: int) -> PathEnd | None:
        """Take at most so many more pivots. Returns the path's end, once that is reached."""
        limit = self.pivots + pivots
        while self.end is None and self.pivots < limit:
            place = self.tableau.places[self._entering]
            column = self.tableau.column(place)
            row = self._blocking_row(column)
            if row is None:
                self.end = PathEnd.RAY
                break
            self._exchange(row, place, column)
            if row == self._row_of_t:
                self.end = PathEnd.SOLUTION
        return self.end

    def _blocking_row(self, column: Array) -> int | None:
        """The ratio test: the row whose basic variable is the first to fall to 0."""
        largest = abs(column[blas.idamax(column)])
        rows = (column < -_SETTINGS.pivot_tolerance * largest).nonzero()[0]
        if not rows.size:
            return None
        rates, values = -column[rows], self.values[rows]
        ratios = (values + _SETTINGS.feasibility_tolerance) / rates
        tied = rows[values / rates <= ratios[ratios.argmin()]]
        if tied.size == 1:
            return int(tied[0])
        if not tied.size:  # The tableau has overflowed.
            return None
        if self._row_of_t in tied:
            return int(self._row_of_t)
        perturbation = self.tableau.column(self.tableau.size + 1)
        return int(tied[(perturbation[tied] / -column[tied]).argmin()])

    def _exchange(self, row: int, place: int, column: Array) -> None:
        """Pivot. The complement of the variable that leaves is the next to enter."""
        m, leaving = self.tableau.size, self.tableau.basic[row]
        step = max(-self.values[row] / column[row], 0.0)
        blas.daxpy(column, self.values, a=step)
        self.values[row] = step
        self.tableau.pivot(row, place, column)
        self._entering = leaving + m if leaving < m else leaving - m
        self.pivots += 1


@lru_cache(maxsize=4)
def _perturbation(size: int) -> Array:
    return np.random.default_rng(size).uniform(1, 2, size)
