"""The extragradient method with inertia."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import ClassVar, Self

from mvi_cvx._foreign import store_numbers
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Method, Oracle
from mvi_cvx.methods._checks import Schedule, require, require_step, term
from mvi_cvx.methods._steps import LineSearch


@dataclass(frozen=True, kw_only=True)
class InertialExtragradient(Method):
    """An extragradient step with a backtracking line search, from w = x + α (x - x₋₁).

    It stands in for the method of Jolaoso, Shehu and Yao (2022) and is not their algorithm.
    Assumes that T is Lipschitz and monotone. Convergence is proved if 2α (1 + α) < (1 - μ)(1 - α)²,
    which the defaults meet and `paper()` does not. Two T calls and two proxes an iteration.

    alpha: the inertia, in [0, 1): a number, or a function of n = 0, 1, ...
    step: a fixed step, at most mu/L. By default a line search finds each step.
    mu: the line search keeps the step below mu over T's local slope; in (0, 1).

    >>> from mvi_cvx import methods, problems
    >>> method = methods.InertialExtragradient(alpha=0.15, mu=0.5)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "inertial_extragradient"

    alpha: Schedule = 0.1
    step: float | None = None
    mu: float = 0.7

    def __post_init__(self) -> None:
        store_numbers(self)
        term("alpha", self.alpha, 0)
        require_step(self.step)
        require("mu", self.mu, 0, 1)

    @classmethod
    def paper(cls) -> Self:
        """The RIPCM paper's θ = 0.3 read as the inertia, and its σ = 0.5 as mu.

        These values break the class's condition, which at this mu allows an alpha up to 0.154,
        so convergence is not proved for them. They are kept because they are the paper's.
        """
        return cls(alpha=0.3, mu=0.5)

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        search = LineSearch(oracle, x, self.step, self.mu)
        previous = x
        for n in count():
            w, _, y, Ty, step = search(
                *oracle.retreat(x + term("alpha", self.alpha, n) * (x - previous))
            )
            previous, x = x, oracle.prox(w - step * Ty, step)
            yield Iterate(y, step, state=x)
