"""Which stage runs when.

    The prox               First-order loop   It goes first     Second-order stages
    entry by entry         accelerated        briefly           Newton, then interior-point
    another closed form    accelerated        while quicker     interior-point
    conic                  accelerated        no                interior-point
    on large matrices      splitting          while quicker     interior-point
    conic, T matrix-free   splitting          alone
    the user's own         accelerated        alone

The loop then runs in ever longer rounds, with a second-order attempt before each. An attempt that
fails, or does not fit in memory, leaves the loop where it was. So the loop's convergence is kept.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

import numpy as np

from mvi_cvx._errors import TooLargeError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._solve.auto.finish import ConicFinish
from mvi_cvx._solve.auto.loop import Loop
from mvi_cvx._solve.auto.separable import SeparableNewton
from mvi_cvx._solve.auto.structure import Structure
from mvi_cvx._solve.auto.warm_start import WarmStart
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.schedule import Schedule
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array

# The default limit, and the iterations without progress that count as a stall.
_MAX_ITER, _PATIENCE = 50_000, 1_500
# Iterations that rough out an active set, and that most splittings finish in.
_ROUGHING, _USUAL_SPLITTING = 10, 100
# The first round of the loop, and how each round grows.
_ROUND, _GROWTH = 30, 3
# Interior-point runs in the first round. One more follows in each of a few rounds.
_RUNS, _AFFINE_ROUNDS, _ROUNDS = 4, 2, 4
# A T that is not monotone gets other starts in these rounds, at these distances, up to this size.
_RESTART_ROUNDS, _RADII, _RESTART_SIZE = (2, 3, 4), (0.3, 1.0, 1.0, 3.0, 10.0), 200

Stage = Iterator[Candidate]


class Auto:
    def __init__(self, model: Model, splitting: Callable[[], Splitting | None]) -> None:
        self._splitting, self.warm_start, self._newton = splitting, WarmStart(), SeparableNewton()
        self._finish = None if model.conic is None else ConicFinish(model.conic)

    def schedule(self, warm: bool = False, given: bool = False) -> Schedule:
        """`warm`: start from the last solution. `given`: the user chose the start."""
        return Schedule("auto", partial(self._stages, warm=warm, given=given), _MAX_ITER, _PATIENCE)

    def _stages(self, oracle: CountingOracle, x: Array, warm: bool, given: bool) -> Stage:
        model, fits = Structure(oracle, x), True
        resumed = warm and model.is_separable and (model.is_small or not model.is_black_box)
        if resumed:
            yield from self._newton.candidates(oracle, x, warm=True)
        if warm and self._finish:
            yield from self._finish.warm(oracle)
        loop = Loop(oracle, x, self._splitting() if model.suits_splitting() else None, warm)
        yield from self._head_start(loop, model, given)
        for number in count():
            try:
                if fits and model.is_separable and (number or not resumed):
                    yield from self._newton.candidates(oracle, loop.best.x)
                if fits and self._finish and model.has_matrix(loop.best.x):
                    yield from self._on_cones(self._finish, oracle, loop, model, number)
            except TooLargeError:
                fits = False
                if model.is_conic and loop.splitting is None:
                    loop = Loop(oracle, loop.best.x, self._splitting())
            if warm and number == 1:
                # The last solution has not helped, and may be far worse than no start at all.
                yield from self._stages(oracle, oracle.retreat(0 * x)[0], warm=False, given=False)
            yield from loop.run(_ROUND * _GROWTH**number)
            if number in _RESTART_ROUNDS and oracle.monotonicity.violation is not None:
                yield from self._restarts(oracle, loop.best.x, model, seed=number)

    @staticmethod
    def _head_start(loop: Loop, model: Structure, given: bool) -> Stage:
        if loop.splitting is not None:
            yield from loop.run(_USUAL_SPLITTING)
            cost = model.semidefinite_cost(loop.splitting.flops_per_iteration)
            yield from loop.run_while_quicker_than(cost + model.differencing_cost())
        elif model.is_small or model.is_conic:
            # Interior-point steps forget their start, and a given one may select among solutions.
            yield from loop.run(int(given and not model.is_separable))
        elif model.is_separable and not model.is_black_box:
            yield from loop.run(_ROUGHING)
        else:
            yield from loop.run_while_quicker_than(model.second_order_cost())

    @staticmethod
    def _on_cones(
        finish: ConicFinish, oracle: CountingOracle, loop: Loop, model: Structure, number: int
    ) -> Stage:
        has_prox = loop.best.stage and loop.splitting is None and not model.is_separable
        if has_prox and (number or model.is_small or model.is_conic):
            yield from finish.from_iterate(oracle, loop.best.x, loop.best.step)
        # A run makes little use of its start, so only the first few can help.
        if number < (_AFFINE_ROUNDS if oracle.model.operator.affine else _ROUNDS):
            yield from finish.cold(oracle, loop.best.x, attempts=1 if number else _RUNS)

    def _restarts(self, oracle: CountingOracle, x: Array, model: Structure, seed: int) -> Stage:
        """A T that is not monotone can trap every method, so try from elsewhere too."""
        rng = np.random.default_rng(seed)
        size = min(norm_inf(x), 10.0 ** (seed - _RESTART_ROUNDS[0])) or 1.0
        for radius in _RADII if x.size <= _RESTART_SIZE else ():
            start = oracle.project(radius * size * rng.standard_normal(x.size))
            if model.is_separable:
                yield from self._newton.candidates(oracle, start)
            if self._finish:
                yield from self._finish.cold(oracle, start, attempts=1)
