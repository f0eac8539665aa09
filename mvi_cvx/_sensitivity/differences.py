"""The slope at 0 of a function of one number that has no formula, by central differences.

The step h is lengthened until the function changes by far more than rounding, and then shortened
until two successive estimates agree. On a smooth function their difference falls as h². At a kink
the two one-sided slopes stay apart, and in single precision the difference grows as h falls.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvi_cvx._errors import SensitivityError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._sensitivity.implicit import KinkError, Partials
from mvi_cvx._types import Array, Indices


@dataclass(frozen=True)
class _ParameterDifferenceSettings:
    """The function's values are relative to their scales, and p is the parameter's value."""

    first_step: float = 1e-3  #: h starts at this times |p|,
    lengthening: float = 30.0  #: and grows by this factor
    min_change: float = 1e-5  #: while the values change by less than this,
    max_step: float = 1e-2  #: and h is below this times max(|p|, 1).
    shortening: float = 8.0  #: It then falls by this factor,
    max_shortenings: int = 14  #: up to so often,
    agreement: float = 1e-6  #: until two slopes agree to this relative tolerance.
    #: The bend is the difference of the two one-sided slopes. The slope is accepted if the bend is
    #: at most min(this * the last step's bend,
    bend_reduction: float = 0.3
    max_bend: float = 1e-3  #: this * |slope|)
    bend_noise: float = 4.0  #: + this * the slopes' tolerance.
    kink_reduction: float = 0.5  #: A bend above this * the last step's is a kink.
    #: Slopes that once differed by less than this, relative to their size, have begun to converge.
    converging: float = 0.1
    #: If they then drift apart, the result must match a first one-sided slope to this tolerance.
    side_agreement: float = 1e-4


_SETTINGS = _ParameterDifferenceSettings()

SINGLE_PRECISION = (
    "The model changes in steps, as it does when a function computes in float32, so its "
    "derivative cannot be had by differences. Compute in float64, or use CVXPY expressions."
)


class _Secants(NamedTuple):
    #: The slope, with an error of order h²; and the second difference over h.
    slope: Array
    bend: Array


def difference_slope(
    function: Callable[[float], Array | None], centre: Array, size: float, allow_kink: bool
) -> Array:
    """`function` returns None where it is undefined, and `centre` at 0. `size` is |p|, or a guess.

    With `allow_kink`, a kink gives the mean of its two slopes, which serves an optimiser.
    """
    step = _SETTINGS.first_step * size
    now = _secants(function, centre, step)
    while (
        now is not None
        and step * max(map(norm_inf, now)) < _SETTINGS.min_change
        and step < _SETTINGS.max_step * max(size, 1.0)
    ):
        step *= _SETTINGS.lengthening
        now = _secants(function, centre, step)
    first, least_difference, error_has_grown = now, np.inf, False
    for _ in range(_SETTINGS.max_shortenings):
        step /= _SETTINGS.shortening
        before, now = now, _secants(function, centre, step)
        if before is None or now is None:
            first = now
            continue
        slope_norm, noise = norm_inf(now.slope), LONG_SUM / step
        difference, bend = norm_inf(now.slope - before.slope), norm_inf(now.bend)
        tolerance = _SETTINGS.agreement * slope_norm + noise
        error_has_grown |= difference > max(least_difference, tolerance)
        if difference < _SETTINGS.converging * norm_inf(before.slope):
            least_difference = min(least_difference, difference)
        if difference > tolerance:
            continue
        if error_has_grown and first is not None:
            # The first step may have crossed a kink. The slope then equals one of its two sides'.
            misses = np.abs(np.abs(now.slope - first.slope) - np.abs(first.bend) / 2)
            if norm_inf(misses) > _SETTINGS.side_agreement * slope_norm:
                break
        max_bend = min(
            _SETTINGS.bend_reduction * norm_inf(before.bend), _SETTINGS.max_bend * slope_norm
        )
        if allow_kink or bend <= max_bend + _SETTINGS.bend_noise * tolerance:
            return now.slope
        if bend > _SETTINGS.kink_reduction * norm_inf(before.bend):
            raise KinkError("The model itself has a kink in this parameter.")
    if now is None:
        raise SensitivityError(
            "The model is undefined next to this parameter's value, or its cones change with it."
        )
    if error_has_grown:
        raise SensitivityError(SINGLE_PRECISION)
    raise KinkError("The model itself is not differentiable in this parameter here.")


def _secants(
    function: Callable[[float], Array | None], centre: Array, step: float
) -> _Secants | None:
    ahead, behind = function(step), function(-step)
    if ahead is not None and behind is not None:
        return _Secants((ahead - behind) / (2 * step), (ahead - 2 * centre + behind) / step)
    # At the end of the parameter's range, such as a tax of 0, there is one side only.
    side = step if behind is None else -step
    near, far = ahead if behind is None else behind, function(2 * side)
    if near is None or far is None:
        return None
    return _Secants((4 * near - 3 * centre - far) / (2 * side), (far - 2 * near + centre) / step)


class PartlyDifferenced:
    """`Partials` whose columns for some `entries` of p are given as a matrix."""

    def __init__(self, exact: Partials, entries: Indices, columns: Array) -> None:
        self._exact, self._entries, self._columns = exact, entries, columns
        self.size, self.may_have_kinks = exact.size, exact.may_have_kinks

    def value(self) -> Array:
        return self._exact.value()

    def moved(self, dw: Array, dp: Array) -> Partials | None:
        exact = self._exact.moved(dw, dp)
        return exact and PartlyDifferenced(exact, self._entries, self._columns)

    def forward(self, dw: Array | None, dp: Array | None) -> Array:
        if dp is None:
            return self._exact.forward(dw, None)
        others = dp.copy()
        others[self._entries] = 0.0
        return self._exact.forward(dw, others) + self._columns @ dp[self._entries]

    def backward(self, weights: Array) -> tuple[Array, Array]:
        in_w, in_p = self._exact.backward(weights)
        in_p[self._entries] = weights @ self._columns
        return in_w, in_p
