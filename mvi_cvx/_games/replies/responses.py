"""Best responses, and the test of whether one of them is a real gain.

A stationary point is known only to within the solve's accuracy. So a lower loss at another choice
counts as a gain only if it exceeds what rounding and that inaccuracy can explain.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.payoffs.fixing import Values
from mvi_cvx._errors import EmptySetError, ProxError
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.loss import Loss, undefined_as_worst
from mvi_cvx._games.replies.convexity import Convexity
from mvi_cvx._games.replies.grid_search import JointLosses, line_trials
from mvi_cvx._games.replies.region_search import RegionSearch
from mvi_cvx._games.replies.reply import FEASIBILITY, Reply
from mvi_cvx._games.stationary import problem_of
from mvi_cvx._games.verdict import Verdict
from mvi_cvx._linalg import norm_inf
from mvi_cvx._progress import Status
from mvi_cvx._rounding import FEW_OPERATIONS, LINEAR_SOLVE
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._solve.options import Options
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _GainSettings:
    tested_choices: int = 5  #: Apparent gains that are tested, evenly spaced by rank.
    #: The test perturbs the point at random this often, by tol clipped to `perturbation_range`. A
    #: gain counts if it exceeds `margin` * the largest change that this makes to it.
    perturbations: int = 8
    perturbation_range: tuple[float, float] = (LINEAR_SOLVE, 1e-5)
    margin: float = 4.0
    #: A new start comes from at most so many rounds of best responses. They end early once no
    #: entry changes by more than `converged_change` * the largest.
    rounds: int = 4
    converged_change: float = 1e-3
    #: A response that is this many times the size of the point is no place to start from.
    max_growth: float = 1e9
    #: A user's point that misses a constraint by at most this * its size is meant to meet it.
    feasibility_tolerance: float = 1e-6
    #: The accuracy and the iterations with which a best response is computed from the best trial.
    polish_tolerance: float = 1e-8
    polish_iterations: int = 300


_SETTINGS = _GainSettings()


class _Trials(NamedTuple):
    """The first trial is the present choice. A loss is NaN where the choice is not feasible."""

    losses: Sequence[Loss]
    #: (player, entry, trial)
    choices: Array
    #: (part, player, trial), with the part that g holds second.
    parts: Array


class Responses:
    """What each player can do while the rivals, and the prices, are fixed at a point."""

    def __init__(self, conditions: Conditions) -> None:
        self._conditions = conditions
        self._joint: dict[tuple[Loss, ...], JointLosses] = {}

    @cached_property
    def _convexity(self) -> Convexity:
        return Convexity(self._conditions)

    def unproved(self, z: Array) -> list[Loss]:
        """The players for whom the stationary point z is not proved to be best."""
        return self._convexity.unproved(z, self._values(z))

    def best(self, z: Array, among: Sequence[Loss]) -> list[Array]:
        """For each player, the best choice found."""
        found = {}
        for losses, choices, parts in self._trials(z, among, polish=True):
            for loss, columns, values in zip(losses, choices, parts.sum(axis=0), strict=True):
                defined = undefined_as_worst(values)
                # Of equal losses the first is taken: the present choice, then the polished one.
                found[loss] = columns[
                    :, np.argmax(defined <= defined.min() + FEW_OPERATIONS * abs(defined.min()))
                ]
        return [found[loss] for loss in among]

    def deviated(self, z: Array, loss: Loss, choice: Array) -> Array:
        """The point after one player's move, with the states that follow from it."""
        point = z.copy()
        point[loss.where] = choice
        return self._conditions.with_states(point)

    def next_start(self, z: Array, loss: Loss, choice: Array) -> Array | None:
        """The point after one player's move and some Gauss-Seidel rounds of best responses.

        Its multipliers and subgradients are NaN, for unknown. None beyond `max_growth`.
        """
        reach = _SETTINGS.max_growth * max(np.abs(z).max(), 1.0)
        z = self.deviated(z, loss, choice)
        if not np.abs(z).max() < reach:
            return None
        for _ in range(_SETTINGS.rounds):
            before = z
            for mover in self._conditions.losses:
                try:
                    (choice,) = self.best(z, [mover])
                except EmptySetError:
                    continue
                moved = self.deviated(z, mover, choice)
                z = moved if np.abs(moved).max() < reach else z
            if np.abs(z - before).max() <= _SETTINGS.converged_change * np.abs(z).max():
                break
        return np.where(np.arange(z.size) < self._conditions.declared_width, z, np.nan)

    def gains(
        self, z: Array, among: Sequence[Loss], tol: float
    ) -> Iterator[tuple[Loss, Array, float]]:
        """The players who can gain at a stationary point, each with a choice and its gain.

        Because z is only nearly stationary, the linearisation there predicts small gains, and a
        convex loss never does better than that. With T the gradient of the Lagrangian, a move d is
        therefore tested only if gain - max(0, -(T(z)'d + Δg)) exceeds rounding.
        """
        slope = self._conditions.operator.value(z) if among else z
        for losses, choices, (rest, kinked) in self._trials(z, among, polish=False):
            entries = np.array([range(each.where.start, each.where.stop) for each in losses])
            with np.errstate(all="ignore"):
                moves = choices - choices[:, :, :1]
                tangent = (slope[entries][:, :, None] * moves).sum(axis=1) + kinked - kinked[:, :1]
                total, size = rest + kinked, np.abs(rest) + np.abs(kinked)
                gain = total[:, :1] - total
                excess = gain + np.minimum(tangent, 0) - LINEAR_SOLVE * (size + size[:, :1])
            if not np.isfinite(total[:, 0]).all():
                raise ProxError("The loss at the present choice could not be computed again.")
            for row in np.flatnonzero((excess > 0).any(axis=1)).tolist():
                suspects = np.flatnonzero(excess[row] > 0)
                suspects = suspects[np.argsort(-gain[row, suspects])]
                picked = np.unique(
                    np.linspace(0, len(suspects) - 1, _SETTINGS.tested_choices).astype(int)
                )
                uncertainties = self._uncertainties(
                    z, losses[row], choices[row][:, suspects[picked]], tol
                )
                for column in suspects[picked][excess[row, suspects[picked]] > uncertainties][:1]:
                    yield losses[row], choices[row, :, column], float(gain[row, column])

    def _values(self, z: Array) -> Values:
        unknowns, declared = self._conditions.unknowns, self._conditions.declared
        variables = [*unknowns.variables, *declared.states]
        return Values(
            {each.id: z[unknowns.slice_of(each)].reshape(each.shape) for each in variables}
        )

    def _trials(self, z: Array, losses: Sequence[Loss], polish: bool) -> Iterator[_Trials]:
        if not losses:
            return
        conditions, values = self._conditions, self._values(z)
        conditions.limits.refresh()
        low, high = conditions.limits.intervals(z)
        tolerance = (
            _SETTINGS.feasibility_tolerance * max(np.abs(z).max(), 1.0) if polish else np.inf
        )

        def is_on_line(loss: Loss) -> bool:
            missed = (
                np.abs(values(r.excess)) if r.is_equation else values(r.excess) for r in loss.rows
            )
            simple = loss.size == 1 and not loss.own & conditions.limits.curved
            return simple and all(np.max(each) <= tolerance for each in missed)

        on_lines = dict.fromkeys(filter(is_on_line, losses))
        if together := tuple(loss for loss in on_lines if loss.costate is None):
            if together not in self._joint:
                if len(self._joint) > 2 * len(conditions.losses):
                    self._joint.clear()
                self._joint[together] = JointLosses(conditions, together)
            at = [loss.where.start for loss in together]
            choices, parts = line_trials(
                self._joint[together].at(z), z[at], low[at], high[at], polish
            )
            yield _Trials(together, choices[:, None, :], parts)
        for loss in losses:
            if loss in on_lines and loss.costate is None:
                continue
            reply, at = Reply(conditions, loss, z, values, tolerance), [loss.where.start]
            with np.errstate(all="ignore"):
                if loss in on_lines:
                    found = line_trials(partial(_parts, reply), z[at], low[at], high[at], polish)
                else:
                    found = _region_trials(reply, loss, polish)
            yield _Trials([loss], found[0][None], found[1])

    def _uncertainties(self, z: Array, loss: Loss, choices: Array, tol: float) -> Array:
        """How much each gain changes when the points move within the accuracy of the solve.

        That accuracy is taken relative to the length of the player's move where this is shorter
        than their choice, so that a far origin does not hide a gain. It is at least rounding, and
        with coupling constraints or kinks at least the tolerance that trials meet those to.
        """
        coupled = [
            t.node for t in loss.lagrangian if loss.multiplier_terms or t.smoothed is not t.written
        ]
        compiled = CompiledGraph([loss.rest + loss.kinked, *coupled], len(z))
        noise = np.random.default_rng(0).uniform(-1, 1, (len(z), _SETTINGS.perturbations))
        noise, own, found = np.column_stack([np.zeros(len(z)), noise]), z[loss.where], []
        least, most = _SETTINGS.perturbation_range
        with np.errstate(all="ignore"):
            for choice in choices.T:
                relative_move = np.fmin(norm_inf(choice - own) / np.abs(own).max(), 1.0)
                size = max(min(tol, most) * relative_move, least, FEASIBILITY * bool(coupled))
                here, there = (
                    compiled.value(point[:, None] * (1 + size * noise))
                    for point in (z, self.deviated(z, loss, choice))
                )
                # A constraint or a kink that is met only to δ is worth its multiplier times δ.
                slack = np.abs(here[1:] - here[1:, :1]).sum(axis=0)
                gains = here[0] - there[0]
                changes = np.abs(gains - gains[0]) + slack
                found.append(changes[np.isfinite(changes)].max(initial=0.0))
        return _SETTINGS.margin * np.array(found)


