"""Local searches from one or several starts, and the verdict on the best point."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.parametric.goal import Goal
from mvi_cvx._cvxpy.parametric.vector import ParameterVector
from mvi_cvx._errors import ModelError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._progress import Status
from mvi_cvx._questions.derivatives import Differentiation
from mvi_cvx._questions.design.bundle import BundleMethod, Ending
from mvi_cvx._questions.design.probes import lower_probe
from mvi_cvx._questions.design.result import Design, Trial
from mvi_cvx._questions.design.smooth import descend
from mvi_cvx._questions.design.trials import Equilibrium, Evaluation, SearchLimitError, Trials
from mvi_cvx._questions.subject import Checkpoint, Subject
from mvi_cvx._runtime.clock import OutOfTime, time_limit
from mvi_cvx._solve.options import Options
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _SearchSettings:
    """Distances are in the max norm, in units of the unknowns' sizes."""

    trials_per_start: int = 2_000  #: The limit on solves, unless the user sets one.
    same_point: float = 1e-3  #: A point within this of one that was probed needs no new probes.
    #: The search has diverged at this distance from its start, in the sizes of the start.
    max_distance: float = 1e8


_SETTINGS = _SearchSettings()
_LIMITS = {
    Status.ITERATION_LIMIT: "The limit on solves was reached. Raise max_iter.",
    Status.TIME_LIMIT: "The time limit was reached. Raise time_limit.",
    Status.STOPPED: "The search was stopped, by the callback or by Ctrl-C.",
}


class _LocalEnd(NamedTuple):
    status: Status
    message: str
    equilibrium: Equilibrium | None


def best_design(
    subject: Subject,
    objective: Any,
    parameters: Sequence[cp.Parameter],
    constraints: Sequence[Any],
    starts: Any,
    seed: int,
    x0: Any,
    options: Options,
    report: Callable[[Trial], object],
) -> Design:
    before = Checkpoint(subject, parameters)
    vector = ParameterVector(parameters)
    goal = Goal(objective, constraints, vector, subject._stated()._layout)
    given, count = _read_starts(starts, vector)
    if (goal.lower > goal.upper).any():
        name = vector.name(int(np.argmax(goal.lower > goal.upper)))
        return _design(_LocalEnd(Status.INFEASIBLE, f"No value of {name} is allowed.", None), None)
    limit = _SETTINGS.trials_per_start * count if options.max_iter is None else options.max_iter
    task = Differentiation(subject, goal.expressions, parameters)
    trials = Trials(subject, goal, task, {"x0": x0, "tol": options.tol}, limit, report)
    try:
        with time_limit(options.time_limit), np.errstate(all="ignore"):
            ends = [_local_search(trials, u) for u in _starts(trials, given, count, seed)]
        end = _best_of(ends)
    except (KeyboardInterrupt, OutOfTime, SearchLimitError) as error:
        subject._stated()._reading = None  # It may have been in the middle of an update.
        status = Status.TIME_LIMIT if isinstance(error, OutOfTime) else Status.STOPPED
        status = getattr(error, "status", status)
        end = _LocalEnd(status, _LIMITS[status], trials.best)
    if end.equilibrium is not None and not end.equilibrium.evaluation.is_feasible:
        end = end._replace(equilibrium=None)
    if end.equilibrium is not None and (end.status is Status.SOLVED or end.status in _LIMITS):
        trials.return_to(end.equilibrium)
    else:
        subject._stated()._reading = None  # Its warm starts are those of the last trial.
        before.restore()
    return _design(end, trials)


def _local_search(trials: Trials, u: Array) -> _LocalEnd:
    """Smooth descent, then probes and the bundle method, until neither finds a better point."""
    trials.start_again()
    if (start := trials(u)) is None:
        status, cause = trials.failure
        return _LocalEnd(status, f"The search cannot begin at its start. {cause}", None)
    centre = descend(trials, start)
    while norm_inf((centre.u - start.u) / start.sizes) < _SETTINGS.max_distance:
        if trials.is_exact_fit(centre):
            message = (
                "An exact fit at a checked equilibrium, so this local optimum is a global one."
            )
            return _LocalEnd(Status.SOLVED, message, trials.equilibrium_of(centre))
        probe = lower_probe(trials, centre) if centre.is_feasible else None
        method = BundleMethod(trials, centre)
        ending, end = method.run(_SETTINGS.max_distance), method.centre
        has_left_probes = norm_inf((end.u - centre.u) / end.sizes) > _SETTINGS.same_point
        if ending is Ending.DIVERGED or (ending is Ending.STATIONARY and has_left_probes):
            centre = end
            continue
        if (found := _better_from(trials, probe, end)) is None:
            return _LocalEnd(*_verdict(trials, end, ending), trials.equilibrium_of(end))
        centre = found
    name = trials.vector.name(int(np.argmax(np.abs(centre.u - start.u) / start.sizes)))
    message = f"The objective goes on improving as {name} grows without limit. Give it a bound."
    return _LocalEnd(Status.DIVERGED, message, trials.incumbent)


def _better_from(trials: Trials, probe: Evaluation | None, end: Evaluation) -> Evaluation | None:
    """A probe may have left a curved constraint, so it is only a start for a better point."""
    if probe is None or (probe.is_feasible and probe.f >= end.f):
        return None
    found = descend(trials, probe)
    if not found.is_feasible:
        method = BundleMethod(trials, found)
        method.run(_SETTINGS.max_distance)
        found = method.centre
    return found if found.is_feasible and found.f < end.f - end.noise else None


