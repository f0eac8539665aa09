"""The linear system behind every Newton, interior-point and sensitivity step."""

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.cones import Block, Stiffness
from mvi_cvx._kkt.rows import Rows, triplets
from mvi_cvx._kkt.system import Ratio
from mvi_cvx._linalg import Solver, dense_solver, nonzeros, norm_inf, sparse_solver, weighted_gram
from mvi_cvx._types import Array, Indices, Mask, Matrix

REGULARISATION = 1e-10
# Springs stiffer than this keep their own unknown; folded into H they would swamp it.
_RIGID = 1e-6
_ABSENT = 1e18
_DENSE_WIDTH = 100
_FEW_ROWS = 200_000


class Factor:
    """Solves H dz + A'dy = f with dy = G (A dz - e), for a stiffness G.

    With B the springs' rows and w their compliances, that is [[H, B'], [B, -w]]. A small
    regularisation makes it solvable when z or y is not unique; refinement then removes the
    regularisation's error and leaves the free directions where they were. `damping` adds to
    the regularisation of z.

    A spring is either folded into H or kept with an unknown load of its own. The springs are
    numbered with A's rows first, present or not, and the blocks' directions after them.
    """

    def __init__(
        self,
        rows: Rows,
        H: Matrix,
        stiffness: Stiffness,
        balance: Ratio,
        damping: Array | float = 0.0,
        regularisation: float = REGULARISATION,
    ) -> None:
        self._rows, self._H, self._scale = rows, H, balance.overall
        entries = nonzeros(H) + rows.csr.nnz + sum(b.directions.size for b in stiffness.blocks)
        dense = rows.width <= _DENSE_WIDTH or entries > 0.1 * rows.width**2
        w, share = (
            stiffness.compliance,
            np.ones(rows.height) if balance.rows is None else balance.rows,
        )
        self._Q = None
        if stiffness.blocks:
            self._Q, extra, cones = _directions(stiffness.blocks, share * self._scale, dense)
            self._Qt = self._Q.T
            w, share = np.concatenate([w, extra]), np.concatenate([share, share[cones]])
        self._present = np.abs(w) * (share * self._scale) < _ABSENT
        self._w = np.where(self._present, w * self._scale, 0.0)
        self._soft = self._w + np.copysign(regularisation / share, self._w)
        coupling = self._present.copy()
        coupling[rows.lone] = False
        kept = coupling & (np.abs(self._w) * np.minimum(share, 1.0) < _RIGID) if dense else coupling
        self._kept = np.flatnonzero(kept)
        self._stiff = (self._present & ~kept) / self._soft
        own = H.diagonal() / self._scale
        size = np.abs(own)
        diagonal = regularisation * np.where(size > 1e-20, np.minimum(size, 1.0), balance.columns)
        diagonal += damping / self._scale
        diagonal += np.bincount(
            rows.lone_columns, rows.lone_values**2 * self._stiff[rows.lone], rows.width
        )
        if dense:
            self._solve = self._dense(diagonal, coupling & ~kept)
        elif self._kept.size * rows.width < _FEW_ROWS and _is_firm_diagonal(H, own):
            self._solve = self._dual(own + diagonal)
        else:
            self._solve = self._sparse(diagonal, kept)

    def solve(self, f: Array, e: Array, refinements: int = 1) -> tuple[Array, Array]:
        """(dz, dy)."""
        f, e = f / self._scale, self._by_spring(e)
        dz, loads = self._solve_once(f, e)
        for _ in range(refinements):
            fix = self._solve_once(*self._residuals(f, e, dz, loads))
            dz, loads = dz + fix[0], loads + fix[1]
        self._last = f, e * self._present, dz, loads
        return dz, self._by_row(loads) * self._scale

    def misfit(self) -> float:
        """What the last solve left of its right side. It stays large if there is no solution."""
        f, e = self._residuals(*self._last)
        return max(norm_inf(f), norm_inf(e[self._present])) / max(
            *map(norm_inf, self._last[:2]), 1e-300
        )

    def _by_spring(self, values: Array) -> Array:
        return values if self._Q is None else np.concatenate([values, self._Q @ values])

    def _by_row(self, loads: Array) -> Array:
        height = self._rows.height
        return loads if self._Q is None else loads[:height] + self._Qt @ loads[height:]

    def _residuals(self, f: Array, e: Array, dz: Array, loads: Array) -> tuple[Array, Array]:
        return (
            f - self._H @ dz / self._scale - self._rows.At @ self._by_row(loads),
            e - self._by_spring(self._rows.A @ dz) + self._w * loads,
        )

    def _solve_once(self, f: Array, e: Array) -> tuple[Array, Array]:
        rows = self._rows
        folded = rows.At @ self._by_row(self._stiff * e)
        both = self._solve(np.concatenate([f + folded, e[self._kept]]))
        dz = both[: rows.width]
        loads = self._stiff * (self._by_spring(rows.A @ dz) - e)
        loads[self._kept] = both[rows.width :]
        return dz, loads

    def _springs(self, chosen: Indices) -> Array:
        """Some springs' rows of B, dense."""
        rows = self._rows
        if self._Q is None:
            return rows.dense(chosen)
        split = np.searchsorted(chosen, rows.height)
        compact_A = rows.A if isinstance(rows.A, np.ndarray) else rows.csr
        turned = _array(self._Q[chosen[split:] - rows.height] @ compact_A)
        return np.vstack([rows.dense(chosen[:split]), turned])

    def _dense(self, diagonal: Array, folded: Mask) -> Solver:
        width, kept, chosen = self._rows.width, self._kept, np.flatnonzero(folded)
        matrix = np.zeros((width + kept.size,) * 2)
        np.divide(_array(self._H), self._scale, out=matrix[:width, :width])
        if self._Q is None and sp.issparse(self._rows.A) and self._rows.csr.nnz < 10 * chosen.size:
            springs = self._rows.A[chosen]
            matrix[:width, :width] += ((springs.T * self._stiff[chosen]) @ springs).toarray()
        elif chosen.size:
            springs = self._springs(chosen)
            matrix[:width, :width] += weighted_gram(springs, self._stiff[chosen])
        matrix[width:, :width] = self._springs(kept)
        matrix[:width, width:] = matrix[width:, :width].T
        matrix.flat[:: len(matrix) + 1] += np.concatenate([diagonal, -self._soft[kept]])
        return dense_solver(matrix)

    def _dual(self, diagonal: Array) -> Solver:
        """With a diagonal H and few springs, eliminate z and factor the springs' system."""
        if not self._kept.size:
            return lambda f: f / diagonal
        B = self._springs(self._kept)
        yielding = B / diagonal
        matrix = weighted_gram(B.T, 1 / diagonal)
        matrix.flat[:: len(matrix) + 1] += self._soft[self._kept]
        solve = dense_solver(matrix)

        def solve_both(right: Array) -> Array:
            f = right[: diagonal.size]
            loads = solve(yielding @ f - right[diagonal.size :])
            return np.concatenate([f / diagonal - loads @ yielding, loads])

        return solve_both

    def _sparse(self, diagonal: Array, kept: Mask) -> Solver:
        rows = self._rows
        (hi, hj, hv), (bi, bj, bv) = triplets(self._H), rows.triplets
        if self._Q is not None:
            qi, qj, qv = triplets(self._Q @ rows.csr)
            bi, bj, bv = np.append(bi, qi + rows.height), np.append(bj, qj), np.append(bv, qv)
        chosen = kept[bi]
        bi, bj, bv = (rows.width - 1 + np.cumsum(kept))[bi[chosen]], bj[chosen], bv[chosen]
        every = np.arange(rows.width + self._kept.size)
        values = np.concatenate([hv / self._scale, bv, bv, diagonal, -self._soft[kept]])
        places = np.concatenate([hi, bi, bj, every]), np.concatenate([hj, bj, bi, every])
        return sparse_solver(sp.csc_array((values, places), shape=(every.size,) * 2))


