"""The forward-backward trial that most methods start from, and ways to choose its step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Oracle

# After this many halvings a step no longer moves x in double precision.
MAX_CUTS = 60
# The first step may exceed its estimate a millionfold, as it must where T is flat at the start.
_MAX_DOUBLINGS = 20
# A line search aims at this fraction of the longest step allowed, so that its next trial passes.
SAFETY = 0.9
# It grows an accepted step by at most this factor.
_GROWTH = 1.5
# It cuts a rejected step to between these fractions: enough to end soon, yet not by all that a long
# trial suggests, which can end where T is far steeper than it is near x.
_DEEPEST_CUT, _MILDEST_CUT = 0.1, 0.7
# A slope that falls by this factor in one step marks a steep start.
_FLATTENING = 3.0
# Past this multiple of x, a forward step rounds away digits of x that the answer needs.
_MAX_REACH = 1e4
# Where T is zero any step passes; this keeps its square finite.
_MAX_STEP = 1e100


def norm(v: Array) -> float:
    return math.sqrt(np.vdot(v, v))


def inverse_slope(dx: Array, dT: Array) -> float:
    """|dx| / |dT|, the reciprocal of a local Lipschitz constant; infinite where T is flat."""
    run, rise = norm(dx), norm(dT)
    return run / rise if run > 0 and rise > 0 else math.inf


def cut(step: float, allowed: float) -> float:
    """The factor by which to shorten a step that is longer than allowed."""
    return max(min(SAFETY * allowed / step, _MILDEST_CUT), _DEEPEST_CUT)


class Trial(NamedTuple):
    """y = prox(x - step T x), with T at both ends."""

    x: Array
    Tx: Array
    y: Array
    Ty: Array
    step: float

    def local_step(self) -> float:
        return inverse_slope(self.x - self.y, self.Tx - self.Ty)

    def may_grow(self) -> bool:
        """Whether a longer step could still move y, and at no cost in accuracy."""
        return (
            self.step < _MAX_STEP
            and self.step * norm(self.Tx) <= _MAX_REACH * max(norm(self.x), norm(self.y))
            and not np.array_equal(self.x, self.y)
        )


def trial(
    oracle: Oracle,
    x: Array,
    Tx: Array,
    step: float,
    base: Array | None = None,
    refuge: Array | None = None,
) -> Trial:
    """y = prox(base - step T x), from x unless `base` is given, shortened until T y is defined.

    If no step is short enough, it is taken from `refuge`, an earlier y, in place of x.
    """
    for restarted in (False, True):
        length = step
        for _ in range(MAX_CUTS):
            y = oracle.prox((x if base is None else base) - length * Tx, length)
            try:
                return Trial(x, Tx, y, oracle.T(y), length)
            except UndefinedError:
                length /= 2
                base = None if base is None else (base + x) / 2
        if not restarted:
            # x lies outside C, and T is undefined at the nearest point of C.
            x, Tx = oracle.retreat(y if refuge is None else refuge)
            base = None
    raise UndefinedError("T is undefined at the end of every step, however short.")


def landing(oracle: Oracle, x: Array, tried: Trial) -> tuple[Array, Array]:
    """(x, T x), or the trial's end where T is undefined at x."""
    try:
        return x, oracle.T(x)
    except UndefinedError:
        return tried.y, tried.Ty


def first_step(oracle: Oracle, x: Array) -> tuple[Array, float]:
    """(a start, a step) for a method whose step never grows.

    The steepest slope that such a method meets limits it for good. So where T flattens sharply
    from x, as it does beside a pole, plain steps first move the start off the steep part.
    """
    x, Tx = oracle.retreat(x)
    slope = oracle.lipschitz(x)
    for _ in range(MAX_CUTS):
        tried = _longest_trial(oracle, x, Tx, 1 / slope)
        before, slope = slope, oracle.lipschitz(tried.y)
        if _FLATTENING * slope > before or math.isinf(tried.local_step()):
            break
        x, Tx = tried.y, tried.Ty
    return x, tried.step


def _longest_trial(oracle: Oracle, x: Array, Tx: Array, step: float) -> Trial:
    """The longest step from x that does not overshoot, to within a factor of two."""
    tried = trial(oracle, x, Tx, step)
    if tried.step > tried.local_step():
        for _ in range(MAX_CUTS):
            tried = trial(oracle, x, Tx, tried.step / 2)
            if tried.step <= tried.local_step():
                break
        return tried
    for _ in range(_MAX_DOUBLINGS):
        if not tried.may_grow():
            break
        longer = trial(oracle, x, Tx, 2 * tried.step)
        if not tried.step < longer.step <= longer.local_step():
            break
        tried = longer
    return tried


class LineSearch:
    """Trials at a fixed step or, given None, at a step that shrinks and grows with T's slope.

    An adaptive trial is accepted when its step is at most `mu * limit(trial)`.
    """

    def __init__(
        self,
        oracle: Oracle,
        x: Array,
        step: float | None,
        mu: float,
        limit: Callable[[Trial], float] = Trial.local_step,
    ) -> None:
        self._oracle = oracle
        self._mu = mu
        self._limit = limit
        self._fixed = step is not None
        self._refuge = x
        self.step = SAFETY * mu / oracle.lipschitz(x) if step is None else step

    def __call__(self, x: Array, Tx: Array, base: Array | None = None) -> Trial:
        tried = trial(self._oracle, x, Tx, self.step, base, self._refuge)
        if not self._fixed:
            tried = self._adapt(tried, base if tried.x is x else None)
        self._refuge = tried.y
        return tried

    def _adapt(self, tried: Trial, base: Array | None) -> Trial:
        for _ in range(MAX_CUTS):
            allowed = self._mu * self._limit(tried)
            if tried.step <= allowed:
                break
            shorter = cut(tried.step, allowed) * tried.step
            tried = trial(self._oracle, tried.x, tried.Tx, shorter, base, self._refuge)
        self.step = tried.step
        if SAFETY * allowed > tried.step and tried.may_grow():
            self.step = min(_GROWTH * tried.step, SAFETY * allowed)
        return tried
