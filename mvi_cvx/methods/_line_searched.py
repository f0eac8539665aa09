"""The parameters of a method that has only its step to choose."""

from dataclasses import dataclass
from typing import ClassVar

from mvi_cvx._foreign import store_numbers
from mvi_cvx.methods._base import Method
from mvi_cvx.methods._checks import require, require_step


@dataclass(frozen=True, kw_only=True)
class LineSearched(Method):
    """A fixed `step`, or a line search that keeps the step below `mu` over T's local slope."""

    #: The method's theorem holds for any smaller mu.
    _mu_limit: ClassVar[float] = 1

    step: float | None = None
    mu: float = 0.7

    def __post_init__(self) -> None:
        store_numbers(self)
        require_step(self.step)
        require("mu", self.mu, 0, self._mu_limit)
