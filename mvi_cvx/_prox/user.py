"""The user's own prox."""

from collections.abc import Callable, Set
from typing import Any

import numpy as np

from mvi_cvx._errors import ModelError, ProxError
from mvi_cvx._layout import Layout
from mvi_cvx._prox.base import OneStepProx
from mvi_cvx._types import Array, Step


class UserProx(OneStepProx):
    kind = "user"
    reason = "user: given as prox="

    def __init__(self, prox: Callable[[Any, float], Any], layout: Layout) -> None:
        if not callable(prox):
            raise ModelError("prox must be a function prox(v, step).")
        self._prox, self._layout = prox, layout
        super().__init__(layout.size)

    def at(self, v: Array, step: float) -> Array:
        point = self._layout.flatten(self._prox(self._layout.unflatten(v), step), "prox(v, step)")
        if not np.isfinite(point).all():
            raise ProxError("Your prox returned NaN or inf.")
        return point

    def refresh(self, changed: Set[int]) -> None:
        """It reads any parameters itself."""

    def multipliers(self, v: Array, step: Step) -> dict[int, Any]:
        return {}
