"""Popov's method."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Oracle
from mvi_cvx.methods._line_searched import LineSearched
from mvi_cvx.methods._steps import LineSearch


@dataclass(frozen=True, kw_only=True)
class Popov(LineSearched):
    """y = prox(x - λ T y₋₁), x₊ = prox(x - λ T y). Popov (1980).

    Assumes that T is Lipschitz and monotone. One T call and two proxes an iteration.

    step: a fixed step, below (√2 - 1)/L. By default a line search finds each step.
    mu: the line search keeps the step below mu over T's local slope; in (0, √2 - 1).

    >>> from mvi_cvx import methods, problems
    >>> method = methods.Popov(step=0.1)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "popov"
    _mu_limit: ClassVar[float] = math.sqrt(2) - 1

    mu: float = 0.41

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        search = LineSearch(oracle, x, self.step, self.mu)
        y, Ty = oracle.retreat(x)
        while True:
            _, _, y, Ty, step = search(y, Ty, base=x)
            x = oracle.prox(x - step * Ty, step)
            yield Iterate(y, step, state=x)
