"""The search for an equilibrium: find a stationary point, test it, and restart if a player gains.

All attempts are made under one `Run`, and share its limits and its history. With "auto" they are:

    The first-order conditions           Attempts, in order
    affine, in the choices alone         the default method; the homotopy goes before it if they
                                         are not monotone and there are curved cones
    nonlinear, in the choices alone      the default briefly, the homotopy, the default in full;
                                         on a box, the start by signs follows the first Newton run
    generalised, linearly coupled        the default briefly, the homotopy, both again
    generalised otherwise                the homotopy, the default, the homotopy from random starts

Generalised conditions have unknowns besides the choices: multipliers, states, prices or
subgradients. If the constraints, equations and kinks behind those are linear, as in a market with
prices, the conditions are often monotone, which the default method is made for. If not, they seldom
are. A complete start always goes to the default first.

"Briefly" is for `brief_iterations`. After a point is refused, the search restarts from the players'
better responses: by the default method if there are only choices, and then by the homotopy, near
them and from random starts.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from mvi_cvx._errors import EmptySetError, ProxError
from mvi_cvx._games.verdict import Objection, Verdict
from mvi_cvx._progress import Status
from mvi_cvx._runtime.clock import OutOfTime, time_limit
from mvi_cvx._solve.auto import Auto
from mvi_cvx._solve.auto.continuation import Homotopy
from mvi_cvx._solve.auto.structure import Structure
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.outcome import Outcome
from mvi_cvx._solve.run import Run
from mvi_cvx._solve.schedule import Schedule
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._solve.termination import Cause, Termination
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _SearchSettings:
    #: The default method's iterations before the homotopy, and in a generalised game after it.
    brief_iterations: int = 100
    later_iterations: int = 500
    #: With more choices than this and no other unknowns, the default is not cut short.
    max_choices_for_homotopy: int = 2_000
    #: Up to this many choices, an affine game is tested for monotonicity before anything else.
    max_choices_to_lead: int = 500
    #: The homotopy's random starts once all else has failed, and after each refused point.
    random_starts: int = 12
    random_restarts: int = 2
    #: The most restarts after refused points, in all and after the same objection,
    #: which is one with the same text, and so the same gain to six digits.
    max_restarts: int = 12
    max_repeats: int = 3


_SETTINGS = _SearchSettings()

_CUT_SHORT = (
    "The first-order conditions hold at x, but the time limit cut short the search for better "
    "replies, so x may not be an equilibrium. Raise time_limit."
)

#: The test of a stationary point, which is given all unknowns as a flat vector.
EquilibriumTest = Callable[[Array], Objection | Verdict]


class GeneralisedParts(NamedTuple):
    """What the search must know of generalised conditions."""

    is_linear: bool
    #: Given the seconds left, the outcome that shows a conflict among constraints outside C.
    conflict: Callable[[float | None], Outcome | None]
    #: Given a point, the same with the states that follow from its choices; None without states.
    with_states: Callable[[Array], Array] | None


class EquilibriumSearch:
    def __init__(self, run: Run, auto: Auto | None, coupling: GeneralisedParts | None) -> None:
        """`auto` is None if the user chose the method."""
        self._run, self._auto, self._coupling = run, auto, coupling
        self._is_generalised = coupling is not None

    def __call__(
        self, test: EquilibriumTest, start: Array, guess: Array | None
    ) -> tuple[Outcome, Verdict | None]:
        """`guess` is the user's start or the last solution, with NaN for what is unknown."""
        outcome, reasons = self._first_point(start, guess), []
        while outcome.status is Status.SOLVED:
            try:
                with time_limit(self._run.seconds_left):
                    found = test(outcome.x)
            except OutOfTime:
                return _refused(outcome, Cause.TIME_LIMIT, _CUT_SHORT), None
            except KeyboardInterrupt:
                self._run.interrupted = True
                message = "Interrupted before the best responses were checked."
                return _refused(outcome, Cause.INTERRUPT, message), None
            except (ProxError, EmptySetError):
                message = "A best response could not be computed accurately."
                return _refused(outcome, Cause.BREAKDOWN, message), None
            if isinstance(found, Verdict):
                return outcome._replace(message=f"{outcome.message} {found}"), found
            reasons.append(found.reason)
            again = None
            if len(reasons) <= _SETTINGS.max_restarts:
                again = self._another_point(outcome.x, found.start, reasons.count(found.reason))
            if again is None or again.status is not Status.SOLVED:
                is_cut_short = again is not None and again.termination.is_cut_short
                cause = again.termination.cause if again and is_cut_short else Cause.REFUSED
                return _refused(outcome, cause, str(found)), None
            outcome = again
        return outcome, None

    def _first_point(self, start: Array, guess: Array | None) -> Outcome:
        run, default = self._run, self._run.schedule
        is_affine = run.oracle.model.operator.affine
        suits_default = is_affine or start.size > _SETTINGS.max_choices_for_homotopy
        if self._auto is None:
            return self._unless_in_conflict(run(start))
        if suits_default and not self._is_generalised:
            if is_affine and guess is None:
                default = default._replace(candidates=self._affine_stages)
            return run.solve(default, start)

        def paths(homotopy: Homotopy) -> Iterator[Candidate]:
            near = () if guess is None else homotopy.near(guess)
            return chain(near, homotopy.cold(signs_first=not self._is_generalised))

        schedules = [self._homotopy(paths)]
        if guess is None:
            default_first = self._coupling is None or self._coupling.is_linear
        else:
            default_first = not np.isnan(guess).any()
        if guess is None and not self._is_generalised:
            default = default._replace(candidates=self._nonlinear_stages)
        if default_first:
            schedules.insert(0, default._replace(budget=_SETTINGS.brief_iterations))
        outcome = self._unless_in_conflict(run.solve(_in_turn(*schedules), start))
        if not outcome.termination.is_inconclusive:
            return outcome
        if not self._is_generalised:
            return run.solve(self._auto.schedule(given=guess is not None), start)
        later = self._auto.schedule(given=True)._replace(budget=_SETTINGS.later_iterations)
        random = self._homotopy(lambda homotopy: homotopy.random(range(_SETTINGS.random_starts)))
        last = run.solve(_in_turn(later, random), outcome.x)
        # Multipliers diverge whenever such a search fails, which says little about the game.
        has_grown = last.termination.is_inconclusive and last.status is Status.DIVERGED
        return outcome if has_grown and outcome.status is Status.STALLED else last

    def _affine_stages(self, oracle: CountingOracle, start: Array) -> Iterator[Candidate]:
        """On curved cones the homotopy takes the place that Lemke's method has on a polyhedron.

        With entropy in the payoffs, its path from the centre of the simplices resembles McKelvey
        and Palfrey's, along which the players' precision rises from zero.
        """
        conic = oracle.model.conic
        assert self._auto is not None and self._auto.finish is not None and conic is not None
        is_indefinite = Structure(oracle, start).is_indefinite(_SETTINGS.max_choices_to_lead)
        if is_indefinite and conic.model.data.cones.curved:
            yield from Homotopy(oracle, self._auto.finish).cold()
        yield from self._run.schedule.candidates(oracle, start)

    def _nonlinear_stages(self, oracle: CountingOracle, start: Array) -> Iterator[Candidate]:
        """On a box, the iteration on T's signs runs as soon as Newton's method has failed.

        It costs less than an interior-point run, and suits prices under logit demand.
        """
        assert self._auto is not None and self._auto.finish is not None
        is_due = Structure(oracle, start).is_separable
        for candidate in self._run.schedule.candidates(oracle, start):
            yield candidate
            if is_due and candidate.stage != "newton":
                is_due = False
                yield from Homotopy(oracle, self._auto.finish).by_signs()

    def _another_point(self, refused: Array, start: Array | None, repeats: int) -> Outcome | None:
        """After `repeats` refusals for the same reason. None if nothing is left to try."""
        run, auto = self._run, self._auto
        if (conic := run.oracle.model.conic) is not None:
            conic.forget()
        if auto is None:
            if start is None or repeats > 1:
                return None
            return run(np.where(np.isnan(start), refused, start))
        if start is not None and not self._is_generalised and repeats == 1:
            return run.solve(auto.schedule(given=True), start)
        if repeats > _SETTINGS.max_repeats:
            return None

        def paths(homotopy: Homotopy) -> Iterator[Candidate]:
            # Newton's steps are drawn to any stationary point. A proximal path from the better
            # reply lowers each player's loss, and so does not return to a local maximum of it.
            if start is not None and repeats <= 2:
                yield from homotopy.near(start)
            count = _SETTINGS.random_restarts
            yield from homotopy.random(range(count * repeats, count * (repeats + 1)))

        return run.solve(self._homotopy(paths), refused)

    def _homotopy(self, paths: Callable[[Homotopy], Iterator[Candidate]]) -> Schedule:
        def candidates(oracle: CountingOracle, start: Array) -> Iterator[Candidate]:
            assert self._auto is not None and self._auto.finish is not None
            with_states = self._coupling and self._coupling.with_states
            return paths(Homotopy(oracle, self._auto.finish, with_states or None))

        return Schedule("auto", candidates, self._run.schedule.max_iter, reads_start=False)

    def _unless_in_conflict(self, outcome: Outcome) -> Outcome:
        """A conflict outside C shows in the conditions only as multipliers that diverge."""
        ended = Status.SOLVED, Status.INFEASIBLE, Status.TIME_LIMIT, Status.STOPPED
        if self._coupling is None or outcome.status in ended:
            return outcome
        return self._coupling.conflict(self._run.seconds_left) or outcome


def _in_turn(first: Schedule, *rest: Schedule) -> Schedule:
    """Each schedule with the next as its fallback, in place of its own."""
    return first._replace(fallback=(lambda: _in_turn(*rest)) if rest else None)


def _refused(outcome: Outcome, cause: Cause, message: str) -> Outcome:
    return outcome._replace(termination=Termination(cause), message=message, checked=None)
