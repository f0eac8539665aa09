"""Semismooth Newton steps on x = prox(x - Λ T x), for a prox that acts entry by entry."""

from collections.abc import Iterator
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import TINY, norm_inf
from mvi_cvx._linalg.low_rank import is_matrix_free
from mvi_cvx._solve.auto.jacobians import jacobian_at, natural_steps
from mvi_cvx._solve.auto.reduced import ReducedSolver
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array, Matrix

STAGE = "newton"
# Steps in a run, and in a row without progress.
_LIMIT, _PATIENCE = 200, 6
# The steps are done at the first relative error, or at the second once the merit stops halving.
_EXACT, _ACCURATE = 1e-13, 1e-9
# A step makes progress if it takes the merit to this share of its least.
_PROGRESS = 0.95
# A merit that has grown by this factor shows a singular Jacobian.
_SINGULAR = 1e8
# A nonlinear step must improve on the worst of this many before it, and is cut until it does.
_WINDOW, _CUTS = 3, 0.4 ** np.arange(12)
# Every so many steps Λ is fitted again, if some slope has changed by this many e-folds.
_REFIT, _DRIFT = 5, 5.0
# With this multiple of Λ, the prox stops an entry at the first kink that it has crossed.
_STICKY = 1e4
# From this size, a factorisation is worth as many sweeps as the size's root over the second.
_SWEPT, _SWEEP_COST = 2_000, 3
# The most of its last move that a sweep carries on.
_MOMENTUM = 0.97
# Sweeps that multiply the merit by this are diverging.
_SETBACK = 3.0
# Up to this size |J| |x| is formed for a dense J.
_SMALL = 50
# A predicted start is finished at once only from this residual, the default tolerance.
_PREDICTED = 1e-8


class _Point(NamedTuple):
    x: Array
    Tx: Array
    v: Array
    image: Array
    merit: float


class SeparableNewton:
    """Keeps its steps Λ, its Jacobian and its factorisation from one solve to the next."""

    def __init__(self) -> None:
        self._solver = ReducedSolver()
        self._steps: Array | None = None
        self._J: Matrix = None

    def candidates(
        self, oracle: CountingOracle, x: Array, warm: bool = False
    ) -> Iterator[Candidate]:
        try:
            yield from self._iterate(oracle, x, warm)
        except (np.linalg.LinAlgError, UndefinedError, OverflowError):
            return

    def _finish_prediction(
        self, oracle: CountingOracle, x: Array, Tx: Array
    ) -> Iterator[Candidate]:
        """A start that is all but the solution needs no new Jacobian, and no further T."""
        steps, J = self._steps, self._J
        if steps is None or J is None:
            return
        v = x - steps * Tx
        gap = oracle.prox(v, steps) - x
        residual = norm_inf(gap / np.minimum(steps, 1.0))
        if residual < _PREDICTED and (np.abs(gap) <= _ACCURATE * np.abs(x)).all():
            slope = oracle.model.prox.derivative(v, steps)
            if slope is not None:
                move = self._solver.solve(J, slope, steps, gap)
                image = oracle.prox(v + move - steps * (J @ move), steps)
                yield Candidate(image, STAGE, residual=residual, inside=True, settled=True)

    def _iterate(self, oracle: CountingOracle, x: Array, warm: bool) -> Iterator[Candidate]:
        affine = oracle.model.operator.affine
        Tx = oracle.T(x)
        if warm:
            yield from self._finish_prediction(oracle, x, Tx)
        J = jacobian_at(oracle, x, Tx)
        if not warm or self._steps is None:
            self._steps = natural_steps(J, x, Tx)
        steps = self._steps
        here = _point(oracle, x, Tx, steps)
        best, idle, recent = here.merit, 0, [here.merit]
        slope, fewest, sweeps = None, inf, _Sweeps(oracle, J, steps)
        for count in range(1, _LIMIT):
            before, (slope, gap) = (
                slope,
                _linearised(oracle, here, steps, slope if affine else None),
            )
            switches = 0 if before is None else np.count_nonzero((before > 0) != (slope > 0))
            crawling = switches > sweeps.length or switches > fewest / 3
            if crawling and sweeps.length and (swept := sweeps(here)) is not None:
                here, (slope, gap) = swept, _linearised(oracle, swept, steps, None)
            self._J = None if is_matrix_free(J) else J
            if here.merit:
                move = self._solver.solve(J, slope, steps, gap)
                here = _search(oracle, here, move, steps, inf if affine else max(recent[-_WINDOW:]))
            gap = np.abs(here.x - here.image)
            # Rounding in a row of T is relative to its terms, which Λ puts in units of x.
            lengths = np.abs(here.x) + np.abs(here.v) + _spread(J, here.x, steps)
            error = norm_inf(gap / np.maximum(lengths, TINY))
            gained = here.merit < best / 2
            # The merit can rise for many steps while the active set visibly settles.
            settling = 0 < switches < fewest
            idle = 0 if here.merit < _PROGRESS * best or settling else idle + 1
            best, fewest = min(best, here.merit), switches if settling else fewest
            recent.append(here.merit)
            # A solution at 0 has no relative error, so it is offered now and then on the way.
            collapsed = here.merit < _EXACT * recent[0] and len(recent) % 4 == 0
            settled = error < _EXACT or (error < _ACCURATE and not gained) or collapsed
            residual = norm_inf(gap / np.minimum(steps, 1.0))
            yield Candidate(
                here.image, STAGE, residual=residual, inside=True, settled=settled, can_improve=True
            )
            if idle >= _PATIENCE or (settled and idle) or here.merit > _SINGULAR * recent[0]:
                return
            if affine:
                continue
            J = jacobian_at(oracle, here.x, here.Tx)
            # Slopes that have changed by orders would hide some entries from the merit.
            fresh = natural_steps(J, here.x, here.Tx) if count % _REFIT == 0 else steps
            if norm_inf(np.log(fresh / steps)) > _DRIFT:
                steps = self._steps = fresh
                here = _point(oracle, here.x, here.Tx, steps)
                best, recent = here.merit, [here.merit]


