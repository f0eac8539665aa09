"""A game's players, shared constraints, states and prices, and who owns which variable."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import cvxpy as cp

from mvi_cvx._cvxpy.identities import keep_apart
from mvi_cvx._cvxpy.payoffs.rows import has_structure, plain_rows
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._games.player import Player, constraint_tuple, label

#: For each variable, the constraint that determines it, or a list of them.
Determined: TypeAlias = Mapping[cp.Variable, cp.Constraint | Sequence[cp.Constraint]]


class GameDeclaration:
    """The arguments of a `Game`, checked for all that needs no look into the expressions."""

    def __init__(
        self,
        players: Iterable[Player],
        shared: Iterable[cp.Constraint] = (),
        states: Determined | None = None,
        prices: Determined | None = None,
    ) -> None:
        self.players = tuple(players) if isinstance(players, Iterable) else (players,)
        self.shared = constraint_tuple(shared, "`shared`")
        self.states = _determined(states, "states")
        self.prices = _determined(prices, "prices")
        self._check_players()
        self.choices = [variable for player in self.players for variable in player.variables]
        self.variables = [*self.choices, *self.states, *self.prices]
        self.equations = [each for listed in self.states.values() for each in listed]
        self.clearing = [each for listed in self.prices.values() for each in listed]
        own = [each for player in self.players for each in player.constraints]
        self.constraints = [*own, *self.shared, *self.equations, *self.clearing]
        keep_apart(self.constraints)
        self._check_owners()
        self._check_sizes()

    def _check_players(self) -> None:
        if not self.players:
            raise ModelError("A game needs at least one player.")
        names = set()
        for index, player in enumerate(self.players):
            if not isinstance(player, Player):
                raise ModelError(f"players[{index}] must be a Player, not {describe(player)}.")
            if player.name is not None and player.name in names:
                raise ModelError(f"Two players are named {player.name!r}.")
            names.add(player.name)

    def _check_owners(self) -> None:
        owners: list[int | str] = [i for i, each in enumerate(self.players) for _ in each.variables]
        owners += ["`states`"] * len(self.states) + ["`prices`"] * len(self.prices)
        seen: dict[int, int | str] = {}
        for variable, owner in zip(self.variables, owners, strict=True):
            if variable.id in seen:
                first, second = (
                    each if isinstance(each, str) else label(self.players[each], each)
                    for each in (seen[variable.id], owner)
                )
                raise ModelError(
                    f"The variable {variable.name()} is owned twice: by {first} and by {second}."
                )
            seen[variable.id] = owner
            if variable.attributes["integer"] or variable.attributes["boolean"]:
                raise ModelError(
                    f"The variable {variable.name()} is integer, but only continuous choices are "
                    "supported."
                )

    def _check_sizes(self) -> None:
        for equation in self.equations:
            if not (rows := plain_rows(equation)) or not rows.is_equation:
                raise ModelError(
                    f"A state is fixed by equations, and {describe(equation)} is none. A limit on "
                    "a state goes in a player's constraints, or in `shared` if it binds everybody."
                )
        unknowns = sum(state.size for state in self.states)
        if (equations := sum(each.size for each in self.equations)) != unknowns:
            names = ", ".join(state.name() for state in self.states)
            surplus = (
                " Spare equations restrict the players, as a network's total balance does: take "
                "them out, and state them in `shared` or in `prices`, whichever your model means."
            )
            raise ModelError(
                f"The equations do not fix the states {names}: there are {equations} equations "
                f"for {unknowns} unknowns.{surplus if equations > unknowns else ''}"
            )
        for price, listed in self.prices.items():
            if not all(map(plain_rows, listed)):
                raise ModelError(f"The price {price.name()} needs an equation or an inequality.")
            shapes = [each.shape for each in listed]
            transposed = (
                len(listed) == 1 and price.ndim > 1 < len(shapes[0]) and price.shape != shapes[0]
            )
            if transposed or sum(each.size for each in listed) != price.size:
                raise ModelError(
                    f"The price {price.name()} has shape {price.shape}, but its constraint has "
                    f"{', '.join(map(str, shapes))}. Each row needs one price."
                )


def _determined(
    given: Determined | None, what: str
) -> dict[cp.Variable, tuple[cp.Constraint, ...]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(
            f"`{what}` must be a dict from variables to constraints, not {describe(given)}."
        )
    for variable in given:
        if not isinstance(variable, cp.Variable):
            raise ModelError(
                f"The keys of `{what}` must be whole CVXPY variables, not {describe(variable)}."
            )
        if (
            has_structure(variable)
            or variable.attributes["integer"]
            or variable.attributes["boolean"]
        ):
            raise ModelError(
                f"The variable {variable.name()} in `{what}` may have signs and bounds, but no "
                "other attribute."
            )
    return {
        variable: constraint_tuple(listed, f"`{what}[{variable.name()}]`")
        for variable, listed in given.items()
    }
