"""How long a step to try next.

A smooth solution has an error of order 4 in the step's length. Across a kink, as where a junction
starts or stops conducting, the order is lower, and the steps before the kink show no sign of it.
So the end of a rejected step is remembered, and the time up to it is bisected.
"""

import math

# The usual safety factor, and bounds on the change of a step's length.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.9, 32.0, 0.1
# The least part of a rejected step that is tried next, if a kink may lie anywhere within it.
_BISECTION = 0.4
# The order of the error across a kink: between that of a jump in a rate and in its slope.
_KINK_ORDER = 1.5
# Lengths are rounded to so many per octave, so that they recur and their factors are kept.
_LENGTHS_PER_OCTAVE = 4
# A step cut to less than this part of its length says nothing about the full length.
_CUT_SHORT = 0.5
#: The error that stands for a step which could not be solved.
UNSOLVED = 100.0


class Pace:
    def __init__(self, longest: float) -> None:
        self._longest = self._h = longest
        #: When the last rejected step ended, and how long a step across its kink may be.
        self._barrier = self._crossing = 0.0
        self._last_error = math.inf
        #: For each mode whose first step was rejected, a length to start with next time.
        self._first_lengths: dict[bytes, float] = {}
        self._entered: bytes | None = None

    def enter(self, mode: bytes) -> None:
        """Take note of an event. Its transient is likely to be that of the cycle before."""
        self._entered = mode
        self._h = min(self._h, self._first_lengths.get(mode, math.inf))

    def length(self, time: float) -> float:
        left = self._barrier - time
        if left <= self._crossing / 2:
            return self._h
        return min(self._h, _rounded(self._crossing if left <= self._crossing else left / 2))

    def accept(self, length: float, error: float) -> None:
        factor = _growth(error)
        if factor > 1 or length >= _CUT_SHORT * self._h:
            grown = _rounded(length * factor)
            self._h = min(max(grown, self._h) if factor > 1 else grown, self._longest)
        troubled = self._last_error < math.inf or self._entered in self._first_lengths
        if troubled and self._entered is not None:
            self._first_lengths[self._entered] = self._h
        self._last_error, self._entered = math.inf, None

    def reject(self, time: float, length: float, error: float, smooth: bool) -> None:
        """`smooth` is false just after a switch or a corner, where a fast transient may start."""
        factor, error = _growth(error), error if error < math.inf else UNSOLVED
        if smooth:
            factor = max(factor, _BISECTION)
            self._barrier, self._crossing = time + length, length * error ** (-1 / _KINK_ORDER)
        elif error > max(self._last_error / 2, UNSOLVED):
            # An error that a shorter step did not lessen is a jump, so get there quickly.
            factor *= _MOST_SHRINKING
        self._h, self._last_error = _rounded(length * min(factor, _SAFETY)), error

    def restart(self, h: float) -> None:
        """Forget what was learnt before a jump."""
        self._h, self._barrier, self._last_error = min(h, self._longest), 0.0, math.inf


def _growth(error: float) -> float:
    if not error < math.inf:
        return _MOST_SHRINKING
    return min(max(_SAFETY * max(error, 1e-16) ** -0.25, _MOST_SHRINKING), _MOST_GROWTH)


def _rounded(h: float) -> float:
    return 2.0 ** (math.floor(_LENGTHS_PER_OCTAVE * math.log2(h) + 0.25) / _LENGTHS_PER_OCTAVE)
