"""Lemke's method as a stage of the default: which paths it follows, and what it keeps.

Solving again, it starts from the last active set, in the tableau that the last solve ended with.
That path ends at a solution if T is monotone and there is one.

Otherwise it starts from a vertex. On a bounded polyhedron every such path ends at a solution, but
the lengths of the paths differ by orders of magnitude. So a long one is given up for a random other
vertex, with cutoffs that follow Luby, Sinclair and Zuckerman's sequence 1, 1, 2, 1, 1, 2, 4, ...
The cutoffs grow without bound, so some path is followed to its end.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import KKTPoint
from mvi_cvx._linalg import as_array, norm_inf
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._solve.auto.equilibrium import MVISystem, scaled_system_at
from mvi_cvx._solve.auto.finish import ConicFinish
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.pivoting.lemke import LemkePath, PathEnd, Tableau
from mvi_cvx._solve.pivoting.reduction import AffineVI, Reduction
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array, Mask

STAGE = "pivoting"


@dataclass(frozen=True)
class _PathSettings:
    """m is the number of inequalities."""

    warm_pivots: int = 3  #: A path from the last active set takes at most this * m pivots.
    #: A re-solve makes a tableau only if (unknowns + rows)² <= this * the nonzeros of A and J.
    #: On sparser data an interior-point run costs less.
    max_fill: int = 150
    cutoff: int = 1  #: The k-th path from a vertex takes at most this * m * luby(k) pivots.
    min_slack: float = 1e-6  #: Rows with a smaller slack are ignored in an edge's length.
    max_edge: float = 1e6  #: A longer edge counts as unbounded.
    max_failed_paths: int = 8  #: The search stops once so many paths have ended without an answer.
    pivots_per_iteration: int = 1_000  #: The driver counts so many pivots as one iteration.
    max_drift: float = 1e-9  #: A tableau is kept while its residual is below this * max|z, y|.


_SETTINGS = _PathSettings()


class _Basis(NamedTuple):
    reduction: Reduction
    tableau: Tableau


class Pivoting:
    """For an affine T on a polyhedron. It keeps its tableau while H and A stay the same."""

    def __init__(self, conic: ConicProx, finish: ConicFinish) -> None:
        self._conic, self._finish = conic, finish
        self._kept: tuple[MVISystem, _Basis] | None = None

    def resume(self, oracle: CountingOracle) -> Iterator[Candidate]:
        """A path from the last solution's tableau, if that still holds."""
        kept, self._kept = self._kept, None
        if kept is None or (solved := self._finish.solved) is None or solved[0] is not kept[0]:
            return
        system = self._moved(oracle, solved[0])
        if system is not None and system.J is solved[0].J and _same_matrices(system, solved[0]):
            yield from self._warm_path(system, kept[1])

    def from_last_active_set(self, oracle: CountingOracle) -> Iterator[Candidate]:
        """A path from the inequalities that had positive multipliers, in a new tableau."""
        if (solved := self._finish.solved) is None:
            return
        if (system := self._moved(oracle, solved[0])) is None:
            return
        A = system.scaled.rows.csr
        entries = A.nnz + np.count_nonzero(as_array(system.J))
        if sum(A.shape) ** 2 > _SETTINGS.max_fill * entries:
            return
        vi, y = _affine_vi(system), solved[1].y[system.scaled.cones.inequalities]
        with suppress(np.linalg.LinAlgError):
            yield from self._warm_path(system, _basis(vi, vi.active_set(y)))

    def search(self, oracle: CountingOracle) -> "VertexSearch":
        data = self._conic.model.data
        return VertexSearch(self, scaled_system_at(oracle, data, np.zeros(data.columns.size)))

    def offer(
        self, system: MVISystem, q: Array, basis: _Basis, values: Array
    ) -> Iterator[Candidate]:
        """The solution at the end of a path, with a step of iterative refinement if need be."""
        pair = _solution(basis, q, system.scaled.b, values)
        point = _with_residuals(system, q, basis, pair)
        is_accurate = point.error < _SETTINGS.max_drift
        if point.error > LONG_SUM:
            reduction, tableau = basis
            residuals = point.dual, -point.primal
            moves = tableau.basic_values(reduction.offset(reduction.vi.data(*residuals)))
            move = _solution(basis, *residuals, moves)
            point = _with_residuals(system, q, basis, PrimalDual(pair.z + move.z, pair.y + move.y))
        self._kept = (system, basis) if is_accurate else None
        yield self._finish.offer(system, point, STAGE)
        yield from self._finish.refine(system, point.pair)

    def _moved(self, oracle: CountingOracle, previous: MVISystem) -> MVISystem | None:
        """The last solve's system at the parameters' present values."""
        scaled = previous.scaled.moved_to(self._conic.model.data)
        if scaled is None:
            return None
        origin = np.zeros(scaled.data.columns.size)
        return MVISystem(scaled, oracle, jacobian_at(oracle, origin, origin), previous)

    def _warm_path(self, system: MVISystem, basis: _Basis) -> Iterator[Candidate]:
        vi, q = basis.reduction.vi, _constant_term(system)
        r = basis.reduction.offset(vi.data(q, system.scaled.b))
        path = LemkePath(basis.tableau, r, np.ones(vi.size))
        if path.follow(_SETTINGS.warm_pivots * vi.size) is PathEnd.SOLUTION:
            yield from self.offer(system, q, basis, path.values)


