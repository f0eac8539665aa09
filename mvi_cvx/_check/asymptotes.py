"""Points that look like solutions only because the slope of g or C fades towards infinity.

Minimising y over y >= 1/x has no solution, yet far out every residual is as small as one likes.
What tells this from an unbounded set of true solutions is the way back in: there the error
fades in gradually, where at the edge of a solution set it starts abruptly.

The test takes prox steps, so it runs only on a point that has passed and looks suspicious.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mvi_cvx._check.operator_terms import OperatorTerms, edge
from mvi_cvx._check.proximal import ProxCertificate, flat_entries
from mvi_cvx._check.scales import Partition
from mvi_cvx._errors import ProxError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._types import Array

# The way in is searched for where the error falls below the first. Below the second it is noise.
_VISIBLE, _NOISE = 1e-5, 1e-11
# An entry of T below this share of its group's terms does not push.
_WEAK = 1e-6
# A step this much shorter than the check's all but projects.
_PROJECTING = 1e-9
# Errors of a prox step are not resolved below this, and an edge is sought well above it.
_LEAST_TOL, _CLEAR = 1e-8, 10.0
# The edge is located to the first ratio. The error is then read at the next two multiples of it,
_LOCATED, _NEAR, _FAR = 1.03, 1.15, 1.5
# and is fading if it falls by this factor between them.
_FADING = 1.05


class AsymptoteTest:
    def __init__(
        self, prox: FlatProx, step_from: Callable[[Array], ProxCertificate], tol: float
    ) -> None:
        self._prox, self._step_from, self._tol = prox, step_from, max(tol, _LEAST_TOL)
        self._found = False

    def __call__(self, x: Array, terms: OperatorTerms, groups: Partition) -> bool:
        flat, slopes = flat_entries(x, terms, groups), np.abs(terms.value) + terms.moving
        weak = flat & (slopes <= _WEAK * groups.largest(slopes)[groups.labels])
        for entries in [flat] if (weak == flat).all() or not weak.any() else [weak, flat]:
            with suppress(UndefinedError, ProxError):
                if entries.any() and self._is_asymptote(x, np.where(entries, x, 0.0), groups):
                    return True
        return False

    def _is_asymptote(self, x: Array, ray: Array, groups: Partition) -> bool:
        # Beyond a true solution there are others only if it is on a ray of them.
        here = self._step_from(x)
        beyond = self._prox(here.v + ray, here.step)
        open_ended = groups.largest(np.abs(beyond - x - ray)) < groups.largest(np.abs(ray)) / 2
        if open_ended.any():
            open_ended &= groups.largest(self._step_from(beyond).moves) <= self._tol
        if not open_ended.any() or self._found:
            return bool(open_ended.any())
        entries = open_ended[groups.labels]
        ray = np.where(entries, ray, 0.0)
        with suppress(UndefinedError, ProxError):
            if norm_inf(self._step_from(x - ray).moves) <= self._tol:
                return False  # The ray starts at a solution.

        def error(share: float) -> float:
            with suppress(UndefinedError):
                aim = x - (1 - share) * ray
                point = self._prox(aim, _PROJECTING * share**2 * here.step)
                # Once C holds the point back, it has met the edge of the solution set.
                if norm_inf(point - aim) < share * norm_inf(ray) / 2:
                    return norm_inf(self._step_from(point).moves[entries])
            return np.inf

        low, high = edge(lambda share: error(share) < max(_VISIBLE, _CLEAR * self._tol), _LOCATED)
        if low:
            near, far = error(_NEAR * high), error(_FAR * high)
            self._found = _NOISE < near < np.inf and near > max(_FADING * far, norm_inf(here.moves))
        return self._found
