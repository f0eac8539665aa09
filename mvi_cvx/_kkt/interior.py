"""Mehrotra's predictor-corrector method, for a KKT system whose F need not be a gradient."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvi_cvx._clock import time_left
from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.cones.base import Linearisation
from mvi_cvx._kkt.linear import KKTFactor
from mvi_cvx._kkt.system import KKTPoint, KKTSystem, Ratio, Scales
from mvi_cvx._linalg import norm_inf
from mvi_cvx._types import Array

_LIMIT = 150
# A run ends after this many steps in which nothing fell to the share below; fewer near its end.
_PATIENCE, _LAST_PATIENCE, _PROGRESS = 15, 3, 0.7
# From this relative error only the gap can still fall, and at this gap it too is exhausted.
_CONVERGED, _LEAST_GAP = 1e-11, 1e-30
# A gap this far below the residuals will never let them go.
_COLLAPSED = 1e-20
# Once the gap is below the first, residuals below the second share of their terms count as 0.
_LATE, _ROUNDING = 1e-10, 2e-15
# Scales are taken as at least this, in a program whose typical data are 1.
_LEAST_SCALE = 1e-3
# From this relative gap, each curved cone has shown its own sizes.
_CONES_APART = 1e-4
# A linear solve may leave this share of the residuals; the predictor's, the second.
_INEXACT, _ROUGH, _SPREAD = 1e-2, 0.3, 20.0
# A step goes this share of the way to the boundary: on polyhedra, and on curved cones.
_TO_BOUNDARY = {False: 0.99, True: 0.975}
# The gap is aimed at no less than this share of what it is.
_LEAST_CENTRING = 1e-4
# After a shorter step than this, a more central direction is tried.
_SHORT_STEP = 0.1
# The residual of a nonlinear F may rise, to this multiple of its first ratio to the gap.
_TETHER = 10.0
# Steps are cut by the first factor this many times, and then by the second.
_GENTLE, _GENTLE_CUTS, _HARSH, _CUTS = 0.8, 6, 0.4, 25
# Krylov steps do not chase a residual below this share of the point's size.
_SETTLED = 1e-12
# A start is moved, up to so often, if its Newton step is this many times its slacks.
_RESTARTS, _FAR = 3, 10.0
# It is widened by this factor once the multipliers have grown by as much.
_OUTGROWN = 100.0
# Where a factorisation is dear, up to so many more correctors try to lengthen a step by this much.
_CORRECTORS, _HOPED, _LONG_STEP = 2, 0.3, 0.9
# The solution is sought within this multiple of the start's size.
_RADIUS = 10.0
# A slack of this share of the others' holds strictly.
_STRICTLY = 1e-9


class _Iterate(NamedTuple):
    z: Array
    s: Array
    y: Array
    F: Array
    dual: Array
    primal: Array
    mu: float


class _Move(NamedTuple):
    z: Array
    s: Array
    y: Array
    #: What a full step would leave of the primal residual that it aims to remove.
    unmet: Array


class _Step(NamedTuple):
    move: _Move
    length: float
    end: _Iterate | None


def interior_steps(
    system: KKTSystem, z: Array, spread: float = 1.0, stay_inside: bool = False
) -> Iterator[KKTPoint]:
    """Yield iterates from z for as long as they make progress.

    `spread` widens the start, for a solution far from z. With `stay_inside`, constraints that
    hold strictly at z hold at every iterate, which keeps F within its domain.
    """
    try:
        run = _Run(system, z, spread, stay_inside)
        best, idle = np.full(3, np.inf), 0
        for _ in range(_LIMIT):
            time_left()
            here = run.advance()
            gap = here.mu / (run.scales.dual * run.scales.primal)
            primal = norm_inf(here.primal / (run.scales.primal + system.scaled.abs_b))
            error = max(norm_inf(here.dual) / run.scales.dual, primal, gap)
            if not np.isfinite(error):
                return
            yield KKTPoint(here.z, here.y, here.s, here.dual, here.primal, error)
            converged = error < _CONVERGED
            sizes = np.array([norm_inf(here.dual), norm_inf(here.primal), here.mu])
            idle = 0 if (sizes < _PROGRESS * best)[2 if converged else 0 :].any() else idle + 1
            best = best if idle else np.minimum(best, sizes)
            stalled = idle > (_LAST_PATIENCE if converged else _PATIENCE)
            if stalled or (converged and gap < _LEAST_GAP) or 0 < gap < _COLLAPSED * error:
                return
    except (np.linalg.LinAlgError, UndefinedError):
        return


class _Run:
    def __init__(self, system: KKTSystem, z: Array, spread: float, stay_inside: bool) -> None:
        self._system, self._stay_inside = system, stay_inside
        #: δ for the next factorisation, and the least that is safe.
        self._regularisation: tuple[float | None, float] = None, 0.0
        sizes = system.scaled.cones.sizes
        self._is_symmetric = not (sizes.exponential or sizes.power)
        self._restarts = _RESTARTS if system.affine and self._is_symmetric else 0
        self._widenings = 1
        slope = max(norm_inf(system.jacobian(z).diagonal()), 1.0) if system.affine else np.inf
        F = norm_inf(system.F(z))
        self._start(z, max(1.0, F / slope), max(1.0, F), spread)

    def _start(self, z: Array, length: float, slope: float, spread: float = 1.0) -> None:
        """A central point at z, with slacks of at least `length` and multipliers near `slope`."""
        scaled, cones = self._system.scaled, self._system.scaled.cones
        slack = scaled.b - scaled.A @ z
        outside, inside, _ = cones.split(-slack)
        self._length = length = spread * max(length, norm_inf(outside))
        s = inside + length * cones.unit
        if self._stay_inside:
            rows = cones.inequalities
            s[rows] = np.where(slack[rows] > _STRICTLY * length, slack[rows], s[rows])
        centre = cones.join(b.linearise(s[b.rows], s[b.rows]).centre for b in cones.batches)
        self._here = here = self._evaluate(z, s, length * spread * slope * centre)
        self.scales, self._slope = self._system.scales(z, here.F), norm_inf(here.y)
        self._radius = _RADIUS * max(length, norm_inf(z))
        self._tether = _TETHER * max(norm_inf(here.dual), 1.0) / here.mu if here.mu else 0.0

    def advance(self) -> _Iterate:
        here, cones = self._here, self._system.scaled.cones
        parts = [batch.linearise(here.s[batch.rows], here.y[batch.rows]) for batch in cones.batches]
        newton = _Directions(
            self._system, here, self.scales, parts, self._radius, self._regularisation
        )
        centre, affine = here.mu * cones.join(part.centre for part in parts), -here.y
        affine[: cones.sizes.zero] = 0.0
        predictor = newton.direction(affine, 1.0, _ROUGH)
        while newton.is_held_back(predictor) and newton.factor.regularise_less():
            predictor = newton.direction(affine, 1.0, _ROUGH)
        reach = min(1.0, _max_step(cones, here, predictor))
        if self._restarts and reach < 1 and norm_inf(predictor.z) > _FAR * self._length:
            # The solution is far beyond the start, from where every step would be short.
            self._restarts -= 1
            free = slice(cones.sizes.zero, None)
            slope = max(norm_inf(here.y[free]), norm_inf((here.y + predictor.y)[free]))
            self._start(here.z + predictor.z, norm_inf(predictor.z) / 3, slope)
            del newton
            return self.advance()
        self._restarts = 0
        if self._widenings and reach < _SHORT_STEP and norm_inf(here.y) > _OUTGROWN * self._slope:
            # The multipliers have outgrown the start, and the gap is too small to let them go on.
            self._widenings -= 1
            self._start(here.z, self._length, _OUTGROWN * norm_inf(here.y))
            del newton
            return self.advance()
        centring = max((1 - reach) ** 3, _LEAST_CENTRING)
        # The gap must wait for a nonlinear residual, or the iterates jam on the boundary.
        lag = (
            0.0
            if self._system.affine
            else min(self._lagging(here) / (self._tether * here.mu + 1e-300), 1.0)
        )

        def aim(central: float, move: _Move, weight: float, share: float) -> _Step:
            """A step to this share of the gap, corrected for the curvature along `move`."""
            target = affine + central * centre
            if weight:
                pairs = zip(cones.batches, parts, strict=True)
                bend = (part.correction(move.s[b.rows], move.y[b.rows]) for b, part in pairs)
                target -= weight * cones.join(bend)
            return self._search(newton.direction(target, share if here.mu else 1.0, _INEXACT))

        # Residuals fall in step with the gap; otherwise a set with no interior sends y to infinity.
        central, share = max(centring, lag**2), 1 - centring
        step = aim(central, predictor, min(1.0, 3 * reach), share)
        for _ in range(_CORRECTORS if self._is_symmetric and newton.factor.is_dear else 0):
            if step.length > _LONG_STEP:
                break
            again = aim(central, step.move, min(1.0, step.length + _HOPED), share)
            if again.length <= step.length:
                break
            step = again
        for central, share in (max(centring, 0.5), 0.5), (1.0, 0.0 if self._system.affine else 0.2):
            if step.length < _SHORT_STEP:
                step = max(step, aim(central, predictor, 0.0, share), key=lambda s: s.length)
        if (best := step.end) is None:
            raise np.linalg.LinAlgError("no interior step")
        self._regularisation = newton.factor.next_regularisation, newton.factor.least
        self._here, self.scales = best, self._system.scales(best.z, best.F)
        return best

    def _evaluate(self, z: Array, s: Array, y: Array) -> _Iterate:
        system, scaled = self._system, self._system.scaled
        F, mu = system.F(z), float(s @ y) / max(scaled.cones.degree, 1)
        dual, primal = F + scaled.At @ y, scaled.A @ z + s - scaled.b
        if mu < _LATE:
            # Chasing rounding through dependent rows would throw the small multipliers about.
            dual *= np.abs(dual) >= _ROUNDING * (system.terms(z, F) + scaled.abs_At @ np.abs(y))
            primal *= np.abs(primal) >= _ROUNDING * (scaled.abs_A @ np.abs(z) + scaled.abs_b)
        return _Iterate(z, s, y, F, dual, primal, mu)

    def _lagging(self, at: _Iterate) -> float:
        """The dual residual beyond what the bounds' multipliers could take up."""
        rows, dual = self._system.scaled.rows, np.abs(at.dual)
        if self._system.affine:
            return norm_inf(dual)
        on_bounds = np.abs(rows.lone_values * at.y[rows.lone])
        return float(
            (dual - np.bincount(rows.lone_columns, on_bounds, dual.size) / 2).max(initial=0)
        )

    def _search(self, move: _Move) -> _Step:
        here, cones = self._here, self._system.scaled.cones
        step = min(1.0, _TO_BOUNDARY[bool(cones.curved)] * _max_step(cones, here, move))
        for cut in range(_CUTS):
            s, y = here.s + step * move.s, here.y + step * move.y
            mu = float(s @ y) / max(cones.degree, 1)
            if all(batch.is_centred(s[batch.rows], y[batch.rows], mu) for batch in cones.batches):
                try:
                    there = self._evaluate(here.z + step * move.z, s, y)
                except UndefinedError:
                    pass
                else:
                    allowed = max((1 - step / 100) * self._lagging(here), self._tether * mu)
                    if self._system.affine:  # Then only a failed linear solve raises the residual.
                        allowed = max(10 * allowed, _LATE * self.scales.dual)
                    if self._lagging(there) <= allowed:
                        return _Step(move, step, there)
            step *= _GENTLE if cut < _GENTLE_CUTS else _HARSH
        return _Step(move, 0.0, None)


class _Directions:
    """The Newton directions from one iterate, which share a factorisation."""

    def __init__(
        self,
        system: KKTSystem,
        here: _Iterate,
        scales: Scales,
        parts: list[Linearisation],
        radius: float,
        regularisation: tuple[float | None, float],
    ) -> None:
        self._scaled = scaled = system.scaled
        self._here = here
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

    def is_held_back(self, move: _Move) -> bool:
        """Whether the regularisation leaves a primal residual that the gap would outrun."""
        here, unmet = self._here, norm_inf(move.unmet)
        is_left = 2 * unmet > max(norm_inf(here.primal), self._ignored / _SHORT_STEP)
        return is_left and unmet * norm_inf(here.y) > _SHORT_STEP * here.mu

    def direction(self, target: Array, share: float, inexact: float) -> _Move:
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
        return _Move(dz, ds, dy, unmet)


def _max_step(cones: Cones, here: _Iterate, move: _Move) -> float:
    vectors = here.s, move.s, here.y, move.y
    return min((b.max_step(*(v[b.rows] for v in vectors)) for b in cones.batches), default=2.0)
