"""The default method: which stage runs when.

    The prox               First-order loop   It goes first     Second-order stages
    entry by entry         accelerated        briefly           Newton, then interior-point
    another closed form    accelerated        while quicker     interior-point
    conic                  accelerated        no                interior-point
    on large matrices      splitting          while quicker     interior-point
    conic, T matrix-free   splitting          alone
    the user's own         accelerated        alone

The loop then runs in ever longer rounds, with the second-order stages before each. A stage that
fails, or does not fit in memory, leaves the loop where it was. So the loop's convergence is kept.

Those stages are made for a monotone T. Two more do not need it:

- An affine T on a polyhedron gets Lemke's method in every round, and before anything else if T is
  not monotone. If the rounds fail and the polyhedron is bounded, pivoting goes on to its end.
- A nonlinear T gets Newton's method from the user's start before anything else, and after the first
  round's stages, from other starts.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from sys import maxsize

import numpy as np

from mvi_cvx._errors import TooLargeError, UndefinedError
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._model import Model
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._solve.auto.equilibrium import MVISystem
from mvi_cvx._solve.auto.finish import ConicFinish
from mvi_cvx._solve.auto.josephy import josephy_newton
from mvi_cvx._solve.auto.loop import Loop
from mvi_cvx._solve.auto.pivoting import Pivoting, VertexSearch
from mvi_cvx._solve.auto.separable import SeparableNewton
from mvi_cvx._solve.auto.structure import Structure
from mvi_cvx._solve.auto.warm_start import WarmStart
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.schedule import Schedule
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _StrategySettings:
    """Rounds are numbered k = 0, 1, ... The order of a polyhedron is its unknowns plus its rows."""

    max_iter: int = 50_000  #: The limit on iterations, unless the user sets one.
    patience: int = 1_500  #: So many iterations without progress are a stall.
    first_round: int = 30  #: Round k has this * growth^k iterations of the loop,
    first_pivots: int = 3_000  #: and this * growth^k pivots.
    growth: int = 3
    active_set_iterations: int = 10  #: The loop's iterations before a large separable Newton run.
    splitting_iterations: int = 100  #: The splitting's iterations before its rate is judged.
    first_interior_runs: int = 4  #: Interior-point runs in round 0. Later rounds have one,
    affine_interior_rounds: int = 2  #: while k < this if T is affine,
    interior_rounds: int = 4  #: and while k < this if not.
    order_to_pivot_first: int = 1_000  #: Up to this order, pivots may precede the other stages;
    order_to_pivot: int = 2_000  #: up to this, they run in the rounds and when solving again;
    order_to_pivot_last: int = 6_000  #: and up to this, once all else has failed.


_SETTINGS = _StrategySettings()

Stage = Iterator[Candidate]


class Auto:
    """The stages of one model, with what they keep from one solve to the next."""

    def __init__(self, model: Model, splitting: Callable[[], Splitting | None]) -> None:
        self.splitting, self.warm_start, self.newton = splitting, WarmStart(), SeparableNewton()
        self._model, self.finish, self.pivoting = model, None, None
        if model.conic is not None:
            self.finish = ConicFinish(model.conic)
            self.pivoting = Pivoting(model.conic, self.finish) if model.operator.affine else None

    def cold_start(self, values: Array) -> Array:
        """0, unless T is undefined there and defined at the variables' `values`."""
        for x in (np.zeros(values.size), values) if values.any() else ():
            with suppress(UndefinedError), np.errstate(all="ignore"):
                self._model.T(x)
                return x
        return np.zeros(values.size)

    def schedule(
        self, warm: bool = False, given: bool = False, values: Array | None = None
    ) -> Schedule:
        """`warm`: start from the last solution. `given`: the user chose the start.

        `values` are those that the variables had before the solve, to try if the start fails.
        """
        if self.finish and not warm:
            self.finish.solved = None
        return _Plan(self, warm, given, values).schedule()

    def finish_from(self, oracle: CountingOracle, x: Array, step: float) -> Stage:
        """One attempt from a point near a solution, which a method reached with that step."""
        if Structure(oracle, x).suits_splitting() and (parts := self.splitting()) is not None:
            yield from Loop(oracle, x, parts).run(_SETTINGS.patience)
        elif self.finish:
            yield from self.finish.from_iterate(oracle, x, step)
        else:
            yield from Loop(oracle, x, None).run(_SETTINGS.patience)

    def resume_from(self, system: MVISystem, pair: PrimalDual, only_if_cold: bool = False) -> None:
        """The next warm solve begins with Newton steps from this KKT point."""
        if self.finish and not (only_if_cold and self.finish.solved):
            self.finish.solved = system, pair


