"""An affine variational inequality on a polyhedron, as a linear complementarity problem.

Its KKT conditions are

    H z + q + A'y = 0,    s = b - A z,

with s = 0 on the equalities, and s >= 0, y >= 0, s'y = 0 on the inequalities. Choose a set W of
active inequalities for which the matrix

    K = [ H    A_W' ]        (A_W includes the equalities)
        [ A_W  0    ]

is nonsingular. Then v = (s on W, y off W) determines z and w = (y on W, s off W), and what is left
is w = M v + r with w, v >= 0 and w'v = 0. If H is positive semidefinite, so is M.

If W is a vertex of the polyhedron, K is nonsingular whatever H is, and Lemke's method may cover the
multipliers alone. Its path then stays in the polyhedron, and if that is bounded it ends at a
solution (Cao and Ferris, A pivotal method for affine variational inequalities, 1996).
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.optimize import linprog

from mvi_cvx._linalg import norm_inf
from mvi_cvx._solve.pivoting.lemke import LemkePath, PathEnd, Tableau
from mvi_cvx._types import Array, Indices, Mask


@dataclass(frozen=True)
class _ReductionSettings:
    """For data that are scaled to about 1."""

    rank_tolerance: float = 1e-10  #: In a pivoted QR, row k is dependent if |R_kk| < this.
    least_pivot: float = 1e-13  #: K is singular if its LU has |U_kk| < this * max|U_kk|.
    phase_one_pivots: int = 50  #: The search for a feasible vertex takes at most this * m pivots.


_SETTINGS = _ReductionSettings()


class AffineVI:
    """The matrices H and A, dense, with the equalities first. The vectors q and b may change.

    Dependent equalities are left out, and get the multiplier 0. If the polyhedron contains lines,
    with an orthonormal basis L, then it has no vertex. K is still nonsingular on a minimal face if
    L'HL is. If not, z is written as z' - (L 1) u with L'z' >= 0 and u >= 0, which has vertices. The
    attributes `H`, `equalities` and `inequalities` are then those of (z', u).
    """

    def __init__(self, H: Array, A: Array, equalities: int) -> None:
        self.width, self._height = len(H), len(A)
        self._kept, self._null_space = _independent_rows(A[:equalities])
        self._first_inequality = equalities
        self.H, self.equalities, self.inequalities = H, A[self._kept], A[equalities:]
        self._projected = self.inequalities @ self._null_space
        #: Some inequalities that, when active, leave z no freedom but along the lines.
        self.independent_rows, lines = _independent_rows(self._projected)
        self.lines = lines = self._null_space @ lines
        self._embedding: Array | None = None
        if lines.size and _independent_rows(lines.T @ H @ lines)[1].size:
            self._cut_lines()

    @property
    def size(self) -> int:
        """The number m of inequalities, which is the order of M."""
        return len(self.inequalities)

    def _cut_lines(self) -> None:
        lines, before = self.lines, self.size
        self._embedding = E = np.column_stack([np.eye(self.width), -lines.sum(axis=1)])
        self.H, self.equalities = E.T @ self.H @ E, np.pad(self.equalities, ((0, 0), (0, 1)))
        self.inequalities = la.block_diag(np.vstack([self.inequalities, -lines.T]), -1.0)
        self._null_space = la.block_diag(self._null_space, 1.0)
        self._projected = self.inequalities @ self._null_space
        self.independent_rows = np.append(self.independent_rows, np.arange(before, self.size))
        self.lines = np.zeros((self.width + 1, 0))

    def data(self, q: Array, b: Array) -> tuple[Array, Array, Array]:
        """q, and b on the equalities and on the inequalities, for the matrices as they are kept."""
        limits = b[self._first_inequality :]
        if self._embedding is not None:
            q, limits = q @ self._embedding, np.pad(limits, (0, self.size - limits.size))
        return q, b[self._kept], limits

    def original(self, z: Array, on_equalities: Array, y: Array) -> tuple[Array, Array]:
        """z and the multipliers of all rows, for the matrices as they were given."""
        multipliers = np.zeros(self._height)
        multipliers[self._kept] = on_equalities
        multipliers[self._first_inequality :] = y[: self._height - self._first_inequality]
        return z if self._embedding is None else self._embedding @ z, multipliers

    def active_set(self, y: Array) -> Mask:
        """For the multipliers y of a solution, an active set that is likely to make K nonsingular.

        It is a largest independent set of the rows with y > 0, and further rows to stop the
        directions in which z could then move freely: those on which H is singular.
        """
        rows = np.flatnonzero(y > 0)
        chosen, free = _independent_rows(self._projected[rows])
        free = self._null_space @ free
        flat = free @ _independent_rows(free.T @ self.H @ free)[1]
        further = _independent_rows(self.inequalities @ flat, with_null_space=False)[0]
        return self._mask(np.concatenate([rows[chosen], further]))

    def vertex(self, b: Array, weights: Array | None = None) -> "Mask | None":
        """The active set of a feasible vertex; None if none is found, as when there is none.

        It starts from a largest independent set of inequalities, those of high weight first. If
        that is not feasible, phase I solves the linear program of minimising the sum of its slacks.
        """
        active = self._mask(
            self.independent_rows
            if weights is None
            else _independent_rows(self._projected * weights[:, None], with_null_space=False)[0]
        )
        _, targets, limits = self.data(np.zeros(self.width), b)
        rows = np.vstack([self.equalities, self.inequalities[active], self.lines.T])
        if len(rows) != len(self.H):
            return None
        right = np.concatenate([targets, limits[active], np.zeros(self.lines.shape[1])])
        slacks = limits - self.inequalities @ np.linalg.solve(rows, right)
        if (slacks[~active] >= 0).all():
            return active
        tableau = Tableau(Reduction(self, active, self.lines @ self.lines.T).matrix())
        path = LemkePath(tableau, np.where(active, 1.0, slacks), np.where(active, 0.0, 1.0))
        if path.follow(_SETTINGS.phase_one_pivots * self.size) is not PathEnd.SOLUTION:
            return None
        return active ^ tableau.exchanged

    def is_bounded(self, entries: Mask) -> bool:
        """Whether these entries of z are bounded on the polyhedron.

        They are if they vanish on its recession cone {d: A d <= 0}. That cone spans the null space
        of the rows that hold with equality all over it. One linear program finds those: maximise
        sum(e) subject to A d + e <= 0 and 0 <= e <= 1.
        """
        rows = self._projected
        m, free = rows.shape
        is_tight = np.ones(m, dtype=bool)
        if rows.size:
            found = linprog(
                np.repeat([0.0, -1.0], [free, m]),
                sp.hstack([sp.csr_array(rows), sp.eye_array(m)]),
                np.zeros(m),
                bounds=[(None, None)] * free + [(0, 1)] * m,
            )
            if not found.success:
                return False
            is_tight = found.x[free:] < 0.5
        span = self._null_space @ _independent_rows(rows[is_tight])[1]
        span = span if self._embedding is None else self._embedding @ span
        return norm_inf(span[entries]) < _SETTINGS.rank_tolerance

    def _mask(self, rows: Indices) -> Mask:
        mask = np.zeros(self.size, dtype=bool)
        mask[rows] = True
        return mask


class Reduction:
    """The problem w = M v + r for one active set. Raises `LinAlgError` if K is singular.

    Methods take `data`, as `AffineVI.data` returns it.
    """

    def __init__(self, vi: AffineVI, active: Mask, H: Array | None = None) -> None:
        """`H` takes the place of the problem's own."""
        self.vi, self.active = vi, active
        self._on = np.flatnonzero(active)
        rows, n = np.vstack([vi.equalities, vi.inequalities[active]]), len(vi.H)
        K = np.zeros((n + len(rows),) * 2, order="F")
        K[:n, :n], K[:n, n:], K[n:, :n] = vi.H if H is None else H, rows.T, rows
        self._lu, self._order, _ = lapack.dgetrf(K, overwrite_a=True)
        pivots = np.abs(self._lu.diagonal())
        if not pivots.min() > _SETTINGS.least_pivot * pivots.max():
            raise np.linalg.LinAlgError("The active set does not determine z.")
        #: Where z ends, and where the inequalities' multipliers begin, among K's unknowns.
        self._n, self._first = n, n + len(vi.equalities)

    def matrix(self) -> Array:
        """M."""
        on, off, m = self._on, np.flatnonzero(~self.active), self.vi.size
        inactive_rows = self.vi.inequalities[off]
        right = np.zeros((len(self._lu), m), order="F")
        right[: self._n, off] = -inactive_rows.T
        right[self._first + np.arange(on.size), on] = -1.0
        solved = self._solve(right)
        M = np.empty((m, m))
        M[on], M[off] = solved[self._first :], -inactive_rows @ solved[: self._n]
        return M

    def offset(self, data: tuple[Array, Array, Array]) -> Array:
        """r."""
        q, targets, limits = data
        solved = self._solve(np.concatenate([-q, targets, limits[self._on]]))
        r = limits - self.vi.inequalities.dot(solved[: self._n])
        r[self._on] = solved[self._first :]
        return r

    def point(self, data: tuple[Array, Array, Array], v: Array) -> tuple[Array, Array, Array]:
        """z, and the multipliers of the equalities and of the inequalities, at v."""
        q, targets, limits = data
        y, on = v.copy(), self._on
        y[on] = 0.0
        constant = q + y.dot(self.vi.inequalities)
        solved = self._solve(np.concatenate([-constant, targets, (limits - v)[on]]))
        y[on] = solved[self._first :]
        return solved[: self._n], solved[self._n : self._first], y

    def _solve(self, right: Array) -> Array:
        return lapack.dgetrs(self._lu, self._order, right, overwrite_b=True)[0]


def _independent_rows(rows: Array, with_null_space: bool = True) -> tuple[Indices, Array]:
    """A largest independent set of rows, by QR with pivoting, and a basis of their null space."""
    width = rows.shape[1]
    if not rows.size:
        return np.empty(0, dtype=np.intp), np.eye(width)
    (factored, scalars), R, order = la.qr(rows.T, mode="raw", pivoting=True, check_finite=False)
    rank = int((np.abs(R.diagonal()) > _SETTINGS.rank_tolerance).sum())
    if rank == width or not with_null_space:
        return order[:rank], np.zeros((width, 0))
    last_columns = np.eye(width)[:, rank:]
    reflectors = factored[:, : scalars.size]
    return order[:rank], lapack.dormqr("L", "N", reflectors, scalars, last_columns, 64 * width)[0]
