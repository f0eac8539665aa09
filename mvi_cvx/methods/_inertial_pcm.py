"""The projection and contraction method with inertia."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import ClassVar, Self

from mvi_cvx._foreign import store_numbers
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Method, Oracle
from mvi_cvx.methods._checks import Schedule, require, require_step, term
from mvi_cvx.methods._contraction import contract
from mvi_cvx.methods._steps import LineSearch


@dataclass(frozen=True, kw_only=True)
class InertialPCM(Method):
    """Dong, Cho, Zhong and Rassias (2018), "Inertial projection and contraction algorithms for
    variational inequalities", with the prox in place of the projection.

    Assumes what `PCM` does, a non-decreasing alpha, and a gamma small enough for that alpha:
    gamma < 2 (1 - α)² / (1 - α + 2α²) is enough. Two T calls and one prox an iteration.

    alpha: the inertia, in [0, 1): a number, or a function of n = 0, 1, ...
    gamma: the length of the contraction, in (0, 2).
    step: a fixed step, below 1/L. By default a line search finds each step.
    mu: the line search keeps the step below mu over T's local slope; in (0, 1).

    >>> from mvi_cvx import methods, problems
    >>> method = methods.InertialPCM(alpha=0.2, gamma=1.2)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "inertial_pcm"

    alpha: Schedule = 0.1
    gamma: float = 1.5
    step: float | None = None
    mu: float = 0.7

    def __post_init__(self) -> None:
        store_numbers(self)
        term("alpha", self.alpha, 0)
        require("gamma", self.gamma, 0, 2)
        require("mu", self.mu, 0, 1)
        require_step(self.step)

    @classmethod
    def paper(cls, *, step: float | None = None) -> Self:
        """The values at which the RIPCM paper runs this method.

        step: a fixed step, or None for the line search.
        """
        return cls(alpha=_rising_inertia, gamma=58 / 477, step=step)

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        search = LineSearch(oracle, x, self.step, self.mu)
        previous = x
        for n in count():
            w = x + term("alpha", self.alpha, n) * (x - previous)
            taken = contract(search(*oracle.retreat(w)), self.gamma)
            previous, x = x, taken.z
            yield Iterate(taken.y, taken.step, state=x)


def _rising_inertia(n: int) -> float:
    return 0.3 - 1 / (5 * (n + 1) ** 2)
