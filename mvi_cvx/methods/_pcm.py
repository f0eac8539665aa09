"""He's projection and contraction method."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from mvi_cvx._foreign import store_numbers
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Method, Oracle
from mvi_cvx.methods._checks import require, require_step
from mvi_cvx.methods._contraction import contract
from mvi_cvx.methods._steps import LineSearch


@dataclass(frozen=True, kw_only=True)
class PCM(Method):
    """He (1997), "A class of projection and contraction methods for monotone variational
    inequalities", with the prox in place of the projection.

    Assumes that T is Lipschitz and T + ∂g monotone. Two T calls and one prox an iteration.

    gamma: the length of the contraction, in (0, 2).
    step: a fixed step, below 1/L. By default a line search finds each step.
    mu: the line search keeps the step below mu over T's local slope; in (0, 1).

    >>> from mvi_cvx import methods, problems
    >>> method = methods.PCM(gamma=1.8)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "pcm"

    gamma: float = 1.5
    step: float | None = None
    mu: float = 0.7

    def __post_init__(self) -> None:
        store_numbers(self)
        require("gamma", self.gamma, 0, 2)
        require("mu", self.mu, 0, 1)
        require_step(self.step)

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        search = LineSearch(oracle, x, self.step, self.mu)
        while True:
            taken = contract(search(*oracle.retreat(x)), self.gamma)
            x = taken.z
            yield Iterate(taken.y, taken.step, state=x)
