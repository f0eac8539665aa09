"""The user's own prox."""

from collections.abc import Callable, Set
from typing import Any

import numpy as np

from mvi_cvx._errors import ModelError, ProxError
from mvi_cvx._layout import Layout
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._types import Array, Step


class UserProx(FlatProx):
    kind = "user"
    reason = "user: given as prox="

    def __init__(self, prox: Callable[[Any, float], Any], layout: Layout) -> None:
        if not callable(prox):
            raise ModelError("prox must be a function prox(v, step).")
        self._prox, self._layout = prox, layout
        self.groups = np.zeros(layout.size, dtype=np.intp)

    def __call__(self, v: Array, step: Step) -> Array:
        one_step = float(step[0] if isinstance(step, np.ndarray) else step)
        point = self._layout.flatten(
            self._prox(self._layout.unflatten(v), one_step), "prox(v, step)"
        )
        if not np.isfinite(point).all():
            raise ProxError("Your prox returned NaN or inf.")
        return point

    def refresh(self, changed: Set[int]) -> None:
        """It reads any parameters itself."""

    def admissible(self, step: Array) -> Array:
        return np.full(step.size, np.exp(np.log(step).mean()))

    def multipliers(self, v: Array, step: Step) -> dict[int, Any]:
        return {}
