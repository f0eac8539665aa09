"""Semismooth Newton steps on x = prox(x - Λ T x), for a prox that acts entry by entry."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._low_rank import is_matrix_free
from mvi_cvx._solve.auto.jacobians import jacobian_at, natural_steps
from mvi_cvx._solve.auto.reduced import ReducedSolver
from mvi_cvx._solve.oracle import Oracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array, Matrix

STAGE = "newton"
_LIMIT = 200
_PATIENCE = 6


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

    def candidates(self, oracle: Oracle, x: Array, warm: bool = False) -> Iterator[Candidate]:
        try:
            yield from self._iterate(oracle, x, warm)
        except (np.linalg.LinAlgError, UndefinedError, OverflowError):
            return

    def _finish_prediction(self, oracle: Oracle, x: Array, Tx: Array) -> Iterator[Candidate]:
        """A start that is all but the solution needs no new Jacobian, and no further T."""
        steps, J = self._steps, self._J
        if steps is None or J is None:
            return
        v = x - steps * Tx
        gap = oracle.prox(v, steps) - x
        residual = norm_inf(gap / np.minimum(steps, 1.0))
        if residual < 1e-8 and (np.abs(gap) <= 1e-9 * np.abs(x)).all():
            slope = oracle.model.prox.derivative(v, steps)
            if slope is not None:
                move = self._solver.solve(J, slope, steps, gap)
                image = oracle.prox(v + move - steps * (J @ move), steps)
                yield Candidate(image, STAGE, residual=residual, inside=True, settled=True)

    def _iterate(self, oracle: Oracle, x: Array, warm: bool) -> Iterator[Candidate]:
        affine, prox = oracle.model.operator.affine, oracle.model.prox
        Tx = oracle.T(x)
        if warm:
            yield from self._finish_prediction(oracle, x, Tx)
        J = jacobian_at(oracle, x, Tx)
        if not warm or self._steps is None:
            self._steps = natural_steps(J, x, Tx)
        steps = self._steps
        here = _point(oracle, x, Tx, steps)
        best, idle, recent = here.merit, 0, [here.merit]
        free, fewest = None, np.inf
        for count in range(1, _LIMIT):
            slope = prox.derivative(here.v, steps)
            if slope is None:
                return
            switches = 0 if free is None else int((free != (slope > 0)).sum())
            free = slope > 0
            self._J = None if is_matrix_free(J) else J
            if here.merit:
                move = self._solver.solve(J, slope, steps, here.image - here.x)
                here = _search(oracle, here, move, steps, np.inf if affine else max(recent[-3:]))
            gap = np.abs(here.x - here.image)
            # Rounding in a row of T is relative to its terms, which Λ puts in units of x.
            lengths = np.abs(here.x) + np.abs(here.v) + _spread(J, here.x, steps)
            error = norm_inf(gap / np.maximum(lengths, 1e-300))
            gained = here.merit < 0.5 * best
            # The merit can rise for many steps while the active set visibly settles.
            settling = 0 < switches < fewest
            idle = 0 if here.merit < 0.95 * best or settling else idle + 1
            best, fewest = min(best, here.merit), switches if settling else fewest
            recent.append(here.merit)
            collapsed = here.merit < 1e-13 * recent[0] and len(recent) % 4 == 0
            settled = error < 1e-13 or (error < 1e-9 and not gained) or collapsed
            residual = norm_inf(gap / np.minimum(steps, 1.0))
            yield Candidate(here.image, STAGE, residual=residual, inside=True, settled=settled)
            singular = here.merit > 1e8 * recent[0]
            if idle >= _PATIENCE or (settled and idle) or singular:
                return
            if not affine:
                J = jacobian_at(oracle, here.x, here.Tx)
                # Slopes that have changed by orders would hide some entries from the merit.
                if (
                    count % 5 == 0
                    and norm_inf(np.log((fresh := natural_steps(J, here.x, here.Tx)) / steps)) > 5
                ):
                    steps = self._steps = fresh
                    here = _point(oracle, here.x, here.Tx, steps)
                    best, recent = here.merit, [here.merit]


def _spread(J: Matrix, x: Array, steps: Array) -> Array | float:
    if is_matrix_free(J) or (isinstance(J, np.ndarray) and x.size > 50):
        return np.sqrt(steps) * norm_inf(x / np.sqrt(steps))
    return steps * (abs(J) @ np.abs(x))


def _point(oracle: Oracle, x: Array, Tx: Array, steps: Array) -> _Point:
    v = x - steps * Tx
    image = oracle.prox(v, steps)
    return _Point(x, Tx, v, image, float(np.sqrt(((x - image) ** 2 / steps).sum())))


def _search(oracle: Oracle, here: _Point, move: Array, steps: Array, ceiling: float) -> _Point:
    """The longest of a few steps at which T is defined and the merit is below the ceiling."""
    there = None
    for length in 0.4 ** np.arange(12):
        x = here.x + length * move
        try:
            try:
                Tx = oracle.T(x)
            except UndefinedError:
                x = oracle.prox(x, 1e-12 * steps)
                Tx = oracle.T(x)
        except UndefinedError:
            continue
        there = _point(oracle, x, Tx, steps)
        if there.merit < ceiling:
            break
    if there is None:
        raise UndefinedError("T is undefined all along the Newton step.")
    return there
