"""Which stage runs when."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

import numpy as np

from mvi_cvx._errors import TooLargeError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._low_rank import is_matrix_free
from mvi_cvx._model import Model
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._solve.auto import costs
from mvi_cvx._solve.auto.accelerated import accelerated_steps
from mvi_cvx._solve.auto.finish import ConicFinish
from mvi_cvx._solve.auto.jacobians import DIFFERENCE_LIMIT, jacobian_at
from mvi_cvx._solve.auto.loop import Loop, split_candidates
from mvi_cvx._solve.auto.separable import SeparableNewton
from mvi_cvx._solve.auto.warm_start import WarmStart
from mvi_cvx._solve.oracle import Oracle
from mvi_cvx._solve.schedule import Schedule
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array

_MAX_ITER, _PATIENCE = 50_000, 1_500
# Up to this size a Jacobian and its factorisation cost about as much as a few iterations.
_SMALL = 50
# Differencing takes a T call for each column, but seldom more than this many.
_MOST_DIFFERENCES = 1_000
# Semidefinite blocks that cost more operations than this are split before they are factorised.
_DEAR = 2e7
# The first round of the loop between second-order attempts, and how each round grows.
_ROUND, _GROWTH = 30, 3
# A T that is not monotone gets other starts in these rounds, at these distances, up to this size.
_RESTART_ROUNDS, _RADII, _RESTART_SIZE = (2, 3, 4), (0.3, 1.0, 1.0, 3.0, 10.0), 200


class Auto:
    """Runs a first-order loop in ever longer rounds, with a second-order attempt before each.

    An attempt that fails, or does not fit in memory, leaves the loop where it was. So the loop's
    convergence is kept.
    """

    def __init__(self, model: Model, splitting: Callable[[], Splitting | None]) -> None:
        self._model, self._splitting = model, splitting
        self.warm_start = WarmStart()
        self._separable = SeparableNewton()
        self._finish = None if model.conic is None else ConicFinish(model.conic)

    def schedule(self, warm: bool = False, given: bool = False) -> Schedule:
        """`warm`: start from the last solution. `given`: the user chose the start."""
        return Schedule("auto", partial(self._stages, warm=warm, given=given), _MAX_ITER, _PATIENCE)

    def _stages(self, oracle: Oracle, x: Array, warm: bool, given: bool) -> Iterator[Candidate]:
        prox, operator, finish = self._model.prox, self._model.operator, self._finish
        separable = prox.kind == "closed_form" and prox.derivative(x, 1.0) is not None
        small = x.size <= _SMALL
        if warm and separable and (small or not operator.may_difference):
            yield from self._separable.candidates(oracle, x, warm=True)
        if warm and finish:
            yield from finish.warm(oracle)
        splitting = self._splitting() if prox.kind == "conic" and self._is_dear(oracle, x) else None
        loop = self._loop(oracle, x, splitting, warm)

        # The loop goes first for as long as it promises to be quicker.
        if splitting is not None:
            yield from loop.run_while_quicker_than(
                self._semidefinite_cost(splitting.flops_per_iteration)
            )
        elif small or prox.kind == "conic":
            # Interior-point steps forget their start, and a given one may select among solutions.
            yield from loop.run(int(given and not separable))
        elif operator.may_difference:
            yield from loop.run_while_quicker_than(min(x.size, _MOST_DIFFERENCES))
        elif separable:
            # Cheap steps rough out the active set, and the larger the model the more they save.
            yield from loop.run(10 + min(x.size // 2_000, 50))
        else:
            yield from loop.run_while_quicker_than(costs.run_in_iterations(operator.jacobian(x)))

        for number in count():
            try:
                if separable and (number or not warm or operator.may_difference):
                    yield from self._separable.candidates(oracle, loop.best.x)
                if finish and self._has_matrix(oracle, loop.best.x):
                    if prox.kind != "conic" and not (small or separable):
                        yield from loop.run_while_quicker_than(
                            self._semidefinite_cost(x.size**1.5 * 60)
                        )
                    near = number or small or prox.kind == "conic"
                    if near and loop.best.stage and not (separable or splitting):
                        yield from finish.from_iterate(oracle, loop.best.x, loop.best.step)
                    # A run makes little use of its start, so only the first few can help.
                    if number < (2 if operator.affine else 4):
                        yield from finish.cold(oracle, loop.best.x, attempts=1 if number else 4)
            except TooLargeError:
                separable, finish = False, None
                if prox.kind == "conic" and splitting is None:
                    if (splitting := self._splitting()) is None:
                        raise
                    loop = self._loop(oracle, loop.best.x, splitting, warm=False)
            if warm and number == 1:
                # The last solution has not helped, and may be far worse than no start at all.
                yield from self._stages(oracle, oracle.retreat(0 * x)[0], warm=False, given=False)
            yield from loop.run(_ROUND * _GROWTH**number)
            if number in _RESTART_ROUNDS and oracle.monotonicity.violation is not None:
                yield from self._restarts(oracle, loop.best.x, separable, finish, seed=number)

    @staticmethod
    def _loop(oracle: Oracle, x: Array, splitting: Splitting | None, warm: bool) -> Loop:
        if splitting is None:
            return Loop(accelerated_steps(oracle, x), x)
        return Loop(split_candidates(oracle, splitting, x, warm), x)

    def _is_dear(self, oracle: Oracle, x: Array) -> bool:
        """Whether each conic prox or second-order step would cost many steps of the splitting."""
        conic = self._model.conic
        if conic is None:
            return False
        return costs.semidefinite_flops(conic.model.snapshot) > _DEAR or not self._has_matrix(
            oracle, x
        )

    def _has_matrix(self, oracle: Oracle, x: Array) -> bool:
        operator = self._model.operator
        if not (
            operator.may_be_matrix_free or (operator.may_difference and x.size > DIFFERENCE_LIMIT)
        ):
            return True
        try:
            return not is_matrix_free(jacobian_at(oracle, x, oracle.T(x)))
        except UndefinedError:
            return False

    def _semidefinite_cost(self, flops_per_iteration: float) -> float:
        """What the dense blocks of semidefinite cones add to an attempt, in iterations."""
        conic = self._model.conic
        flops = costs.semidefinite_flops(conic.model.snapshot) if conic else 0.0
        return costs.FACTORISATIONS * flops / (flops_per_iteration + costs.OVERHEAD)

    def _restarts(
        self, oracle: Oracle, x: Array, separable: bool, finish: ConicFinish | None, seed: int
    ) -> Iterator[Candidate]:
        """A T that is not monotone can trap every method, so try from elsewhere too."""
        rng = np.random.default_rng(seed)
        size = min(norm_inf(x), 10.0 ** (seed - 2)) or 1.0
        for radius in _RADII if x.size <= _RESTART_SIZE else ():
            start = oracle.project(radius * size * rng.standard_normal(x.size))
            if separable:
                yield from self._separable.candidates(oracle, start)
            if finish:
                yield from finish.cold(oracle, start, attempts=1)
