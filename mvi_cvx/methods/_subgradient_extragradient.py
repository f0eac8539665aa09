"""The subgradient extragradient method of Censor, Gibali and Reich."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.methods._base import Iterate, Oracle, refuse_g
from mvi_cvx.methods._line_searched import LineSearched
from mvi_cvx.methods._steps import LineSearch, landing, norm

# A projection is the same at any step. Steps this much shorter and longer show up even a slight g.
_PROBE_STEP_RATIO = 1e3
# Two projections agree this well even if they come from an iterative solver.
_SAME_POINT = 1e-4


@dataclass(frozen=True, kw_only=True)
class SubgradientExtragradient(LineSearched):
    """y = P_C(x - λ T x), x₊ = P_H(x - λ T y). Censor, Gibali and Reich (2011).

    H = {u : <x - λ T x - y, u - y> <= 0} is a half-space that holds C, so the second projection
    has a formula. With a g, H need not hold the solution: the method raises `ModelError` for a g
    that is not constant, and for a prox of your own that it finds to depend on the step.

    Assumes that T is Lipschitz and monotone. Two T calls and one projection on C an iteration.

    step: a fixed step, below 1/L. By default a line search finds each step.
    mu: the line search keeps the step below mu over T's local slope; in (0, 1).

    >>> from mvi_cvx import methods, problems
    >>> method = methods.SubgradientExtragradient()
    >>> problems.harker().problem.solve(method).x.round(3)
    array([5., 9.])
    """

    name: ClassVar[str] = "subgradient_extragradient"
    _takes_g: ClassVar[bool] = False

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Iterate]:
        search = LineSearch(oracle, x, self.step, self.mu)
        x, Tx = oracle.retreat(x)
        if not _is_projection(oracle, x - search.step * Tx, search.step):
            refuse_g(self, "this prox depends on its step, so it holds one")
        while True:
            x, Tx, y, Ty, step = tried = search(x, Tx)
            x, Tx = landing(oracle, _onto_half_space(x - step * Ty, x - step * Tx - y, y), tried)
            yield Iterate(y, step, state=x)


def _is_projection(oracle: Oracle, v: Array, step: float) -> bool:
    near, far = oracle.prox(v, step / _PROBE_STEP_RATIO), oracle.prox(v, step * _PROBE_STEP_RATIO)
    return norm(far - near) <= _SAME_POINT * (norm(v) + norm(near))


def _onto_half_space(v: Array, normal: Array, y: Array) -> Array:
    """The projection of v on {u : <normal, u - y> <= 0}."""
    excess = np.vdot(normal, v - y)
    return v - excess / np.vdot(normal, normal) * normal if excess > 0 else v
