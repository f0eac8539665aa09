"""Entries of T x that are 0 only because T has faded below rounding, as tanh(x) - 1 does.

Such a zero proves nothing, while one of min(x - 3, 0) is a solution. The two are told apart by
bisection on the segment to x from a point where the entry is not small: a fading entry goes on
falling steadily, and a true zero is reached at a finite distance.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mvi_cvx._check.operator_terms import OperatorTerms
from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator.differences import change, probes
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _UnderflowSettings:
    """An entry is a suspect if T x is rounding beside T a, and |J||x| < `high` |T a|.

    On the segment from a to x, let |T| fall to `high` |T a| at s, and to `low` |T a| at t.

    The entry fades if it still has its sign at t + `beyond` (t - s). A zero of order p lies at
    t + (t - s) / ((high / low)^(1/p) - 1), which is nearer for p < 7.
    """

    high: float = 1e-8
    low: float = 1e-12
    beyond: float = 0.4
    secants: tuple[float, float] = (1e-7, 1e-10)  #: T is smooth at x if its secants over these
    smooth: float = 0.2  #: fractions of x differ by less than this fraction.
    inward: float = 1e-8  #: a is the start, and 0 or else points this far in towards 0.
    shortest: float = 1e-150  #: s and t are sought from this fraction of the segment,
    bisections: int = 42  #: by halving their logarithm so often.
    max_entries: int = 8  #: Entries that are searched from each a.


_SETTINGS = _UnderflowSettings()


def faded_entries(
    T: Callable[[Array], Array], x: Array, terms: OperatorTerms, start: Array
) -> Array:
    """For each entry of T x that has faded, a value that shows its sign; 0 for the rest."""
    faded, settings, move = np.zeros(x.size), _SETTINGS, probes(x.size)[0] * x
    inner = x * min(settings.inward, 1 / (norm_inf(x) or 1.0))
    anchors = [0 * x] if terms.at_origin.any() else [inner, settings.inward * inner]
    for a in anchors + [start] * bool(start.any()):
        with suppress(UndefinedError):
            at_a = np.abs(T(a) if a.any() else terms.at_origin)
            suspects = (np.abs(terms.value) < DECOMPOSITION * at_a) & (faded == 0)
            suspects &= terms.products < settings.high * at_a
            if not suspects.any():
                continue
            # Rounding is not smooth. Where T still is, its value can be trusted.
            far, near = (change(T, x, terms.value, h * move) for h in settings.secants)
            if far is not None and near is not None:
                near *= settings.secants[0] / settings.secants[1]
                suspects &= ~(np.abs(far - near) < settings.smooth * np.abs(far))
            for _ in range(settings.max_entries):
                if not suspects.any():
                    break
                j = int(suspects.argmax())
                s, t = (_falls_to(f * at_a[j], T, j, a, x) for f in (settings.high, settings.low))
                further = min(t + settings.beyond * (t - s), 1.0)
                at_t, beyond = (T(a + f * (x - a)) for f in (t, further))
                # Entries that fall together need no search of their own.
                level = np.abs(at_t) / (settings.low * at_a)
                alike = suspects & (settings.low / settings.high <= level) & (level <= 1)
                faded += np.where(alike & (beyond * at_t > 0) & (t > s), beyond, 0.0)
                suspects &= ~alike
                suspects[j] = False
    return faded


def _falls_to(level: float, T: Callable[[Array], Array], entry: int, a: Array, x: Array) -> float:
    """A fraction of the way from a to x at which the entry of |T| falls below `level`."""
    low, high = _SETTINGS.shortest, 1.0
    for _ in range(_SETTINGS.bisections):
        middle = float(np.sqrt(low * high))
        is_below = abs(T(a + middle * (x - a))[entry]) < level
        low, high = (low, middle) if is_below else (middle, high)
    return high
