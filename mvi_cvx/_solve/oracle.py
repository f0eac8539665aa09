"""T and the prox on flat vectors, as methods call them. A user's method may pass any array-like.

It counts the calls, enforces the time limit, and watches for evidence that T is not monotone. It
also brings a point back into T's domain, and estimates T's Lipschitz constant by power iteration.
"""

from dataclasses import dataclass
from math import inf, isfinite

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._foreign import as_number
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._operator.differences import probes, slope
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._solve.monotonicity import MonotonicityWatch
from mvi_cvx._solve.start import defined_point
from mvi_cvx._types import Array, Step


@dataclass(frozen=True)
class _OracleSettings:
    projecting_step: float = 1e-8  #: The prox with the step this * |x| / |T x| nearly projects.
    #: A retreat tries a + t (x - a) for these t, where T is defined at a.
    retreats: tuple[float, ...] = (1.0, 0.5, 0.1, 0.01)
    power_iterations: int = 4  #: For the Lipschitz constant,
    difference_step: float = 1e-6  #: with differences over this * |x|.


_SETTINGS = _OracleSettings()


class CountingOracle:
    """The `methods.Oracle` of one solve."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.operator_calls = self.prox_calls = 0
        self.monotonicity = MonotonicityWatch()
        #: The arguments of the last conic prox call, whose multipliers the check reads.
        self.last_call: tuple[Array, Step] | None = None
        self._last_prox: Array | None = None
        self._known: tuple[Array, Array] | None = None
        self._known_in_set: Array | None = None

    def T(self, x: Array) -> Array:
        self.operator_calls += 1
        time_left()
        value = self.value(x := np.asarray(x, dtype=float))
        if x is self._last_prox and self._known is not None:
            self._known_in_set = self._known[0]
            self.monotonicity.observe(*self._known)
        return value.copy()

    def value(self, x: Array) -> Array:
        """T x, uncounted. The last value is kept, since the driver asks for it again."""
        if self._known is None or not _equal(self._known[0], x):
            x = np.array(x, dtype=float)
            if not isfinite(x.dot(x)):
                raise OverflowError("The iterates overflowed.")
            self._known = x, self.model.T(x)
        return self._known[1]

    def prox(self, v: Array, step: Step) -> Array:
        self.prox_calls += 1
        time_left()
        v, step = np.asarray(v, dtype=float), as_number(step)
        if not isfinite(v.dot(v)):
            raise OverflowError("The iterates overflowed.")
        if not isinstance(step, np.ndarray) and not 0 < step < inf:
            raise FloatingPointError(f"The method's step became {step}.")
        self._last_prox = self.model.prox(v, step)
        if self.model.prox.conic_part() is not None:
            self.last_call = v.copy(), step
        return self._last_prox

    def came_from_prox(self, x: Array) -> bool:
        return x is self._last_prox

    def project(self, v: Array) -> Array:
        """Nearly the projection on C: a prox with a step too short for g to matter."""
        slope, call = norm_inf(self._known[1]) if self._known else 0.0, self.last_call
        # A power of ten, so that the conic path can keep its factorisation.
        step = float(
            10
            ** np.round(np.log10(_SETTINGS.projecting_step * (norm_inf(v) or 1.0) / (slope or 1.0)))
        )
        point, self.last_call = self.prox(v, step), call
        return point

    def retreat(self, x: Array) -> tuple[Array, Array]:
        """x if T is defined there, or else a nearby point of C at which it is; and T there."""
        x = np.asarray(x, dtype=float)
        try:
            return x, self.T(x)
        except UndefinedError:
            pass
        anchor = self._known_in_set
        point = self.project(x)
        if anchor is None:
            anchor = defined_point(self, point)
        for fraction in _SETTINGS.retreats:
            nearer = point if fraction == 1 else anchor + fraction * (point - anchor)
            try:
                return nearer, self.T(nearer)
            except UndefinedError:
                continue
        return anchor.copy(), self.T(anchor)

    def lipschitz(self, x: Array) -> float:
        """A few power iterations by differences."""
        x, Tx = self.retreat(x)
        length = norm_inf(x) or 1.0
        direction, steepest = probes(x.size)[0], 0.0
        for _ in range(_SETTINGS.power_iterations):
            move = direction * (_SETTINGS.difference_step * length / norm_inf(direction))
            direction = slope(self.T, x, Tx, move, np.abs(Tx))
            if not direction.any():
                break
            steepest = max(steepest, float(np.linalg.norm(direction) / np.linalg.norm(move)))
        return steepest or norm_inf(Tx) / length or 1.0


def _equal(a: Array, b: Array) -> bool:
    return a.shape == np.shape(b) and a[0] == b[0] and bool((a == b).all())
