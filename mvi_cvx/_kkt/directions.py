"""The Newton directions of one interior-point step."""

from typing import NamedTuple

import numpy as np

from mvi_cvx._kkt.linear import KKTFactor
from mvi_cvx._kkt.system import KKTSystem, Ratio, Scales
from mvi_cvx._linalg import norm_inf
from mvi_cvx._types import Array

# Scales are taken as at least this, in a program whose typical data are 1.
_LEAST_SCALE = 1e-3
# From this relative gap, each curved cone has shown its own sizes.
_CONES_APART = 1e-4
# A linear solve may leave this share of the residuals; the predictor's, the second.
_INEXACT, _ROUGH, _SPREAD = 1e-2, 0.3, 20.0
# Krylov steps do not chase a residual below this share of the point's size.
_SETTLED = 1e-12
# The regularisation's residual matters from this many times that, or the gap over this.
_NOTICED = 10.0


class InteriorPoint(NamedTuple):
    z: Array
    s: Array
    y: Array
    F: Array
    dual: Array
    primal: Array
    mu: float


class Move(NamedTuple):
    z: Array
    s: Array
    y: Array
    #: What a full step would leave of the primal residual that it aims to remove.
    unmet: Array


class NewtonDirections:
    """The Newton directions from one iterate, which share a factorisation."""

    def __init__(
        self,
        system: KKTSystem,
        here: InteriorPoint,
        scales: Scales,
        radius: float,
        regularisation: tuple[float | None, float],
    ) -> None:
        self._scaled = scaled = system.scaled
        self._here, cones = here, scaled.cones
        self._parts = parts = [b.linearise(here.s[b.rows], here.y[b.rows]) for b in cones.batches]
        self._centre, self._affine = here.mu * cones.join(part.centre for part in parts), -here.y
        self._affine[: cones.sizes.zero] = 0.0
        dual, primal = max(scales.dual, _LEAST_SCALE), max(scales.primal, _LEAST_SCALE)
        ratio = Ratio(dual / primal)
        if scaled.cones.curved and here.mu < _CONES_APART * scales.dual * scales.primal:
            ratio = system.ratio(here.z, here.y, scales)
        H = system.jacobian(here.z)
        # The barrier would push z out along any ray of solutions; this holds it near its start.
        damping = system.damping(H) + here.mu / radius**2
        blocks = [part.block for part in parts]
        self.factor = KKTFactor(scaled, H, blocks, ratio, 1.0, damping, *regularisation)
        linear = scaled.cones.inequalities
        self._tight = linear.start + np.flatnonzero(here.s[linear] * ratio.overall < here.y[linear])
        self._w = here.s[self._tight] / here.y[self._tight]
        self._size = max(norm_inf(here.dual) / ratio.overall, norm_inf(here.primal), here.mu / dual)
        self._enough = _SETTLED * primal
        # The goal is for a 2-norm, over which a large system's residual spreads.
        self._spread = max(1.0, np.sqrt(here.z.size + here.y.size) / _SPREAD)
        #: The residual that a solve may leave, however small the right side.
        self._ignored = self._spread * self._enough

    def predictor(self) -> Move:
        """Towards a gap and residuals of 0."""
        move = self._direction(self._affine, 1.0, _ROUGH)
        while self._is_held_back(move) and self.factor.regularise_less():
            move = self._direction(self._affine, 1.0, _ROUGH)
        return move

    def corrector(self, sigma: float, share: float, move: Move, weight: float) -> Move:
        """Towards σ times the gap, with this weight on the cones' curvature along `move`."""
        cones, target = self._scaled.cones, self._affine + sigma * self._centre
        if weight:
            pairs = zip(cones.batches, self._parts, strict=True)
            bends = (part.correction(move.s[b.rows], move.y[b.rows]) for b, part in pairs)
            target -= weight * cones.join(bends)
        return self._direction(target, share if self._here.mu else 1.0, _INEXACT)

    def _is_held_back(self, move: Move) -> bool:
        """Whether the regularisation leaves a primal residual that the gap would outrun."""
        here, unmet = self._here, norm_inf(move.unmet)
        is_left = 2 * unmet > max(norm_inf(here.primal), _NOTICED * self._ignored)
        return is_left and _NOTICED * unmet * norm_inf(here.y) > here.mu

    def _direction(self, target: Array, share: float, inexact: float) -> Move:
        """Has dy + inv(W'W) ds = target, and removes `share` of the residuals."""
        f, e, tight = -share * self._here.dual, -share * self._here.primal, self._tight
        dz, dy, unmet, _ = self.factor.solve(
            f, e, target, goal=self._spread * max(inexact * self._size, self._enough)
        )
        # What the solve has not met goes to the primal residual, where a tiny slack can bear it.
        ds = e - unmet - self._scaled.A @ dz
        ds[: self._scaled.cones.sizes.zero] = 0.0
        # Taken from dy, a tiny slack keeps its relative accuracy.
        ds[tight] = self._w * (target[tight] - dy[tight])
        return Move(dz, ds, dy, unmet)
