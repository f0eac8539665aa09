"""The objective and the constraints as functions of the unknowns: a warm solve and its adjoint."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mvi_cvx._cvxpy.parametric.goal import Goal
from mvi_cvx._errors import ModelError, SensitivityError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator.differences import probes
from mvi_cvx._progress import Status
from mvi_cvx._questions.derivatives import Differentiation, resume_from
from mvi_cvx._questions.design.coordinates import Coordinates
from mvi_cvx._questions.design.result import Trial
from mvi_cvx._questions.subject import Checkpoint, Subject, solution_of, solved_quietly
from mvi_cvx._result import Result
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._runtime.clock import OutOfTime, time_left
from mvi_cvx._sensitivity.derivative import Derivative
from mvi_cvx._sensitivity.implicit import KinkError
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _TrialSettings:
    #: A row c is met if c <= this times its scale: how far it moves when u, or the solution, moves
    #: by its own size.
    feasibility: float = 1e-8
    exact_fit: float = 1e-10  #: A residual counts as 0 below this times its scale.
    #: The size of an entry of u is its `Derivative.natural_sizes`, at most the width of its bounds.
    #: Entries of one parameter take their median size if theirs is within this factor of it.
    similar_sizes: float = 10.0
    #: A solve gets this many iterations, plus `iteration_factor` times those of the first solve.
    min_iterations: int = 2_000
    iteration_factor: int = 10
    #: Where the equilibrium jumps, the gradient is taken this many sizes away.
    side_step: float = 1e-6


_SETTINGS = _TrialSettings()


class SearchLimitError(Exception):
    """The search must end, with this status."""

    def __init__(self, status: Status) -> None:
        self.status = status


@dataclass(eq=False)
class Evaluation:
    """f and c at a point that has an equilibrium. Row 0 of `values` and `slopes` is f."""

    u: Array
    values: Array
    slopes: Array
    #: The sizes of u's entries, and how far each row moves with u or the solution.
    sizes: Array
    scales: Array
    #: By how much each constraint is violated.
    excess: Array
    #: The largest of those, in the scales of the first trial, so that trials can be compared.
    violation: float

    @property
    def f(self) -> float:
        return float(self.values[0])

    @cached_property
    def is_feasible(self) -> bool:
        return bool((self.excess <= _SETTINGS.feasibility * self.scales[1:]).all())

    @property
    def noise(self) -> float:
        """The rounding error in f."""
        return DECOMPOSITION * (abs(self.f) + float(self.scales[0]))

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: the feasible points by f, and then the others by their violation."""
        return 0.0 if self.is_feasible else self.violation, self.f


@dataclass(eq=False)
class Equilibrium:
    """An evaluation with all that is needed to go back to it."""

    evaluation: Evaluation
    result: Result
    derivative: Derivative
    checkpoint: Checkpoint


