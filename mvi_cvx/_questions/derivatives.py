"""Derivatives of the user's expressions in the user's parameters, at a model's solution.

This joins the exact partial derivatives of `_cvxpy.parametric` to the implicit differentiation of
`_sensitivity`. A parameter that some function reads has its partial derivatives by differences.
At a kink, a one-sided derivative is the limit of the derivatives at solutions just beside it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.model import ConicModel
from mvi_cvx._cvxpy.parameters import parameters_of
from mvi_cvx._cvxpy.parametric.functions import QuantityGraph, ResidualGraph
from mvi_cvx._cvxpy.parametric.vector import ParameterVector
from mvi_cvx._errors import SensitivityError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._operator.differences import probes
from mvi_cvx._questions.subject import Checkpoint, Subject, restated, solution_of, solved_quietly
from mvi_cvx._sensitivity.derivative import Derivative
from mvi_cvx._sensitivity.differences import SINGLE_PRECISION, PartlyDifferenced, difference_slope
from mvi_cvx._sensitivity.implicit import KinkError, Partials, WeightedSum
from mvi_cvx._sensitivity.linearised import ActiveSet
from mvi_cvx._sensitivity.point import KnownPoint, MultiplierRecovery, SolutionPoint
from mvi_cvx._sweep.scenarios import restorer
from mvi_cvx._types import Array, Indices


@dataclass(frozen=True)
class _SideSettings:
    #: The derivative D(h) is taken at p + h d for each h in turn, until one is clear of the kink.
    #: d has the parameters' natural sizes. The result is 2 D(h) - D(2 h), whose error is O(h²).
    steps: tuple[float, ...] = (1e-6, 1e-4)
    #: Up to this many entries of p, `sensitivity` moves each by itself.
    max_separate_entries: int = 100
    other_entries: float = 1e-2  #: The others then move by this * d, to leave their kinks.
    iterations: int = 2_000  #: For each of these solves.
    #: A function reads a parameter if it notices a change of this times max(|p|, 1).
    probe_step: float = 0.1


_SETTINGS = _SideSettings()
# How many compiled graphs a model keeps for its next questions.
_KEPT_GRAPHS = 12

_Kept = TypeVar("_Kept")


class _Prepared:
    """What is kept from one question to the next, for as long as the model's reading lasts."""

    def __init__(self, model: Model) -> None:
        self.model, self.recovery = model, MultiplierRecovery(model)
        self.conic = cast(ConicModel, model.conic and model.conic.model)
        self._kept: dict[tuple[int, ...], tuple[Any, Any]] = {}

    def kept(self, made_of: Sequence[Any], make: Callable[[], _Kept]) -> _Kept:
        key = tuple(map(id, made_of))
        # Each entry keeps its objects alive, so that no others can take their ids.
        self._kept[key] = found = self._kept.pop(key, None) or (made_of, make())
        if len(self._kept) > _KEPT_GRAPHS:
            del self._kept[next(iter(self._kept))]
        return cast(_Kept, found[1])


def _prepared(subject: Subject) -> _Prepared:
    problem = subject._stated()
    model, prepared = problem._refreshed()[1], vars(problem).get("_prepared")
    if prepared is None or prepared.model is not model:
        prepared = vars(problem)["_prepared"] = _Prepared(model)
    return prepared


def resume_from(subject: Subject, point: SolutionPoint, only_if_cold: bool = False) -> None:
    """Let the next solve begin with Newton steps from this point, which end exact to rounding."""
    problem = subject._stated()
    if problem._reading is not None:
        problem._auto.resume_from(point.system, point.pair, only_if_cold)


def _known_point(subject: Subject) -> KnownPoint | None:
    finish = subject._stated()._auto.finish
    return None if finish is None else finish.solved


def present_solution(subject: Subject) -> SolutionPoint | Array:
    """The last solution if it is still one, and else that of a new solve.

    A game must be judged again, and a function may read anything, so those are always solved.
    """
    problem = subject._stated()
    x, is_plain = problem._last_solution, problem is subject and not problem._has_functions
    is_stored = x is not None and all(each.value is not None for each in problem._layout.variables)
    if x is not None and is_plain and is_stored and "_prepared" in vars(problem):
        recovery, has_duals = _prepared(subject).recovery, bool(problem._declared.constraints)
        known = _known_point(subject)
        if np.array_equal(problem._layout.present_values(), x) and (known or not has_duals):
            is_box = not has_duals and problem._declared.g is None
            if point := recovery.still_solved(x, None if is_box else known):
                return point
    return solve_to_differentiate(subject)


