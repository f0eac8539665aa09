"""An answer as the check reads it: a point with the multipliers that prove it a KKT point."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvi_cvx._check.operator_terms import OperatorTerms
from mvi_cvx._types import Array, Multiplier


class Place(NamedTuple):
    """An entry of x, a constraint by its id, or a text."""

    entry: int | None = None
    constraint: int | None = None
    text: str = ""


class RowErrors(NamedTuple):
    """The relative errors of one condition's rows, and where each row comes from."""

    values: Array
    place: Callable[[int], Place]

    @property
    def worst(self) -> float:
        worst = float(self.values.max(initial=0.0))
        return worst if worst == worst else np.inf

    def joined(self, other: "RowErrors") -> "RowErrors":
        size = self.values.size
        return RowErrors(
            np.concatenate([self.values, other.values]),
            lambda row: self.place(row) if row < size else other.place(row - size),
        )


IN_G = Place(text="g")
NO_ROWS = RowErrors(np.empty(0), lambda row: Place())


class Errors(NamedTuple):
    feasibility: RowErrors
    stationarity: RowErrors
    complementarity: RowErrors

    @property
    def worst(self) -> float:
        return max(part.worst for part in self)


class Accuracy(NamedTuple):
    """Two stricter errors of a point that has passed, by which a second-order answer is refined.

    Both take min(s, y) beside s'y, which is its square where s and y vanish together.
    """

    #: In the check's own scales, which differ little from point to point. It ranks the points.
    comparable: float = 0.0
    #: With a size of the model's own in place of the user's unit. Where the model has none, as at a
    #: zero of T, this is of order 1 until the residual is rounding.
    invariant: float = 0.0


class Certificate(ABC):
    """A new kind of answer needs the attributes without a default, and the abstract methods."""

    x: Array
    #: Where g and the constraints are evaluated as written, each entry counts as at least this.
    least_sizes: Array
    #: For an entry that is 0 up to rounding, the size beside which it is; else 0.
    zero_lengths: Array | None = None
    #: False where T's Jacobian may be too expensive to form, and only products are to be used.
    has_jacobian = True
    #: T x + a subgradient of g + the multipliers' terms, in the user's units. `errors` sets it.
    dual_residual: Array

    @abstractmethod
    def errors(self, terms: OperatorTerms) -> Errors:
        """Each row's `relative_error`, given T's terms at x."""

    @abstractmethod
    def multipliers(self) -> dict[int, Multiplier]:
        """Each constraint's multiplier by id, as its `.dual_value` would be."""

    @abstractmethod
    def auxiliary(self) -> dict[int, Array]:
        """Each auxiliary variable's value, by id."""

    # The rest are asked only after `errors`.

    def residual(self) -> float | None:
        """What the multipliers say of |x - prox(x - T x)|; None where a prox is as cheap."""
        return None

    def accuracy(self, terms: OperatorTerms) -> Accuracy:
        return Accuracy()

    def is_on_asymptote(self, terms: OperatorTerms) -> bool | None:
        """Whether x is far out on an asymptote of g or C; None if `AsymptoteTest` must decide."""
        return False

    def disagreement(self, tol: float) -> str | None:
        """A part whose compiled value is not the one that it has as written."""
        return None
