"""How long a step to try next.

A smooth solution has an error of order 4 in the step's length. Across a kink, as where a junction
starts or stops conducting, the order is lower, and the steps before the kink show no sign of it.
So the end of a rejected step is remembered, and the time up to it is bisected, unless the junctions
foretell the kink. A converter meets the same transients and kinks in every cycle, so what
rejections have taught is kept for the cycles to come.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

# The usual safety factor, and bounds on the change of a step's length.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.9, 32.0, 0.1
# The least part of a rejected step that is tried next, if a kink may lie anywhere within it.
_BISECTION = 0.4
# The part of the way to a foreseen kink that a step takes.
_APPROACH = 0.9
# The order of the error across a kink: between that of a jump in a rate and in its slope.
_KINK_ORDER = 1.5
# Lengths are rounded to so many per octave, so that they recur and their factors are kept.
_LENGTHS_PER_OCTAVE = 4
# A step cut to less than this part of its length says nothing about the full length.
_CUT_SHORT = 0.5
# An error above the first is a kink or a fast transient. One below the second shows it to be over.
_TROUBLE, _CALM = 2.0, 0.005
# A lesson serves so many cycles before a longer step gets another chance, and so many are kept.
_LESSON_USES, _MOST_LESSONS = 16, 10_000
#: The error that stands for a step which could not be solved.
UNSOLVED = 100.0


class _Lesson(NamedTuple):
    """Where the rejections of a step left things."""

    uses: int
    length: float
    #: The time up to the barrier, if they set one, and how long a step across its kink may be.
    ahead: float
    crossing: float


class Pace:
    def __init__(self, longest: float) -> None:
        self._longest = self._h = longest
        #: When the last rejected step ended, and how long a step across its kink may be.
        self._barrier = self._crossing = 0.0
        #: Whether the junctions have foretold that kink, so that they can tell when it is past.
        self._foreseen = False
        #: The longest step that was cut back since the solution was last calm.
        self._before_trouble = 0.0
        self._last_error = math.inf
        self._lessons: dict[Hashable, _Lesson] = {}
        self._aims: dict[Hashable, float] = {}

    def begin(self, time: float, phase: Hashable) -> float:
        """Before a step. Its `phase` is equal to that of the same step in another cycle.

        Returns the length at which that one met an event, if it had to aim for it.
        """
        self._phase = phase
        if lesson := self._lessons.pop(phase, None):
            self._before_trouble = max(self._before_trouble, self._h)
            uses, self._h, ahead, crossing = lesson
            if ahead:
                self._barrier, self._crossing, self._foreseen = time + ahead, crossing, False
            if uses > 1:
                self._lessons[phase] = _Lesson(uses - 1, self._h, ahead, crossing)
        return self._aims.pop(phase, math.inf)

    def length(self, time: float, until_kink: Callable[[], float]) -> float:
        left = self._barrier - time
        if left <= self._crossing / 2:
            return self._h
        if (foreseen := until_kink()) < left:
            self._foreseen = True
            near = foreseen < self._crossing
            wanted = foreseen + self._crossing / 2 if near else _APPROACH * foreseen
        elif self._foreseen and self._last_error == math.inf:
            self._barrier, self._foreseen, wanted = 0.0, False, self._h
        else:
            wanted = self._crossing if left <= self._crossing else left / 2
        self._h = min(self._h, _rounded(wanted))
        return self._h

    def accept(self, end: float, length: float, error: float) -> None:
        factor = _growth(error)
        if factor > 1 or length >= _CUT_SHORT * self._h:
            grown = _rounded(length * factor)
            self._h = min(max(grown, self._h) if factor > 1 else grown, self._longest)
        if error < _CALM and self._before_trouble and end >= self._barrier:
            self._h, self._before_trouble = max(self._h, self._before_trouble), 0.0
        self._last_error = math.inf

    def hit(self, aim: float) -> None:
        """After a step that was cut to this length to end at an event."""
        if len(self._aims) >= _MOST_LESSONS:
            self._aims.clear()
        self._aims[self._phase] = aim

    def miss(self, length: float) -> None:
        """After a step that was cut to this length for an event, and met none.

        If it was cut far, the event was an artefact of the long step, which would foresee it again
        and again. So the steps must grow from here.
        """
        if length * _MOST_GROWTH**2 < self._h:
            self._before_trouble = 0.0
            self.restart(_rounded(length * _MOST_GROWTH))

    def resume(self) -> None:
        """After a step that has left a kink behind, with all that it set off."""
        self._h, self._before_trouble = max(self._h, self._before_trouble), 0.0
        self._barrier, self._foreseen = 0.0, False

    def reject(self, time: float, length: float, error: float, smooth: bool) -> None:
        """`smooth` is false just after a switch or a corner, where a fast transient may start."""
        factor, error = _growth(error), error if error < math.inf else UNSOLVED
        if error > _TROUBLE:
            self._before_trouble = max(self._before_trouble, self._h)
        if smooth:
            factor, self._foreseen = max(factor, _BISECTION), False
            self._barrier, self._crossing = time + length, length * error ** (-1 / _KINK_ORDER)
        elif error > max(self._last_error / 2, UNSOLVED):
            # An error that a shorter step did not lessen is a jump, so get there quickly.
            factor *= _MOST_SHRINKING
        self._h, self._last_error = _rounded(length * min(factor, _SAFETY)), error
        if len(self._lessons) >= _MOST_LESSONS:
            self._lessons.clear()
        self._lessons[self._phase] = _Lesson(_LESSON_USES, self._h, smooth * length, self._crossing)

    def restart(self, h: float) -> None:
        """Forget what was learnt before a jump. Whether the next cycle needs one must be seen."""
        self._h, self._barrier, self._last_error = min(h, self._longest), 0.0, math.inf
        self._lessons.pop(self._phase, None)


def _growth(error: float) -> float:
    if not error < math.inf:
        return _MOST_SHRINKING
    return min(max(_SAFETY * max(error, 1e-16) ** -0.25, _MOST_SHRINKING), _MOST_GROWTH)


def _rounded(h: float) -> float:
    """Down, but not for a length that rounding has left just short of a recurring one."""
    return 2.0 ** (math.floor(_LENGTHS_PER_OCTAVE * math.log2(h) + 0.25) / _LENGTHS_PER_OCTAVE)
