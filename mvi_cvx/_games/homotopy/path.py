"""An interior homotopy, followed around its turning points.

With slacks s = (z - low, high - z), their multipliers y, and t from 1 down to 0, the path solves

    F(z) - y_low + y_high + t w (z - start) = t r,        s y = t mu.

The pull w towards the start keeps the path bounded and its linear systems regular, also where the
solutions are not isolated. F need not be monotone: t may then have to rise for a while, and it does
so where the determinant has changed its sign.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._games.homotopy.active_set import ActiveSetPoint, natural_residual, newton_steps
from mvi_cvx._games.homotopy.complementarity import Complementarity
from mvi_cvx._games.homotopy.starts import Start
from mvi_cvx._linalg.pivoted import explicit, padded, pivoted_lu
from mvi_cvx._types import Array, Indices, Mask

# A path that takes more steps than this has lost its way.
_STEPS = 150
# The longest step takes this share off t, and changes no entry by more than this many sizes.
_MOST_OF_T, _MOST_SIZES = 0.95, 2.0
# The shares of the longest step that are tried, in turn.
_LENGTHS = [0.7**power for power in range(14)]
# Near the path, each product s y is within this factor of its target.
_OFF_CENTRE = 30.0
# Near the path, a row is off by no more than the path's own terms, and this many t of its terms.
_OFF_ROW = 3.0
# The share of a row's terms that is rounding.
_ROUNDING = 1e-13
# The finish is tried once z changes by no more than this share for each factor e in t, and again
# when t has shrunk by this factor.
_SETTLING, _RETRY = 0.01, 0.03
# A path is given up outside this range of t, or this many units away.
_RANGE, _FARTHEST = (1e-24, 10.0), 1e14
# The diagonal entry that holds an entry whose bounds are equal.
_RIGID = 1e100


class _PathPoint(NamedTuple):
    """Also a direction."""

    z: Array
    s: Array
    y: Array
    t: float

    def plus(self, length: float, move: "_PathPoint") -> "_PathPoint":
        z, s, y, t = self
        return _PathPoint(
            z + length * move.z, s + length * move.s, y + length * move.y, t + length * move.t
        )


class Path:
    """Iterating it yields its points and, whenever they seem to settle, Newton steps from there."""

    def __init__(self, problem: Complementarity, start: Start) -> None:
        self._problem, self._start, self._units = problem, start.z, start.units
        #: The last point of the path so far.
        self.reached = start.z
        self._order: Indices | None = None
        low, high = problem.low, problem.high
        self._pinned = low >= high
        below, above = (np.flatnonzero(np.isfinite(end) & ~self._pinned) for end in (low, high))
        #: For each bound, its entry, and 1 if it is a lower one or else -1.
        self._entry = np.concatenate([below, above])
        self._side = np.repeat([1.0, -1.0], [below.size, above.size])
        value = problem.value(start.z)
        # Each entry has a weight of its own, so that the units of its row do not matter.
        work = start.units * (np.abs(value) + abs(problem.jacobian(start.z)) @ start.units)
        self._weights = start.barrier * np.where(work > 0, work, work.max() or 1.0)
        self._mu = self._weights[self._entry]
        self._pull = start.pull * ~problem.state_rows * self._weights / start.units**2
        s = self._side * (start.z[self._entry] - np.concatenate([low[below], high[above]]))
        self._first = _PathPoint(start.z, s, self._mu / s, 1.0)
        self._offset = value - self._summed(self._side * self._first.y)

    def __iter__(self) -> Iterator[ActiveSetPoint]:
        here, value = self._first, self._problem.value(self._start)
        first_sign, active, tried = 0, np.zeros(len(here.s), dtype=bool), np.inf
        for _ in range(_STEPS):
            try:
                corrector, tangent, sign, terms = self._directions(here, value)
            except np.linalg.LinAlgError:
                break
            first_sign = first_sign or sign
            # Tapia's indicator: an active bound's slack shrinks with t, and not its multiplier.
            was_active, active = active, tangent.s / here.s > tangent.y / here.y
            rate = np.abs(tangent.z / (np.abs(here.z) + self._units)).max()
            if rate < _SETTLING and here.t < _RETRY * tried and np.array_equal(active, was_active):
                tried = here.t
                yield from self._finish(here, active)
            found = self._step(here, value, corrector, tangent, -sign * first_sign, terms)
            if found is None:
                break
            here, value = found
            self.reached = here.z
            yield ActiveSetPoint(
                here.z, np.inf, natural_residual(self._problem, here.z, value), "homotopy"
            )
            if not _RANGE[0] < here.t < _RANGE[1] or np.abs(here.z / self._units).max() > _FARTHEST:
                break
        if first_sign and tried != here.t:
            yield from self._finish(here, active)

    def _finish(self, here: _PathPoint, active: Mask) -> Iterator[ActiveSetPoint]:
        at_low, at_high = (
            self._summed(1.0 * active * (self._side == side)) > 0 for side in (1, -1)
        )
        return newton_steps(self._problem, here.z, at_low | self._pinned, at_high, self._units)

    def _summed(self, by_bound: Array) -> Array:
        return np.bincount(self._entry, by_bound, len(self._start)).astype(float, copy=False)

    def _drift(self, point: _PathPoint) -> Array:
        """The terms of the path's equation that vanish with t."""
        return point.t * (self._pull * (point.z - self._start) - self._offset)

    def _misfit(self, point: _PathPoint, value: Array) -> Array:
        misfit = value - self._summed(self._side * point.y) + self._drift(point)
        return np.where(self._pinned, 0.0, misfit)

    def _directions(
        self, here: _PathPoint, value: Array
    ) -> tuple[_PathPoint, _PathPoint, int, Array]:
        """Newton's step at this t, the path's derivative in log t, the sign of the determinant, and
        the size of each row's terms."""
        z, s, y, t = here
        jacobian = self._problem.jacobian(z)
        matrix = explicit(jacobian)
        order = matrix.shape[0]
        diagonal = t * self._pull + self._summed(y / s) + _RIGID * self._pinned
        factors = pivoted_lu(
            matrix
            + (np.diag if isinstance(matrix, np.ndarray) else sp.diags_array)(
                padded(diagonal, order)
            ),
            self._order,
        )
        self._order = factors.order

        def direction(misfit: Array, products: Array, dt: float) -> _PathPoint:
            right = self._summed(self._side * products / s) - misfit
            dz = factors.solve(padded(right, order))[: len(z)] * ~self._pinned
            ds = self._side * dz[self._entry]
            return _PathPoint(dz, ds, (products - y * ds) / s, dt)

        corrector = direction(self._misfit(here, value), t * self._mu - s * y, 0.0)
        tangent = direction(self._drift(here), t * self._mu, t)
        return corrector, tangent, factors.determinant_sign(), abs(jacobian) @ np.abs(z)

    def _relative(self, here: _PathPoint, move: _PathPoint) -> Array:
        sizes = np.abs(here.z) + self._units
        return np.concatenate([move.z / sizes, move.s / here.s, move.y / here.y, [move.t / here.t]])

    def _distance(self, point: _PathPoint, value: Array, terms: Array) -> float:
        """How far the point is from the path, on a scale on which 1 is the most allowed."""
        z, s, y, t = point
        sizes = np.abs(z - self._start) + self._units
        allowed = t * (self._pull * sizes + self._weights / sizes + np.abs(self._offset))
        allowed += self._summed(y) + (_OFF_ROW * t + _ROUNDING) * terms
        off_centre = np.abs(np.log(s * y / (t * self._mu))).max(initial=0.0) / np.log(_OFF_CENTRE)
        return float(np.maximum(off_centre, np.abs(self._misfit(point, value) / allowed).max()))

    def _step(
        self,
        here: _PathPoint,
        value: Array,
        corrector: _PathPoint,
        tangent: _PathPoint,
        way: int,
        terms: Array,
    ) -> tuple[_PathPoint, Array] | None:
        """The longest step along the path that stays near it, or else one towards it."""
        across, along = self._relative(here, corrector), self._relative(here, tangent)
        # Near a turning point both directions are long, and only their difference is of use.
        corrector = corrector.plus(-float(across @ along / (along @ along)), tangent)
        longest = way * min(_MOST_OF_T, _MOST_SIZES / np.abs(along[: len(here.z)]).max())
        whole = (corrector.plus(longest * length, tangent) for length in _LENGTHS)
        steps = chain(
            ((1.0, move) for move in whole), ((length**2, corrector) for length in _LENGTHS)
        )
        allowed = max(1.0, self._distance(here, value, terms))
        for length, move in steps:
            point = here.plus(length, move)
            if point.t > 0 and (point.s > 0).all() and (point.y > 0).all():
                there = self._problem.value(point.z)
                if self._distance(point, there, terms) < (allowed if move is corrector else 1.0):
                    return point, there
        return None
