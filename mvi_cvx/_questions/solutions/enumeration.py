"""Every solution of an affine variational inequality on a polyhedron, by enumerating active sets.

    H z + q + A'y = 0,    s = b - A z,    s >= 0, y >= 0 and s'y = 0 on the m inequalities.

Eliminating z and the equalities' multipliers leaves U s + V y = r: a horizontal linear
complementarity problem. For each of the 2^m patterns that say whether s_i or y_i may be positive,
the solutions are the polyhedron {w >= 0: M w = r}, where M has column i of U or of V. It is empty,
a point or, if M is singular, perhaps more. Polyhedra that touch form one connected component.
For a bimatrix game this is support enumeration.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.optimize import linprog, nnls

from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator.differences import probes
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Indices, Mask


@dataclass(frozen=True)
class _EnumerationSettings:
    """The data are scaled to be of order 1, and r to have length 1."""

    max_inequalities: int = 20  #: A larger m is not enumerated,
    max_unknowns: int = 500  #: nor is a longer z with more equalities.
    batch: int = 2**12  #: Patterns that are worked on at a time.
    rank_tolerance: float = 1e-11  #: A singular value or a pivot below this is 0.
    #: M counts as regular if its pivots exceed this, and as inconsistent if r is this far from its
    #: range. All cases between are decided by nonnegative least squares.
    clear_margin: float = 1e-6
    feasibility: float = 1e-10  #: w >= -this and |M w - r| <= this count as met.
    same_point: float = 1e-7  #: Two z are the same within this.


_SETTINGS = _EnumerationSettings()


class SolutionComponent(NamedTuple):
    """One point of a connected set of solutions, and whether the set holds no other."""

    z: Array
    is_isolated: bool


def can_enumerate(unknowns: int, equalities: int, inequalities: int) -> bool:
    is_small = unknowns + equalities <= _SETTINGS.max_unknowns
    return is_small and inequalities <= _SETTINGS.max_inequalities


class ActiveSetEnumeration:
    """The first `equalities` rows of A are equations. Two z differ if their entries `shown` do."""

    def __init__(
        self, H: Array, q: Array, A: Array, b: Array, equalities: int, shown: Indices
    ) -> None:
        width, height, self._m = q.size, b.size, b.size - equalities
        free = np.block([[H, A[:equalities].T], [A, np.zeros((height, equalities))]])
        of_s = np.eye(width + height, self._m, -width - equalities)
        of_y = np.vstack([A[equalities:].T, np.zeros((height, self._m))])
        right = np.concatenate([-q, b])
        self._length = float(np.linalg.norm(right)) or 1.0
        left, values, vectors = np.linalg.svd(free)
        rank = np.count_nonzero(values > _SETTINGS.rank_tolerance * max(values[0], 1.0))
        #: The columns of s and of y, as (2, m, rows), and r.
        columns = np.array([of_s.T, of_y.T])
        self._columns, self._r = columns @ left[:, rank:], right @ left[:, rank:] / self._length
        # z = origin - the sum of w_i times its row of `moves`.
        inverse = (left[:, :rank] / values[:rank]) @ vectors[:rank, :width]
        self._origin, self._moves = right @ inverse / self._length, columns @ inverse
        self._shown = shown
        self._has_line = norm_inf(vectors[rank:, shown]) > _SETTINGS.same_point
        #: A solution w of each pattern that has one, and the patterns whose M is not regular.
        self._vertices: dict[int, Array] = {}
        self._singular: set[int] = set()

    def components(self) -> list[SolutionComponent]:
        first = np.append(self._columns.transpose(1, 0, 2).reshape(-1), self._r)
        start = first.reshape(1, 2 * self._m + 1, self._r.size)
        for patterns, is_regular in self._consistent(start, np.zeros(1, np.intp), np.ones(1), 0):
            self._solve_regular(patterns[is_regular])
            for pattern in patterns[~is_regular].tolist():
                time_left()
                if (w := self._nonnegative(self._matrix(pattern))) is not None:
                    self._vertices[pattern] = w
                    self._singular.add(pattern)
        return [self._component(sorted(patterns)) for patterns in self._connected().subsets()]

    def _consistent(
        self, vectors: Array, patterns: Indices, pivots: Array, depth: int
    ) -> Iterator[tuple[Indices, Mask]]:
        """The patterns for which r is in the range of M, by Gram-Schmidt along a binary tree.

        For each pattern of the first `depth` inequalities, `vectors` holds the later columns and
        r, made orthogonal to the chosen columns; and `pivots` the least length that one had left.
        """
        time_left()
        if depth == self._m:
            kept = np.linalg.norm(vectors[:, 0], axis=-1) <= _SETTINGS.clear_margin
            yield patterns[kept], pivots[kept] > _SETTINGS.clear_margin
            return
        branches = []
        for choice in (0, 1):
            column, later = vectors[:, choice], vectors[:, 2:]
            length = np.linalg.norm(column, axis=-1)
            unit = column / np.where(length > _SETTINGS.rank_tolerance, length, np.inf)[:, None]
            later = later - (later @ unit[:, :, None]) * unit[:, None]
            branches.append((later, patterns | choice << depth, np.minimum(pivots, length)))
        if len(patterns) < _SETTINGS.batch:
            later, patterns, pivots = map(np.concatenate, zip(*branches, strict=True))
            branches = [(later, patterns, pivots)]
        for branch in branches:
            yield from self._consistent(*branch, depth + 1)

    def _picked(self, array: Array, patterns: Indices | int) -> Array:
        """The rows of s or of y that each pattern chooses."""
        places = np.arange(self._m)
        return array[np.asarray(patterns)[..., None] >> places & 1, places]

    def _matrix(self, patterns: Indices | int) -> Array:
        return self._picked(self._columns, patterns).mT

    def _solve_regular(self, patterns: Indices) -> None:
        M, r = self._matrix(patterns), np.tile(self._r[:, None], (patterns.size, 1, 1))
        square, right = M, r
        if self._r.size > self._m:
            Q, square = np.linalg.qr(M)
            right = Q.mT @ r
        w = np.linalg.solve(square, right)
        lowest, misses = w.min(axis=(1, 2), initial=0.0), np.abs(M @ w - r).max((1, 2), initial=0.0)
        is_met = (lowest >= -_SETTINGS.feasibility) & (misses <= _SETTINGS.feasibility)
        self._vertices.update(zip(patterns[is_met].tolist(), w[is_met, :, 0], strict=True))
        # Rounding in w may be far above that in M w, so a near miss is decided by the residual.
        for pattern in patterns[~is_met & (lowest >= -_SETTINGS.clear_margin)].tolist():
            if (vertex := self._nonnegative(self._matrix(pattern))) is not None:
                self._vertices[pattern] = vertex

    def _nonnegative(self, M: Array) -> Array | None:
        # A column of mere rounding would meet any r, with a huge w.
        M = M * (np.linalg.norm(M, axis=0) > _SETTINGS.rank_tolerance)
        w = nnls(M, self._r, maxiter=100 * M.size)[0] if M.size else np.zeros(M.shape[1])
        return w if norm_inf(M @ w - self._r) <= _SETTINGS.feasibility else None

    def _connected(self) -> DisjointSet:
        """Two patterns that differ in inequality i touch if they share a solution with w_i = 0."""
        sets = DisjointSet(self._vertices)
        for pattern, w in self._vertices.items():
            time_left()
            for i in range(self._m):
                other = pattern ^ 1 << i
                if other in self._vertices and not sets.connected(pattern, other):
                    touches = w[i] <= _SETTINGS.feasibility
                    if not touches and {pattern, other} <= self._singular:
                        without = np.delete(self._matrix(pattern), i, axis=1)
                        touches = self._nonnegative(without) is not None
                    if touches:
                        sets.merge(pattern, other)
        return sets

    def _component(self, patterns: list[int]) -> SolutionComponent:
        points = np.array(
            [self._origin - self._vertices[p] @ self._picked(self._moves, p) for p in patterns]
        )
        is_isolated = not (
            self._has_line
            or norm_inf(np.ptp(points[:, self._shown], axis=0)) > _SETTINGS.same_point
            or any(map(self._has_extent, self._singular.intersection(patterns)))
        )
        return SolutionComponent(self._length * points[0], is_isolated)

    def _has_extent(self, pattern: int) -> bool:
        """Whether a generic combination of the shown entries varies on this pattern's solutions."""
        time_left()
        _, values, vectors = np.linalg.svd(self._matrix(pattern))
        null = vectors[np.count_nonzero(values > _SETTINGS.feasibility) :].T
        slopes = probes(self._shown.size)[0] @ self._picked(self._moves, pattern).T[self._shown]
        if norm_inf(slopes @ null) <= _SETTINGS.same_point:
            return False
        room = np.maximum(self._vertices[pattern], 0.0)
        for sign in (1.0, -1.0):
            answer = linprog(sign * slopes @ null, -null, room, bounds=(-1, 1))
            if not answer.success or answer.fun < -_SETTINGS.clear_margin:
                return True
        return False
