"""All solutions of a model: a proof that the list is complete where one exists, and else a search.

An affine model that is monotone has one convex set of solutions (`monotone`), and a small one on a
polyhedron has every active set tried (`enumeration`). Any other gets a multistart method from a
Latin hypercube, with deflated Newton steps from each start (`deflation`).
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mvi_cvx._errors import EmptySetError, ProxError, SensitivityError, UndefinedError
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._linalg import as_array, norm_inf
from mvi_cvx._linalg.low_rank import is_matrix_free
from mvi_cvx._model import Model
from mvi_cvx._progress import Status
from mvi_cvx._questions.solutions.deflation import are_connected, deflated_newton, is_isolated
from mvi_cvx._questions.solutions.enumeration import ActiveSetEnumeration, can_enumerate
from mvi_cvx._questions.solutions.monotone import is_monotone
from mvi_cvx._questions.solutions.result import Solutions
from mvi_cvx._questions.subject import Checkpoint, Subject, solution_of, solved_quietly
from mvi_cvx._result import Result
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._runtime.clock import OutOfTime, time_left, time_limit
from mvi_cvx._sensitivity.point import MultiplierRecovery, SolutionPoint, central_point
from mvi_cvx._solve.auto.equilibrium import MVISystem, scaled_system_at
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.options import Options
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _FindingSettings:
    """The length of an entry is its absolute value plus its unit in the scaling."""

    same_point: float = 1e-6  #: Two solutions are the same within this times the lengths.
    #: Solutions a and b are joined if, for these t, the residual at a + t (b - a)
    between: tuple[float, ...] = (0.31, 0.73)
    residual_factor: float = 10.0  #: is at most this times the larger of those at a and b.
    #: Joined solutions within this times the lengths are one multiple root, and else a continuum.
    same_root: float = 1e-3
    projecting_step: float = 1e-3  #: A start is moved into C by a prox with this scaled step.
    iterations: int = 300  #: For the solve from each start, unless the user sets a limit.
    deflations: int = 4  #: New solutions that are sought from one start.
    #: Along an entry with no bound, a start lies within 10^±this lengths of the first solution.
    decades: float = 1.0


_SETTINGS = _FindingSettings()


@dataclass(eq=False)
class _Entry:
    """A solution, or a stationary point that is none; and other points of its continuum."""

    x: Array
    result: Result | None
    is_isolated: bool
    others: list[Array] = field(default_factory=list)


def all_solutions(subject: Subject, starts: int, seed: int, options: Options) -> Solutions:
    before, finder = Checkpoint(subject, ()), _Finder(subject, options)
    try:
        with time_limit(options.time_limit), np.errstate(all="ignore"):
            is_proved, how = finder.run(starts, seed)
    except OutOfTime:
        is_proved, how = False, "The time limit was reached, so there may be others."
    except KeyboardInterrupt:
        is_proved, how = False, "The search was stopped by Ctrl-C, so there may be others."
    subject._stated()._reading = None  # Its warm starts lead to the last solution that was tried.
    before.restore()
    entries = [each for each in finder.entries if each.result is not None]
    entries.sort(key=lambda each: np.round(each.x / finder.units, 6).tolist())
    isolated = [each.is_isolated for each in entries]
    count, continua = sum(isolated), len(entries) - sum(isolated)
    found = f"{count} {'isolated ' * bool(continua)}solution{'s' * (count != 1)}"
    if continua:
        found += f", and {continua} {'continuum' if continua == 1 else 'continua'} of solutions"
        found += ", of which one point is listed" if continua == 1 else ", with one point of each"
    results = [each.result for each in entries if each.result is not None]
    return Solutions(results, isolated, is_proved and not continua, f"{found}. {how}")


class _Finder:
    def __init__(self, subject: Subject, options: Options) -> None:
        self._subject, self._problem, self._options = subject, subject._stated(), options
        self._shown = subject._reported_size()
        self.entries: list[_Entry] = []
        self.units = np.ones(self._problem._layout.size)

    @cached_property
    def _model(self) -> Model:
        return self._problem._refreshed()[1]

    def run(self, starts: int, seed: int) -> tuple[bool, str]:
        """Whether it is proved that nothing has been missed, and the words for that."""
        # This first solve also raises what is wrong with the model's declaration.
        first = self._solve(self._subject, None, self._options.max_iter)
        if first.status is Status.INFEASIBLE:
            return True, f"The list is complete. {first.message}"
        x = solution_of(self._subject) if first.solved else None
        system = self._system_at(self._problem._layout.size * [0.0] if x is None else x)
        if system is not None:
            self.units = np.where(
                units := system.scaled.point(np.ones(system.scaled.c.size)), units, 1
            )
        elif x is not None:
            self.units *= norm_inf(x) or 1.0
        is_affine = system is not None and system.affine
        if system is not None and is_affine:
            if x is not None and is_monotone(system, strongly=True):
                self.entries.append(_Entry(x, first, True))
                return True, "The list is complete, since the model is strongly monotone."
            sizes = system.scaled.cones.sizes
            is_small = can_enumerate(system.scaled.c.size, sizes.zero, sizes.nonneg)
            if is_small and not system.scaled.cones.curved:
                return self._enumerate(system)
            if x is not None and is_monotone(system, strongly=False):
                self.entries.append(entry := _Entry(x, first, True))
                if (verdict := self._isolation(x)) is not None:
                    entry.is_isolated = verdict
                    words = "The list is complete" if verdict else "There are no others"
                    return True, f"{words}, since the model is monotone."
        if x is not None:
            self._add(x, first)
        self._search(system, starts, seed)
        return False, f"A search from {starts} starts found no others, but there may be some."

    def _solve(self, model: Any, x0: Any, max_iter: int | None) -> Result:
        left = time_left()
        seconds = left if left < np.inf else None
        result = solved_quietly(
            model, x0=x0, tol=self._options.tol, max_iter=max_iter, time_limit=seconds
        )
        if result.status is Status.TIME_LIMIT:
            raise OutOfTime
        return result

    def _solved_from(self, x: Array, is_stationarity: bool = False) -> tuple[Array, Result] | None:
        """Where a solve from x ends: that of the model, or that of its conditions alone."""
        model = self._problem if is_stationarity else self._subject
        x0 = self._problem._layout.unflatten(x) if is_stationarity else self._subject._start_at(x)
        limit = _SETTINGS.iterations if self._options.max_iter is None else self._options.max_iter
        result = self._solve(model, x0, limit)
        return (solution_of(self._subject), result) if result.solved else None

    def _system_at(self, x: Any) -> MVISystem | None:
        """The KKT system, if the model has one; scaled at x, or else at a point of ones."""
        model, oracle = self._model, CountingOracle(self._model)
        for point in (np.asarray(x), np.ones(len(x))) if model.conic is not None else ():
            with suppress(UndefinedError, EmptySetError):
                if model.conic and not is_matrix_free(jacobian_at(oracle, point, oracle.T(point))):
                    return scaled_system_at(oracle, model.conic.model.data, point)
        return None

    def _enumerate(self, system: MVISystem) -> tuple[bool, str]:
        scaled, origin = system.scaled, np.zeros(system.scaled.c.size)
        columns = scaled.data.columns[: self._shown]
        parts = as_array(system.jacobian(origin)), system.F(origin), as_array(scaled.A), scaled.b
        enumeration = ActiveSetEnumeration(*parts, scaled.cones.sizes.zero, columns[columns >= 0])
        undecided = 0
        for z, is_alone in enumeration.components():
            x = scaled.data.clip(scaled.point(z))
            x[np.abs(x) <= DECOMPOSITION * norm_inf(z) * self.units] = 0.0
            found = self._solved_from(x)
            if found is not None and (not is_alone or self._distance(x, found[0]) <= 1):
                if all(self._distance(found[0], each.x) > 1 for each in self.entries):
                    self.entries.append(_Entry(*found, is_alone))
                continue
            # In a game, a point that meets the first-order conditions may be no equilibrium.
            found = self._solved_from(x, is_stationarity=True) if is_alone else None
            undecided += found is None or self._distance(x, found[0]) > 1
        if undecided:
            return False, f"Every active set was tried, but {undecided} could not be decided."
        is_whole = all(each.is_isolated for each in self.entries)
        words = "The list is complete" if is_whole else "There are no others"
        return True, f"{words}, since every active set was tried."

    def _search(self, system: MVISystem | None, count: int, seed: int) -> None:
        is_plain = self._subject is self._problem
        for start, pair in self._starts(system, count, seed):
            if (found := self._solved_from(start, is_stationarity=True)) is not None:
                self._add(found[0], found[1] if is_plain else None)
            elif not is_plain and (found := self._solved_from(start)) is not None:
                self._add(*found)
            for _ in range(_SETTINGS.deflations if system is not None and pair is not None else 0):
                known = np.reshape([e.x[: self._shown] for e in self.entries], (-1, self._shown))
                x = deflated_newton(system, pair, known, self.units)  # type: ignore[arg-type]
                if x is None or not self._add(x, None):
                    break

    def _starts(
        self, system: MVISystem | None, count: int, seed: int
    ) -> Iterator[tuple[Array, PrimalDual | None]]:
        """Seeded points within the bounds, moved into C; each also as a start for Newton steps."""
        rng, size, model = np.random.default_rng(seed), self.units.size, self._model
        centre = self.entries[0].x if self.entries else np.zeros(size)
        lower, upper = system.scaled.data.box if system else np.outer([-np.inf, np.inf], self.units)
        cells = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
        for fractions in (cells + rng.random(cells.shape)) / max(count, 1):
            reach = (np.abs(centre) + self.units) * 10 ** (_SETTINGS.decades * rng.uniform(-1, 1))
            low = np.where(np.isfinite(lower), lower, np.minimum(centre, upper) - reach)
            high = np.where(np.isfinite(upper), upper, np.maximum(centre, lower) + reach)
            x, pair = low + fractions * (high - low), None
            if system is not None and model.conic is not None:
                with suppress(ProxError):
                    scaled = system.scaled
                    steps = (scaled.scaling.columns / scaled.dual_scale)[scaled.data.columns]
                    prox, found = model.conic.solution(x, _SETTINGS.projecting_step * steps)
                    z = scaled.scale(prox.unscale(found)).z
                    x, pair = prox.answer(found), PrimalDual(z, np.zeros(scaled.b.size))
            yield x, pair

    def _add(self, x: Array, result: Result | None) -> bool:
        """Whether x is new. Without the model's `result` for it, a solve from x must stay there."""
        for entry in self.entries:
            if any(self._distance(x, each) <= 1 for each in (entry.x, *entry.others)):
                return False
        if result is None:
            if (found := self._solved_from(x)) is None or self._distance(x, found[0]) > 1:
                self.entries.append(_Entry(x, None, True))
                if found is not None:
                    self._add(*found)
                return True
            x, result = found
        is_alone = self._isolation(x) is not False
        joined = [each for each in self.entries if each.result and self._joins(each, x, is_alone)]
        if not joined:
            self.entries.append(_Entry(x, result, is_alone))
            return True
        # One point may link several entries that were taken for different continua.
        joined[0].others += [
            x,
            *(each for entry in joined[1:] for each in (entry.x, *entry.others)),
        ]
        self.entries = [each for each in self.entries if each not in joined[1:]]
        extent = max(self._distance(each, joined[0].x) for each in joined[0].others)
        joined[0].is_isolated &= extent * _SETTINGS.same_point <= _SETTINGS.same_root
        return False

    def _joins(self, entry: _Entry, x: Array, is_alone: bool) -> bool:
        """Whether a segment or a path of solutions leads from x to the entry's nearest point."""
        nearest = min((entry.x, *entry.others), key=lambda each: self._distance(x, each))
        if self._is_straight_between(x, nearest):
            return True
        if is_alone or entry.is_isolated or (here := self._point(x)) is None:
            return False
        return (other := self._point(nearest)) is not None and are_connected(here, other)

    def _is_straight_between(self, first: Array, second: Array) -> bool:
        def residual(x: Array) -> float:
            return self._model.residual(x, self._model.T(x))

        try:
            noise = DECOMPOSITION * max(norm_inf(first), norm_inf(second))
            allowed = _SETTINGS.residual_factor * max(residual(first), residual(second)) + noise
            return all(residual(first + t * (second - first)) <= allowed for t in _SETTINGS.between)
        except (UndefinedError, ProxError):
            return False

    def _distance(self, first: Array, second: Array) -> float:
        """max |first - second| / (`same_point` * length), which is above 1 for different points."""
        lengths = _SETTINGS.same_point * (np.abs(first) + self.units)
        return norm_inf(((first - second) / lengths)[: self._shown])

    @cached_property
    def _recovery(self) -> MultiplierRecovery:
        return MultiplierRecovery(self._model)

    def _point(self, x: Array) -> SolutionPoint | None:
        try:
            return self._recovery.point_at(x)
        except SensitivityError:
            return None

    def _isolation(self, x: Array) -> bool | None:
        """Whether x is isolated, as `is_isolated` answers it; asked again at a central point."""
        if (point := self._point(x)) is None:
            return None
        verdict = is_isolated(point, self._shown)
        if verdict is None and (central := central_point(point)) is not None:
            return is_isolated(central, self._shown)
        return verdict
