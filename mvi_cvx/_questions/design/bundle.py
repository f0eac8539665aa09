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
    accepted: float = 0.1  #: A step is taken if it gains this part of the predicted decrease,
    very_good: float = 0.6  #: and from this part on,
    growth: float = 3.0  #: the radius grows by this factor. It falls by it if a plane is no help.
    min_radius: float = 1e-10  #: Below this, f jumps, or the equilibrium ceases to exist.
    #: The penalty, with each row scaled by its largest slope. It is raised by the same factor
    #: while a stationary point is infeasible,
    penalty: float = 100.0
    max_penalty: float = 1e8  #: up to this.


_SETTINGS = _BundleSettings()


class Ending(Enum):
    STATIONARY = auto()
    MOVED = auto()
    #: Every step, however short, was much worse than predicted, or had no equilibrium.
    JUMP = auto()
    EDGE = auto()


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
        """At `max_distance` from its start it ends, to give the smooth optimiser another turn."""
        radius, ending = _SETTINGS.test_radius, Ending.JUMP
        while radius > _SETTINGS.min_radius:
            negligible = _SETTINGS.min_decrease + self.centre.noise / self._units[0]
            if self._step(_SETTINGS.test_radius)[1] <= negligible:
                if self.centre.is_feasible or self._penalty >= _SETTINGS.max_penalty:
                    return Ending.STATIONARY
                self._penalty *= _SETTINGS.penalty
                continue
            d, predicted = self._step(radius)
            here = self._trials(self.centre.u + self._sizes * d)
            gain = -np.inf if here is None else self._merit(self.centre) - self._merit(here)
            if here is not None and gain > _SETTINGS.accepted * predicted > 0:
                self.centre = here
                if self._distance(self._start) > max_distance:
                    return Ending.MOVED
                if gain > _SETTINGS.very_good * predicted:
                    radius = max(radius, _SETTINGS.growth * norm_inf(d))
                continue
            ending = Ending.EDGE if here is None else Ending.JUMP
            # A new plane helps if it cuts this step off, or shows a better one.
            after, still_predicted = self._step(radius)
            is_the_same = norm_inf(after - d) <= _SETTINGS.accepted * norm_inf(d)
            is_too_far = radius > _SETTINGS.test_radius and gain < -predicted
            if is_too_far or (is_the_same and still_predicted >= _SETTINGS.very_good * predicted):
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

    def _step(self, radius: float) -> tuple[Array, float]:
        """The best step in the model, and the decrease of the merit that it predicts."""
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
            return np.zeros(size), np.inf
        d = radius * (answer.x[:size] - answer.x[size : 2 * size])
        return d, self._penalty * self._violation(centre) - radius * answer.fun
