"""Large matrix inequalities with a sparse pattern, by chordal decomposition.

If the pattern of S is chordal, S is positive semidefinite exactly if it is a sum of positive
semidefinite matrices, one on each maximal clique (Agler's theorem). So one cone of order n becomes
many small ones, whose entries are new unknowns, and an equation for each entry of the pattern. The
multipliers of those equations are positive semidefinite on each clique. They then have a positive
semidefinite completion (Grone's theorem), which is the multiplier of the large cone.
"""

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import qdldl
import scipy.sparse as sp

from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._kkt.program import ConeProgram, ConeSizes
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._linalg import TINY, norm_inf, selection_matrix
from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._types import Array, Indices, Mask


@dataclass(frozen=True)
class _ChordalSettings:
    """Costs are the operations of one interior-point iteration."""

    min_order: int = 20  #: A cone of lower order is left whole.
    max_density: float = 0.5  #: So is one with more than this fraction of structural nonzeros.
    eigenvalue_cost: float = 50.0  #: The scaling of a cone and its step lengths cost this × order³.
    #: A clique with d entries costs this × d³: its block of the sparse KKT matrix is dense.
    clique_cost: float = 10.0


_SETTINGS = _ChordalSettings()


class _Clique(NamedTuple):
    members: Indices  #: In increasing order.
    in_parent: Mask  #: The members that its parent in the clique tree has too: the separator.


class _DecomposedCone(NamedTuple):
    order: int
    cliques: list[_Clique]  #: Each comes after its parent.
    rows: slice  #: Its rows in the original program.


class Decomposition:
    """`data` is equivalent to the original program, whose unknowns come first in it."""

    def __init__(self, original: ProblemData, cones: list[_DecomposedCone]) -> None:
        P, c, A, b, sizes = original.program
        self._width, self._height, self._cones = original.width, b.size, cones
        stays = np.ones(b.size, dtype=bool)
        for cone in cones:
            stays[cone.rows] = False
        rest = original.program.with_rows(stays).sizes
        #: Whether no large cone is left whole.
        self.is_complete = max(rest.semidefinite, default=0) < _SETTINGS.min_order

        blocks = [(cone, members) for cone in cones for members, _ in cone.cliques]
        # For each new unknown, the row of the original program that it is a summand of.
        summed_in = np.concatenate([cone.rows.start + _entries(own) for cone, own in blocks])
        equations, count = np.unique(summed_in), summed_in.size
        # The new equations come first, and the new cones after the other semidefinite ones.
        before, after = np.split(np.flatnonzero(stays), [stays.sum() - _after_semidefinite(sizes)])
        #: For each new row, the original row that it stands for, or -1 in the new cones.
        self._sources = np.concatenate([equations, before, np.full(count, -1), after])
        places = np.append(np.searchsorted(equations, summed_in), np.flatnonzero(self._sources < 0))
        entries = np.repeat([1.0, -1.0], count), (places, np.tile(np.arange(count), 2))
        pick = selection_matrix(self._sources, b.size)
        program = ConeProgram(
            sp.block_diag([P, sp.csr_array((count, count))], format="csr"),
            np.append(c, np.zeros(count)),
            sp.hstack([pick @ A, sp.csr_array(entries, (self._sources.size, count))], format="csr"),
            pick @ b,
            rest._replace(
                zero=equations.size + rest.zero,
                semidefinite=(*rest.semidefinite, *(own.size for _, own in blocks)),
            ),
        )
        self.data = ProblemData(program, original.columns, Cones(program.sizes))

    def restored(self, pair: PrimalDual) -> PrimalDual:
        """The point of the original program. Both are unscaled."""
        y, has_source = np.zeros(self._height), self._sources >= 0
        y[self._sources[has_source]] = pair.y[has_source]
        for cone in self._cones:
            y[cone.rows] = _completed(y[cone.rows], cone)
        return PrimalDual(pair.z[: self._width], y)


_DECOMPOSITIONS: WeakKeyDictionary[ProblemData, Decomposition | None] = WeakKeyDictionary()


