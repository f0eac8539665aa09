"""Ending on a kink, and the first-order test: a trust-region bundle (cutting-plane) method.

At a kink no single gradient vanishes, but a convex combination of the gradients around it does
(Clarke stationarity). Each trial i near the centre u gives a tangent plane of f,

    f(u) - |e_i| + g_i'd,    where e_i is the error of that plane at u,

and likewise of each row of c. A linear program minimises, over |d| <= radius,

    the highest plane of f  +  penalty * the highest plane of any violation  +  Σ t_j |d_j|.

If d = 0 is as good as any step, some such combination has entries below the tolerances t_j, and u
is stationary. Otherwise u + d is tried, and becomes the centre or adds its planes.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from mvi_cvx._linalg import norm_inf
from mvi_cvx._questions.design.trials import Evaluation, Trials
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _BundleSettings:
    """Distances are in the max norm, in units of the unknowns' sizes."""

    #: t_j is this times the largest |g_ij| among the trials within `slope_radius`.
    stationarity: float = 1e-3
    slope_radius: float = 2e-2
    test_radius: float = 1e-4  #: The test is made at this radius, which is also the first.
    #: It passes if the predicted decrease is below this times the largest slope.
    min_decrease: float = 1e-9
    plane_radius: float = 1e-3  #: Planes come from trials within this, or within twice the radius.
    #: With ρ = actual / predicted decrease, a step d is taken if ρ exceeds this.
    accepted: float = 0.1
    very_good: float = 0.6  #: If ρ exceeds this too,
    growth: float = (
        3.0  #: the radius becomes at least this * |d|. A null step may divide it by this.
    )
    min_radius: float = 1e-10  #: Below this, f jumps, or the equilibrium ceases to exist.
    #: The penalty, with each row scaled by its largest slope. It must exceed the multipliers, so it
    #: is multiplied by this while a stationary point is infeasible, or a step would add violation,
    penalty: float = 100.0
    max_penalty: float = 1e8  #: up to this.
    added_violation: float = 1e-6  #: Less than this * the radius is the linear program's error.


_SETTINGS = _BundleSettings()


class Ending(Enum):
    STATIONARY = auto()
    DIVERGED = auto()
    #: Every step, however short, was much worse than predicted, or had no equilibrium.
    JUMP = auto()
    EDGE = auto()


class _Step(NamedTuple):
    d: Array
    #: What the planes predict: the decrease of the merit, and the rise of the violation.
    decrease: float
    added_violation: float


