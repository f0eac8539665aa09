"""dq/dp = q_p - q_w inv(K) R_p: the implicit function theorem, in forward or reverse mode.

Forward mode solves with K for each entry of p, and reverse (adjoint) mode with K' for each entry
of q. Whichever has fewer entries is used. The formula holds for a singular K too, provided that

- q_w vanishes on the null space of K, or else q differs among nearby solutions (not unique);
- R_p lies in the range of K, or else the solution jumps or changes its active set (a kink); and
- the result does not depend on which weakly active constraints count as active. That is tested on
  three elements of the generalised Jacobian: none, all, and each with a random weight.

Each mode sees the first two failures in its own way:

    Mode       A right side is not in range    A null vector is not annihilated
    forward    kink                            not unique
    reverse    not unique                      kink
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mvi_cvx._errors import SensitivityError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator.differences import probes
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._sensitivity.linearised import ActiveSet, LinearisedKKT
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _ImplicitSettings:
    #: A right side is in K's range if |residual| <= this |right side|.
    range_tolerance: float = 1e-6
    #: A row c vanishes on a null vector n of order 1 if |c'n| <= this times the size of c.
    null_tolerance: float = 1e-6
    #: Two derivatives agree to this times (their size + `small_derivative` |c| |right side|).
    agreement: float = 1e-5
    small_derivative: float = 1e-3


_SETTINGS = _ImplicitSettings()


class NotUniqueError(SensitivityError):
    def __init__(self) -> None:
        super().__init__(
            "What is asked for is not unique, or its equations are singular, so it has no "
            "derivative. A total or a price may be unique where its parts are not: name it as `of`."
        )


class KinkError(SensitivityError):
    """There may be a derivative on each side."""

    def __init__(
        self,
        cause: str = "The solution is at a kink, where a constraint or a nonsmooth term switches.",
    ) -> None:
        super().__init__(f'{cause} With at_kink="one-sided" you get the derivative on one side.')


class Partials(Protocol):
    """The Jacobian [f_w, f_p] of a function f(w, p), in the user's units, by its products."""

    size: int
    may_have_kinks: bool

    def value(self) -> Array: ...

    def moved(self, dw: Array, dp: Array) -> "Partials | None":
        """The same at (w + dw, p + dp); None if f jumps on the way."""

    def forward(self, dw: Array | None, dp: Array | None) -> Array:
        """f_w dw + f_p dp, where None stands for 0."""

    def backward(self, weights: Array) -> tuple[Array, Array]:
        """f_w' weights and f_p' weights."""


class WeightedSum:
    """The `Partials` of weights'f. An entry with weight 0 need not have a derivative."""

    size = 1

    def __init__(self, function: Partials, weights: Array) -> None:
        self._function, self._weights = function, weights
        self.may_have_kinks = function.may_have_kinks

    def value(self) -> Array:
        return self._summed(self._function.value())

    def moved(self, dw: Array, dp: Array) -> Partials | None:
        moved = self._function.moved(dw, dp)
        return moved and WeightedSum(moved, self._weights)

    def forward(self, dw: Array | None, dp: Array | None) -> Array:
        return self._summed(self._function.forward(dw, dp))

    def backward(self, weights: Array) -> tuple[Array, Array]:
        return self._function.backward(weights * self._weights)

    def _summed(self, values: Array) -> Array:
        return np.array([np.where(self._weights, values, 0.0) @ self._weights])


class _Mode(NamedTuple):
    """The derivative, or its transpose, as the columns direct - read(inv(K) right).

    In forward mode, right = R_p, direct = q_p and read = q_w. In reverse mode K is transposed, and
    right = q_w', direct = q_p' and read = R_p'.
    """

    transposed: bool
    columns: int
    #: The right side and the direct term for a combination of the columns.
    column: Callable[[Array], tuple[Array, Array]]
    read: Callable[[Array], Array]


def total_derivative(
    active_set: ActiveSet, residual: Partials, quantity: Partials, entries: int, one_piece: bool
) -> Array:
    """dq/dp, with a row for each entry of q and a column for each of the `entries` of p.

    With `one_piece`, weakly active constraints count as inactive, and no other piece is compared.
    That is an element of the generalised Jacobian, which need not be either side's derivative. It
    serves optimisers only: `at_kink="one-sided"` solves again beside the kink.
    """
    mode = _mode(active_set, residual, quantity, entries)
    answers, right_sizes = [], np.zeros(mode.columns)
    for blocks in active_set.pieces()[: 1 if one_piece else None]:
        try:
            system = LinearisedKKT(active_set, blocks, mode.transposed)
        except np.linalg.LinAlgError:
            raise NotUniqueError from None
        null = system.null_vector()
        depends_on_null = norm_inf(null) > _SETTINGS.null_tolerance and bool(
            (np.abs(mode.read(null)) > _SETTINGS.null_tolerance * _row_sizes(mode, null.size)).any()
        )
        if depends_on_null and not mode.transposed:
            raise NotUniqueError
        columns = []
        for index in range(mode.columns):
            time_left()
            right, direct = mode.column(np.eye(1, mode.columns, index)[0])
            solution, relative_residual = system.solve(_finite(right))
            if not relative_residual <= _SETTINGS.range_tolerance:
                raise NotUniqueError if mode.transposed else KinkError
            columns.append(_finite(direct - mode.read(solution)))
            right_sizes[index] = norm_inf(right)
        if depends_on_null:
            raise KinkError
        answers.append(np.array(columns))
    if len(answers) > 1:
        small = _SETTINGS.small_derivative * np.outer(right_sizes, _row_sizes(mode, null.size))
        allowed = _SETTINGS.agreement * (np.abs(answers[0]) + small)
        if any((np.abs(other - answers[0]) > allowed).any() for other in answers[1:]):
            raise KinkError
    return answers[0] if mode.transposed else answers[0].T


def _mode(active_set: ActiveSet, residual: Partials, quantity: Partials, entries: int) -> _Mode:
    def of_parameter(dp: Array) -> tuple[Array, Array]:
        return active_set.from_user(residual.forward(None, dp)), quantity.forward(None, dp)

    def read_quantity(v: Array) -> Array:
        return quantity.forward(active_set.to_user(v), None)

    def of_quantity(weights: Array) -> tuple[Array, Array]:
        in_w, in_p = quantity.backward(weights)
        if not np.isfinite(in_w).all():
            # An infinite slope, as of a root at 0, is harmless in an entry that stays on its bound.
            rows, columns = active_set.fixed_entries
            moves = residual.forward(None, probes(entries)[0])[active_set.point.pair.z.size + rows]
            in_w[columns[moves == 0]] = 0.0
        return active_set.from_user(in_w), in_p

    def read_parameters(v: Array) -> Array:
        return residual.backward(active_set.to_user(v))[1]

    if quantity.size < entries:
        return _Mode(True, quantity.size, of_quantity, read_parameters)
    return _Mode(False, entries, of_parameter, read_quantity)


def _row_sizes(mode: _Mode, size: int) -> Array:
    """About the 2-norm of each row of `read`, from its products with generic vectors."""
    products = np.abs([mode.read(probe) for probe in probes(size)])
    return np.nan_to_num(products.max(axis=0), posinf=0.0)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise SensitivityError("A slope is infinite or undefined at the solution.")
    return values
