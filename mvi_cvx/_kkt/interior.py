"""Mehrotra's predictor-corrector method, for a KKT system whose F need not be a gradient."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.directions import InteriorPoint, Move, NewtonDirections
from mvi_cvx._kkt.system import KKTPoint, KKTSystem
from mvi_cvx._linalg import TINY, norm_inf
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array

# Steps in a run.
_LIMIT = 150
# A run ends after this many steps in which nothing fell to the share below; fewer near its end.
_PATIENCE, _LAST_PATIENCE, _PROGRESS = 15, 3, 0.7
# From this relative error only the gap can still fall, and at this gap it too is exhausted.
_CONVERGED, _LEAST_GAP = 1e-11, 1e-30
# A gap this far below the residuals will never let them go.
_COLLAPSED = 1e-20
# Once the gap is below the first, residuals below the second share of their terms count as 0.
_LATE, _ROUNDING = 1e-10, 2e-15
# A step goes this share of the way to the boundary: on polyhedra, and on curved cones.
_TO_BOUNDARY = {False: 0.99, True: 0.975}
# The gap is aimed at no less than this share of what it is.
_LEAST_CENTRING = 1e-4
# After a shorter step than this, a more central direction is tried.
_SHORT_STEP = 0.1
# The residual of a nonlinear F may rise, to this multiple of its first ratio to the gap.
_TETHER = 10.0
# Otherwise it must fall by the first share of the step. Even a centring step aims for the second.
_DECREASE, _WHILE_CENTRING = 0.01, 0.2
# Steps are cut by the first factor this many times, and then by the second.
_GENTLE, _GENTLE_CUTS, _HARSH, _CUTS = 0.8, 6, 0.4, 25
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


class _Step(NamedTuple):
    move: Move
    length: float
    end: InteriorPoint | None


def interior_steps(
    system: KKTSystem, z: Array, spread: float = 1.0, stay_inside: bool = False
) -> Iterator[KKTPoint]:
    """Yield iterates from z for as long as they make progress.

    `spread` widens the start, for a solution far from z. With `stay_inside`, constraints that
    hold strictly at z hold at every iterate, which keeps F within its domain.
    """
    try:
        run = _PathFollower(system, z, spread, stay_inside)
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


class _PathFollower:
    def __init__(self, system: KKTSystem, z: Array, spread: float, stay_inside: bool) -> None:
        self._system, self._stay_inside = system, stay_inside
        #: δ for the next factorisation, and the least that is safe.
        self._regularisation: tuple[float | None, float] = None, 0.0
        sizes = system.scaled.cones.sizes
        self._is_symmetric = not (sizes.exponential or sizes.power)
        self._restarts = _RESTARTS if system.affine and self._is_symmetric else 0
        self._may_widen = True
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

    def advance(self) -> InteriorPoint:
        """One factorisation: a predictor, then the best of a few corrected steps."""
        here, cones = self._here, self._system.scaled.cones
        newton = NewtonDirections(
            self._system, here, self.scales, self._radius, self._regularisation
        )
        predictor = newton.predictor()
        reach = min(1.0, _max_step(cones, here, predictor))
        if self._moves_start(predictor, reach):
            del newton  # It may be large.
            return self.advance()
        end = self._corrected(newton, predictor, reach).end
        if end is None:
            raise np.linalg.LinAlgError("no interior step")
        self._regularisation = newton.factor.next_regularisation, newton.factor.least
        self._here, self.scales = end, self._system.scales(end.z, end.F)
        return end

    def _moves_start(self, predictor: Move, reach: float) -> bool:
        """Start again if the solution lies far beyond the start, from where all steps are short."""
        here = self._here
        if self._restarts and reach < 1 and norm_inf(predictor.z) > _FAR * self._length:
            self._restarts -= 1
            free = slice(self._system.scaled.cones.sizes.zero, None)
            slope = max(norm_inf(here.y[free]), norm_inf((here.y + predictor.y)[free]))
            self._start(here.z + predictor.z, norm_inf(predictor.z) / 3, slope)
            return True
        self._restarts = 0
        if self._may_widen and reach < _SHORT_STEP and norm_inf(here.y) > _OUTGROWN * self._slope:
            self._may_widen = False
            self._start(here.z, self._length, _OUTGROWN * norm_inf(here.y))
            return True
        return False

    def _corrected(self, newton: NewtonDirections, predictor: Move, reach: float) -> _Step:
        here, is_affine = self._here, self._system.affine
        centring = max((1 - reach) ** 3, _LEAST_CENTRING)
        # The gap must wait for a nonlinear residual, or the iterates jam on the boundary.
        lag = 0.0 if is_affine else min(self._lagging(here) / (self._tether * here.mu + TINY), 1.0)
        # Residuals fall in step with the gap; otherwise a set with no interior sends y to infinity.
        sigma, share = max(centring, lag**2), 1 - centring
        step = self._search(newton.corrector(sigma, share, predictor, min(1.0, 3 * reach)))
        for _ in range(_CORRECTORS if self._is_symmetric and newton.factor.is_dear else 0):
            if step.length > _LONG_STEP:
                break
            hoped = min(1.0, step.length + _HOPED)
            again = self._search(newton.corrector(sigma, share, step.move, hoped))
            if again.length <= step.length:
                break
            step = again
        for sigma, share in (max(centring, 0.5), 0.5), (1.0, 0.0 if is_affine else _WHILE_CENTRING):
            if step.length < _SHORT_STEP:
                central = self._search(newton.corrector(sigma, share, predictor, 0.0))
                step = max(step, central, key=lambda each: each.length)
        return step

    def _evaluate(self, z: Array, s: Array, y: Array) -> InteriorPoint:
        system, scaled = self._system, self._system.scaled
        F, mu = system.F(z), float(s @ y) / max(scaled.cones.degree, 1)
        dual, primal = F + scaled.At @ y, scaled.A @ z + s - scaled.b
        if mu < _LATE:
            # Chasing rounding through dependent rows would throw the small multipliers about.
            dual *= np.abs(dual) >= _ROUNDING * (system.terms(z, F) + scaled.abs_At @ np.abs(y))
            primal *= np.abs(primal) >= _ROUNDING * (scaled.abs_A @ np.abs(z) + scaled.abs_b)
        return InteriorPoint(z, s, y, F, dual, primal, mu)

    def _lagging(self, at: InteriorPoint) -> float:
        """The dual residual beyond what the bounds' multipliers could take up."""
        rows, dual = self._system.scaled.rows, np.abs(at.dual)
        if self._system.affine:
            return norm_inf(dual)
        on_bounds = np.abs(rows.lone_values * at.y[rows.lone])
        return float(
            (dual - np.bincount(rows.lone_columns, on_bounds, dual.size) / 2).max(initial=0)
        )

    def _search(self, move: Move) -> _Step:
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
                    allowed = max((1 - _DECREASE * step) * self._lagging(here), self._tether * mu)
                    if self._system.affine:  # Then only a failed linear solve raises the residual.
                        allowed = max(_TETHER * allowed, _LATE * self.scales.dual)
                    if self._lagging(there) <= allowed:
                        return _Step(move, step, there)
            step *= _GENTLE if cut < _GENTLE_CUTS else _HARSH
        return _Step(move, 0.0, None)


def _max_step(cones: Cones, here: InteriorPoint, move: Move) -> float:
    vectors = here.s, move.s, here.y, move.y
    return min((b.max_step(*(v[b.rows] for v in vectors)) for b in cones.batches), default=2.0)
