"""Whether a T that is given as a function follows its Jacobian J: a finite-difference test.

T is read on both sides of x, along a direction d in which the solution moves. Its second
difference shows a kink, and its central difference is compared with J d.
"""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._errors import SensitivityError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator.differences import change as one_sided_change
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._sensitivity.differences import SINGLE_PRECISION
from mvi_cvx._sensitivity.implicit import KinkError
from mvi_cvx._sensitivity.point import SolutionPoint
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _SmoothnessSettings:
    min_length: float = 1e-2  #: The length of an entry is max(|x|, this * its unit in the scaling).
    step: float = 1e-5  #: d is scaled so that max(|d| / length) is this.
    #: With t for this, row i's central difference may miss J d by t (|J| |d|)_i, plus t² times
    #: the largest such row.
    slope_tolerance: float = 1e-4
    #: With h for this and Δ(d) = |T(x + d) - 2 T x + T(x - d)|, the ratio Δ(h d) / Δ(d) is h² on a
    #: smooth T and h at a kink.
    short_step: float = 0.1
    kink_ratio: float = 0.03  #: There is a kink if Δ(h d) exceeds this * Δ(d)
    min_kink: float = 1e-6  #: + this * |J| |d|.
    tiny_step: float = 1e-5  #: This * d is below the resolution of float32.


_SETTINGS = _SmoothnessSettings()


def require_smooth(point: SolutionPoint, directions: list[Array]) -> None:
    """Raises `SensitivityError` unless T follows J in the rows of the entries that move."""
    scaled, model, J, x = point.scaled, point.system.oracle.model, point.system.J, point.x
    lengths = np.maximum(np.abs(x), _SETTINGS.min_length * scaled.point(np.ones(point.pair.z.size)))
    Tx = model.T(x)
    noise = DECOMPOSITION * (np.abs(Tx) + abs(J) @ np.abs(x))

    def change(move: Array) -> Array:
        """At the edge of T's domain, the side within it stands for both."""
        if (found := one_sided_change(model.T, x, Tx, move)) is None:
            raise SensitivityError("The model is undefined on both sides of the solution.")
        return found

    for direction in filter(np.any, directions):
        d = _SETTINGS.step * direction / norm_inf(direction / lengths)
        moving = np.abs(d) > DECOMPOSITION * lengths
        scales, short = abs(J) @ np.abs(d), _SETTINGS.short_step * d
        scales += _SETTINGS.slope_tolerance * norm_inf((scales * lengths)[moving]) / lengths
        ahead, behind = change(d), -change(-d)
        near_ahead, near_behind = change(short), -change(-short)
        bend, near_bend = np.abs(ahead - behind), np.abs(near_ahead - near_behind)
        allowed = _SETTINGS.kink_ratio * bend + _SETTINGS.min_kink * scales + noise
        is_kinked = (near_bend > allowed)[moving].any()
        central = (near_ahead + near_behind) / 2
        allowed = _SETTINGS.slope_tolerance * _SETTINGS.short_step * scales + noise
        if not (is_kinked or (np.abs(central - J @ short) > allowed)[moving].any()):
            continue
        # A T that computes in float32 changes along d, and on one side of x not at all along a
        # tiny part of d. So does pos(x) at 0, but only on the side on which it never changes.
        if any(
            not change(side * _SETTINGS.tiny_step * d).any() and (np.abs(along) > noise).any()
            for side, along in ((1, ahead), (-1, behind))
        ):
            raise SensitivityError(SINGLE_PRECISION)
        if is_kinked or model.operator.may_difference:
            raise KinkError("The model has a kink in x at the solution, or no slope.")
        row = int(np.argmax(moving * np.abs(central - J @ short) / allowed))
        raise SensitivityError(
            f"The function given as jacobian= disagrees with T, most of all in row {row}. "
            "Its entry [i, j] must be the derivative of T[i] in x[j]."
        )
