"""Tseng's forward-backward-forward method."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Oracle
from mvi_cvx.methods._line_searched import LineSearched
from mvi_cvx.methods._steps import LineSearch, landing


@dataclass(frozen=True, kw_only=True)
class Tseng(LineSearched):
    """y = prox(x - λ T x), x₊ = y - λ (T y - T x). Tseng (2000).

    Assumes that T is Lipschitz and T + ∂g monotone. Two T calls and one prox an iteration.

    step: a fixed step, below 1/L. By default a line search finds each step.
    mu: the line search keeps the step below mu over T's local slope; in (0, 1).

    >>> from mvi_cvx import methods, problems
    >>> method = methods.Tseng(mu=0.9)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "tseng"

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        search = LineSearch(oracle, x, self.step, self.mu)
        x, Tx = oracle.retreat(x)
        while True:
            tried = search(x, Tx)
            x, Tx = landing(oracle, tried.y - tried.step * (tried.Ty - tried.Tx), tried)
            yield Iterate(tried.y, tried.step, state=x)
