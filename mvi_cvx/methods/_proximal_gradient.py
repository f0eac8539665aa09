"""The forward-backward method."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mvi_cvx._foreign import store_numbers
from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Method, Oracle
from mvi_cvx.methods._checks import require_step
from mvi_cvx.methods._steps import LineSearch, Trial

# On a rotation no step is safe. Moving on lets the driver see the iterates fail.
_LEAST_COSINE = 0.01


@dataclass(frozen=True, kw_only=True)
class ProximalGradient(Method):
    """x₊ = prox(x - λ T x): the forward-backward method of Lions and Mercier (1979) and
    Passty (1979).

    Assumes that T is cocoercive, as the gradient of a smooth convex function is, or strongly
    monotone and Lipschitz. It fails on rotations. One T call and one prox an iteration.

    step: a fixed step, below twice T's cocoercivity constant. By default a line search keeps
        each step below the local constant.

    >>> from mvi_cvx import methods, problems
    >>> method = methods.ProximalGradient(step=0.25)
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "proximal_gradient"

    step: float | None = None

    def __post_init__(self) -> None:
        store_numbers(self)
        require_step(self.step)

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        search = LineSearch(oracle, x, self.step, 1.0, _cocoercivity)
        x, Tx = oracle.retreat(x)
        while True:
            _, _, x, Tx, step = search(x, Tx)
            yield Iterate(x, step)


def _cocoercivity(tried: Trial) -> float:
    """|<ΔT, Δx>| / |ΔT|². The sign is dropped because g may make up for a T that falls."""
    local = tried.local_step()
    if math.isinf(local):
        return local
    dT = tried.Ty - tried.Tx
    return max(float(abs(np.vdot(dT, tried.y - tried.x)) / np.vdot(dT, dT)), _LEAST_COSINE * local)
