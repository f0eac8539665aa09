"""The default method: which stage runs when.

    The prox               First-order loop   It goes first     Second-order stages
    entry by entry         accelerated        no                Newton, then interior-point
    another closed form    accelerated        while quicker     interior-point
    conic                  accelerated        no                interior-point
    on large matrices      splitting          while quicker     interior-point
    conic, T matrix-free   splitting          alone
    the user's own         accelerated        alone

The loop then runs in ever longer rounds, with the second-order stages before each. A stage that
fails, or does not fit in memory, leaves the loop where it was. So the loop's convergence is kept.

Solving again, Newton steps or pivots from the last solution come before all of that.

Those stages are made for a monotone T, and `nonmonotone` has the others. Two of them may go first:
Lemke's method, if an affine T is not monotone, and Newton's method from a start that the user gave,
which first-order steps could spoil. The rest follow each round's second-order stages.
"""

from collections.abc import Callable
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
from mvi_cvx._solve.auto.loop import Loop
from mvi_cvx._solve.auto.nonmonotone import NonmonotoneStages, Stage
from mvi_cvx._solve.auto.pivoting import Pivoting
from mvi_cvx._solve.auto.separable import SeparableNewton
from mvi_cvx._solve.auto.structure import Structure
from mvi_cvx._solve.auto.warm_start import WarmStart
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.schedule import Schedule
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _StrategySettings:
    """Rounds are numbered k = 0, 1, ..."""

    max_iter: int = 50_000  #: The limit on iterations, unless the user sets one.
    patience: int = 1_500  #: So many iterations without progress are a stall.
    first_round: int = 30  #: Round k has this * growth^k iterations of the loop,
    growth: int = 3  #: and the pivots grow alike.
    splitting_iterations: int = 100  #: The splitting's iterations before its rate is judged.
    first_interior_runs: int = 4  #: Interior-point runs in round 0. Later rounds have one,
    affine_interior_rounds: int = 2  #: while k < this if T is affine,
    interior_rounds: int = 4  #: and while k < this if not.


_SETTINGS = _StrategySettings()


