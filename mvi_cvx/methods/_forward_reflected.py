"""The forward-reflected-backward method, which reflects T's value."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Oracle
from mvi_cvx.methods._line_searched import LineSearched
from mvi_cvx.methods._steps import LineSearch


@dataclass(frozen=True, kw_only=True)
class ForwardReflected(LineSearched):
    """x₊ = prox(x - λ T x - λ₋₁ (T x - T x₋₁)). Malitsky and Tam (2020).

    Assumes that T is Lipschitz and T + ∂g monotone. One T call and one prox an iteration.

    step: a fixed step, below 1/(2L). By default a line search finds each step.
    mu: the line search keeps the step below mu over T's local slope; in (0, 1/2).

    >>> from mvi_cvx import methods, problems
    >>> method = methods.ForwardReflected(step=0.1)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "forward_reflected"
    _mu_limit: ClassVar[float] = 0.5

    mu: float = 0.48

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        search = LineSearch(oracle, x, self.step, self.mu)
        x, Tx = oracle.retreat(x)
        base = x
        while True:
            _, before, x, Tx, step = search(x, Tx, base)
            base = x - step * (Tx - before)
            yield Iterate(x, step)
