"""Generalised Nash equilibrium problems, declared by their payoffs.

The players' KKT conditions together form one mixed variational inequality (`conditions`). `search`
solves that, and `judge` tests the point for being an equilibrium, with the best responses of
`replies`.
"""

from mvi_cvx._games.game import Game
from mvi_cvx._games.player import Player

__all__ = ["Game", "Player"]
