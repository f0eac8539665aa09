"""An answer as the check reads it: a point with its multipliers."""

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


NO_ROWS = RowErrors(np.empty(0), lambda row: Place())


class Errors(NamedTuple):
    feasibility: RowErrors
    stationarity: RowErrors
    complementarity: RowErrors

    @property
    def worst(self) -> float:
        return max(part.worst for part in self)


class Certificate(ABC):
    x: Array
    #: For each entry of x, the size below which it counts as that size.
    least_sizes: Array
    #: False where T's Jacobian may be too dear to form, and only products are to be used.
    has_jacobian = True

    @abstractmethod
    def errors(self, terms: OperatorTerms) -> Errors:
        """The errors, given T's terms at x."""

    @abstractmethod
    def multipliers(self) -> dict[int, Multiplier]:
        """Each constraint's multiplier by id, as its `.dual_value` would be."""

    @abstractmethod
    def auxiliary(self) -> dict[int, Array]:
        """Each auxiliary variable's value, by id."""

    def residual(self, Tx: Array) -> float | None:
        """What the multipliers say of |x - prox(x - T x)|; None where a prox is as cheap."""
        return None

    def may_have_run_off(self, terms: OperatorTerms) -> bool:
        """Whether x could be far out on an asymptote of g or C. Asked after `errors`."""
        return False

    def is_on_asymptote(self) -> bool:
        """Whether the multipliers alone show that it is."""
        return False

    def has_lost_constants(self, terms: OperatorTerms) -> bool:
        """Whether x is so far out on a ray that C's constants no longer count."""
        return False

    def disagreement(self, tol: float) -> str | None:
        """A part whose compiled value is not the one that it has as written."""
        return None