class VertexSearch:
    """Paths from vertices, one after another. It goes on where it was paused."""

    def __init__(self, stage: Pivoting, system: MVISystem) -> None:
        self._stage, self._system = stage, system
        self._vi, self._q = _affine_vi(system), _constant_term(system)
        self._data = self._vi.data(self._q, system.scaled.b)
        self._rng = np.random.default_rng(0)
        self._current: tuple[_Basis, LemkePath] | None = None
        self._paths = self._ends = self._unreported = 0

    @property
    def is_bounded(self) -> bool:
        """Whether x is bounded in C, so that every path ends at a solution."""
        return self._vi.is_bounded(self._system.scaled.data.copies > 0)

    @property
    def is_exhausted(self) -> bool:
        return self._ends >= _SETTINGS.max_failed_paths

    def run(self, oracle: CountingOracle, pivots: float = inf) -> Iterator[Candidate]:
        self._system.oracle = oracle
        while pivots > 0 and not self.is_exhausted:
            self._current = self._current or self._next_path()
            if self._current is None:
                self._ends += 1
                continue
            basis, path = self._current
            before, cutoff = path.pivots, _SETTINGS.cutoff * self._vi.size * _luby(self._paths)
            end = path.follow(min(cutoff - before, _SETTINGS.pivots_per_iteration))
            pivots -= path.pivots - before
            self._unreported += path.pivots - before
            if end is not None or path.pivots >= cutoff:
                self._current = None
                self._ends += end is not None
            if end is PathEnd.SOLUTION:
                yield from self._stage.offer(self._system, self._q, basis, path.values)
            elif self._unreported >= _SETTINGS.pivots_per_iteration:
                self._unreported = 0
                z = _solution(basis, self._q, self._system.scaled.b, path.values).z
                yield Candidate(self._system.scaled.point(z), STAGE, converged=False)

    def _next_path(self) -> tuple[_Basis, LemkePath] | None:
        """From a vertex, which after the first is random."""
        weights = self._rng.uniform(1, 2, self._vi.size)
        self._paths += 1
        with suppress(np.linalg.LinAlgError):
            active = self._vi.vertex(self._system.scaled.b, weights if self._paths > 1 else None)
            if active is not None:
                reduction = Reduction(self._vi, active)
                M, r = reduction.matrix(), reduction.offset(self._data)
                basis = _Basis(reduction, Tableau(M))
                return basis, LemkePath(basis.tableau, r, _covering(M, r, active))
        return None


def _covering(M: Array, r: Array, active: Mask) -> Array:
    """0 for the slacks, and for each multiplier, 1 / the length of the edge that leaves its row.

    That does not depend on units. On a simplex it treats all vertices alike, which makes the paths
    of a bimatrix game several times shorter than a random covering vector does.
    """
    is_slack = ~active & (r > _SETTINGS.min_slack)
    inverse_lengths = (-M[is_slack] / r[is_slack, None]).max(axis=0, initial=0.0)
    is_bounded = active & (inverse_lengths > 1 / _SETTINGS.max_edge)
    typical = np.median(inverse_lengths[is_bounded]) if is_bounded.any() else 1.0
    return np.where(is_bounded, inverse_lengths / typical, 1.0 * active)


def _luby(k: int) -> int:
    """The k-th term, from k = 1, of 1, 1, 2, 1, 1, 2, 4, 1, ..."""
    half = 1 << (k.bit_length() - 1)
    return half if k == 2 * half - 1 else _luby(k - half + 1)


def _affine_vi(system: MVISystem) -> AffineVI:
    scaled = system.scaled
    H = as_array(system.jacobian(np.zeros(scaled.data.width)))
    return AffineVI(H, scaled.rows.csr.toarray(), scaled.cones.sizes.zero)


def _constant_term(system: MVISystem) -> Array:
    return system.F(np.zeros(system.scaled.data.width))


def _same_matrices(system: MVISystem, previous: MVISystem) -> bool:
    return system.scaled.A is previous.scaled.A and system.scaled.P is previous.scaled.P


def _basis(vi: AffineVI, active: Mask) -> _Basis:
    reduction = Reduction(vi, active)
    return _Basis(reduction, Tableau(reduction.matrix()))


def _solution(basis: _Basis, q: Array, b: Array, values: Array) -> PrimalDual:
    """z and y for the data q and b, given the basic variables' values."""
    reduction, tableau = basis
    z, on_equalities, y = reduction.point(reduction.vi.data(q, b), tableau.v_of(values))
    y[reduction.active == tableau.exchanged] = 0.0  # These are nonbasic.
    return PrimalDual(*reduction.vi.original(z, on_equalities, y))


def _with_residuals(system: MVISystem, q: Array, basis: _Basis, pair: PrimalDual) -> KKTPoint:
    """The point with s = 0 on its active set. Its error is relative to max|z, y|."""
    scaled, (z, y) = system.scaled, pair
    first = scaled.cones.sizes.zero
    np.maximum(y[first:], 0.0, out=y[first:])
    slack = scaled.b - scaled.A @ z
    s = np.maximum(slack, 0.0)
    s[:first] = 0.0
    s[first:] *= (basis.reduction.active == basis.tableau.exchanged)[: s.size - first]
    dual, primal = system.jacobian(z) @ z + q + scaled.At @ y, s - slack
    error = norm_inf(np.concatenate([dual, primal])) / (norm_inf(np.concatenate(pair)) or 1.0)
    return KKTPoint(z, y, s, dual, primal, error)
