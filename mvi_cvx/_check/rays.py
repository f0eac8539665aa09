"""Points so far along a null vector of T that rounding excuses T's constants.

T x = (x₁ - x₂ - 1, x₂ - x₁ + 0.999) has no zero, but passes for one from x = 1e11 (1, 1) on. A fine
mesh has as much cancellation at its true solution. What tells them apart is the duality gap x'r,
the residual along x itself: on the ray it is as large as x'q, for the constants q = T 0.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mvi_cvx._check.operator_terms import OperatorTerms
from mvi_cvx._errors import UndefinedError
from mvi_cvx._rounding import EPSILON
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _GapSettings:
    """p = r - T x is the force of g and C, and k = |q| + |p|. Sums are over the far rows."""

    secants: tuple[float, ...] = (0.5, 1e-3, 1e-9)  #: Without T 0, the secant to (1 - h) x gives q.
    least: float = 1e-9  #: A row has a constant if k > least * min(gross, unit),
    far: float = 1e4  #: and is far if gross > far * k.
    fraction: float = 1e-2  #: x fails if |x'r| + ε |x|'gross > fraction * (|x'q| + |x'p| + m),
    margin: float = 1e-6  #: where m = margin * |x|'k, since the other two vanish for a skew T.


_SETTINGS = _GapSettings()


def has_lost_constants(
    T: Callable[[Array], Array], x: Array, terms: OperatorTerms, r: Array
) -> bool:
    q, p, gross, settings = _constants(T, x, terms), r - terms.value, terms.gross, _SETTINGS
    k = np.abs(q) + np.abs(p)
    has_constant = k > settings.least * np.minimum(gross, terms.unit)
    is_far = gross > settings.far * k
    if not (has_constant & is_far & (x != 0)).any():
        return False
    u, sizes = x * is_far, np.abs(x) * (has_constant & is_far)
    net = abs(u @ q) + abs(u @ p) + settings.margin * (sizes @ k)
    if abs(u @ r) + EPSILON * (sizes @ gross) <= settings.fraction * net:
        return False
    # On a ray the far rows do not need the small entries. In a chain of growth each needs the last.
    for kept in is_far, is_far | (np.abs(x) >= sizes[sizes > 0].min() / 2):
        with suppress(UndefinedError):
            if (settings.far * np.abs(T(x * kept) - terms.value) <= gross)[is_far].all():
                return True
    return False


def _constants(T: Callable[[Array], Array], x: Array, terms: OperatorTerms) -> Array:
    for h in () if terms.is_affine or terms.at_origin.any() else _SETTINGS.secants:
        with suppress(UndefinedError):
            return terms.value - (terms.value - T((1 - h) * x)) / h
    return terms.at_origin
