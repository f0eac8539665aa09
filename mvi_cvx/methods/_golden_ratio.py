"""Malitsky's golden ratio algorithm."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from mvi_cvx._foreign import store_numbers
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Method, Oracle
from mvi_cvx.methods._checks import require, require_step
from mvi_cvx.methods._steps import LineSearch, trial

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


@dataclass(frozen=True, kw_only=True)
class GoldenRatio(Method):
    """x̄ = ((φ - 1) x + x̄₋₁)/φ, x₊ = prox(x̄ - λ T x). Malitsky (2020).

    Assumes that T is monotone and locally Lipschitz. One T call and one prox an iteration.

    phi: the averaging constant, above 1 and at most the golden ratio, at which the adaptive step
        cannot grow.
    step: a fixed step, at most phi/(2L). By default it adapts to T with no line search.

    >>> from mvi_cvx import methods, problems
    >>> method = methods.GoldenRatio(phi=1.4)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "golden_ratio"

    phi: float = 1.5
    step: float | None = None

    def __post_init__(self) -> None:
        store_numbers(self)
        require("phi", self.phi, 1, _GOLDEN_RATIO, "(]")
        require_step(self.step)

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        phi = self.phi
        tried = LineSearch(oracle, x, self.step, phi / 2)(*oracle.retreat(x))
        average, theta = tried.y, 1.0
        while True:
            _, _, x, Tx, last = tried
            yield Iterate(x, last)
            growth = 1 / phi + 1 / phi**2 if tried.may_grow() else 1.0
            local = tried.local_step()
            step = self.step or min(growth * last, phi * theta / 4 * local * (local / last))
            average = ((phi - 1) * x + average) / phi
            tried = trial(oracle, x, Tx, step, base=average)
            theta = phi * tried.step / last
