"""The extragradient method with an anchor."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import ClassVar

from mvi_cvx._foreign import store_numbers
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Method, Oracle
from mvi_cvx.methods._checks import require, require_step
from mvi_cvx.methods._restarts import Epoch, restarted
from mvi_cvx.methods._steps import LineSearch, landing, norm


@dataclass(frozen=True, kw_only=True)
class AnchoredExtragradient(Method):
    """Extragradient steps from x + (x₀ - x)/(k + 2). Yoon and Ryu (2021), with a prox for g.

    Assumes that T is Lipschitz and monotone. At a fixed step of 1/(8L) and with g = 0, |T x|
    falls as 1/k. Two T calls and two proxes an iteration.

    step: a fixed step, at most 1/(8L). By default a line search finds each step.
    mu: the line search keeps the step below mu over T's local slope; in (0, 1).
    restart: move the anchor to the current point whenever the residual has fallen enough. This
        is our addition: with a fixed anchor the residual falls no faster than 1/k.

    >>> from mvi_cvx import methods, problems
    >>> method = methods.AnchoredExtragradient()
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "anchored_extragradient"

    step: float | None = None
    mu: float = 0.55
    restart: bool = True

    def __post_init__(self) -> None:
        store_numbers(self)
        require_step(self.step)
        require("mu", self.mu, 0, 1)

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        search = LineSearch(oracle, x, self.step, self.mu)
        return restarted(partial(self._epoch, oracle, search), x, self.restart)

    def _epoch(self, oracle: Oracle, search: LineSearch, anchor: Array) -> Epoch:
        x, Tx = oracle.retreat(anchor)
        for k in count():
            base = x + (anchor - x) / (k + 2)
            tried = search(x, Tx, base)
            v = base - tried.step * tried.Ty
            x, Tx = landing(oracle, oracle.prox(v, tried.step), tried)
            yield Iterate(x, tried.step), norm(Tx + (v - x) / tried.step)
