"""A combined interior-point homotopy for the KKT system F(z) + A'y = 0, A z + s = b, s ⟂ y.

As t goes from 1 to 0, a point (z, y, s) with s and y inside their cones solves

    F(z) + A'y + t W (z - z0) = t r_dual
    A z + s - b - t V y = t r_primal
    y = -t μ ∇barrier(s),   which for an inequality is s y = t μ.

The start (z0, y0, s0) solves this at t = 1, by the choice of r_dual and r_primal. The proximal
weights W, and V on the equations, are diagonal. They keep the path bounded and its linear systems
regular, also where solutions are not isolated. Bounds hold all along the path, so T is read only
within them.

The weights are fixed at the start, from a unit u[j] for each unknown. Row j of F has the weight
ω[j] = u[j] (|F| + |F'| u)[j], so the path is the same whatever the units of each row of F. A
constraint's row i has the unit ρ[i] = (|A| u)[i] and the weight ω[i], the sum of its columns' ω.
With a start's two numbers `barrier` and `proximal`,

    μ = barrier ω,    W = proximal barrier ω / u²,    V = proximal barrier ρ² / ω.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._kkt.cones.base import Block
from mvi_cvx._kkt.system import KKTSystem
from mvi_cvx._linalg import as_array
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._linalg.pivoted import explicit, padded, pivoted_lu
from mvi_cvx._types import Array, Indices, Matrix


@dataclass(frozen=True)
class _NeighbourhoodSettings:
    """Which points count as near the path."""

    #: In each cone, s'y / (degree t μ) lies between 1 / this and this.
    centrality: float = 30.0
    #: With l = |z - z0| + u, a row of the first equation may be off by
    #: t (W l + barrier ω / l + |r_dual|) + row_tolerance (|F'| |z| + |A'| |y|).
    row_tolerance: float = 0.1
    #: Up to this order the matrix is assembled dense.
    max_dense_order: int = 250


_SETTINGS = _NeighbourhoodSettings()


class Start(NamedTuple):
    """In the coordinates of the system."""

    z: Array
    units: Array
    #: A small one lets the path start close to the bounds.
    barrier: float = 1.0
    #: A small one lets z move far from z0.
    proximal: float = 1e-4


class PathPoint(NamedTuple):
    """Also a direction."""

    z: Array
    y: Array
    s: Array
    t: float

    def plus(self, length: float, move: "PathPoint") -> "PathPoint":
        z, y, s, t = self
        return PathPoint(
            z + length * move.z, y + length * move.y, s + length * move.s, t + length * move.t
        )


class PathDirections(NamedTuple):
    #: Newton's step towards the path at this t, and the path's derivative in log t.
    corrector: PathPoint
    tangent: PathPoint
    determinant_sign: int
    #: |F'| |z|.
    row_scales: Array


class HomotopyEquations:
    def __init__(self, system: KKTSystem, start: Start) -> None:
        self._system, self._scaled, self.units = system, system.scaled, start.units
        scaled, cones, A = system.scaled, system.scaled.cones, system.scaled.rows.csr
        self._inequalities, self._equations = cones.inequalities, slice(cones.sizes.zero)
        self._bounds, self._bounded = scaled.data.bounds[:2]
        self._bound_slopes = A.data[A.indptr[self._bounds]]
        #: The linear rows whose multipliers stay in the Newton system; the others are eliminated.
        self._kept = np.setdiff1d(np.arange(cones.linear), self._bounds)
        self._A_kept, self._A_curved = A[self._kept], A[cones.linear :]
        self._order: Indices | None = None
        self._begin(start)

    def _begin(self, start: Start) -> None:
        """Fixes the weights, and the point at t = 1.

        s0 is the slack's projection on the cones, moved inside by max(barrier ρ, its violation).
        A bound that holds strictly keeps its own slack. Then y0 = -μ ∇barrier(s0).
        """
        system, scaled, cones = self._system, self._scaled, self._scaled.cones
        z, units, F = start.z, start.units, system.F(start.z)
        row_units = cones.largest(scaled.abs_A @ units)
        row_units = np.where(row_units > 0, row_units, 1.0)
        weights, row_weights = self._weights(
            units * (np.abs(F) + abs(system.jacobian(z)) @ units), row_units
        )
        self._omega, self._mu = start.barrier * weights, start.barrier * row_weights
        self._W = start.proximal * self._omega / units**2
        self._V = np.zeros(cones.size)
        self._V[self._equations] = (row_units**2 / row_weights)[self._equations]
        self._V *= start.barrier * start.proximal
        slack = scaled.b - scaled.A @ z
        inside = cones.split(-slack)[1]
        depth = np.maximum(start.barrier * row_units, cones.largest(np.abs(inside - slack)))
        s = inside + depth * cones.unit
        strict_bounds = self._bounds[slack[self._bounds] > 0]
        s[strict_bounds] = slack[strict_bounds]
        y = self._mu * cones.join(
            batch.linearise(s[batch.rows], cones.unit[batch.rows]).centre for batch in cones.batches
        )
        self.first = PathPoint(z, y, s, 1.0)
        self._r_dual, self._r_primal = F + scaled.At @ y, s - slack

    def _weights(self, weights: Array, row_units: Array) -> tuple[Array, Array]:
        """ω for each column and each row.

        Row i's multiplier should have the size m[i] = Σ ω[j] / Σ |A[i, j]| u[j], summed over its
        columns with ω[j] > 0. Its terms in A'y are then as large as F's, and ω[i] = m[i] ρ[i].
        A column in which F vanishes gets ω[j] = u[j] (|A'| m)[j], and m is then computed again.
        """
        scaled, units = self._scaled, self.units
        for _ in range(2):
            known = scaled.cones.total(scaled.abs_A @ (units * (weights > 0)))
            multipliers = scaled.cones.total((scaled.abs_A > 0) @ weights) / np.where(
                known > 0, known, np.inf
            )
            weights = np.where(weights > 0, weights, units * (scaled.abs_At @ multipliers))
        default = weights.max() or 1.0
        row_weights = np.where(multipliers > 0, multipliers * row_units, default)
        return np.where(weights > 0, weights, default), row_weights

    def residuals(self, point: PathPoint, F: Array) -> tuple[Array, Array]:
        """The dual and primal residuals of the KKT system itself."""
        scaled = self._scaled
        return F + scaled.At @ point.y, scaled.A @ point.z + point.s - scaled.b

    def _terms_in_t(self, point: PathPoint) -> tuple[Array, Array]:
        dual = self._W * (point.z - self.first.z) - self._r_dual
        return point.t * dual, -point.t * (self._V * point.y + self._r_primal)

    def _misfits(self, point: PathPoint, F: Array) -> tuple[Array, Array]:
        """The residuals of the homotopy's first two equations."""
        (dual, primal), (dual_t, primal_t) = self.residuals(point, F), self._terms_in_t(point)
        return dual + dual_t, primal + primal_t

    def directions(self, here: PathPoint, F: Array) -> PathDirections:
        """Raises `LinAlgError` if the Newton system is singular."""
        z, y, s, t = here
        scaled, cones, kept = self._scaled, self._scaled.cones, self._kept
        # The linearised centrality condition is dy + G ds = change, and ds = -primal - A dz.
        ratio, centre = np.zeros(cones.size), np.zeros(cones.size)
        ratio[self._inequalities] = y[self._inequalities] / s[self._inequalities]
        centre[self._inequalities] = 1 / s[self._inequalities]
        G, curved = self._curved_scaling(here, centre), slice(cones.linear, None)
        is_inequality = ratio[kept] > 0
        s_over_y = np.where(is_inequality, 1 / ratio[kept], 0.0)
        H = self._system.jacobian(z)
        barrier = np.bincount(self._bounded, ratio[self._bounds] * self._bound_slopes**2, z.size)
        diagonal = np.concatenate([t * self._W + barrier, -s_over_y - t * self._V[kept]])
        matrix = self._matrix(H, diagonal, G)
        factors = pivoted_lu(matrix, self._order)
        self._order = factors.order

        def times_G(vector: Array) -> Array:
            product = ratio * vector
            if G is not None:
                product[curved] = G @ vector[curved]
            return product

        def direction(dual: Array, primal: Array, change: Array, dt: float) -> PathPoint:
            """The step that removes those residuals, with dy + G ds = change."""
            eliminated = change + times_G(primal)
            eliminated[kept] = 0.0
            right = [-dual - scaled.At @ eliminated, -primal[kept] - s_over_y * change[kept]]
            solution = factors.solve(padded(np.concatenate(right), matrix.shape[0]))
            dz, dy_kept = solution[: z.size], solution[z.size : diagonal.size]
            ds = -primal - scaled.A @ dz
            dy = change - times_G(ds)
            dy[kept], ds[kept] = dy_kept, s_over_y * (change[kept] - dy_kept)
            return PathPoint(dz, dy, ds, dt)

        target = t * self._mu * centre
        corrector = direction(*self._misfits(here, F), target - y, 0.0)
        tangent = direction(*self._terms_in_t(here), target, t)
        return PathDirections(corrector, tangent, factors.determinant_sign(), abs(H) @ np.abs(z))

    def _curved_scaling(self, here: PathPoint, centre: Array) -> Matrix | None:
        """G on the curved cones, where on the path it is t μ ∇²barrier(s). Fills in `centre`."""
        cones, entries = self._scaled.cones, []
        for batch in cones.curved:
            linearised = batch.linearise(here.s[batch.rows], here.y[batch.rows])
            centre[batch.rows], rows = linearised.centre, batch.rows - cones.linear
            values = _written_out(linearised.block(0.0), *rows.shape)
            entries.append(np.broadcast_arrays(values, rows[:, :, None], rows[:, None, :]))
        if not entries:
            return None
        values, rows, columns = (
            np.concatenate(part, axis=None) for part in zip(*entries, strict=True)
        )
        return sp.csr_array((values, (rows, columns)))

    def _matrix(self, H: Matrix, diagonal: Array, G: Matrix | None) -> Matrix:
        """[[H + A_curved' G A_curved, A_kept'], [A_kept, 0]] + diag(diagonal)."""
        A, width = self._A_kept, H.shape[0]
        curvature = None if G is None else self._A_curved.T @ G @ self._A_curved
        is_mostly_H = isinstance(H, np.ndarray) and A.shape[0] <= width
        if is_mostly_H or diagonal.size <= _SETTINGS.max_dense_order:
            matrix = np.diag(diagonal)
            matrix[:width, :width] += as_array(H)
            if curvature is not None:
                matrix[:width, :width] += curvature.toarray()
            if A.shape[0]:
                matrix[width:, :width] = A.toarray()
                matrix[:width, width:] = matrix[width:, :width].T
            return matrix
        core = sp.csr_array(H.sparse if isinstance(H, SparsePlusLowRank) else H)
        core = core if curvature is None else core + curvature
        matrix = (sp.block_array([[core, A.T], [A, None]]) + sp.diags_array(diagonal)).tocsr()
        if not isinstance(H, SparsePlusLowRank):
            return matrix
        lift = sp.eye_array(diagonal.size, width, format="csr")
        return explicit(SparsePlusLowRank(matrix, lift @ H.left, (lift @ H.right.T).T))

    def is_interior(self, here: PathPoint, point: PathPoint) -> bool:
        """Whether a step from `here` to `point` stays inside the cones, and at a positive t."""
        rows = self._inequalities
        if not (point.t > 0 and (point.s[rows] > 0).all() and (point.y[rows] > 0).all()):
            return False
        for batch in self._scaled.cones.curved:
            s, y, s_end, y_end = (v[batch.rows] for v in (here.s, here.y, point.s, point.y))
            if not batch.max_step(s, s_end - s, y, y_end - y) > 1:
                return False
        return True

    def distance(self, point: PathPoint, F: Array, row_scales: Array) -> float:
        """How far a point is from the path, on a scale on which 1 is the most allowed."""
        scaled, cones, (z, y, s, t) = self._scaled, self._scaled.cones, point
        dual = self._misfits(point, F)[0]  # The primal equations are linear, so steps keep them.
        lengths = np.abs(z - self.first.z) + self.units
        allowed = t * (self._W * lengths + self._omega / lengths + np.abs(self._r_dual))
        allowed += _SETTINGS.row_tolerance * (row_scales + scaled.abs_At @ np.abs(y))
        distances = [np.abs(dual / allowed).max()]
        for batch in cones.batches:
            gaps = (s * y / (t * self._mu))[batch.rows].sum(axis=1) / batch.degree
            distances.append(np.abs(np.log(gaps)).max() / np.log(_SETTINGS.centrality))
        return float(np.max(distances))


def _written_out(block: Block, count: int, dimension: int) -> Array:
    """The matrix of each of `count` cones."""
    columns = []
    for unit in np.eye(dimension):
        vectors = np.broadcast_to(unit, (count, dimension))
        assert block.directions is not None
        along = block.weights * block.directions.project(vectors)
        columns.append(block.diagonal * vectors + block.directions.combine(along))
    return np.stack(columns, axis=2)
