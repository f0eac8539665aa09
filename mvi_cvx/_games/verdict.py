"""What the test of a stationary point returns: it is an equilibrium, or why it is not."""

from typing import NamedTuple

from mvi_cvx._types import Array


class Objection(NamedTuple):
    """Why a stationary point is no equilibrium."""

    reason: str
    #: All unknowns of the first-order conditions, at a point from which to look for one; NaN
    #: for those that are to be estimated.
    start: Array | None = None
    #: False if a coupling fails as written. Only huge multipliers let such a point pass the check.
    is_stationary: bool = True

    def __str__(self) -> str:
        if self.is_stationary:
            return (
                f"The point is stationary but no equilibrium: {self.reason} There may be no "
                "equilibrium in pure strategies; if there is one, give an x0 near it."
            )
        return (
            f"The multipliers grew without bound, and {self.reason} There may be no equilibrium, "
            "as when the others' choices leave a player no room; if there is one, give an x0 "
            "near it."
        )


class Verdict(NamedTuple):
    """Nobody can gain. For `searched` of the `players` that rests on a search, not on a proof."""

    searched: int
    players: int

    def __str__(self) -> str:
        if not self.searched:
            return "It is proved, by convexity, that nobody can gain."
        if self.searched == self.players:
            return "Better replies were searched for, and none was found."
        return (
            f"Better replies were searched for, and none was found, for {self.searched} of "
            f"{self.players}; the others' problems are convex."
        )
