"""What the numerical code may ask of the model as the user wrote it. Only numbers and text pass."""

from typing import Protocol

from mvi_cvx._layout import Layout
from mvi_cvx._types import Array


class WrittenValues(Protocol):
    @property
    def violations(self) -> Array:
        """For each constraint, the relative violation of its worst entry."""

    @property
    def outside(self) -> str | None:
        """A term whose domain the point misses by more than the tolerance."""

    @property
    def finite(self) -> bool:
        """Whether every term has a finite value at the point itself."""


class WrittenModel(Protocol):
    def at(
        self, x: Array, auxiliary: dict[int, Array], tol: float, scale: Array | None = None
    ) -> WrittenValues:
        """g and the constraints at x, and at the auxiliary variables' values by id."""

    def into_domain(
        self, x: Array, auxiliary: dict[int, Array], reach: Array | float
    ) -> tuple[Array, dict[int, Array]]:
        """The point, with x moved by at most `reach` so that every term is finite."""


class Declared(Protocol):
    #: The id of each constraint, by its index.
    constraint_ids: tuple[int, ...]
    has_g: bool
    has_auxiliary: bool
    #: Whether there is neither a g nor a constraint. The variables may still have attributes.
    is_bare: bool

    @property
    def layout(self) -> Layout: ...

    @property
    def as_written(self) -> WrittenModel: ...

    def constraint_name(self, index: int) -> str:
        """The constraint's place in the user's list, and its text."""

    def index_of(self, constraint_id: int) -> int: ...