def _parts(reply: Reply, choices: Array) -> Array:
    parts, feasible = reply.parts(choices)
    return np.where(feasible, parts, np.nan)[:, None, :]


def _polished(reply: Reply, start: Array) -> Array | None:
    """The stationary point of the player's own problem that is found from `start`, if one is."""
    conditions, seconds = Conditions(reply.alone()), time_left()
    options = Options(
        _SETTINGS.polish_tolerance,
        _SETTINGS.polish_iterations,
        seconds if seconds < np.inf else None,
        None,
    )
    x0 = np.concatenate([start, np.full(conditions.width - start.size, np.nan)])
    result, _ = problem_of(conditions).equilibrium(lambda z: Verdict(0, 1), "auto", x0, options)
    if result.status is Status.STOPPED:
        raise KeyboardInterrupt
    return np.concatenate(result.x, axis=None) if result.solved else None


def _region_trials(reply: Reply, loss: Loss, polish: bool) -> tuple[Array, Array]:
    try:
        found = RegionSearch(reply).trials()
    except EmptySetError:
        raise EmptySetError(f"At this point, {loss.label} has no feasible choice.") from None
    if polish:
        best = found[:, [undefined_as_worst(_parts(reply, found).sum(axis=0)).argmin()]]
        point = _polished(reply, reply.with_states(best)[:, 0])
        found = found if point is None else np.column_stack([point[: reply.size], found])
    choices = np.column_stack([reply.here, found])
    parts = _parts(reply, choices)
    if not reply.is_feasible:
        parts[:, :, 0] = np.nan
        if not np.isfinite(parts.sum(axis=0)).any():
            raise EmptySetError(f"At this point, no feasible choice was found for {loss.label}.")
    return choices, parts