def _verdict(trials: Trials, centre: Evaluation, ending: Ending) -> tuple[Status, str]:
    if not centre.is_feasible:
        worst = trials.goal.constraint_text(int(np.argmax(centre.excess / centre.scales[1:])))
        return Status.STALLED, (
            f"No values were found at which the equilibrium meets {worst}. There may be none; if "
            "there are, start nearer to them, or give starts=."
        )
    # With one unknown there is no direction along a jump or an edge, so the point is an optimum.
    is_scalar, (status, cause) = (trials.lower < trials.upper).sum() == 1, trials.failure
    if ending is Ending.JUMP:
        if is_scalar:
            return Status.SOLVED, "A local optimum, just before the equilibrium jumps."
        return Status.STALLED, (
            "The objective or a constraint jumps at the best point, as it does where the "
            "equilibrium jumps, so that point cannot be shown to be an optimum."
        )
    if ending is Ending.EDGE:
        if is_scalar and status is Status.INFEASIBLE:
            return Status.SOLVED, "A local optimum, beyond which there is no equilibrium."
        return Status.STALLED, (
            "The best point is at the edge of the values at which an equilibrium was found, and "
            f"cannot be shown to be an optimum. State that edge as a constraint. Beyond it: {cause}"
        )
    message = "A local optimum, at a checked equilibrium."
    is_inside = (trials.lower < trials.upper) & (trials.goal.is_equation.size == 0)
    near = [each for each in list(trials.known.values())[-2:] if each is not None]
    changes = np.abs([each.slopes[0] for each in (centre, *near)]).max(axis=0) * centre.sizes
    if (is_flat := is_inside & (changes <= centre.noise)).any():
        name = trials.vector.name(int(is_flat.argmax()))
        message += (
            f" The objective does not change with {name} here, so other starts may do better."
        )
    return Status.SOLVED, message


def _best_of(ends: list[_LocalEnd]) -> _LocalEnd:
    """The best end. A local optimum wins over a point that is no better but for rounding."""

    def rank(end: _LocalEnd) -> tuple[float, float]:
        if end.equilibrium is None:
            return np.inf, np.inf
        here = end.equilibrium.evaluation
        return here.rank[0], here.f - here.noise * (end.status is Status.SOLVED)

    best = min(ends, key=rank)
    if len(ends) == 1:
        return best
    return best._replace(message=f"{best.message} This is the best of {len(ends)} starts.")


def _design(end: _LocalEnd, trials: Trials | None) -> Design:
    value, values, found = np.nan, {}, end.equilibrium
    if trials is not None and found is not None:
        arrays = trials.vector.arrays(trials.coordinates.parameters(found.evaluation.u))
        value = trials.goal.sign * found.evaluation.f + 0.0
        values = dict(zip(trials.vector.parameters, arrays, strict=True))
    return Design(
        status=end.status,
        message=end.message,
        value=value,
        values=values,
        result=None if found is None else found.result,
        history=() if trials is None else tuple(trials.history),
    )


def _read_starts(starts: Any, vector: ParameterVector) -> tuple[list[Array], int]:
    """The present values and those that are listed; and how many starts there are in all."""
    present = vector.values()
    if not np.isfinite(present).all():
        raise ModelError(f"{vector.name(int(np.argmin(np.isfinite(present))))} is not finite.")
    if isinstance(starts, Integral) and int(starts) > 0:
        return [present], int(starts)
    if not isinstance(starts, list | tuple | np.ndarray):
        raise ValueError(f"starts must be a positive count or a list of dicts, not {starts!r:.80}.")
    given, places = [present], {each.id: at for at, each in enumerate(vector.parameters)}
    for start in starts:
        if not isinstance(start, Mapping) and len(places) > 1:
            raise ValueError(f"Each start must be a dict by parameter, not {start!r:.80}.")
        arrays = vector.arrays(present)
        pairs = start.items() if isinstance(start, Mapping) else [(vector.parameters[0], start)]
        for parameter, value in pairs:
            if getattr(parameter, "id", None) not in places:
                raise ModelError(f"A start has the key {parameter!s:.80}, which is not in `over`.")
            try:
                array = np.broadcast_to(np.asarray(value, dtype=float), parameter.shape)
            except (TypeError, ValueError):
                array = np.array(np.nan)
            if not np.isfinite(array).all():
                raise ModelError(
                    f"A start of {parameter.name()} must be finite numbers of shape "
                    f"{parameter.shape}, not {value!r:.80}."
                )
            arrays[places[parameter.id]] = array
        given.append(vector.free(arrays))
    return given, len(given)


def _starts(trials: Trials, given: list[Array], count: int, seed: int) -> Iterator[Array]:
    """The given starts, and then a Latin hypercube.

    It fills the bounds. A missing bound is replaced by u ± max(size, |u|) at the first start u.
    """
    points = [np.clip(trials.coordinates.unknowns(p), trials.lower, trials.upper) for p in given]
    yield from points
    first, more = points[0], count - len(points)
    sizes = trials.best.evaluation.sizes if trials.best else 1.0
    reach = np.maximum(sizes, np.abs(first))
    lower = np.where(np.isfinite(trials.lower), trials.lower, first - reach)
    upper = np.where(np.isfinite(trials.upper), trials.upper, first + reach)
    rng = np.random.default_rng(seed)
    cells = rng.permuted(np.tile(np.arange(more), (first.size, 1)), axis=1).T
    yield from lower + (upper - lower) * (cells + rng.random(cells.shape)) / max(more, 1)
