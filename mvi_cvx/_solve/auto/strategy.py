"""The default method: which stage runs when.

    The prox               First-order loop   It goes first     Second-order stages
    entry by entry         accelerated        no                Newton, then interior-point
    another closed form    accelerated        while quicker     interior-point
    conic                  accelerated        no                interior-point
    on large matrices      splitting          while quicker     interior-point
    conic, T matrix-free   splitting          alone
    the user's own         accelerated        alone

A solve is one endless sequence of candidates, which the driver stops at the first that it accepts.
So each stage runs only if all before it have failed:

1. When solving again, Newton steps and pivots from the last solution.
2. The opening: the loop, where the table says so. If T is not monotone, Lemke's method; or Newton's
   from a start that the user gave, which first-order steps could spoil.
3. Rounds k = 0, 1, ..., each with the second-order stages, those of `nonmonotone`, and ever more
   iterations of the loop.

A stage that fails, or does not fit in memory, leaves the loop where it was. So the default
converges wherever the loop does.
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
        others = NonmonotoneStages(self.finish, self.pivoting, values, given or warm)

        def stages(oracle: CountingOracle, x: Array) -> Stage:
            yield from _Solve(self, others, oracle, x, warm, given).candidates()

        return Schedule(
            "auto",
            stages,
            _SETTINGS.max_iter,
            _SETTINGS.patience,
            fallback=partial(others.further_attempts, _SETTINGS.max_iter),
            reads_start=not (warm and self.pivoting),  # An affine T is defined everywhere.
        )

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


class _Solve:
    """The stages of one solve, from the start x. See `Auto.schedule` for `warm` and `given`."""

    def __init__(
        self,
        auto: Auto,
        others: NonmonotoneStages,
        oracle: CountingOracle,
        x: Array,
        warm: bool,
        given: bool,
    ) -> None:
        self._auto, self._others, self._oracle, self._x = auto, others, oracle, x
        self._warm, self._given, self._model = warm, given, Structure(oracle, x)
        self._resumes_newton = (
            warm and self._model.is_separable and not self._model.suits_the_loop()
        )
        self._fits_in_memory = True
        others.watch = oracle.monotonicity

    @property
    def _seems_monotone(self) -> bool:
        return self._oracle.monotonicity.violation is None

    def candidates(self) -> Stage:
        if self._warm:
            yield from self._from_last_solution()
        parts = self._auto.splitting() if self._model.suits_splitting() else None
        self._loop = Loop(self._oracle, self._x, parts, self._warm)
        if not self._model.has_second_order_stages():
            yield from self._loop.run(maxsize)
        yield from self._opening()
        for k in count():
            yield from self._round(k)

    def _from_last_solution(self) -> Stage:
        auto, oracle = self._auto, self._oracle
        if self._resumes_newton:
            yield from auto.newton.candidates(oracle, self._x, warm=True)
        if auto.pivoting:
            yield from auto.pivoting.resume(oracle)
        if auto.finish and auto.finish.solved:
            yield from auto.finish.warm(oracle)
            yield from self._others.pivots_from_last_active_set(oracle, self._model)
        elif not self._model.is_separable:
            # The last solution has no multipliers, so it is followed as a user's start would be.
            # Pivots or interior-point steps would forget it, and may end at another solution.
            self._given = True

    def _opening(self) -> Stage:
        others, oracle, model, x = self._others, self._oracle, self._model, self._x
        is_newton_cheap = self._loop.splitting is None and not model.suits_the_loop()
        if (self._given or self._warm) and not model.is_affine and is_newton_cheap:
            if self._given or model.is_separable:  # Else `_from_last_solution` took these steps.
                yield from others.newton(oracle, x)
        elif not (self._given or model.is_separable) and others.should_pivot_first(model):
            yield from others.pivots(oracle, model)
        else:
            if self._given and not model.is_affine:
                yield from others.newton_unless_monotone(oracle, x)
            yield from self._first_iterations()
            if self._given and model.is_separable and not self._seems_monotone:
                yield from others.newton(oracle, x)  # The loop may have left for another solution.

    def _first_iterations(self) -> Stage:
        """Those of the loop that precede every second-order stage."""
        loop, model = self._loop, self._model
        if loop.splitting is not None:
            yield from loop.run(_SETTINGS.splitting_iterations)
            cost = model.semidefinite_cost(loop.splitting.flops_per_iteration)
            yield from loop.run_while_quicker_than(cost + model.differencing_cost())
        elif model.suits_the_loop():
            # A rough answer can be far off on a stiff T, so none ends the solve this early.
            for candidate in loop.run_while_quicker_than(model.second_order_cost()):
                yield candidate._replace(can_improve=True)
        elif self._given and not model.is_separable:
            # Interior-point steps forget their start, and a given one may select among solutions.
            yield from loop.run(1)

    def _round(self, k: int) -> Stage:
        others, oracle, model, x = self._others, self._oracle, self._model, self._x
        try:
            yield from self._second_order_stages(k)
        except TooLargeError:
            self._fits_in_memory = False
            if model.is_conic and self._loop.splitting is None:  # Nor would the conic prox fit.
                self._loop = Loop(oracle, self._loop.best.x, self._auto.splitting())
        yield from others.pivots(oracle, model, _SETTINGS.growth**k)
        if self._warm and k == 1:
            # The last solution has not helped, and may be far worse than no start at all.
            # So a cold solve takes over, which has no end either.
            cold = oracle.retreat(0 * x)[0]
            yield from _Solve(self._auto, others, oracle, cold, False, False).candidates()
        if self._fits_in_memory and not self._warm:
            yield from others.other_starts(oracle, x)
            if k > 0 and not model.is_affine and not self._seems_monotone:
                yield from others.homotopy(oracle, x)
        yield from self._loop.run(_SETTINGS.first_round * _SETTINGS.growth**k)

    def _second_order_stages(self, k: int) -> Stage:
        """From the loop's best iterate, which is the start if the loop has not run."""
        auto, oracle, model, best = self._auto, self._oracle, self._model, self._loop.best
        if model.is_separable:
            if self._fits_in_memory and (k > 0 or not self._resumes_newton):
                yield from auto.newton.candidates(oracle, best.x)
            if k == 0:
                yield from self._others.after_newton(oracle, model, self._x)
        if not (self._fits_in_memory and auto.finish and model.has_matrix(best.x)):
            return
        # The last solution is on the boundary, far from the central path.
        from_zero = self._warm and k == 0 and self._seems_monotone
        start = auto.cold_start(best.x) if from_zero else best.x
        # Newton steps from an iterate need its multipliers, which cost one call of the conic prox.
        has_iterate = bool(best.stage) and self._loop.splitting is None and not model.is_separable
        if has_iterate and (k > 0 or model.is_small or model.is_conic):
            yield from auto.finish.from_iterate(oracle, best.x, best.step)
        # An interior-point run makes little use of its start, so only the first few can help.
        rounds = _SETTINGS.affine_interior_rounds if model.is_affine else _SETTINGS.interior_rounds
        if k < rounds:
            yield from auto.finish.cold(oracle, start, 1 if k else _SETTINGS.first_interior_runs)
