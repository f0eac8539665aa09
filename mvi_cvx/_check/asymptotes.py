"""Points that look like solutions only because the slope of g or C fades towards infinity.

Minimising y over y >= 1/x has no solution, yet far out every residual is as small as one likes.
What tells this from an unbounded set of true solutions is the way back in: there the error
rises gradually, where at the edge of a solution set it starts abruptly. That is found by bisection.

The test takes prox steps, so it runs only on a suspect. If one of them fails, the point stands.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mvi_cvx._check.operator_terms import OperatorTerms
from mvi_cvx._check.proximal import ProxCertificate, flat_entries
from mvi_cvx._check.relative_error import group_maxima
from mvi_cvx._errors import ProxError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _AsymptoteSettings:
    """The ray is x on the flat entries. e(t) is the error at x - (1 - t) ray, so e(1) at x."""

    above_error: float = 10.0  #: A point is a solution too if e <= tol = this * the check's error,
    least_tol: float = 1e-8  #: or this, below which e is not resolved.
    visible: float = 1e-5  #: The edge t* is where e falls below this,
    above_tol: float = 10.0  #: or below this times tol if that is larger.
    located: float = 1.03  #: It is located to this ratio,
    stride: float = 100.0  #: by coming down from t = 1 by this factor at a time,
    deepest: float = 1e-30  #: as far as this.
    near: float = 1.15  #: e is then read at near t*
    far: float = 1.5  #: and at far t*.
    fading: float = 1.05  #: It is an asymptote if e(near t*) > fading * e(far t*),
    noise: float = 1e-11  #: and e(near t*) > max(noise, e(1)).
    projecting: float = 1e-9  #: The prox with this * t² * step stands in for the projection.


_SETTINGS = _AsymptoteSettings()


class AsymptoteTest:
    def __init__(self, prox: FlatProx, step_from: Callable[[Array], ProxCertificate]) -> None:
        self._prox, self._step_from = prox, step_from

    def __call__(self, x: Array, terms: OperatorTerms, error: float) -> bool:
        tol = max(_SETTINGS.above_error * error, _SETTINGS.least_tol)
        flat = flat_entries(x, terms)
        with suppress(UndefinedError, ProxError):
            return bool(flat.any()) and self._is_asymptote(x, np.where(flat, x, 0.0), tol)
        return False

    def _is_asymptote(self, x: Array, ray: Array, tol: float) -> bool:
        # Keep the groups in which x + ray, brought into C, is far from x and a solution too.
        here, groups, settings = self._step_from(x), self._prox.groups, _SETTINGS
        beyond = self._prox(here.v + ray, here.step)
        entries = group_maxima(abs(beyond - x - ray), groups) < group_maxima(abs(ray), groups) / 2
        if entries.any():
            entries &= group_maxima(self._step_from(beyond).moves, groups) <= tol
        if not entries.any():
            return False
        ray = np.where(entries, ray, 0.0)

        def error(t: float) -> float:
            with suppress(UndefinedError):
                aim = x - (1 - t) * ray
                point = self._prox(aim, settings.projecting * t**2 * here.step)
                # Once C holds the point back, it has met the edge of the solution set.
                if norm_inf(point - aim) < t * norm_inf(ray) / 2:
                    return norm_inf(self._step_from(point).moves[entries])
            return np.inf

        low, high, visible = 0.0, 1.0, max(settings.visible, settings.above_tol * tol)
        while high > settings.located * low:
            if high < settings.deepest:
                return False
            middle = np.sqrt(low * high) if low else high / settings.stride
            low, high = (low, middle) if error(middle) < visible else (middle, high)
        near, far = error(settings.near * high), error(settings.far * high)
        return max(settings.noise, settings.fading * far, norm_inf(here.moves)) < near < np.inf
