"""What the solve of a game returns."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import cvxpy as cp

from mvi_cvx._cvxpy.parameters import stored_value
from mvi_cvx._result import Result
from mvi_cvx._types import Array, Point

if TYPE_CHECKING:
    from mvi_cvx._games.game import Game


class BestResponse(NamedTuple):
    """The best choice found for one player while the rivals stay put."""

    #: An array, or a tuple of them for a player with a list of variables.
    x: Point
    #: The player's objective there.
    payoff: float
    #: By how much that is better than the present choice; never negative.
    gain: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GameResult(Result):
    """A Result whose `x` is a tuple over the players' variables."""

    #: The value of each player's objective at `x`, in the order of the players.
    payoffs: Array
    _game: "Game | None" = None
    _parameter_values: tuple[Any, ...] = field(default=())

    def best_responses(self) -> tuple[BestResponse, ...]:
        """Each player's best response to `x`, at the parameter values of this solve."""
        if self._game is None:
            raise RuntimeError(
                "This result was copied without its game. Call game.best_responses(result.x)."
            )
        with holding(zip(self._game.parameters(), self._parameter_values, strict=True)):
            return self._game.best_responses(self.x)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_game": None}

    def __repr__(self) -> str:
        shown = ", ".join(f"{payoff:.6g}" for payoff in self.payoffs[:12])
        return f"{super().__repr__()}\n  payoffs     {shown}{', ...' * (len(self.payoffs) > 12)}"


def result_fields(result: Result) -> dict[str, Any]:
    return {each.name: getattr(result, each.name) for each in fields(Result)}


@contextmanager
def holding(values: Iterable[tuple[cp.Parameter, Any]]) -> Iterator[None]:
    """Give the parameters these values for a while, whatever their attributes allow."""
    before = []
    try:
        for parameter, value in values:
            before.append((parameter, stored_value(parameter)))
            parameter.save_value(value, parameter.sparse_idx is not None)
        yield
    finally:
        for parameter, value in before:
            parameter.save_value(value, parameter.sparse_idx is not None)