class BundleMethod:
    def __init__(self, trials: Trials, start: Evaluation) -> None:
        self._trials, self._start, self.centre = trials, start, start
        self._sizes, self._penalty = start.sizes, _SETTINGS.penalty
        near = self._near(_SETTINGS.slope_radius)
        slopes = np.abs([each.slopes for each in near]).max(axis=0) * self._sizes
        steepest = slopes.max(axis=1)
        #: Each row is divided by its unit.
        self._units = np.where(steepest, steepest, np.where(start.scales, start.scales, 1.0))
        self._tolerances = _SETTINGS.stationarity * slopes[0] / self._units[0]

    def run(self, max_distance: float) -> Ending:
        """It has diverged at `max_distance` from its start."""
        radius, ending = _SETTINGS.test_radius, Ending.JUMP
        while radius > _SETTINGS.min_radius:
            negligible = _SETTINGS.min_decrease + self.centre.noise / self._units[0]
            if self._step(_SETTINGS.test_radius).decrease <= negligible:
                if self.centre.is_feasible or self._penalty >= _SETTINGS.max_penalty:
                    return Ending.STATIONARY
                self._penalty *= _SETTINGS.penalty
                continue
            d, predicted, added = self._step(radius)
            if added > _SETTINGS.added_violation * radius and self._penalty < _SETTINGS.max_penalty:
                self._penalty *= _SETTINGS.penalty
                continue
            known = len(self._trials.known)
            here = self._trials(self.centre.u + self._sizes * d)
            gain = -np.inf if here is None else self._merit(self.centre) - self._merit(here)
            if here is not None and gain > _SETTINGS.accepted * predicted > 0:
                self.centre = here
                if self._distance(self._start) > max_distance:
                    return Ending.DIVERGED
                if gain > _SETTINGS.very_good * predicted:
                    radius = max(radius, _SETTINGS.growth * norm_inf(d))
                continue
            ending = Ending.EDGE if here is None else Ending.JUMP
            # A null step. The radius falls if it adds no plane, if its plane leaves the step and
            # the predicted decrease much as they were, or if the merit rose by more than that.
            after, still_predicted, _ = self._step(radius)
            is_the_same = norm_inf(after - d) <= _SETTINGS.accepted * norm_inf(d)
            is_the_same &= still_predicted >= _SETTINGS.very_good * predicted
            is_too_far = radius > _SETTINGS.test_radius and gain < -predicted
            if len(self._trials.known) == known or is_the_same or is_too_far:
                radius /= _SETTINGS.growth
        return ending

    def _distance(self, other: Evaluation) -> float:
        return norm_inf((other.u - self.centre.u) / self._sizes)

    def _near(self, radius: float) -> list[Evaluation]:
        known = self._trials.known.values()
        return [each for each in known if each is not None and self._distance(each) <= radius]

    def _violation(self, here: Evaluation) -> float:
        return 0.0 if here.is_feasible else norm_inf(here.excess / self._units[1:])

    def _merit(self, here: Evaluation) -> float:
        objective = (here.f - self._start.f) / self._units[0]
        return objective + self._penalty * self._violation(here)

    def _step(self, radius: float) -> _Step:
        """The solution of the linear program."""
        centre, trials, size = self.centre, self._trials, self._sizes.size
        near = self._near(max(_SETTINGS.plane_radius, 2 * radius))
        slopes = np.array([each.slopes for each in near]) / self._units[:, None]
        errors = [e.values - centre.values + e.slopes @ (centre.u - e.u) for e in near]
        # An equation is two inequalities. Rows that hold to the tolerance count as holding.
        rows = np.append(np.arange(self._units.size), 1 + np.flatnonzero(trials.goal.is_equation))
        signs = np.where(np.arange(rows.size) < self._units.size, 1.0, -1.0)
        levels = signs * (centre.values / self._units)[rows] * (rows > 0)
        levels = np.minimum(levels, 0.0) if centre.is_feasible else levels
        heights = ((levels - np.abs(errors / self._units)[:, rows]) / radius).ravel()
        planes = (signs[:, None] * slopes[:, rows] * self._sizes).reshape(-1, size)
        is_of_f = np.tile(rows == 0, len(near))
        # A plane that lies below the model throughout the trust region is left out.
        matters = heights + np.abs(planes).sum(axis=1) >= np.where(is_of_f, -size, 0.0)
        # The unknowns are the positive and negative parts of d / radius, and the two maxima.
        maxima = np.column_stack([is_of_f, ~is_of_f]) * -1.0
        room = np.append(trials.upper - centre.u, centre.u - trials.lower) / np.tile(self._sizes, 2)
        answer = linprog(
            np.concatenate([self._tolerances, self._tolerances, [1.0, self._penalty]]),
            np.hstack([planes, -planes, maxima])[matters],
            -heights[matters],
            bounds=np.column_stack(
                [
                    np.append(np.zeros(2 * size), [-np.inf, 0.0]),
                    np.append(np.minimum(room / radius, 1.0), [np.inf, np.inf]),
                ]
            ),
        )
        if not answer.success:
            return _Step(np.zeros(size), np.inf, 0.0)
        d = radius * (answer.x[:size] - answer.x[size : 2 * size])
        violation = self._violation(centre)
        decrease = self._penalty * violation - radius * answer.fun
        return _Step(d, decrease, radius * answer.x[-1] - violation)