class _Sweeps:
    """Forward-backward steps with momentum, between the Newton steps of a large sparse model.

    A Newton step moves a free boundary by one layer of a mesh, and so does a far cheaper sweep.
    """

    def __init__(self, oracle: CountingOracle, J: Matrix, steps: Array) -> None:
        self._oracle, self._J, self._steps = oracle, J, steps
        is_worthwhile = oracle.model.operator.affine and sp.issparse(J) and steps.size >= _SWEPT
        self.length = int(sqrt(steps.size) / _SWEEP_COST) if is_worthwhile else 0

    def __call__(self, here: _Point) -> _Point | None:
        """None, now and from now on, if the steps do not contract: J is too far from symmetric."""
        oracle, root = self._oracle, np.sqrt(self._steps)
        steps = root / (abs(self._J) @ root + TINY)
        steps = np.minimum(steps, self._steps)
        x = ahead = here.image
        for count in range(self.length):
            x, last = oracle.prox(ahead - steps * oracle.T(ahead), steps), x
            ahead = x + min(count / (count + 3), _MOMENTUM) * (x - last)
        there = _point(oracle, x, oracle.T(x), self._steps)
        if there.merit < _SETBACK * here.merit:
            return there
        self.length = 0
        return None


def _linearised(
    oracle: CountingOracle, here: _Point, steps: Array, last: Array | None
) -> tuple[Array, Array]:
    """The prox's slope, and the gap that a step is to close.

    An entry that the `last` step took for free stops at the first kink that it has crossed. If it
    could jump over a narrow one, as in friction, the steps would cycle.
    """
    prox, gap = oracle.model.prox, here.image - here.x
    slope = prox.derivative(here.v, steps)
    if slope is None:
        raise UndefinedError("The prox has no derivative.")
    if (
        last is not None
        and (
            moving := (last == 1) & (slope == 1) & (np.abs(gap) > _ACCURATE * np.abs(here.x))
        ).any()
    ):
        long = _STICKY * steps
        v = here.x - long * here.Tx
        stopped = moving & (prox.derivative(v, long) == 0)
        slope, gap = slope * ~stopped, np.where(stopped, oracle.prox(v, long) - here.x, gap)
    return slope, gap


def _spread(J: Matrix, x: Array, steps: Array) -> Array | float:
    if is_matrix_free(J) or (isinstance(J, np.ndarray) and x.size > _SMALL):
        return np.sqrt(steps) * norm_inf(x / np.sqrt(steps))
    return steps * (abs(J) @ np.abs(x))


def _point(oracle: CountingOracle, x: Array, Tx: Array, steps: Array) -> _Point:
    v = x - steps * Tx
    image = oracle.prox(v, steps)
    return _Point(x, Tx, v, image, float(np.sqrt(((x - image) ** 2 / steps).sum())))


def _search(
    oracle: CountingOracle, here: _Point, move: Array, steps: Array, ceiling: float
) -> _Point:
    """The longest of a few steps at which T is defined and the merit is below the ceiling."""
    there = None
    for length in _CUTS:
        x = here.x + length * move
        try:
            try:
                Tx = oracle.T(x)
            except UndefinedError:
                x = oracle.prox(x, _EXACT * steps)
                Tx = oracle.T(x)
        except UndefinedError:
            continue
        there = _point(oracle, x, Tx, steps)
        if there.merit < ceiling:
            break
    if there is None:
        raise UndefinedError("T is undefined all along the Newton step.")
    return there