def _is_firm_diagonal(H: Matrix, diagonal: Array) -> bool:
    return nonzeros(H) == diagonal.size and diagonal.min() > 1e-4


def _directions(blocks: list[Block], ratios: Array, dense: bool) -> tuple[Matrix, Array, Indices]:
    """The blocks' springs that are present: their directions, compliances and cones' first rows."""
    values, places, compliances, height = [], [], [], ratios.size
    for rows, directions, compliance in blocks:
        cone, spring = np.nonzero(np.abs(compliance) * ratios[rows[:, :1]] < _ABSENT)
        values.append(directions[cone, spring])
        places.append(rows[cone])
        compliances.append(compliance[cone, spring])
    count, entries = sum(map(len, values)), sum(part.size for part in values)
    if dense and (count * height < 20_000 or entries > 0.05 * count * height):
        Q, start = np.zeros((count, height)), 0
        for part, where in zip(values, places, strict=True):
            Q[np.arange(start, start + len(part))[:, None], where] = part
            start += len(part)
    else:
        lengths = np.concatenate([[0], *(np.full(len(part), part.shape[1]) for part in values)])
        flat = (np.concatenate([part.ravel() for part in parts]) for parts in (values, places))
        Q = sp.csr_array((*flat, np.cumsum(lengths)), shape=(count, height))
    return Q, np.concatenate(compliances), np.concatenate([where[:, 0] for where in places])


def _array(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
