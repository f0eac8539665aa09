"""The reflected gradient method, which reflects the point."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from mvi_cvx._errors import UndefinedError
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Oracle
from mvi_cvx.methods._line_searched import LineSearched
from mvi_cvx.methods._steps import MAX_CUTS, SAFETY, LineSearch, Trial, cut, landing


@dataclass(frozen=True, kw_only=True)
class ReflectedGradient(LineSearched):
    """x₊ = prox(x - λ T(2x - x₋₁)). Malitsky (2015).

    Assumes that T is Lipschitz and monotone. One T call and one prox an iteration.

    step: a fixed step, below (√2 - 1)/L. By default a line search, which needs no prox, scales
        the step and the reflection together, after Malitsky (2018).
    mu: the line search keeps the step below mu over T's local slope; in (0, √2 - 1).

    >>> from mvi_cvx import methods, problems
    >>> method = methods.ReflectedGradient(step=0.1)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "reflected_gradient"
    _mu_limit: ClassVar[float] = math.sqrt(2) - 1

    mu: float = 0.41

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        search = LineSearch(oracle, x, self.step, self.mu)
        x, Tx = oracle.retreat(x)
        while True:
            # A plain step begins the run, and begins it again when a reflection leaves T's domain.
            last = search(x, Tx)
            previous, x, ratio = last.x, last.y, 1.0
            yield Iterate(x, last.step)
            while tried := self._reflect(oracle, last, x, x - previous, ratio):
                previous, x = x, oracle.prox(x - tried.step * tried.Ty, tried.step)
                yield Iterate(x, tried.step)
                if self.step is None:
                    longest = math.sqrt(1 + tried.step / last.step) if tried.may_grow() else 1.0
                    ratio = min(longest, SAFETY * self.mu * tried.local_step() / tried.step)
                    search.step = tried.step
                last = tried
            x, Tx = landing(oracle, x, last)

    def _reflect(
        self, oracle: Oracle, last: Trial, x: Array, move: Array, ratio: float
    ) -> Trial | None:
        """From the last point at which T was called to x + ratio move; None if T is undefined."""
        for _ in range(MAX_CUTS):
            y = x + ratio * move
            try:
                tried = Trial(last.y, last.Ty, y, oracle.T(y), self.step or ratio * last.step)
            except UndefinedError:
                return None
            allowed = self.mu * tried.local_step()
            if self.step is not None or tried.step <= allowed:
                break
            ratio *= cut(tried.step, allowed)
        return tried
