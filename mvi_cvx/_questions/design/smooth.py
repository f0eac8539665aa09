"""SciPy's optimisers for smooth functions, in the scaled unknowns v = (u - u0) / sizes.

A sum of squares goes to the trust-region Gauss-Newton method of `least_squares`. Anything else goes
to SLSQP, or to L-BFGS-B if there are many unknowns and only bounds. How they end is not trusted:
the best point that they have tried is tested afterwards.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from mvi_cvx._errors import SensitivityError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._questions.design.trials import Evaluation, Trials
from mvi_cvx._sensitivity.derivative import Derivative
from mvi_cvx._types import Array, Mask


@dataclass(frozen=True)
class _SmoothSettings:
    first_step: float = 0.1  #: f is scaled so that the largest entry of its gradient in v is this.
    tolerance: float = 1e-13  #: The optimisers stop at this change of the scaled f, or of v.
    on_bound: float = 1e-9  #: An entry of v this near a bound is put on it.
    max_dense_unknowns: int = 100  #: SLSQP's dense Hessian serves up to this many unknowns.
    max_jacobian_entries: int = 4_000_000  #: Gauss-Newton serves up to this size of Jacobian.
    #: Its Jacobian gains the rows I times this times max |J| (Levenberg's damping), so that a
    #: direction which the data do not determine is not moved along.
    damping: float = 1e-6
    #: While the least violation is above this, a trial is a success if it has a lower one. Later it
    #: is one unless an earlier trial was as good in both f and the violation (a filter).
    nearly_feasible: float = 1e-2
    #: A run ends when its failures lead its successes by more than this, as they do at a kink.
    patience: int = 6
    #: Where there is no equilibrium, the scaled f counts as this, so that the line search retreats.
    penalty: float = 1e3


_SETTINGS = _SmoothSettings()


class _RunEndedError(Exception):
    pass


class _ScaledRun:
    def __init__(self, trials: Trials, start: Evaluation) -> None:
        self._trials, self._start, self.best = trials, start, start
        self._free = free = trials.lower < trials.upper
        self.sizes, self._failures = start.sizes[free], 0
        self.bounds = optimize.Bounds(
            *((each - start.u)[free] / self.sizes for each in (trials.lower, trials.upper))
        )
        steepest = np.abs(self._in_v(start.slopes)).max(axis=1, initial=0.0)
        self._units = np.where(steepest, steepest, np.where(start.scales, start.scales, 1.0))
        self._units[0] /= _SETTINGS.first_step
        self._seen: dict[bytes, Evaluation | None] = {np.zeros(self.sizes.size).tobytes(): start}
        self._residuals: tuple[Array, Derivative] | None = None

    def _in_v(self, slopes: Array) -> Array:
        # SLSQP reads a gradient's memory in order, whatever its strides are.
        return np.ascontiguousarray(slopes[:, self._free] * self.sizes)

    def _u(self, v: Array) -> Array:
        if not np.isfinite(v).all():
            raise _RunEndedError
        u, lower, upper = self._start.u.copy(), self._trials.lower, self._trials.upper
        u[self._free] += self.sizes * v
        near = _SETTINGS.on_bound * self._start.sizes
        return np.where(u <= lower + near, lower, np.where(u >= upper - near, upper, u))

    def _at(self, v: Array) -> Evaluation | None:
        key, here = v.tobytes(), self._trials(self._u(v))
        if key in self._seen:
            return here
        self._failures += 1
        if here is not None:
            if self._is_success(here):
                self._failures = max(self._failures - 2, 0)
            if here.rank < self.best.rank:
                self.best = here
        self._seen[key] = here
        if self._failures > _SETTINGS.patience:
            raise _RunEndedError
        return here

    def _is_success(self, here: Evaluation) -> bool:
        violation, f = here.rank
        if self.best.rank[0] > _SETTINGS.nearly_feasible:
            return violation < self.best.violation
        earlier = (each.rank for each in self._seen.values() if each is not None)
        return violation <= 1 and not any(a <= violation and b <= f for a, b in earlier)

    def values(self, v: Array) -> Array:
        if (here := self._at(v)) is None:
            return np.append(_SETTINGS.penalty, np.zeros(self._units.size - 1))
        return np.append(here.f - self._start.f, here.values[1:]) / self._units

    def slopes(self, v: Array) -> Array:
        if (here := self._at(v)) is None:
            return np.zeros((self._units.size, v.size))
        return self._in_v(here.slopes) / self._units[:, None]

    def constraint(self, kind: str, rows: Mask) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda v: -self.values(v)[1:][rows],
            "jac": lambda v: -self.slopes(v)[1:][rows],
        }

    def residuals(self, v: Array, count: int) -> Array:
        found = None if self._at(v) is None else self._trials.residuals(self._u(v))
        if found is None:
            return np.full(count + v.size, np.inf)
        self._residuals = v.copy(), found
        return np.append(found.quantity.value(), np.zeros(v.size))

    def residual_slopes(self, v: Array, count: int) -> Array:
        if self._residuals is None or not np.array_equal(self._residuals[0], v):
            self.residuals(v, count)
        assert self._residuals is not None
        in_p = self._residuals[1].on_one_piece()
        J = self._in_v(self._trials.coordinates.slopes(in_p, self._u(v)))
        return np.vstack([J, _SETTINGS.damping * (norm_inf(J) or 1.0) * np.eye(v.size)])


def descend(trials: Trials, start: Evaluation) -> Evaluation:
    """The best point of one run from `start`."""
    run, goal, tolerance = _ScaledRun(trials, start), trials.goal, _SETTINGS.tolerance
    origin, has_rows = np.zeros(run.sizes.size), goal.is_equation.size > 0
    count = sum(each.size for each in goal.residuals or ())
    if not origin.size:
        return start
    if (
        count
        and not has_rows
        and (count + origin.size) * origin.size <= _SETTINGS.max_jacobian_entries
    ):
        # `least_squares` takes its first trust radius from |x0|, so its unknowns are v + 1.
        bounds = run.bounds.lb + 1, run.bounds.ub + 1
        with suppress(_RunEndedError, SensitivityError):
            if norm_inf(start.slopes):
                optimize.least_squares(
                    lambda shifted: run.residuals(shifted - 1, count),
                    origin + 1,
                    lambda shifted: run.residual_slopes(shifted - 1, count),
                    bounds,
                    ftol=tolerance,
                    xtol=tolerance,
                    gtol=None,
                )
        return run.best
    kinds = ("eq", goal.is_equation), ("ineq", ~goal.is_equation)
    is_dense = has_rows or origin.size <= _SETTINGS.max_dense_unknowns
    with suppress(_RunEndedError):
        optimize.minimize(
            lambda v: run.values(v)[0],
            origin,
            jac=lambda v: run.slopes(v)[0],
            method="SLSQP" if is_dense else "L-BFGS-B",
            bounds=run.bounds,
            constraints=[run.constraint(kind, rows) for kind, rows in kinds if rows.any()],
            options={"ftol": tolerance, "maxiter": 10**6, **({} if is_dense else {"gtol": 0.0})},
        )
    return run.best
