"""Kim's accelerated proximal point method."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import ClassVar

from mvi_cvx._foreign import store_numbers
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Method, Oracle
from mvi_cvx.methods._checks import require, require_step
from mvi_cvx.methods._resolvent import Resolvent
from mvi_cvx.methods._restarts import Epoch, restarted
from mvi_cvx.methods._steps import norm


@dataclass(frozen=True, kw_only=True)
class Kim(Method):
    """Kim (2021), "Accelerated proximal point method for maximally monotone operators".

        x₊ = J(y),   y₊ = x₊ + k/(k + 2) (x₊ - x) - k/(k + 2) (x - y₋₁)

    J is the resolvent of T + ∂g + N_C; its inner T and prox calls are counted. Assumes that
    T + ∂g is monotone. Without restarts, |xₙ - yₙ₋₁| <= |x₀ - x*| / n.

    step: the resolvent's λ, which may be any positive number. By default it follows T's slope.
    restart: begin again from the current point whenever the residual has fallen enough.
        Without restarts the residual may fall no faster than 1/n.
    accuracy: the resolvent's error relative to the distance that it moves its argument.

    >>> from mvi_cvx import methods, problems
    >>> method = methods.Kim(step=10)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "kim"

    step: float | None = None
    restart: bool = True
    accuracy: float = 1e-8

    def __post_init__(self) -> None:
        store_numbers(self)
        require_step(self.step)
        require("accuracy", self.accuracy, 0, 1, "[)")

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        resolvent = Resolvent(oracle, x, self.accuracy)
        return restarted(partial(self._epoch, resolvent), x, self.restart)

    def _epoch(self, resolvent: Resolvent, x: Array) -> Epoch:
        step = self.step or resolvent.natural_step
        y = y_1 = x
        for k in count():
            x_1, x = x, resolvent(y, step)
            yield Iterate(x, step), norm(x - y) / step
            if self.restart and self.step is None and resolvent.has_outgrown(step):
                return
            y_1, y = y, x + k / (k + 2) * ((x - x_1) - (x_1 - y_1))