class Auto:
    """The stages of one model, with what they keep from one solve to the next."""

    def __init__(self, model: Model, splitting: Callable[[], Splitting | None]) -> None:
        self._splitting, self.warm_start, self._newton = splitting, WarmStart(), SeparableNewton()
        self._model, self.finish, self._pivoting = model, None, None
        if model.conic is not None:
            self.finish = ConicFinish(model.conic)
            self._pivoting = Pivoting(model.conic, self.finish) if model.operator.affine else None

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
        others = NonmonotoneStages(self.finish, self._pivoting, values, given or warm)
        stages = partial(self._stages, others, warm=warm, given=given)
        return Schedule(
            "auto",
            stages,
            _SETTINGS.max_iter,
            _SETTINGS.patience,
            fallback=partial(others.further_attempts, _SETTINGS.max_iter),
            reads_start=not (warm and self._pivoting),  # An affine T is defined everywhere.
        )

    def finish_from(self, oracle: CountingOracle, x: Array, step: float) -> Stage:
        """One attempt from a point near a solution, which a method reached with that step."""
        if Structure(oracle, x).suits_splitting() and (parts := self._splitting()) is not None:
            yield from Loop(oracle, x, parts).run(_SETTINGS.patience)
        elif self.finish:
            yield from self.finish.from_iterate(oracle, x, step)
        else:
            yield from Loop(oracle, x, None).run(_SETTINGS.patience)

    def resume_from(self, system: MVISystem, pair: PrimalDual, only_if_cold: bool = False) -> None:
        """The next warm solve begins with Newton steps from this KKT point."""
        if self.finish and not (only_if_cold and self.finish.solved):
            self.finish.solved = system, pair

    def _stages(
        self, others: NonmonotoneStages, oracle: CountingOracle, x: Array, warm: bool, given: bool
    ) -> Stage:
        model, others.watch = Structure(oracle, x), oracle.monotonicity
        has_run_newton = warm and model.is_separable and not model.suits_the_loop()
        if has_run_newton:
            yield from self._newton.candidates(oracle, x, warm=True)
        if warm and self._pivoting:
            yield from self._pivoting.resume(oracle)
        if warm and self.finish and self.finish.solved:
            yield from self.finish.warm(oracle)
            yield from others.pivots_from_last_active_set(oracle, model)

        loop = Loop(oracle, x, self._splitting() if model.suits_splitting() else None, warm)
        if not model.has_second_order_stages():
            yield from loop.run(maxsize)
        is_newton_cheap = loop.splitting is None and not model.suits_the_loop()
        if (given or warm) and not model.is_affine and is_newton_cheap:
            if given or model.is_separable:  # Else the steps from the last solution were these.
                yield from others.newton(oracle, x)
        elif not (given or model.is_separable) and others.should_pivot_first(model):
            yield from others.pivots(oracle, model)
        else:
            yield from _head_start(loop, model, given)
            if given and model.is_separable and oracle.monotonicity.violation is not None:
                yield from others.newton(oracle, x)  # The loop may have left for another solution.

        fits_in_memory = True
        for number in count():
            factor = _SETTINGS.growth**number
            try:
                if fits_in_memory and model.is_separable and (number or not has_run_newton):
                    yield from self._newton.candidates(oracle, loop.best.x)
                if model.is_separable and not number:
                    yield from others.after_newton(oracle, model, x)
                if fits_in_memory and self.finish and model.has_matrix(loop.best.x):
                    # The last solution is on the boundary, far from the central path.
                    from_zero = warm and not number and oracle.monotonicity.violation is None
                    start = self.cold_start(loop.best.x) if from_zero else loop.best.x
                    yield from _on_cones(self.finish, oracle, loop, start, model, number)
            except TooLargeError:
                fits_in_memory = False
                if model.is_conic and loop.splitting is None:
                    loop = Loop(oracle, loop.best.x, self._splitting())
            yield from others.pivots(oracle, model, factor)
            if warm and number == 1:
                # The last solution has not helped, and may be far worse than no start at all.
                # So the solve begins again. That call never returns.
                cold = oracle.retreat(0 * x)[0]
                yield from self._stages(others, oracle, cold, warm=False, given=False)
            if fits_in_memory and not warm:
                yield from others.other_starts(oracle, x)
                if number and not model.is_affine and oracle.monotonicity.violation is not None:
                    yield from others.homotopy(oracle, x)
            yield from loop.run(_SETTINGS.first_round * factor)


def _head_start(loop: Loop, model: Structure, given: bool) -> Stage:
    """The loop's iterations before the first second-order stage."""
    if loop.splitting is not None:
        yield from loop.run(_SETTINGS.splitting_iterations)
        cost = model.semidefinite_cost(loop.splitting.flops_per_iteration)
        yield from loop.run_while_quicker_than(cost + model.differencing_cost())
    elif model.suits_the_loop():
        # A rough answer can be far off on a stiff T, so none ends the solve this early.
        for candidate in loop.run_while_quicker_than(model.second_order_cost()):
            yield candidate._replace(can_improve=True)
    elif given and not model.is_separable:
        # Interior-point steps forget their start, and a given one may select among solutions.
        yield from loop.run(1)


def _on_cones(
    finish: ConicFinish,
    oracle: CountingOracle,
    loop: Loop,
    start: Array,
    model: Structure,
    number: int,
) -> Stage:
    """Newton steps on the KKT system from the loop's iterate, and then interior-point runs."""
    has_multipliers = loop.best.stage and loop.splitting is None and not model.is_separable
    if has_multipliers and (number or model.is_small or model.is_conic):
        yield from finish.from_iterate(oracle, loop.best.x, loop.best.step)
    # A run makes little use of its start, so only the first few can help.
    rounds = _SETTINGS.affine_interior_rounds if model.is_affine else _SETTINGS.interior_rounds
    if number < rounds:
        yield from finish.cold(oracle, start, 1 if number else _SETTINGS.first_interior_runs)
