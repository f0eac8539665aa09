"""A g that users know only by its prox."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._errors import ModelError
from mvi_cvx._types import Point, PointLike


@dataclass(frozen=True, eq=False)
class Proximable:
    """A convex g given by its prox alone. Constraints are declared beside it, as for any g.

    prox: `prox(v, step)` returns the u that minimises `step * g(u) + |u - v|² / 2`. An object with
        such a method `prox`, as PyProximal has, will do too. That gets flat vectors.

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
        if not callable(getattr(self.prox, "prox", self.prox)):
            raise ModelError(f"Proximable takes a function prox(v, step), not {self.prox!r:.80}.")

    def _function(self, v: Point, step: float) -> PointLike:
        """PyProximal works on flat vectors, whatever the shape of x."""
        if isinstance(v, tuple):
            return getattr(self.prox, "prox", self.prox)(v, step)
        given: Any = self.prox
        u = given.prox(v.ravel(), step) if hasattr(given, "prox") else given(v, step)
        return np.asarray(u).reshape(v.shape) if np.ndim(u) == 1 and len(u) == v.size else u

    def __float__(self) -> float:
        """CVXPY tries this on whatever is added to an expression."""
        raise ModelError("A Proximable must come first in a sum: write Proximable(prox) + term.")

    def __add__(self, other: cp.Expression | float) -> "Proximable":
        if isinstance(other, Proximable):
            raise ModelError("g may have only one Proximable term; declare the other in CVXPY.")
        return replace(self, _plus=other if self._plus is None else self._plus + other)
