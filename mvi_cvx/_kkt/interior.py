"""Solves F(z) + A'y = 0, s = b - A z in K, y in K*, s'y = 0 from a cold start.

The method is Mehrotra's predictor-corrector, an infeasible primal-dual interior-point method, on
Andersen and Ye's homogeneous model (`directions.py`). F need not be a gradient. Where it is not
affine, a backtracking line search keeps the iterates in the wide neighbourhood
|F(z) + A'y| <= β μ of the central path.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.cones.base import step_limit
from mvi_cvx._kkt.directions import InteriorPoint, NewtonDirections, SearchDirection
from mvi_cvx._kkt.linear import Regularisation
from mvi_cvx._kkt.system import KKTPoint, KKTSystem
from mvi_cvx._linalg import norm_inf
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _InteriorPointSettings:
    """α is a step length, and α_aff the longest step along the predictor.

    The relative gap is μ / (primal scale × dual scale).
    """

    # Termination
    max_iterations: int = 150
    converged_error: float = 1e-9  #: From this error on, only a fall of μ is progress.
    progress: float = 0.7  #: Progress is a fall of μ or a residual to this times its best value.
    max_idle: int = 15  #: A run ends after more iterations than this without progress,
    max_idle_converged: int = 3  #: or than this, once it has converged.
    min_gap: float = 1e-30  #: A converged run ends at this relative gap, which is about ε².

    # The start
    min_slack: float = 1e-9  #: An inequality holds strictly if its slack > this × the start's s.

    # The direction
    free_tau_below: float = 0.7  #: τ is freed, for one more solve, if α_aff is below this.
    #: The second-order correction is that of a full step. If α_aff is below this, it overshoots,
    #: and is multiplied by α_aff / this.
    full_correction: float = 0.5
    short_step: float = 0.1  #: After a shorter step, σ = 1/2 and then σ = 1 are tried too.

    # The line search
    to_boundary: float = 0.99  #: α <= this × the step to the boundary of the orthant,
    to_curved_boundary: float = 0.975  #: or this, if there are curved cones.
    neighbourhood: float = 10.0  #: β = this × max(|dual|, 1) / μ at the start.
    decrease: float = 0.01  #: Outside the neighbourhood, |dual| must fall by this × α.
    gentle_backtrack: float = 0.8  #: α is multiplied by this
    gentle_backtracks: int = 6  #: so many times,
    backtrack: float = 0.4  #: and then by this,
    max_backtracks: int = 25  #: up to so many times in all.


_SETTINGS = _InteriorPointSettings()


class _SearchResult(NamedTuple):
    """The outcome of a line search. One that failed has no end."""

    length: float
    end: InteriorPoint | None


def interior_steps(system: KKTSystem, z: Array, stay_inside: bool = False) -> Iterator[KKTPoint]:
    """Yield iterates from z for as long as they make progress.

    With `stay_inside`, inequalities that hold strictly at z hold at every iterate, which keeps F
    within its domain.
    """
    try:
        run = _PredictorCorrector(system, z, stay_inside)
        best, idle = np.full(3, np.inf), 0
        for _ in range(_SETTINGS.max_iterations):
            time_left()
            here = run.advance()
            relative_gap = here.mu / (run.scales.dual * run.scales.primal)
            primal = norm_inf(here.primal / (run.scales.primal + system.scaled.abs_b))
            error = max(norm_inf(here.dual) / run.scales.dual, primal, relative_gap)
            if not np.isfinite(error):
                return
            yield KKTPoint(here.z, here.y, here.s, here.dual, here.primal, error)

            converged = error < _SETTINGS.converged_error
            measures = np.array([norm_inf(here.dual), norm_inf(here.primal), here.mu])
            dual_fell, primal_fell, mu_fell = measures < _SETTINGS.progress * best
            if mu_fell or (not converged and (dual_fell or primal_fell)):
                best, idle = np.minimum(best, measures), 0
            else:
                idle += 1
            if idle > (_SETTINGS.max_idle_converged if converged else _SETTINGS.max_idle):
                return  # Stalled.
            if converged and relative_gap < _SETTINGS.min_gap:
                return  # Nothing is left to gain.
    except (np.linalg.LinAlgError, UndefinedError):
        return


class _PredictorCorrector:
    def __init__(self, system: KKTSystem, z: Array, stay_inside: bool) -> None:
        self._system, self._delta = system, Regularisation()
        self._here = here = self._evaluate(z, *_central_start(system, z, stay_inside))
        self.scales = system.scales(z, here.F)
        # With no inequalities there is no μ, and the primal residual takes its place.
        size = here.mu or norm_inf(here.primal)
        self._beta = _SETTINGS.neighbourhood * max(norm_inf(here.dual), 1.0) / size if size else 0.0

    def advance(self) -> InteriorPoint:
        """One factorisation, and one step."""
        here, cones = self._here, self._system.scaled.cones
        newton = NewtonDirections(self._system, here, self.scales, self._delta)
        predictor = newton.predictor()
        affine_step = _step_to_boundary(cones, here, predictor)
        if affine_step < _SETTINGS.free_tau_below:
            predictor = newton.with_free_tau(predictor)
            affine_step = _step_to_boundary(cones, here, predictor)
        end = self._corrected_step(newton, predictor, min(affine_step, 1.0)).end
        if end is None:
            raise np.linalg.LinAlgError("no interior step")
        self._delta = newton.factor.next_regularisation
        self._here, self.scales = end, self._system.scales(end.z, end.F)
        return end

    def _corrected_step(
        self, newton: NewtonDirections, predictor: SearchDirection, affine_step: float
    ) -> _SearchResult:
        # With η = 1 - σ the residuals fall in step with μ. If they fell faster, y would diverge
        # wherever the feasible set has no interior.
        sigma = (1 - affine_step) ** 3
        weight = min(affine_step / _SETTINGS.full_correction, 1.0)
        best = self._line_search(newton.corrector(sigma, 1 - sigma, predictor, weight))
        for central_sigma, eta in (max(sigma, 0.5), 0.5), (1.0, 0.0):
            if best.length >= _SETTINGS.short_step:
                break
            trial = self._line_search(newton.corrector(central_sigma, eta))
            best = trial if trial.length > best.length else best
        return best

    def _line_search(self, direction: SearchDirection) -> _SearchResult:
        cones = self._system.scaled.cones
        fraction = _SETTINGS.to_curved_boundary if cones.curved else _SETTINGS.to_boundary
        step = min(1.0, fraction * _step_to_boundary(cones, self._here, direction))
        for count in range(_SETTINGS.max_backtracks):
            if (end := self._acceptable_end(direction, step)) is not None:
                return _SearchResult(step, end)
            is_early = count < _SETTINGS.gentle_backtracks
            step *= _SETTINGS.gentle_backtrack if is_early else _SETTINGS.backtrack
        return _SearchResult(0.0, None)

    def _acceptable_end(self, direction: SearchDirection, step: float) -> InteriorPoint | None:
        """The point after this step, if F is defined there and it is near the central path."""
        here, cones = self._here, self._system.scaled.cones
        length = step / (1 + step * direction.dtau)
        s, y = here.s + length * direction.ds, here.y + length * direction.dy
        mu = float(s @ y) / max(cones.degree, 1)
        if not all(batch.is_centred(s[batch.rows], y[batch.rows], mu) for batch in cones.batches):
            return None
        try:
            end = self._evaluate(here.z + length * direction.dz, s, y)
        except UndefinedError:
            return None
        if self._system.affine:
            return end
        radius = self._beta * (mu if cones.degree else norm_inf(here.primal))
        allowed = max((1 - _SETTINGS.decrease * step) * norm_inf(here.dual), radius)
        return end if norm_inf(end.dual) <= allowed else None

    def _evaluate(self, z: Array, s: Array, y: Array) -> InteriorPoint:
        system, scaled = self._system, self._system.scaled
        F, mu = system.F(z), float(s @ y) / max(scaled.cones.degree, 1)
        return InteriorPoint(z, s, y, F, F + scaled.At @ y, scaled.A @ z + s - scaled.b, mu)


def _central_start(system: KKTSystem, z: Array, stay_inside: bool) -> tuple[Array, Array]:
    """s and y on the central path: s is as large as the step in z may be, and y as large as F."""
    scaled, cones = system.scaled, system.scaled.cones
    size_of_F, slack = norm_inf(system.F(z)), scaled.b - scaled.A @ z
    violation, within_cones, _ = cones.split(-slack)
    typical_s = max(1.0, norm_inf(violation))
    if system.affine:
        typical_s = max(typical_s, size_of_F / max(norm_inf(system.jacobian(z).diagonal()), 1.0))
    s = within_cones + typical_s * cones.unit
    if stay_inside and cones.degree:
        rows = cones.inequalities
        s[rows] = np.where(slack[rows] > _SETTINGS.min_slack * typical_s, slack[rows], s[rows])
        typical_s = min(typical_s, float(cones.unit @ s / (cones.unit @ cones.unit)))
    centre = cones.join(b.linearise(s[b.rows], s[b.rows]).centre for b in cones.batches)
    return s, typical_s * max(1.0, size_of_F) * centre


def _step_to_boundary(cones: Cones, here: InteriorPoint, direction: SearchDirection) -> float:
    """The longest step that keeps s, y and τ inside their cones. Above 1 it is only a bound."""
    ds, dy = direction.homogeneous(here)
    steps = (b.max_step(*(v[b.rows] for v in (here.s, ds, here.y, dy))) for b in cones.batches)
    return min([step_limit(direction.dtau), *steps])