def decomposition_of(data: ProblemData) -> Decomposition | None:
    """None if no cone is worth decomposing."""
    if max(data.program.sizes.semidefinite, default=0) < _SETTINGS.min_order:
        return None
    if data not in _DECOMPOSITIONS:
        _, _, A, b, sizes = data.program
        start, cones = sizes.zero + sizes.nonneg + sum(sizes.second_order), []
        for order in sizes.semidefinite:
            rows = slice(start, start := start + _triangle(order))
            counts = np.diff(A.indptr[rows.start : rows.stop + 1])
            columns = np.unique(A.indices[A.indptr[rows.start] : A.indptr[rows.stop]]).size
            if cliques := _worthwhile_cliques(order, (counts > 0) | (b[rows] != 0), columns):
                cones.append(_DecomposedCone(order, cliques, rows))
        _DECOMPOSITIONS[data] = Decomposition(data, cones) if cones else None
    return _DECOMPOSITIONS[data]


def _worthwhile_cliques(order: int, pattern: Mask, columns: int) -> list[_Clique] | None:
    """For a cone on so many `columns` of A, whose triangle has this `pattern`."""
    if order < _SETTINGS.min_order or pattern.mean() > _SETTINGS.max_density:
        return None
    cliques = _clique_tree(order, *(index[pattern] for index in np.tril_indices(order)))
    # Each column is transformed by two matrix products, and then multiplied by each other column.
    whole = (_SETTINGS.eigenvalue_cost + 4 * columns) * order**3.0 + pattern.size * columns**2.0
    return cliques if sum(_cost(len(clique.members)) for clique in cliques) < whole else None


def _clique_tree(order: int, i: Indices, j: Indices) -> list[_Clique]:
    """Of a chordal extension: the pattern of the Cholesky factor in a minimum-degree order.

    Each column of the factor is a clique, and its parent is that of the elimination tree. From the
    leaves up, a clique is merged into its parent if the union costs less than the two.
    """
    edges = sp.csc_array((np.ones(i.size), (j, i)), shape=(order, order))
    dominant = sp.csc_array(edges + order * sp.eye_array(order))
    factor, _, original = qdldl.Solver(dominant, upper=True).factors()
    factor = sp.csc_array(factor)
    separators = [set(part.tolist()) for part in np.split(factor.indices, factor.indptr[1:-1])]
    members = [separator | {k} for k, separator in enumerate(separators)]
    cliques = []
    for own, separator in zip(members, separators, strict=True):
        if separator:
            above = members[min(separator)]
            if _cost(len(above) + len(own) - len(separator)) <= _cost(len(above)) + _cost(len(own)):
                above |= own
                continue
        indices = np.sort(original[list(own)]).astype(np.intp)
        cliques.append(_Clique(indices, np.isin(indices, original[list(separator)])))
    return cliques[::-1]


def _completed(triangle: Array, cone: _DecomposedCone) -> Array:
    """The completion of largest determinant, given the entries on the cliques.

    At a solution the cliques' blocks are singular, or slightly indefinite. So it is
    Y + diag(shifts) that is completed, and the result is semidefinite but for those shifts.
    """
    i, j = np.tril_indices(cone.order)
    weights, Y = np.where(i == j, 1.0, np.sqrt(2)), np.empty((cone.order, cone.order))
    Y[i, j] = Y[j, i] = triangle / weights
    shifts = np.zeros(cone.order)
    for members, _ in cone.cliques:
        least = np.linalg.eigvalsh(Y[np.ix_(members, members)])[0]
        shifts[members] = np.maximum(shifts[members], -2 * least)
    Y += np.diag(shifts + LONG_SUM * norm_inf(triangle) + TINY)
    done = np.zeros(cone.order, dtype=bool)
    for members, in_parent in cone.cliques:
        new, separator = members[~in_parent], members[in_parent]
        done[separator] = False
        if separator.size and (others := np.flatnonzero(done)).size:
            regression = np.linalg.solve(Y[np.ix_(separator, separator)], Y[np.ix_(separator, new)])
            block = regression.T @ Y[np.ix_(separator, others)]
            Y[np.ix_(new, others)], Y[np.ix_(others, new)] = block, block.T
        done[members] = True
    return np.where(i == j, triangle, Y[i, j] * weights)


def _cost(order: int) -> float:
    return _SETTINGS.clique_cost * float(_triangle(order)) ** 3


def _triangle(order: int) -> int:
    return order * (order + 1) // 2


def _entries(members: Indices) -> Indices:
    """Where the entries of a principal submatrix stand in the triangle of the whole."""
    i, j = (members[index] for index in np.tril_indices(members.size))
    return i * (i + 1) // 2 + j


def _after_semidefinite(sizes: ConeSizes) -> int:
    """How many rows follow those of the semidefinite cones."""
    return 3 * (sizes.exponential + len(sizes.power))
