"""A part of a model, as the reader hands it to the closed forms."""

from typing import Protocol

from mvi_cvx._prox.closed_form.pieces import Piece
from mvi_cvx._types import Array, Multiplier


class ReadItem(Protocol):
    """A term of g, a constraint, or a variable's attributes. `str` gives its text."""

    #: "term", "constraint", "matrix" (symmetric, PSD, NSD) or "entries" (any other attribute).
    role: str
    #: Its position among the constraints; -1 if it is not one.
    position: int
    pieces: list[Piece]
    #: Why it could not be read as pieces; empty if it could.
    obstacle: str

    @property
    def constraint_id(self) -> int: ...

    def dual_value(self, multipliers: Array) -> Multiplier:
        """A constraint's part of the flat vector of all multipliers, shaped as CVXPY shapes it."""
