"""A g that users know only by its prox."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import cvxpy as cp

from mvi_cvx._errors import ModelError
from mvi_cvx._types import PointLike


@dataclass(frozen=True, eq=False)
class Proximable:
    """A convex g given by its prox alone. Constraints are declared beside it, as for any g.

    prox: `prox(v, step)` returns the u that minimises `step * g(u) + |u - v|² / 2`. An object with
        such a method `prox`, as an operator of PyProximal is, will do too.

    A CVXPY expression may be added on its right, as in `Proximable(prox) + cp.tv(x)`.

    >>> import cvxpy as cp, mvi_cvx as mvi, numpy as np
    >>> def shrink(v, step):
    ...     return v - np.clip(v, -step, step)
    >>> x = cp.Variable(2)
    >>> result = mvi.Problem(x, x - [4, 3], mvi.Proximable(shrink), [cp.sum(x) <= 3]).solve()
    >>> print(result.x.round(6), f"{result.multipliers[0]:.4f}")
    [2. 1.] 1.0000
    """

    prox: Callable[..., PointLike]
    #: The part of g that is declared in CVXPY.
    _plus: cp.Expression | float | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not callable(self._function):
            raise ModelError(f"Proximable takes a function prox(v, step), not {self.prox!r:.80}.")

    @property
    def _function(self) -> Callable[..., PointLike]:
        return getattr(self.prox, "prox", self.prox)

    def __add__(self, other: cp.Expression | float) -> "Proximable":
        if isinstance(other, Proximable):
            raise ModelError("g may have only one Proximable term; declare the other in CVXPY.")
        return replace(self, _plus=other if self._plus is None else self._plus + other)