class _Plan:
    """One solve. What its first attempt leaves untried, as by diverging, goes to a later one."""

    def __init__(self, auto: Auto, warm: bool, given: bool, values: Array | None) -> None:
        self._auto, self._warm, self._given = auto, warm, given
        self._values = values if values is not None and values.any() else None
        self._untried: deque[Callable[[CountingOracle], Stage]] | None = None
        self._newton_runs: set[tuple[bytes, bool]] = set()
        self._search: VertexSearch | None = None

    def schedule(self) -> Schedule:
        stages = partial(self._stages, warm=self._warm, given=self._given)
        limits = _SETTINGS.max_iter, _SETTINGS.patience
        return Schedule("auto", stages, *limits, fallback=self._fallback)

    def _fallback(self) -> Schedule:
        if self._auto.pivoting is not None:
            return Schedule("auto", self._pivots_to_the_end, _SETTINGS.max_iter, patience=maxsize)
        return Schedule("auto", self._other_starts, _SETTINGS.max_iter, _SETTINGS.patience)

    def _stages(self, oracle: CountingOracle, x: Array, warm: bool, given: bool) -> Stage:
        auto, model = self._auto, Structure(oracle, x)
        has_run_newton = warm and model.is_separable and not model.suits_the_loop()
        if warm:
            yield from self._from_last_solution(oracle, x, model, has_run_newton)
        loop = Loop(oracle, x, auto.splitting() if model.suits_splitting() else None, warm)
        if not model.has_second_order_stages():
            yield from loop.run(maxsize)
        is_newton_cheap = loop.splitting is None and not model.suits_the_loop()
        if (given or warm) and not model.is_affine and is_newton_cheap:
            yield from self._newton_from(x, oracle, damped=False)
        elif not (given or model.is_separable) and self._should_pivot_first(model):
            yield from self._pivots(oracle, model, _SETTINGS.first_pivots)
        else:
            yield from _head_start(loop, model, given)
        fits = True
        for number in count():
            factor = _SETTINGS.growth**number
            try:
                if fits and model.is_separable and (number or not has_run_newton):
                    yield from auto.newton.candidates(oracle, loop.best.x)
                if model.is_separable and not (number or given) and self._should_pivot_first(model):
                    yield from self._pivots(oracle, model, _SETTINGS.first_pivots)
                if fits and auto.finish and model.has_matrix(loop.best.x):
                    yield from _on_cones(auto.finish, oracle, loop, model, number)
                yield from self._pivots(oracle, model, _SETTINGS.first_pivots * factor)
            except TooLargeError:
                fits = False
                if model.is_conic and loop.splitting is None:
                    loop = Loop(oracle, loop.best.x, auto.splitting())
            if warm and number == 1:
                # The last solution has not helped, and may be far worse than no start at all.
                yield from self._stages(oracle, oracle.retreat(0 * x)[0], warm=False, given=False)
            if fits and not warm:
                yield from self._other_starts(oracle, x)
            yield from loop.run(_SETTINGS.first_round * factor)

    def _from_last_solution(
        self, oracle: CountingOracle, x: Array, model: Structure, by_entry: bool
    ) -> Stage:
        auto = self._auto
        if by_entry:
            yield from auto.newton.candidates(oracle, x, warm=True)
        if auto.pivoting:
            yield from auto.pivoting.resume(oracle)
        if auto.finish and auto.finish.solved:
            yield from auto.finish.warm(oracle)
            if auto.pivoting and model.is_polyhedral(_SETTINGS.order_to_pivot):
                yield from auto.pivoting.from_last_active_set(oracle)

    def _should_pivot_first(self, model: Structure) -> bool:
        order = _SETTINGS.order_to_pivot_first
        return (
            self._auto.pivoting is not None
            and model.is_indefinite(order // 2)
            and model.is_polyhedral(order)
        )

    def _pivots(self, oracle: CountingOracle, model: Structure, pivots: int) -> Stage:
        if self._auto.pivoting and model.is_polyhedral(_SETTINGS.order_to_pivot):
            self._search = self._search or self._auto.pivoting.search(oracle)
            yield from self._search.run(oracle, pivots)

    def _pivots_to_the_end(self, oracle: CountingOracle, x: Array) -> Stage:
        pivoting, model = self._auto.pivoting, Structure(oracle, x)
        with suppress(TooLargeError):
            if pivoting and model.is_polyhedral(_SETTINGS.order_to_pivot_last):
                search = self._search or pivoting.search(oracle)
                yield from search.run(oracle, _SETTINGS.first_pivots)
                if not search.is_exhausted and search.is_bounded:
                    yield from search.run(oracle)

    def _other_starts(self, oracle: CountingOracle, x: Array) -> Stage:
        """For a nonlinear T. Each is tried once in a solve."""
        if oracle.model.operator.affine or not Structure(oracle, x).has_second_order_stages():
            return
        if self._untried is None:
            starts = [start for start in (x, self._values, np.ones(x.size)) if start is not None]
            self._untried = deque(
                partial(self._newton_from, start, damped=damped)
                for start in starts
                for damped in (False, True)
            )
        while self._untried:
            yield from self._untried.popleft()(oracle)

    def _newton_from(self, start: Array, oracle: CountingOracle, damped: bool) -> Stage:
        if (key := (start.tobytes(), damped)) in self._newton_runs:
            return
        self._newton_runs.add(key)
        with suppress(UndefinedError, TooLargeError):
            x = oracle.retreat(start)[0]
            model = Structure(oracle, x)
            if model.is_separable:
                yield from josephy_newton(oracle, x, damped)
            elif not damped and self._auto.finish and model.has_matrix(x):
                yield from self._auto.finish.from_iterate(oracle, x, 1 / oracle.lipschitz(x))


def _head_start(loop: Loop, model: Structure, given: bool) -> Stage:
    """The loop's iterations before the first second-order stage."""
    if loop.splitting is not None:
        yield from loop.run(_SETTINGS.splitting_iterations)
        cost = model.semidefinite_cost(loop.splitting.flops_per_iteration)
        yield from loop.run_while_quicker_than(cost + model.differencing_cost())
    elif model.suits_the_loop():
        yield from loop.run_while_quicker_than(model.second_order_cost())
    elif model.is_small or model.is_conic:
        # Interior-point steps forget their start, and a given one may select among solutions.
        yield from loop.run(int(given and not model.is_separable))
    else:
        yield from loop.run(_SETTINGS.active_set_iterations)


def _on_cones(
    finish: ConicFinish, oracle: CountingOracle, loop: Loop, model: Structure, number: int
) -> Stage:
    """Newton steps on the KKT system from the loop's iterate, and then interior-point runs."""
    has_prox = loop.best.stage and loop.splitting is None and not model.is_separable
    if has_prox and (number or model.is_small or model.is_conic):
        yield from finish.from_iterate(oracle, loop.best.x, loop.best.step)
    # A run makes little use of its start, so only the first few can help.
    rounds = _SETTINGS.affine_interior_rounds if model.is_affine else _SETTINGS.interior_rounds
    if number < rounds:
        yield from finish.cold(oracle, loop.best.x, 1 if number else _SETTINGS.first_interior_runs)
