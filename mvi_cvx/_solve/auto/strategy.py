"""Which steps run when."""

from collections.abc import Iterator
from functools import partial
from itertools import count, islice

import numpy as np

from mvi_cvx._linalg import norm_inf
from mvi_cvx._low_rank import is_matrix_free
from mvi_cvx._solve.auto.accelerated import accelerated_steps
from mvi_cvx._solve.auto.finish import ConicFinish
from mvi_cvx._solve.auto.jacobians import DIFFERENCE_LIMIT
from mvi_cvx._solve.auto.separable import SeparableNewton
from mvi_cvx._solve.auto.warm_start import WarmStart
from mvi_cvx._solve.oracle import Model, Oracle
from mvi_cvx._solve.run import Plan
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array

_SMALL = 50
# Compiling the cones and a dozen small factorisations, in iterations of the loop.
_COMPILE_COST = 150
# A semidefinite cone of order k needs dense blocks of k⁴/4 entries.
_LARGEST_ORDER = 120


class Auto:
    """Runs the loop in ever longer rounds, with a second-order attempt before each.

    An attempt that fails leaves the loop where it was, so the loop's convergence is kept.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._matrix_free: bool | None = None
        self.warm_start = WarmStart()
        self._separable = SeparableNewton()
        self._finish = None if model.conic is None else ConicFinish(model.conic)

    def plan(self, warm: bool = False, given: bool = False) -> Plan:
        """`warm`: start from the last solution. `given`: the user chose the start."""
        return Plan("auto", partial(self._candidates, warm=warm, given=given), 50_000, 1_500)

    def _candidates(self, oracle: Oracle, x: Array, warm: bool, given: bool) -> Iterator[Candidate]:
        prox, operator = self._model.prox, self._model.operator
        separable = prox.kind == "closed_form" and prox.derivative(x, 1.0) is not None
        finish = self._finish if self._has_matrix(x) else None
        # Up to here a Jacobian and its factorisation cost about as much as a few iterations.
        cheap = x.size <= _SMALL or prox.kind == "conic"
        if warm and separable and (cheap or not operator.may_difference):
            yield from self._separable.candidates(oracle, x, warm=True)
        if warm and finish:
            yield from finish.warm(oracle)
        loop = _Loop(oracle, x)
        if cheap:
            # Interior-point steps forget their start, and a given one may select among solutions.
            yield from loop.run(int(given and not separable))
        elif operator.may_difference:
            yield from loop.run_while_quicker_than(min(x.size, 1_000))
        elif separable:
            # Cheap steps rough out the active set, and the larger the model the more they save.
            yield from loop.run(10 + min(x.size // 2_000, 50))
        else:
            yield from loop.run_while_quicker_than(_COMPILE_COST + x.size // 4)
        for number in count():
            if separable and (number or not warm or operator.may_difference):
                yield from self._separable.candidates(oracle, loop.best.x)
            if finish and not cheap and not separable:
                yield from loop.run_while_quicker_than(self._semidefinite_cost())
            if finish and loop.best.stage and not separable and (number or cheap):
                yield from finish.from_iterate(oracle, loop.best.x, loop.best.step)
            # An interior-point run makes little use of its start, so only the first few can help.
            if finish and number < (2 if operator.affine else 4):
                yield from finish.cold(oracle, loop.best.x, attempts=1 if number else 4)
            if warm and number == 1:
                # The last solution has not helped, and may be far worse than no start at all.
                start = oracle.retreat(np.zeros(x.size))[0]
                yield from self._candidates(oracle, start, warm=False, given=False)
            yield from loop.run(30 * 3**number)
            if number in (2, 3, 4) and oracle.monotonicity.violation is not None:
                yield from self._restarts(oracle, loop.best.x, separable, finish, seed=number)

    def _has_matrix(self, x: Array) -> bool:
        operator = self._model.operator
        if operator.may_difference:
            return x.size <= DIFFERENCE_LIMIT
        if self._matrix_free is None:
            self._matrix_free = is_matrix_free(operator.jacobian(x))
        return not self._matrix_free

    def _semidefinite_cost(self) -> float:
        """What the dense blocks of semidefinite cones add to an attempt, in iterations."""
        conic = self._model.conic
        orders = conic.model.snapshot.cones.sizes.semidefinite if conic else ()
        if max(orders, default=0) > _LARGEST_ORDER:
            return np.inf
        return sum((order**2 / 2) ** 3 for order in orders) / 3e5

    def _restarts(
        self, oracle: Oracle, x: Array, separable: bool, finish: ConicFinish | None, seed: int
    ) -> Iterator[Candidate]:
        """A T that is not monotone can trap every method, so try from elsewhere too."""
        rng = np.random.default_rng(seed)
        size = min(norm_inf(x), 10.0 ** (seed - 2)) or 1.0
        for radius in (0.3, 1.0, 1.0, 3.0, 10.0) if x.size <= 4 * _SMALL else ():
            start = oracle.project(radius * size * rng.standard_normal(x.size))
            if separable:
                yield from self._separable.candidates(oracle, start)
            if finish:
                yield from finish.cold(oracle, start, attempts=1)


class _Loop:
    """The accelerated loop, run a stretch at a time."""

    def __init__(self, oracle: Oracle, x: Array) -> None:
        self._steps = accelerated_steps(oracle, x)
        #: The best iterate of the last stretch.
        self.best = Candidate(x, "")
        self._residuals: list[float] = []

    def run(self, length: int) -> Iterator[Candidate]:
        least = np.inf
        for candidate in islice(self._steps, length):
            yield candidate
            self._residuals.append(candidate.residual or 1e-300)
            if self._residuals[-1] < least:
                self.best, least = candidate, self._residuals[-1]

    def run_while_quicker_than(self, cost: float) -> Iterator[Candidate]:
        """Go on while the rate so far promises to finish within `cost` more iterations."""
        while len(self._residuals) < 3 * cost:
            done = len(self._residuals)
            if done >= max(20, cost / 10) and cost < np.inf:
                earlier, now = min(self._residuals[: done // 2]), min(self._residuals)
                left = max(np.log(now / (1e-9 * self._residuals[0])), 1.0)
                if left * done / 2 > cost * np.log(earlier / now):
                    return
            yield from self.run(max(20, done // 4))
