"""Finding a point at which all players' first-order conditions hold.

A game with unknowns besides its choices is seldom monotone, so homotopies go first, and the
`Problem` checks what they find. For any other game the `Problem` goes first.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice

import cvxpy as cp
import numpy as np

from mvi_cvx._check.report import UNCHECKED
from mvi_cvx._cvxpy.payoffs.rows import has_structure
from mvi_cvx._errors import ModelError, SensitivityError
from mvi_cvx._games.attempts import Attempts
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.conflicts import conflict
from mvi_cvx._games.declaration import GameDeclaration
from mvi_cvx._games.homotopy.active_set import SOLVED, ActiveSetPoint, newton_from
from mvi_cvx._games.homotopy.complementarity import Complementarity
from mvi_cvx._games.homotopy.path import Path
from mvi_cvx._games.homotopy.sensitivity import derivative
from mvi_cvx._games.homotopy.starts import near_given, rescaled, starts
from mvi_cvx._games.names import GameNames
from mvi_cvx._games.settle import from_better_reply
from mvi_cvx._games.stationarity import stationarity_problem
from mvi_cvx._linalg import norm_inf
from mvi_cvx._result import Result, Status
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._solve.options import Options
from mvi_cvx._types import Array

# The starts that are tried before the other way gets its turn, and in all.
_FIRST_STARTS, _STARTS = 3, 16
# Beyond the first, starts are tried while their number times the unknowns stays below this.
_WORK = 20_000
# The iterations in which the Problem is to confirm a point, and to find one that homotopies missed.
_CONFIRMING, _UNAIDED = 50, 500
# The iterations that one player's reply may take to reach full accuracy.
_POLISHING = 300
# A point that the Problem moved by less than this share of its size is still the path's end.
_SAME = 1e-6
# How often the same objection may send the search to random starts.
_VISITS = 4


class StationaryPoints:
    """Points are flat vectors that hold the first unknowns of the `Conditions`, or all."""

    def __init__(self, conditions: Conditions) -> None:
        self._conditions = conditions
        self.problem = stationarity_problem(
            conditions.layout.variables,
            conditions.operator,
            conditions.kinked_terms,
            conditions.constraints,
            GameNames(conditions),
        )
        #: The last solution of the complementarity problem, and the best point of this search.
        self.last: Array | None = None
        self._best: ActiveSetPoint | None = None

    @cached_property
    def boxed(self) -> Complementarity | None:
        try:
            return Complementarity(self._conditions)
        except ModelError:
            return None

    def find(self, attempts: Attempts, start: Array | None) -> Result:
        self._best = None
        if start is not None or not self._conditions.is_generalised:
            self.last = None
        if not attempts.is_auto or not self._conditions.is_generalised:
            result = attempts.solve(self.problem, None if start is None else self._completed(start))
            if result.solved or result.status is Status.INFEASIBLE:
                return result
            if not attempts.is_auto:
                return self._infeasible(attempts) or result
            return self._follow(attempts, islice(self._paths(start), 2 * _FIRST_STARTS)) or result
        paths = self._paths(start)
        if found := self._follow(attempts, islice(paths, 2 * _FIRST_STARTS)):
            return found
        if infeasible := self._infeasible(attempts):
            return infeasible
        if self._best is not None:
            start = self._best.z
        x0 = self._completed(np.zeros(0) if start is None else start)
        if attempts.ending:
            return _ended(attempts.solve(self.problem, x0, 0), attempts.ending)
        result = attempts.solve(self.problem, x0, _UNAIDED if self.boxed else None)
        if result.solved or result.status is Status.INFEASIBLE:
            return result
        return self._follow(attempts, paths) or _ended(result, attempts.ending)

    def find_another(self, attempts: Attempts, start: Array | None, visits: int) -> Result | None:
        self.last = None
        if not self._conditions.is_generalised or not attempts.is_auto or not self.boxed:
            if start is None:
                return None
            return from_better_reply(attempts, self.problem, self._completed(start), visits)
        if visits > _VISITS:
            return None
        first = start is not None and visits == 1
        paths = self._paths(start if first else None, seed=visits)
        return self._follow(attempts, islice(paths, 2 * _FIRST_STARTS))

    def sensitivity(self, parameter: cp.Parameter, variables: Sequence[int]) -> tuple[Array, ...]:
        """The derivatives of some of the unknowns, just after a solve."""
        try:
            slopes = self.problem.sensitivity(parameter)
            return tuple(slopes[at] for at in variables)
        except SensitivityError:
            if self.last is None or self.boxed is None or has_structure(parameter):
                raise
        layout = self._conditions.layout
        wanted = [layout.slices[at] for at in variables]
        with np.errstate(all="ignore"):
            rows = derivative(self.boxed, self.last, parameter, np.r_[tuple(wanted)])
        parts = np.split(rows, np.cumsum([where.stop - where.start for where in wanted])[:-1])
        shapes = [layout.shapes[at] + parameter.shape for at in variables]
        return tuple(map(np.reshape, parts, shapes))

    def _infeasible(self, attempts: Attempts) -> Result | None:
        """A conflict outside C shows in the conditions only as multipliers that run off."""
        conditions = self._conditions
        if attempts.ending not in (None, Status.ITERATION_LIMIT) or not conditions.is_generalised:
            return None
        if (found := conflict(conditions, attempts.seconds_left)) is None:
            return None
        others = np.zeros(conditions.width - conditions.declared_width)
        x = conditions.layout.split(np.concatenate([*found.x, others], axis=None))
        return replace(found, x=x, check=UNCHECKED, _conflict=())

    def _paths(self, start: Array | None, seed: int = 0) -> Iterator[Iterator[ActiveSetPoint]]:
        boxed = self.boxed
        if boxed is None:
            return
        boxed.refresh()
        if start is None and self.last is not None and not seed:
            start, last = self.last[: self._conditions.declared_width], self.last
            self.last = None
            yield newton_from(boxed, last)
        elif start is not None and not seed and (near := near_given(boxed, start)):
            point = np.where(np.isinf(boxed.high - boxed.low), 0.0, near.z)
            point[: self._conditions.declared_width] = near.z[: self._conditions.declared_width]
            point[: len(start)] = np.where(np.isnan(start), point[: len(start)], start)
            yield newton_from(boxed, point, boxed.size - int((~np.isnan(start)).sum()))
        count = max(_FIRST_STARTS, min(_STARTS, _WORK // boxed.size))
        for begin in islice(starts(boxed, start, seed), count):
            path = Path(boxed, begin)
            yield iter(path)
            if again := rescaled(boxed, path.reached):
                yield iter(Path(boxed, again))

    def _follow(
        self, attempts: Attempts, paths: Iterator[Iterator[ActiveSetPoint]]
    ) -> Result | None:
        """The result for the first point of these paths that passes the check."""
        layout = self._conditions.layout
        try:
            with np.errstate(all="ignore"):
                while not attempts.ending and (path := next(paths, None)) is not None:
                    if (z := self._end_of(path, attempts)) is not None:
                        result = attempts.solve(self.problem, layout.split(z + 0.0), _CONFIRMING)
                        if result.solved:
                            # The check may have moved on, as from outside an atom's domain.
                            moved = layout.flatten(result.x, "x") - z[: layout.size]
                            self.last = z if norm_inf(moved) <= _SAME * norm_inf(z) else None
                            return result
        except KeyboardInterrupt:
            attempts.stop()
        return None

    def _end_of(self, path: Iterator[ActiveSetPoint], attempts: Attempts) -> Array | None:
        found, boxed = None, self.boxed
        assert boxed is not None
        for iterate in path:
            if found is not None and not iterate.error < found.error:
                break
            calls, boxed.calls = boxed.calls, 0
            attempts.record(
                partial(self._conditions.layout.split, iterate.z),
                iterate.residual,
                iterate.stage,
                calls,
            )
            if self._best is None or iterate.residual < self._best.residual:
                self._best = iterate
            if iterate.error <= SOLVED:
                found = iterate
            if attempts.ending or (found and iterate.is_last):
                break
        return None if found is None else found.z

    def _completed(self, start: Array) -> tuple[Array, ...]:
        """With a value for each unknown that has none."""
        conditions = self._conditions
        point = np.ones(conditions.width)
        if conditions.is_generalised and self.boxed:
            self.boxed.refresh()
            with np.errstate(all="ignore"):
                near = near_given(self.boxed, start)
            point = point if near is None else near.z[: conditions.width]
        known = np.flatnonzero(~np.isnan(start[: conditions.width]))
        point[known] = start[known]
        return conditions.layout.split(point)


def polished(declared: GameDeclaration, start: Array) -> Array | None:
    """The stationary point of a game that is found from `start`, if one is."""
    seconds = time_left()
    options = Options(1e-8, _POLISHING, seconds if seconds < np.inf else None, None)
    conditions = Conditions(declared)
    result = StationaryPoints(conditions).find(Attempts("auto", options, False, lambda x: x), start)
    return conditions.layout.flatten(result.x, "x") if result.solved else None


def _ended(result: Result, ending: Status | None) -> Result:
    if result.solved and ending is not Status.STOPPED:
        return result
    worst = max(vars(result.check).values(), key=np.nan_to_num)
    where = f" The largest error is at {worst.where}." * bool(worst.where and ending is None)
    return replace(result, status=ending or Status.STALLED, message=_MESSAGES[ending] + where)


_MESSAGES = {
    Status.STOPPED: "The solve was stopped, by the callback or by Ctrl-C.",
    Status.TIME_LIMIT: "The time limit was reached. Raise time_limit.",
    Status.ITERATION_LIMIT: "The iteration limit was reached. Raise max_iter.",
    None: (
        "No point that meets the players' first-order conditions was found from any start. The "
        "game may have no equilibrium; if it has one, give an x0 near it."
    ),
}
