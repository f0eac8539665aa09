"""Points that pass only because rounding has taken T's value: by cancellation, or by underflow.

T x = (x₁ - x₂ - 1, x₂ - x₁ + 0.999) has no zero, but passes for one from x = 1e11 (1, 1) on. A fine
mesh has as much cancellation at its true solution. What tells them apart is the duality gap x'r,
the residual along x itself: on the ray it is as large as x'q, for the constants q = T 0.

Rounding x by δx changes that gap by only (J'x)'δx, which near a null vector is far less than the
rows' allowances add up to. Where T is nonlinear, and T 0 says little of the constants at x, the gap
is therefore held to the change that is measured.

tanh(x) - 1 rounds to 0 and has no zero, while min(x - 3, 0) has many. Bisection on a segment to x
tells them apart: the first goes on falling steadily, and the second ends at a finite distance.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mvi_cvx._check.operator_terms import OperatorTerms
from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator.differences import Function, change, probes
from mvi_cvx._rounding import DECOMPOSITION, EPSILON, LONG_SUM, rounded_zero
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _GapSettings:
    """p = r - T x comes from g and C. k is |q|, or |p| where q is 0. Sums are over the far rows."""

    secants: tuple[float, ...] = (0.5, 1e-3, 1e-9)  #: Without T 0, the secant to (1 - h) x gives q.
    least: float = 1e-9  #: A row has a constant if k > least * min(gross, unit),
    far: float = 1e4  #: and is far if gross > far * k.
    fraction: float = 1e-2  #: x fails if |x'r| + ε |x|'gross > fraction * (|x'q| + |x'p| + m),
    margin: float = 1e-6  #: where m = margin * |x|'k, since the other two vanish for a skew T.
    #: It also fails if |x'r| - rounding > this * (|x'q| + |x'p| + m), since a moved origin inflates
    #: that sum. In `has_duality_gap` the limit is this * (|x'p| + |x|'unit).
    beyond_rounding: float = 1e-5


_GAP = _GapSettings()


def has_lost_constants(T: Function, x: Array, terms: OperatorTerms, r: Array) -> bool:
    q, p, gross, settings = _constants(T, x, terms), r - terms.value, terms.gross, _GAP
    least = settings.least * np.minimum(gross, terms.unit)
    k = np.where(np.abs(q) > least, np.abs(q), np.abs(p))
    has_constant, is_far = (k > least) & (np.abs(x) > rounded_zero(x)), gross > settings.far * k
    if not (has_constant & is_far).any():
        return False
    u, sizes = x * is_far, np.abs(x) * (has_constant & is_far)
    net = abs(u @ q) + abs(u @ p) + settings.margin * (sizes @ k)
    gap, of_terms = abs(u @ r), sizes @ gross
    is_resolved = gap + EPSILON * of_terms <= settings.fraction * net
    if is_resolved and gap - LONG_SUM * of_terms <= settings.beyond_rounding * net:
        return False
    # Near a null vector, zeroing the other entries changes the far rows by at most gross / far.
    # That is not so in x[t] = 2 x[t-1] + 1, where each entry needs the smaller one before it.
    kept = is_far | (np.abs(x) >= sizes[sizes > 0].min() / 2)
    with suppress(UndefinedError):
        return bool((settings.far * np.abs(T(x * kept) - terms.value) <= gross)[is_far].all())
    return False


def has_duality_gap(T: Function, x: Array, terms: OperatorTerms, r: Array) -> bool:
    u = x * (terms.gross > _GAP.far * (np.abs(terms.value) + terms.unit))
    net = abs(u @ (r - terms.value)) + np.abs(u) @ terms.unit
    excess = abs(u @ r) - _GAP.beyond_rounding * net - LONG_SUM * np.abs(u) @ np.abs(terms.value)
    if excess <= 0:
        return False
    changes = (change(T, x, terms.value, LONG_SUM * way * x) for way in probes(x.size))
    return all(each is not None and abs(u @ each) < excess for each in changes)


def _constants(T: Function, x: Array, terms: OperatorTerms) -> Array:
    for h in () if terms.is_affine or terms.at_origin.any() else _GAP.secants:
        with suppress(UndefinedError):
            return terms.value - (terms.value - T((1 - h) * x)) / h
    return terms.at_origin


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
    max_entries: int = 8  #: Searches from each a. Suspects that are left count as true zeros.


_UNDERFLOW = _UnderflowSettings()


def faded_entries(T: Function, x: Array, terms: OperatorTerms, start: Array) -> Array:
    """For each entry of T x that has faded, a value that shows its sign; 0 for the rest."""
    faded, settings, move = np.zeros(x.size), _UNDERFLOW, probes(x.size)[0] * x
    inner = x * min(settings.inward, 1 / (norm_inf(x) or 1.0))
    # A row that is 0 or undefined at the origin needs other anchors.
    anchors = [inner, settings.inward * inner] * (not terms.at_origin.all())
    for a in [0 * x, *anchors] + [start] * bool(start.any()):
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
                # At x itself the sign is that of a rounding error, also at a true zero.
                goes_on = s < t and further < 1
                faded += np.where(alike & (beyond * at_t > 0) & goes_on, beyond, 0.0)
                suspects &= ~alike
                suspects[j] = False
    return faded


def _falls_to(level: float, T: Function, entry: int, a: Array, x: Array) -> float:
    """A fraction of the way from a to x at which the entry of |T| falls below `level`."""
    low, high = _UNDERFLOW.shortest, 1.0
    for _ in range(_UNDERFLOW.bisections):
        middle = float(np.sqrt(low * high))
        is_below = abs(T(a + middle * (x - a))[entry]) < level
        low, high = (low, middle) if is_below else (middle, high)
    return high