def solve_to_differentiate(subject: Subject, **options: Any) -> Array:
    result = solved_quietly(subject, **options)
    if subject._stated()._operator.single_precision:
        raise SensitivityError(SINGLE_PRECISION)
    if not result.solved:
        raise SensitivityError(
            f"There is no solution to differentiate ({result.status}: {result.message})"
        )
    return solution_of(subject)


class Differentiation:
    """Of some expressions, end to end, in the free entries of some parameters."""

    def __init__(
        self,
        subject: Subject,
        expressions: Sequence[cp.Expression],
        parameters: Sequence[cp.Parameter],
    ) -> None:
        self._subject, self._problem, self._expressions = subject, subject._stated(), expressions
        self._prepared = prepared = _prepared(subject)
        self.vector = prepared.kept(parameters, lambda: ParameterVector(parameters))
        self._quantity, self._callbacks = prepared.kept([self.vector, *expressions], self._compiled)

    def point_at(self, x: Array) -> SolutionPoint:
        """A solution for the parameters' present values, made exact to rounding."""
        self._prepared = _prepared(self._subject)
        point = self._prepared.recovery.point_at(x, _known_point(self._subject))
        resume_from(self._subject, point, only_if_cold=True)
        return point

    def at(
        self, point: SolutionPoint, allow_kink: bool = False, weights: Array | None = None
    ) -> Derivative:
        prepared, p, bounds = self._prepared, self.vector.values(), self.vector.bounds()
        x, conic = point.x, prepared.conic
        problem, model = self._problem, prepared.model
        residual = prepared.kept(
            [self.vector, getattr(conic.compiled, "form", conic)],
            lambda: ResidualGraph(
                self.vector, conic, problem._declared, model.operator, problem._T
            ),
        )
        inside = p
        if residual.graph.may_have_kinks or self._quantity.graph.may_have_kinks:
            # On a bound, such as a tax of 0, the slope of abs(tax) is the one within the bounds.
            inward = np.where(p == bounds[0], np.inf, np.where(p == bounds[1], -np.inf, p))
            inside = np.where(np.isfinite(p), np.nextafter(p, inward), p)
        entries = self._differenced_entries(model, x, residual.left_out | self._quantity.left_out)

        def functions(active_set: ActiveSet) -> tuple[Partials, Partials]:
            w = active_set.point.w
            R: Partials = residual.at(w, inside)
            q: Partials = self._quantity.at(conic, w, inside)
            if entries.size:
                columns = self._differences(prepared, active_set, entries, allow_kink)
                R = PartlyDifferenced(R, entries, columns[: w.size])
                q = PartlyDifferenced(q, entries, columns[w.size :])
            return R, q if weights is None else WeightedSum(q, weights)

        return Derivative(point, functions, p, bounds)

    def values(self, point: SolutionPoint) -> Array:
        return self._quantity.at(self._prepared.conic, point.w, self.vector.values()).value()

    def jacobian(
        self,
        point: SolutionPoint,
        one_sided: bool,
        by_entry: bool = False,
        weights: Array | None = None,
    ) -> Array:
        """With a row for each entry of the expressions, or one row for their weighted sum.

        `by_entry` gives each column the side on which its own entry of p rises.
        """

        def checked(solution: SolutionPoint) -> Array:
            return self.at(solution, weights=weights).checked()

        try:
            return checked(point)
        except KinkError:
            if not one_sided:
                raise
        here, size = self.at(point, allow_kink=True), self.vector.size
        direction = np.abs(probes(size)[0])
        if not by_entry or not 1 < size <= _SETTINGS.max_separate_entries:
            return self._beside(here, direction, checked)
        columns = []
        for entry, unit in enumerate(np.eye(size)):
            others = _SETTINGS.other_entries * direction * (1 - unit)
            try:
                slopes = self._beside(here, unit + others, checked)
            except SensitivityError:  # A rise of the others may leave no solution.
                slopes = self._beside(here, unit - others, checked)
            columns.append(slopes[:, entry])
        return np.transpose(columns)

    def _beside(
        self, here: Derivative, direction: Array, derivative_at: Callable[[SolutionPoint], Array]
    ) -> Array:
        """The limit along `direction`, or along its opposite where there is no solution."""
        checkpoint, p = Checkpoint(self._subject, self.vector.parameters), self.vector.values()
        failures, x0 = [], self._subject._start_at(here.point.x)
        for step in (sign * step for step in _SETTINGS.steps for sign in (1.0, -1.0)):
            move, found = here.inward(2 * step * direction * here.natural_sizes), []
            try:
                for fraction in (1.0, 0.5):
                    self.vector.assign(p + fraction * move)
                    x = solve_to_differentiate(self._subject, x0=x0, max_iter=_SETTINGS.iterations)
                    found.append(derivative_at(self.point_at(x)))
            except ValueError as error:  # A refusal, or a value that the model does not allow.
                failures.append(error)
            checkpoint.restore()
            resume_from(self._subject, here.point)
            if len(found) == 2:
                return 2 * found[1] - found[0]
        cause = str(failures[0]).partition(" With at_kink")[0]
        raise SensitivityError(f"No derivative was found on either side. {cause}")

    def _compiled(self) -> tuple[QuantityGraph, list[cp.Parameter]]:
        expressions = [restated(self._subject, each) for each in self._expressions]
        duals = {
            variable.id: (index, place)
            for index, constraint in enumerate(self._problem._declared.constraints)
            for place, variable in enumerate(constraint.dual_variables)
        }
        parameters = parameters_of([*self._subject.parameters(), *expressions])
        return (
            QuantityGraph(expressions, self.vector, self._problem._layout, duals),
            [each for each in parameters if isinstance(each, cp.CallbackParam)],
        )

    def _differenced_entries(self, model: Model, x: Array, left_out: set[int]) -> Indices:
        """Those of the parameters that have no formula somewhere, or that a function reads."""
        vector, has_functions = self.vector, self._problem._has_functions
        is_hidden = [each.id in left_out for each in vector.parameters]
        if has_functions or self._callbacks:

            def readings() -> Array:
                values = [each.value for each in self._callbacks]
                return np.concatenate([*values, model.operator(x) if has_functions else ()], None)

            restore, p, before = restorer(vector.parameters), vector.values(), readings()
            move = _SETTINGS.probe_step * np.maximum(np.abs(p), 1.0) * np.abs(probes(p.size)[0])
            move = np.where(p + move > vector.bounds()[1], -move, move)
            for index, where in enumerate(vector.slices):
                moved = p.copy()
                moved[where] += np.where(np.isfinite(p), move, 0.0)[where]
                vector.assign(moved)
                is_hidden[index] |= not np.array_equal(readings(), before)
            restore()
        if not any(is_hidden):
            return np.empty(0, np.intp)
        return np.flatnonzero(np.repeat(is_hidden, [s.stop - s.start for s in vector.slices]))

    def _differences(
        self, prepared: _Prepared, active_set: ActiveSet, entries: Indices, allow_kink: bool
    ) -> Array:
        """The columns of R_p above those of q_p, by differences at a fixed w."""
        vector, point, model, conic = self.vector, active_set.point, prepared.model, prepared.conic
        restore, p, (lower, upper) = restorer(vector.parameters), vector.values(), vector.bounds()
        changed = {each.id for each in (*vector.parameters, *self._callbacks)}
        z, y = np.split(point.w, [point.pair.z.size])

        def refresh() -> None:
            model.operator.refresh()
            conic.refresh(changed)
            self._quantity.graph.refresh()

        def values(moved: Array) -> Array:
            vector.assign(moved)
            refresh()
            P, c, A, b, sizes = conic.data.program
            if sizes != point.scaled.data.program.sizes:
                raise UndefinedError
            dual = conic.data.lift(model.T(point.x)) + P @ z + c + A.T @ y
            quantity = self._quantity.at(conic, point.w, moved).value()
            return np.concatenate([dual, A @ z - b, quantity])

        centre = values(p)
        scales = np.concatenate([active_set.residual_scales, np.abs(centre[point.w.size :])])
        scales[scales == 0] = 1.0

        def along(entry: int) -> Callable[[float], Array | None]:
            def scaled_values(step: float) -> Array | None:
                moved = p.copy()
                moved[entry] += step
                try:
                    is_allowed = lower[entry] <= moved[entry] <= upper[entry]
                    return values(moved) / scales if is_allowed else None
                except (ValueError, UndefinedError):
                    return None

            return scaled_values

        columns, largest = np.zeros((scales.size, entries.size)), norm_inf(p[np.isfinite(p)])
        try:
            for column, entry in zip(columns.T, entries.tolist(), strict=True):
                if np.isfinite(p[entry]) and lower[entry] < upper[entry]:
                    size = abs(p[entry]) or largest or 1.0
                    column[:] = difference_slope(along(entry), centre / scales, size, allow_kink)
        finally:
            restore()
            refresh()
            _ = conic.data
        return columns * scales[:, None]
