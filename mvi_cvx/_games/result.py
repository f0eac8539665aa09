"""What the solve of a game returns."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.parameters import stored_value
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._games.player import Player
from mvi_cvx._output.table import html_table
from mvi_cvx._result import Result
from mvi_cvx._types import Array, Multiplier, Point, PointLike

#: How many rows a table shows, and how many numbers one line.
MOST_ROWS, _MOST_ENTRIES = 30, 12


class BestResponse(NamedTuple):
    """The best choice found for one player while the rivals stay put.

    x: an array, or a tuple of them for a player with a list of variables.
    payoff: the player's objective there.
    gain: by how much that is better than the present choice; never negative.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> q = [cp.Variable(nonneg=True) for _ in range(2)]
    >>> game = mvi.Game([mvi.Player(x, cp.Maximize((10 - sum(q)) * x)) for x in q])
    >>> reply = game.best_responses([0, 4])[0]
    >>> print(f"{reply.x:.4f} {reply.payoff:.4f} {reply.gain:.4f}")
    3.0000 9.0000 9.0000
    """

    x: Point
    payoff: float
    gain: float


class _Played(Protocol):
    """What a result asks of its game."""

    players: tuple[Player, ...]

    def parameters(self) -> list[cp.Parameter]: ...

    def best_responses(self, point: PointLike) -> tuple[BestResponse, ...]: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JudgedResult(Result):
    """A Result that is "solved" only if nobody can gain."""

    _proved: bool = False

    @property
    def proved(self) -> bool:
        """Whether convexity proves that nobody can gain; if not, "solved" rests on a search."""
        return self.solved and self._proved


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GameResult(JudgedResult):
    """A `Result` whose `x` is a tuple over the players' variables.

    payoffs: the value of each player's objective at `x`, in the order of the players.
    states, prices: a tuple with an array for each, in the order of the game's dicts.
    multipliers: those of each player's constraints in turn, and then those of the shared ones.
    proved: whether convexity proves that nobody can gain; if not, "solved" rests on a search.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> x, y = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 5])
    >>> room = x + y <= 3
    >>> players = [mvi.Player(x, cp.Maximize(x)), mvi.Player(y, cp.Maximize(2 * y), [room])]
    >>> result = mvi.Game(players).solve()
    >>> print(result.proved, result.payoffs.round(6), f"{result.dual(room, player=1):.4f}")
    True [1. 4.] 2.0000
    """

    payoffs: Array
    states: tuple[Array, ...] = ()
    prices: tuple[Array, ...] = ()
    _game: _Played | None = None
    _parameter_values: tuple[Any, ...] = field(default=())
    _names: tuple[str | None, ...] = ()
    _variable_counts: tuple[int, ...] = ()
    #: For each of `_constraint_ids`, the player who lists it, if any.
    _holders: tuple[int | None, ...] = ()
    #: The multipliers of the prices' constraints, which follow the others in `_constraint_ids`.
    _clearing: tuple[Multiplier, ...] = ()

    def dual(
        self, constraint: cp.Constraint, player: Player | int | str | None = None
    ) -> Multiplier | tuple[Multiplier, ...] | None:
        """The multiplier that `constraint` had in this solve; None unless solved.

        player: whose it is, as the `Player`, their position or their name. Without it, a
            constraint that several players list gives a tuple with the multiplier of each.
        """
        places = [at for at, key in enumerate(self._constraint_ids) if key == constraint.id]
        if player is not None and self._holders:
            index = self._position(player)
            own = [at for at in places if self._holders[at] == index]
            places = own or [at for at in places if self._holders[at] is None]
        if not places:
            whose = "this game" if player is None else "that player"
            raise KeyError(f"{describe(constraint)} is not a constraint of {whose}.")
        if not self.solved:
            return None
        found = tuple((*self.multipliers, *self._clearing)[at] for at in places)
        return found if len(found) > 1 else found[0]

    def best_responses(self) -> tuple[BestResponse, ...]:
        """Each player's best response to `x`, at the parameter values of this solve."""
        if self._game is None:
            raise RuntimeError(
                "This result was copied without its game. Call game.best_responses(result.x)."
            )
        with holding(zip(self._game.parameters(), self._parameter_values, strict=True)):
            return self._game.best_responses((*self.x, *self.states, *self.prices))

    def _position(self, player: Player | int | str) -> int:
        if isinstance(player, Player):
            if self._game is not None and player in self._game.players:
                return self._game.players.index(player)
            if player.name is None:
                raise KeyError("This result does not know that player; give their position.")
            player = player.name
        known = list(self._names if isinstance(player, str) else range(len(self._names)))
        if player not in known:
            raise KeyError(f"This game has no player {player!r}.")
        return known.index(player)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_game": None}

    def __repr__(self) -> str:
        lines = [super().__repr__(), f"  payoffs     {_shown(self.payoffs)}"]
        for name, parts in (("states", self.states), ("prices", self.prices)):
            lines += [f"  {name:<12}{_shown(parts)}"] * bool(parts)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        names = self._names or [None] * len(self.payoffs)
        ends = np.cumsum(self._variable_counts or [0] * len(names)).tolist()
        rows: list[Sequence[object]] = [
            (f"player {index}" if name is None else name, _shown(self.x[start:end]), float(payoff))
            for index, name, payoff, start, end in zip(
                range(MOST_ROWS), names, self.payoffs, [0, *ends], ends, strict=False
            )
        ]
        if len(names) > MOST_ROWS:
            rows.append((f"... and {len(names) - MOST_ROWS:,} more", None, None))
        for name, parts in (("states", self.states), ("prices", self.prices)):
            rows += [(name, _shown(parts), None)] * bool(parts)
        return html_table(["player", "choice", "payoff"], rows, f"{self.status}: {self.message}")


def _shown(parts: Iterable[Array | float]) -> str:
    entries = np.concatenate([np.zeros(0), *map(np.ravel, parts)])
    listed = ", ".join(f"{entry:.6g}" for entry in entries[:_MOST_ENTRIES])
    return listed + ", ..." * (len(entries) > _MOST_ENTRIES)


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
