"""The search directions of one interior-point iteration, in the homogeneous model.

Andersen and Ye's homogeneous model of a monotone complementarity problem has two more unknowns,
τ and κ, and stands for the point (z, s, y) / τ. Every iterate is divided through so that τ = 1,
and κ is reset to μ. A Newton direction that removes the fraction η of the residuals then solves

    H dz + A'dy       = -(η + dτ) dual
    A dz + ds         = -(η + dτ) primal
    dy + inv(W'W) ds  = -(1 + 2 dτ) y + σ μ centre - correction

and one scalar equation for dτ. With dτ = 0 this is the usual infeasible primal-dual direction,
along which only short steps are possible if the solution is far larger than the start. A negative
dτ scales s and y up while the residuals stay, as if the start had been larger. docs/kkt.md has
the derivation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvi_cvx._kkt.linear import KKTFactor, Regularisation
from mvi_cvx._kkt.system import KKTSystem, Ratio, Scales
from mvi_cvx._linalg import norm_inf
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _DirectionSettings:
    """A linear solve stops at a residual of forcing term × the size of the KKT residuals."""

    predictor_forcing: float = 0.3  #: The forcing term of the predictor, which only sets σ.
    corrector_forcing: float = 1e-2  #: That of the directions along which steps are taken.
    #: A max norm is turned into a 2-norm by the factor max(1, sqrt(unknowns / this)).
    reference_unknowns: int = 400
    min_scale: float = 1e-3  #: The primal and dual scales are at least this. Typical data are 1.
    #: Each curved cone gets its own ratio y / s once μ < this × primal scale × dual scale.
    own_ratio_gap: float = 1e-4
    significance: float = 10.0  #: See `_is_overregularised`.


_SETTINGS = _DirectionSettings()


class InteriorPoint(NamedTuple):
    z: Array
    s: Array
    y: Array
    F: Array
    dual: Array  #: F + A'y
    primal: Array  #: A z + s - b
    mu: float  #: s'y / degree


class SearchDirection(NamedTuple):
    """A step α leads to z + α / (1 + α dτ) dz, and likewise in s and y."""

    dz: Array
    ds: Array
    dy: Array
    #: What the regularisation and the inexact solve leave of the equation for A dz + ds.
    primal_error: Array
    dtau: float = 0.0

    def homogeneous(self, at: InteriorPoint) -> tuple[Array, Array]:
        """The changes in s and y before they are divided by the new τ."""
        if not self.dtau:
            return self.ds, self.dy
        return self.ds + self.dtau * at.s, self.dy + self.dtau * at.y


class NewtonDirections:
    """The directions from one iterate, which all use one factorisation."""

    def __init__(
        self, system: KKTSystem, here: InteriorPoint, scales: Scales, delta: Regularisation
    ) -> None:
        self._scaled = scaled = system.scaled
        self._here, cones = here, scaled.cones
        self._parts = parts = [b.linearise(here.s[b.rows], here.y[b.rows]) for b in cones.batches]
        self._centre, self._minus_y = here.mu * cones.join(part.centre for part in parts), -here.y
        self._minus_y[: cones.sizes.zero] = 0.0
        #: The coefficient of dτ in the direction, once τ is free, and in the equation for dτ.
        self._per_dtau: tuple[SearchDirection, float] | None = None

        dual_scale = max(scales.dual, _SETTINGS.min_scale)
        primal_scale = max(scales.primal, norm_inf(here.primal), _SETTINGS.min_scale)
        ratio = Ratio(dual_scale / primal_scale)
        if cones.curved and here.mu < _SETTINGS.own_ratio_gap * scales.dual * scales.primal:
            ratio = system.ratio(here.z, here.y, scales)
        H, blocks = system.jacobian(here.z), [part.block for part in parts]
        self.factor = KKTFactor(scaled, H, blocks, ratio, 1.0, system.damping(H), *delta)

        linear = cones.inequalities
        is_active = here.s[linear] * ratio.overall < here.y[linear]
        self._active = linear.start + np.flatnonzero(is_active)
        self._s_over_y = here.s[self._active] / here.y[self._active]

        # Both are 2-norms, in the units of z.
        unknowns = here.z.size + here.y.size
        to_2_norm = max(1.0, np.sqrt(unknowns / _SETTINGS.reference_unknowns))
        self._attainable = to_2_norm * DECOMPOSITION * primal_scale
        self._kkt_residual = to_2_norm * max(
            norm_inf(here.dual) / ratio.overall, norm_inf(here.primal), here.mu / dual_scale
        )

    def predictor(self) -> SearchDirection:
        """The affine-scaling direction: σ = 0, η = 1, and dτ = 0."""
        while True:
            direction = self._solve(self._minus_y, 1.0, _SETTINGS.predictor_forcing)
            if not (self._is_overregularised(direction) and self.factor.regularise_less()):
                return direction

    def with_free_tau(self, predictor: SearchDirection) -> SearchDirection:
        """The predictor of the homogeneous model. Later correctors are of that model too.

        For a monotone F the coefficient of dτ in its equation is at most -μ. If it is not even
        -μ / 2, F is not monotone here and the model does not apply, so τ stays fixed.
        """
        per_dtau = self._solve(2 * self._minus_y, 1.0, _SETTINGS.corrector_forcing)
        mu = self._here.mu
        coefficient = self._gap_change(per_dtau) + (self._scaled.cones.degree - 1) * mu
        if coefficient < -mu / 2:
            self._per_dtau = per_dtau, coefficient
        return self._with_dtau(predictor, 0.0, 1.0, 0.0)

    def corrector(
        self,
        sigma: float,
        eta: float,
        predictor: SearchDirection | None = None,
        weight: float = 1.0,
    ) -> SearchDirection:
        """With `weight` × Mehrotra's second-order correction along the predictor, if given."""
        cones, target = self._scaled.cones, self._minus_y + sigma * self._centre
        correction = 0.0
        if predictor is not None:
            ds, dy = predictor.homogeneous(self._here)
            pairs = zip(cones.batches, self._parts, strict=True)
            target -= weight * cones.join(p.correction(ds[b.rows], dy[b.rows]) for b, p in pairs)
            # The predictor has dκ = -μ (1 + dτ), and the correction for the pair (τ, κ) is dτ dκ.
            correction = -weight * predictor.dtau * (1 + predictor.dtau)
        direction = self._solve(target, eta if cones.degree else 1.0, _SETTINGS.corrector_forcing)
        return self._with_dtau(direction, sigma, eta, correction)

    def _with_dtau(
        self, fixed: SearchDirection, sigma: float, eta: float, correction: float
    ) -> SearchDirection:
        """From the direction for dτ = 0, the one that also meets the equation for the gap."""
        if self._per_dtau is None:
            return fixed
        (per_dtau, coefficient), pairs = self._per_dtau, self._scaled.cones.degree + 1
        constant = self._gap_change(fixed) + (sigma - 1 - correction + eta * pairs) * self._here.mu
        dtau = -constant / coefficient
        dz, ds, dy, error = (a + dtau * b for a, b in zip(fixed[:4], per_dtau[:4], strict=True))
        return SearchDirection(dz, ds, dy, error, dtau)

    def _gap_change(self, d: SearchDirection) -> float:
        """The terms of the linearised duality gap z'F(z) + b'y that depend on the direction."""
        here = self._here
        return float(here.y @ d.ds + here.s @ d.dy + here.dual @ d.dz - here.primal @ d.dy)

    def _is_overregularised(self, direction: SearchDirection) -> bool:
        """Whether δ leaves an error e in the primal equation that holds the steps up.

        That is 2 |e| > max(|primal|, significance × the attainable), so that the residual would not
        halve, and significance × |e| |y| > μ, so that μ would fall past it.
        """
        here, error, factor = self._here, norm_inf(direction.primal_error), _SETTINGS.significance
        remains = 2 * error > max(norm_inf(here.primal), factor * self._attainable)
        return remains and factor * error * norm_inf(here.y) > here.mu

    def _solve(self, target: Array, eta: float, forcing: float) -> SearchDirection:
        """The direction with dy + inv(W'W) ds = target and dτ = 0."""
        f, e, active = -eta * self._here.dual, -eta * self._here.primal, self._active
        goal = max(forcing * self._kkt_residual, self._attainable)
        dz, dy, primal_error, _ = self.factor.solve(f, e, target, goal=goal)
        # The solve's error goes to the primal residual. In ds it would swamp a tiny slack.
        ds = e - primal_error - self._scaled.A @ dz
        ds[: self._scaled.cones.sizes.zero] = 0.0
        # Computed from dy, the change in a tiny slack keeps its relative accuracy.
        ds[active] = self._s_over_y * (target[active] - dy[active])
        return SearchDirection(dz, ds, dy, primal_error)
