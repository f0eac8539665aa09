"""The primal-dual form of a problem whose g has a term h that is known only by its prox.

Let f be the declared part of g plus the indicator of C. There is no formula for the prox of f + h.
But with a subgradient σ p of h as a further unknown, the problem is

    0 ∈ T x + σ p + ∂f(x),        0 ∈ σ (∂h*(σ p) - x),

where h* is the conjugate of h. That is an MVI in (x, p), monotone if T is, whose prox is that of f
on x and that of h*(σ ·) on p. Moreau's identity gives the latter from one call of the user's prox.
With σ near T's Lipschitz constant, p has the units of x, and one step suits both.

The second condition says that x equals the point u which the user's prox returned. Where u has an
exact zero, x has only a small number, whose relative error is 1. So that row is written as
(u + a) - (x + a) with a small constant a, and the check holds |x - u| to tol * |x + a|.
"""

from collections.abc import Set
from typing import Any

import numpy as np

from mvi_cvx._layout import Layout
from mvi_cvx._model import Model
from mvi_cvx._model.declared import Declared, WrittenValues
from mvi_cvx._operator import Operator
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._prox.inexact import InexactProx
from mvi_cvx._types import Array, Indices, Matrix, Point, Step

# The a above is this times min(the size of x, 1).
_OFFSET = 1e-2


def primal_dual(model: Model, prox_of_h: FlatProx, sigma: float, length: float) -> Model:
    """The model in (x, p), from the one without h. `length` is a rough size of x."""
    size, prox = model.declared.layout.size, model.prox
    offset = _OFFSET * min(length or 1.0, 1.0)
    conjugate = _Conjugate(prox_of_h, sigma, offset)
    product = (
        _InexactProduct(prox, conjugate, size)
        if isinstance(prox, InexactProx)
        else _ProductProx(prox, conjugate, size)
    )
    return Model(
        _Padded(model.declared), _Saddle(model.operator, sigma, offset, size), product, None
    )


class _Saddle(Operator):
    """(x, p) -> (T x + σ p, -σ (x + a)). Only its values are used."""

    may_difference = True

    def __init__(self, T: Operator, sigma: float, offset: float, size: int) -> None:
        self._T, self._sigma, self._offset, self._size = T, sigma, offset, size

    def refresh(self) -> None:
        """It lives for one solve."""

    def __call__(self, x: Array) -> Array:
        x, p = x[: self._size], x[self._size :]
        value = np.concatenate([self._T(x) + self._sigma * p, -self._sigma * (x + self._offset)])
        self.single_precision = self._T.single_precision
        return value

    def jacobian(self, x: Array) -> Matrix:
        raise NotImplementedError("It is differenced.")

    def pending_error(self) -> Exception | None:
        return self._T.pending_error()


class _Conjugate:
    """The prox of h*(σ ·) + σ <a, ·> at the step t is v - t σ (u + a), where

    u = prox_h(v / (t σ) - a) at the step 1 / (t σ²).
    """

    def __init__(self, prox_of_h: FlatProx, sigma: float, offset: float) -> None:
        self.prox_of_h, self._sigma, self._offset = prox_of_h, sigma, offset

    def __call__(self, v: Array, step: float) -> Array:
        factor = step * self._sigma
        u = self.prox_of_h(v / factor - self._offset, 1 / (factor * self._sigma))
        return v - factor * (u + self._offset)


class _ProductProx(FlatProx):
    kind = "user"

    def __init__(self, first: FlatProx, second: _Conjugate, size: int) -> None:
        self._first, self._second, self._size = first, second, size
        self.reason = f"Your prox of g, split from the rest. For the rest: {first.reason}"
        self.groups = np.zeros(2 * size, dtype=np.intp)

    def __call__(self, v: Array, step: Step) -> Array:
        p = self._second(v[self._size :], float(np.ravel(step)[-1]))
        return np.concatenate([self._first(*self._of_x(v, step)), p])

    def refresh(self, changed: Set[int]) -> None:
        """It lives for one solve."""

    def admissible(self, step: Array) -> Array:
        of_x, of_p = step[: self._size], step[self._size :]
        return np.concatenate(
            [self._first.admissible(of_x), self._second.prox_of_h.admissible(of_p)]
        )

    def multipliers(self, v: Array, step: Step) -> dict[int, Any]:
        return self._first.multipliers(*self._of_x(v, step))

    def auxiliary(self, v: Array, step: Step) -> dict[int, Array]:
        return self._first.auxiliary(*self._of_x(v, step))

    def conic_part(self) -> tuple[Any, Indices] | None:
        return self._first.conic_part()

    def _of_x(self, v: Array, step: Step) -> tuple[Array, Step]:
        return v[: self._size], step[: self._size] if isinstance(step, np.ndarray) else step


class _InexactProduct(InexactProx):
    def __init__(self, first: InexactProx, second: _Conjugate, size: int) -> None:
        super().__init__(2 * size)
        self._first, self._second, self._size = first, second, size
        self.kind, self.reason = first.kind, first.reason

    def solve(self, v: Array, step: float, error: float) -> Array:
        x = self._first.solve(v[: self._size], step, error)
        return np.concatenate([x, self._second(v[self._size :], step)])

    def refresh(self, changed: Set[int]) -> None:
        """It lives for one solve."""

    def multipliers(self, v: Array, step: Step) -> dict[int, Any]:
        return self._first.multipliers(v[: self._size], float(np.ravel(step)[0]))


class _PaddedLayout(Layout):
    """x and then p. Users are shown x alone."""

    def __init__(self, own: Layout) -> None:
        super().__init__([*own.shapes, (own.size,)], [*own.names, None], single=False)
        self._own = own

    def entry_name(self, index: int) -> str:
        name = self._own.entry_name(index % self._own.size)
        return name if index < self._own.size else f"g's subgradient at {name}"

    def unflatten(self, flat: Array) -> Point:
        return self._own.unflatten(flat[: self._own.size])


class _Padded:
    """The declaration, for points (x, p). It serves as its own `WrittenModel`."""

    def __init__(self, own: Declared) -> None:
        self._own, self._size, self.layout = own, own.layout.size, _PaddedLayout(own.layout)
        self.constraint_ids, self.has_auxiliary = own.constraint_ids, own.has_auxiliary
        self.constraint_name, self.index_of = own.constraint_name, own.index_of
        self.has_g, self.is_bare, self.as_written = True, own.is_bare, self

    def at(
        self, x: Array, auxiliary: dict[int, Array], tol: float, scale: Array | None = None
    ) -> WrittenValues:
        scale = None if scale is None else scale[: self._size]
        return self._own.as_written.at(x[: self._size], auxiliary, tol, scale)

    def into_domain(
        self, x: Array, auxiliary: dict[int, Array], reach: Array | float
    ) -> tuple[Array, dict[int, Array]]:
        reach = np.broadcast_to(reach, x.shape)[: self._size]
        moved, auxiliary = self._own.as_written.into_domain(x[: self._size], auxiliary, reach)
        return np.concatenate([moved, x[self._size :]]), auxiliary
