"""Maingé's proximal point method with inertia, a correction and relaxation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import ClassVar, Self

from scipy.special import poch

from mvi_cvx._foreign import store_numbers
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Method, Oracle
from mvi_cvx.methods._checks import Schedule, require, require_step, term
from mvi_cvx.methods._resolvent import Resolvent
from mvi_cvx.methods._restarts import Epoch, restarted
from mvi_cvx.methods._steps import norm


def _inertia(n: int) -> float:
    return 1 - 5 / (n + 7)


def _correction(n: int) -> float:
    return 1 - 3 / (n + 7)


@dataclass(frozen=True, kw_only=True)
class Mainge(Method):
    """Maingé (2021), "Accelerated proximal algorithms with a correction term for monotone
    inclusions".

        w = y + αₙ (y - y₋₁) + δₙ (w₋₁ - y),   y₊ = (w + kₙ J(w)) / (1 + kₙ)

    J is the resolvent of T + ∂g + N_C at the step λ (1 + kₙ); its inner T and prox calls are
    counted. Assumes that T + ∂g is monotone. The RIPCM paper quotes the method with kₙ = αₙ.
    `Mainge.paper` makes the three sequences from the six constants of that paper's experiments.

    alpha: the inertia, in [0, 1]: a number, or a function of n = 0, 1, ... The default,
        1 - 5/(n + 7), is ours and not Maingé's.
    delta: the correction, likewise. The default is 1 - 3/(n + 7).
    relaxation: kₙ, a positive number or a function of n. By default it is alpha.
    step: λ, which may be any positive number. By default it follows T's slope.
    restart: begin again from the current point whenever the residual has fallen enough.
    accuracy: the resolvent's error relative to the distance that it moves its argument.

    >>> from mvi_cvx import methods, problems
    >>> method = methods.Mainge(alpha=0.3, delta=0.5, relaxation=4)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "mainge"

    alpha: Schedule = _inertia
    delta: Schedule = _correction
    relaxation: Schedule | None = None
    step: float | None = None
    restart: bool = True
    accuracy: float = 1e-8

    def __post_init__(self) -> None:
        store_numbers(self)
        self._terms(0)
        require_step(self.step)
        require("accuracy", self.accuracy, 0, 1, "[)")

    @classmethod
    def paper(
        cls,
        *,
        a: float = 1.0,
        b: float = 0.5,
        c: float = 2.0,
        a1: float = 0.5,
        a2: float = 0.9,
        c_bar: float = 1.0,
        step: float | None = None,
        restart: bool = False,
        accuracy: float = 1e-8,
    ) -> Self:
        """The method from Maingé's six constants, by default at the RIPCM paper's values.

        That paper does not say how they make the sequences. This is a reconstruction, which has
        not been checked against Maingé's article:

            αₙ = 1 - a1/(b n + c_bar),   δₙ = 1 - a2/(b n + c_bar)
            kₙ = kₙ₋₁ (1 + a/(b n + c)),   k₀ = 1

        a, b, c: the relaxation grows as n to the power a/b, and with it the resolvent's work.
        a1, a2, c_bar: a1 and a2 lie in [0, c_bar].
        step, restart, accuracy: as for the class, but with no restarts unless asked for.
        """
        for name, value in (("b", b), ("c", c), ("c_bar", c_bar)):
            require(name, value, 0, math.inf)
        require("a", a, 0, math.inf, "[)")
        require("a1", a1, 0, c_bar, "[]")
        require("a2", a2, 0, c_bar, "[]")
        return cls(
            alpha=partial(_towards_one, a1, b, c_bar),
            delta=partial(_towards_one, a2, b, c_bar),
            relaxation=partial(_growing, a, b, c),
            step=step,
            restart=restart,
            accuracy=accuracy,
        )

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        resolvent = Resolvent(oracle, x, self.accuracy)
        return restarted(partial(self._epoch, resolvent), x, self.restart)

    def _epoch(self, resolvent: Resolvent, y: Array) -> Epoch:
        step = self.step or resolvent.natural_step
        w = y_1 = y
        for n in count():
            alpha, delta, k = self._terms(n)
            w = y + alpha * (y - y_1) + delta * (w - y)
            x = resolvent(w, step * (1 + k))
            y_1, y = y, (w + k * x) / (1 + k)
            yield Iterate(x, step, state=y), norm(x - w) / (step * (1 + k))
            if self.restart and self.step is None and resolvent.has_outgrown(step):
                return

    def _terms(self, n: int) -> tuple[float, float, float]:
        alpha, delta = term("alpha", self.alpha, n, "[]"), term("delta", self.delta, n, "[]")
        if self.relaxation is None:
            return alpha, delta, alpha
        return alpha, delta, term("relaxation", self.relaxation, n, "()", math.inf)


def _towards_one(a: float, b: float, c: float, n: int) -> float:
    return 1 - a / (b * n + c)


def _growing(a: float, b: float, c: float, n: int) -> float:
    """The product of 1 + a/(b j + c) over j = 1, ..., n."""
    return float(poch(1 + c / b + n, a / b) / poch(1 + c / b, a / b))