class Trials:
    """Each solve goes on from the equilibrium of the best point of the present local search."""

    def __init__(
        self,
        subject: Subject,
        goal: Goal,
        task: Differentiation,
        options: dict[str, Any],
        max_trials: int,
        report: Callable[[Trial], object],
    ) -> None:
        self._subject, self.goal, self._task, self._options = subject, goal, task, options
        self._max_trials, self._report, self._began = max_trials, report, time.perf_counter()
        self.vector, self.coordinates = task.vector, Coordinates(task.vector)
        self.lower = np.where(self.vector.semidefinite, -np.inf, goal.lower)
        self.upper = np.where(self.vector.semidefinite, np.inf, goal.upper)
        self.history: list[Trial] = []
        #: The best equilibrium of all, the best of this local search, and the latest.
        self.best: Equilibrium | None = None
        self.incumbent: Equilibrium | None = None
        self._latest: Equilibrium | None = None
        self._first_scales: Array | None = None
        #: How the last solve that failed has ended.
        self.failure: tuple[Status, str] = Status.STALLED, ""
        #: This local search's trials, by their u; None where there is no equilibrium.
        self.known: dict[bytes, Evaluation | None] = {}

    def start_again(self) -> None:
        self.incumbent, self.known = None, {}

    def __call__(self, u: Array) -> Evaluation | None:
        u = np.clip(u, self.lower, self.upper) + 0.0
        if u.tobytes() not in self.known:
            self.equilibrium(u)
        return self.known[u.tobytes()]

    def equilibrium(self, u: Array) -> Equilibrium | None:
        """Leaves the model solved at u, if it can be."""
        if self._latest is not None and np.array_equal(self._latest.evaluation.u, u):
            self.known[u.tobytes()] = self._latest.evaluation
            self.incumbent = self.incumbent or self._latest
            return self._latest
        if self.incumbent is not None and np.array_equal(self.incumbent.evaluation.u, u):
            self.return_to(self.incumbent)
            return self.incumbent
        if len(self.history) >= self._max_trials:
            raise SearchLimitError(Status.ITERATION_LIMIT)
        if self.incumbent is not None and self.incumbent is not self._latest:
            self.return_to(self.incumbent)
        self._latest = found = self._attempt(u)
        here = self.known[u.tobytes()] = None if found is None else found.evaluation
        if found is not None:
            rank = found.evaluation.rank
            if self.incumbent is None or rank < self.incumbent.evaluation.rank:
                self.incumbent = found
            if self.best is None or rank < self.best.evaluation.rank:
                self.best = found
        trial = Trial(
            len(self.history) + 1,
            tuple(self.vector.arrays(self.coordinates.parameters(u))),
            np.nan if here is None else self.goal.sign * here.f + 0.0,
            here is not None and here.is_feasible,
            time.perf_counter() - self._began,
        )
        self.history.append(trial)
        if isinstance(answer := self._report(trial), bool | np.bool_) and answer:
            raise SearchLimitError(Status.STOPPED)
        return found

    def equilibrium_of(self, evaluation: Evaluation) -> Equilibrium | None:
        """That of a point of this local search, or of one that is at least as good."""
        return self.equilibrium(evaluation.u) or self.incumbent

    def return_to(self, equilibrium: Equilibrium) -> None:
        equilibrium.checkpoint.restore()
        resume_from(self._subject, equilibrium.derivative.point)
        self._latest = equilibrium

    def residuals(self, u: Array) -> Derivative | None:
        """The residuals of a sum of squares. Take their derivative before the next trial."""
        found = self.equilibrium(np.clip(u, self.lower, self.upper) + 0.0)
        if found is None:
            return None
        return self._residuals.at(found.derivative.point, allow_kink=True)

    def is_exact_fit(self, here: Evaluation) -> bool:
        """Whether the objective is a sum of squares that vanishes, which is a global optimum."""
        found = self.residuals(here.u) if self.goal.residuals and here.is_feasible else None
        if found is None:
            return False
        misses = np.abs(found.quantity.value())
        return bool((misses <= _SETTINGS.exact_fit * found.quantity_scales).all())

    @cached_property
    def _residuals(self) -> Differentiation:
        return Differentiation(self._subject, self.goal.residuals or [], self.vector.parameters)

    def _attempt(self, u: Array) -> Equilibrium | None:
        try:
            result, derivative = self._solved_at(u)
            values, sizes = derivative.quantity.value(), self._sizes(derivative)
            if not np.isfinite(values).all():
                raise SensitivityError("The objective or a constraint is undefined there.")
            checkpoint = Checkpoint(self._subject, self.vector.parameters)
            try:
                slopes = self.coordinates.slopes(derivative.on_one_piece(), u)
            except KinkError:
                slopes = self._slopes_beside(u, sizes)
                checkpoint.restore()
        except _UnsolvedError as error:
            self.failure = error.args
            return None
        except (ModelError, SensitivityError) as error:
            if not self.history and isinstance(error, ModelError):
                raise  # At the user's own values, this is a fault of the declaration.
            self.failure = Status.NUMERICAL_ERROR, str(error)
            return None
        scales = np.abs(slopes * sizes).max(axis=1) + derivative.quantity_scales
        excess = np.where(self.goal.is_equation, np.abs(values[1:]), np.maximum(values[1:], 0.0))
        if self._first_scales is None:
            self._first_scales = np.where(scales, scales, 1.0)[1:]
        violation = norm_inf(excess / self._first_scales)
        here = Evaluation(u, values, slopes, sizes, scales, excess, violation)
        return Equilibrium(here, result, derivative, checkpoint)

    def _solved_at(self, u: Array) -> tuple[Result, Derivative]:
        self.vector.assign(self.coordinates.parameters(u))
        left = time_left()
        result = solved_quietly(
            self._subject, time_limit=left if left < np.inf else None, **self._options
        )
        if result.status is Status.TIME_LIMIT:
            raise OutOfTime
        if not result.solved:
            raise _UnsolvedError(result.status, result.message)
        if "max_iter" not in self._options:
            most = _SETTINGS.min_iterations + _SETTINGS.iteration_factor * result.iterations
            self._options = {**self._options, "x0": None, "max_iter": most}
        return result, self._task.at(
            self._task.point_at(solution_of(self._subject)), allow_kink=True
        )

    def _slopes_beside(self, u: Array, sizes: Array) -> Array:
        step = _SETTINGS.side_step * sizes * np.abs(probes(u.size)[0])
        beside = np.clip(
            np.where(u + step > self.upper, u - step, u + step), self.lower, self.upper
        )
        try:
            derivative = self._solved_at(beside)[1]
        except _UnsolvedError:
            beside = np.clip(2 * u - beside, self.lower, self.upper)
            derivative = self._solved_at(beside)[1]
        return self.coordinates.slopes(derivative.on_one_piece(), beside)

    def _sizes(self, derivative: Derivative) -> Array:
        sizes = self.coordinates.sizes(derivative.natural_sizes)
        for own in (sizes[where] for where in self.vector.slices):
            median = np.median(own)
            own[np.abs(np.log(own / median)) < np.log(_SETTINGS.similar_sizes)] = median
        widths = np.where(self.lower < self.upper, self.upper - self.lower, np.inf)
        return np.minimum(sizes, widths)


class _UnsolvedError(Exception):
    """Its arguments are the status and the message of the solve."""
