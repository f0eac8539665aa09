"""A player's declaration."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass

import cvxpy as cp

from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import ModelError


@dataclass(frozen=True, eq=False)
class Player:
    """One who chooses `x` to optimise `objective`, given what the others choose.

    x: a CVXPY variable of any shape, or a list of them. Attributes such as `nonneg` hold.
    objective: `cp.Maximize` or `cp.Minimize` of an expression in everybody's variables. It need
        not follow CVXPY's convexity rules.
    constraints: the limits that bind this player alone, at multipliers of their own. They may
        hold rivals' variables, states and prices, and should be convex in `x`.
    name: what messages and tables call the player.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> mine, yours = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    >>> me = mvi.Player(mine, cp.Maximize(mine), [mine * yours <= 6], name="me")
    >>> you = mvi.Player(yours, cp.Minimize((yours - 2) ** 2), name="you")
    >>> result = mvi.Game([me, you]).solve()
    >>> print(f"{mine.value:.4f} {yours.value:.4f}")
    3.0000 2.0000
    """

    x: cp.Variable | Sequence[cp.Variable]
    objective: cp.Maximize | cp.Minimize
    constraints: Sequence[cp.Constraint] = ()
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        if self.name is not None and not isinstance(self.name, str):
            raise ModelError(f"A player's name must be text, not {self.name!r}.")
        who = "A player" if self.name is None else f"Player {self.name!r}"
        if isinstance(self.x, list):
            object.__setattr__(self, "x", tuple(self.x))
        if not self.variables:
            raise ModelError(f"{who} has no variable.")
        for variable in self.variables:
            if not isinstance(variable, cp.Variable):
                raise ModelError(
                    f"{who} must own whole CVXPY variables, not {describe(variable)}. Give each "
                    "player a variable of their own, and join them with cp.hstack where needed."
                )
        if not isinstance(self.objective, cp.Maximize | cp.Minimize):
            raise ModelError(
                f"{who} needs cp.Maximize(...) or cp.Minimize(...) as the objective, "
                f"not {describe(self.objective)}."
            )
        constraints = constraint_tuple(self.constraints, f"{who}'s constraints")
        object.__setattr__(self, "constraints", constraints)

    @property
    def variables(self) -> tuple[cp.Variable, ...]:
        return self.x if isinstance(self.x, tuple) else (self.x,)


def constraint_tuple(given: object, what: str) -> tuple[cp.Constraint, ...]:
    if given is None:
        return ()
    constraints = tuple(given) if isinstance(given, Iterable) else (given,)
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(f"{what} must be CVXPY constraints, not {describe(constraint)}.")
    return constraints


def label(player: Player, index: int) -> str:
    """How messages refer to a player."""
    if player.name is not None:
        return f"player {player.name!r}"
    return f"player {index} (who chooses {', '.join(each.name() for each in player.variables)})"
