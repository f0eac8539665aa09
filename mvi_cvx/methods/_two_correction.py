"""The proximal point method with two correction terms, from which RIPCM takes its w."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from mvi_cvx._foreign import store_numbers
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Method, Oracle
from mvi_cvx.methods._checks import require, require_step
from mvi_cvx.methods._resolvent import Resolvent


@dataclass(frozen=True, kw_only=True)
class TwoCorrectionProximalPoint(Method):
    """The method of Izuchukwu et al., as the introduction of the RIPCM paper gives it.

        w = y + α (y - y₋₁) + δ (1 + α) (w₋₁ - y) - α δ (w₋₂ - y₋₁),   y₊ = J(w)

    J is the resolvent of T + ∂g + N_C; its inner T and prox calls are counted. Assumes that
    T + ∂g is monotone. The points (1 - δ) y₊ + δ w follow the inertial proximal point method with
    the relaxation 1 - δ, which converges if (1 - δ) α (1 + α) < (1 + δ) (1 - α)². That condition
    and the defaults are ours; the original article was not at hand.

    alpha: the inertia, in [0, 1).
    delta: the weight of the corrections, in [0, 1). Above alpha = 1/3 it has a lower bound.
    step: the resolvent's λ, which may be any positive number. By default it follows T's slope.
    accuracy: the resolvent's error relative to the distance that it moves its argument.
    check: False runs an alpha and a delta that break the condition.

    >>> from mvi_cvx import methods, problems
    >>> method = methods.TwoCorrectionProximalPoint(alpha=0.4, delta=0.3, step=10)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "two_correction_proximal_point"

    alpha: float = 0.2
    delta: float = 0.1
    step: float | None = None
    accuracy: float = 1e-8
    check: bool = True

    def __post_init__(self) -> None:
        store_numbers(self)
        require("alpha", self.alpha, 0, 1, "[)")
        require("delta", self.delta, 0, 1, "[)")
        require_step(self.step)
        require("accuracy", self.accuracy, 0, 1, "[)")
        gained, lost = self.alpha * (1 + self.alpha), (1 - self.alpha) ** 2
        bound = (gained - lost) / (gained + lost)
        if self.check and self.delta <= bound:
            raise ValueError(
                f"delta must lie in ({bound:.6g}, 1) for alpha={self.alpha:g}, not {self.delta:g}: "
                "outside that range convergence is not proved. Pass check=False to run it anyway."
            )

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        alpha, delta = self.alpha, self.delta
        resolvent = Resolvent(oracle, x, self.accuracy)
        step = self.step or resolvent.natural_step
        y = y_1 = w_1 = w_2 = x
        while True:
            w = y + alpha * (y - y_1) + delta * (1 + alpha) * (w_1 - y)
            w -= alpha * delta * (w_2 - y_1)
            y_1, y = y, resolvent(w, step)
            w_2, w_1 = w_1, w
            yield Iterate(y, step)
            if self.step is None and resolvent.has_outgrown(step):
                step = resolvent.natural_step
