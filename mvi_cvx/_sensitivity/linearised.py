"""The KKT equations linearised at a solution: an element K of their generalised Jacobian.

    K = [ H    A'  ]    W'W is 0 along active constraints and infinite along inactive ones,
        [ A  -W'W  ]    and holds the curvature of a cone's boundary.

The transpose of K is K with H' for H, so the Newton step's factorisation serves both. K is singular
where z or y is not unique. It is then solved by regularisation and iterative refinement.

Vectors are in coordinates in which z and y are both of order 1. They come from the user's units by
a diagonal or blockwise scaling S: w = S v for a change of (z, y), and S'r for a residual r.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvi_cvx._kkt.cones import BlockFor
from mvi_cvx._kkt.cones.base import Block
from mvi_cvx._kkt.linear import KKTFactor
from mvi_cvx._kkt.linear.regularised import assembly_for
from mvi_cvx._kkt.linear.sparse import SparseAssembly
from mvi_cvx._kkt.linear.terms import Terms
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import Ratio
from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator.differences import probes
from mvi_cvx._rounding import DECOMPOSITION, LINEAR_SOLVE
from mvi_cvx._sensitivity.point import SolutionPoint
from mvi_cvx._types import Array, Indices, Mask


@dataclass(frozen=True)
class _LinearisationSettings:
    #: A constraint is weakly active if both its slack and its multiplier are below this times
    #: their scales,
    weak_tolerance: float = 1e-9
    min_scale: float = 1e-3  #: each of which is at least this times the size of z, or of F's terms.
    #: A curved cone is weakly active if moving y - s by that tolerance changes the derivative of
    #: the projection, whose eigenvalues lie in [0, 1], by more than this.
    switch_tolerance: float = 1e-2
    #: z and y are known to this times the KKT error. So much is added to that tolerance; and δ is
    #: at least so much if F is nonlinear, since F' is then known no better.
    error_factor: float = 100.0
    min_regularisation: float = 1e-12  #: δ is always at least this.
    #: A differenced H gets this times its relative noise, times |diag(H)|, added to δ.
    damping_factor: float = 0.01
    max_refinements: int = 6  #: Rounds of iterative refinement, which take δ out again.


_SETTINGS = _LinearisationSettings()


class ActiveSet:
    """Which constraints are active at a point, and the scaling S."""

    def __init__(self, point: SolutionPoint) -> None:
        self.point = point
        scaled, (z, y) = point.scaled, point.pair
        #: The size of y over that of z.
        self.ratio = point.dual_size / point.primal_size
        slack, rows = scaled.b - scaled.A @ z, scaled.cones.inequalities
        self._u = y - self.ratio * slack
        # y_i is measured by y_i Σ_j |A_ij| / scale_j, over the equations F_j + (A'y)_j = 0.
        columns = point.column_scales + _SETTINGS.min_scale * point.dual_size
        slack_scales = scaled.abs_A @ np.abs(z) + _SETTINGS.min_scale * point.primal_size
        error = max(DECOMPOSITION, _SETTINGS.error_factor * point.error)
        relative_multipliers = (y * (scaled.abs_A @ (1 / columns)))[rows]
        self._positive = relative_multipliers > _SETTINGS.weak_tolerance + error
        allowed = _SETTINGS.weak_tolerance * slack_scales + error * max(point.primal_size, 1.0)
        self._weak = ~self._positive & (slack <= allowed)[rows]

    def pieces(self) -> list[list[BlockFor]]:
        """The derivative of the projection on the cones, or several where it has a kink.

        The weakly active constraints are first all inactive, then all active, and then each
        has a random finite weight in inv(W'W), so that the effects of two of them cannot cancel.
        """
        cones = self.point.scaled.cones
        inactive: list[BlockFor] = []
        active: list[BlockFor] = []
        is_weak = bool(self._weak.any())
        if cones.curved:
            margin = _SETTINGS.weak_tolerance * self.point.dual_size * cones.unit
            both = [cones.split(self._u + shift)[2] for shift in (-margin, margin)]
            low, high = (Terms(cones, each, 1.0, 1.0).times(probes(cones.size)[0]) for each in both)
            is_weak |= norm_inf((high - low)[cones.linear :]) > _SETTINGS.switch_tolerance
            both = both if is_weak else [cones.split(self._u)[2]] * 2
            inactive, active = (each[-len(cones.curved) :] for each in both)
        pieces = [[*self._orthant(self._positive), *inactive]]
        if is_weak:
            pieces.append([*self._orthant(self._positive | self._weak), *active])
        if np.count_nonzero(self._weak) > 1:
            degrees = self._weak * np.abs(probes(self._weak.size)[1])
            pieces.append([*self._orthant(self._positive, degrees), *inactive])
        return pieces

    def _orthant(self, active: Mask, weights: Array | float = 0.0) -> list[BlockFor]:
        """inv(W'W + δ) on the inequalities: W'W is 0 if active, and else 1 / `weights`."""
        column, others = active[:, None], np.reshape(weights, (-1, 1))
        return (
            [lambda delta: Block(column / delta + others / (1 + delta * others))]
            if active.size
            else []
        )

    @cached_property
    def fixed_entries(self) -> tuple[Indices, Indices]:
        """The rows of the bounds that have a positive multiplier, and their entries of z."""
        rows, columns, _, _ = self.point.scaled.data.bounds
        positive = self._positive[rows - self.point.scaled.cones.inequalities.start]
        return rows[positive], columns[positive]

    @cached_property
    def residual_scales(self) -> Array:
        """The size of the terms of each entry of R, in the user's units.

        Terms may cancel or vanish, so the size of typical data, 1 in the scaled program, is added.
        """
        point, program = self.point, self.point.scaled.data.program
        columns = point.column_scales + 1.0
        lengths = (np.abs(point.pair.z) + 1.0) * point.scaled.scaling.columns
        rows = abs(program.A) @ lengths + np.abs(program.b)
        return np.concatenate([columns / point.scaled.dual_scale, np.where(rows, rows, 1.0)])

    def to_user(self, v: Array) -> Array:
        """S v."""
        scaled, width = self.point.scaled, self.point.pair.z.size
        return np.concatenate(scaled.unscale(PrimalDual(v[:width], self.ratio * v[width:])))

    def from_user(self, r: Array) -> Array:
        """S'r."""
        scaling, width = self.point.scaled.scaling, self.point.pair.z.size
        primal = r[width:]
        for factor in scaling.rows:
            primal = factor @ primal
        return np.concatenate([scaling.columns * r[:width], primal * (self.ratio / scaling.cost)])


class LinearisedKKT:
    """S'KS or its transpose, for one of `ActiveSet.pieces`. Raises `LinAlgError` if it fails."""

    def __init__(self, active_set: ActiveSet, blocks: list[BlockFor], transposed: bool) -> None:
        point, ratio = active_set.point, active_set.ratio
        self._active, self._blocks, self._width = active_set, blocks, point.pair.z.size
        self._H = point.H.T if transposed else point.H
        if getattr(self._H, "format", "") == "csc":
            self._H = self._H.tocsr()
        #: S'KS is this times the matrix that is factorised.
        self._multiple = ratio / point.scaled.scaling.cost
        delta = _SETTINGS.min_regularisation
        if not point.system.affine:
            delta = max(delta, _SETTINGS.error_factor * point.error)
        damping = _SETTINGS.damping_factor * point.system.damping(self._H)
        # Several accurate solves follow, so Krylov steps for H's skew part would cost more.
        assembly = assembly_for(point.scaled.rows, point.scaled.cones, self._H)
        if isinstance(assembly, SparseAssembly):
            assembly.include_skew_part()
        self._factor = KKTFactor(point.scaled, self._H, blocks, Ratio(ratio), ratio, damping, delta)

    def solve(self, right: Array) -> tuple[Array, float]:
        """A solution, and its relative residual, which stays large if `right` is not in range."""
        ratio, right = self._active.ratio, right / self._multiple
        f, e = ratio * right[: self._width], right[self._width :]
        goal = LINEAR_SOLVE * float(np.linalg.norm(right))
        dz, dy, primal_residual, misfit = self._factor.solve(f, e, None, 1, goal)
        for _ in range(_SETTINGS.max_refinements):
            if misfit <= LINEAR_SOLVE:
                break
            left = f - self._H @ dz - self._active.point.scaled.At @ dy
            more = self._factor.solve(left, primal_residual, None, 1, goal)
            dz, dy = dz + more.dz, dy + more.dy
            primal_residual, misfit = more.primal_error, misfit * more.misfit
        solution = np.concatenate([dz, dy / ratio])
        # An entry on a bound that does not move has dz = 0 exactly, even beside an infinite slope.
        rows, columns = self._active.fixed_entries
        solution[columns[e[rows] == 0]] = 0.0
        return solution, misfit

    def null_vector(self) -> Array:
        """v - inv(K) K v for a generic v with entries of order 1. It is 0 unless K is singular."""
        scaled, ratio = self._active.point.scaled, self._active.ratio
        z, u = np.split(probes(self._width + scaled.b.size)[2], [self._width])
        # With y = inv(W'W + I) u, the product W'W y = u - y is finite.
        y = Terms(scaled.cones, self._blocks, 1.0, 1.0).times(u)
        image = np.concatenate([self._H @ z / ratio + scaled.At @ y, scaled.A @ z - (u - y)])
        return np.concatenate([z, y]) - self.solve(self._multiple * image)[0]
