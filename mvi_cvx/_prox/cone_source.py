"""g and C as a cone program, as the reader of a model hands it to the numerical code."""

from collections.abc import Set
from typing import Protocol

from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._types import Array, Indices, Multiplier

#: The owners of rows that come from no constraint: g, a variable's attributes, and a
#: subexpression that several parts of the model have in common.
G, ATTRIBUTES, SHARED = -1, -2, -3


class ConeSource(Protocol):
    #: The id of each constraint, by its index.
    constraint_ids: tuple[int, ...]
    has_g: bool
    #: The number of entries of x.
    size: int

    @property
    def data(self) -> ProblemData:
        """The problem data at the parameters' values. Raises if they show that C is empty."""

    def refresh(self, changed: Set[int]) -> bool:
        """Note the ids of the parameters that have changed. True if the data are out of date."""

    def owners(self) -> Indices:
        """For each row, the index of its constraint, or G, ATTRIBUTES or SHARED."""

    def multipliers(self, y: Array) -> dict[int, Multiplier]:
        """Each constraint's multiplier by id, from those of the rows."""

    def auxiliary(self, z: Array) -> dict[int, Array]:
        """Each auxiliary variable's value, by id."""

    def disagreement(self, z: Array, y: Array, tol: float, energy: float) -> str | None:
        """The part whose compiled value at a solution (z, y) is not its value as written."""
