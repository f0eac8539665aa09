"""A player's objective as a loss to minimise, and the Lagrangian that their constraints add."""

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.payoffs.entropy import with_entropy_atoms
from mvi_cvx._cvxpy.payoffs.rows import ConstraintRows
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._games.player import Player, label
from mvi_cvx._games.unknowns import Term, Unknowns, total
from mvi_cvx._types import Array


class Loss:
    """The terms of one player's objective that move with their choice, or with the `states`."""

    def __init__(self, player: Player, index: int, unknowns: Unknowns, states: int) -> None:
        self.player, self.index = player, index
        self.sign = -1 if isinstance(player.objective, cp.Maximize) else 1
        self.inputs = [unknowns.node_of(variable) for variable in player.variables]
        self.own = graph.mask(self.inputs)
        #: The inputs that move when the player does.
        self.moving = self.own | states
        #: The player's entries in the flat vector.
        self.where = slice(self.inputs[0].data, self.inputs[-1].data + self.inputs[-1].size)
        self.size: int = self.where.stop - self.where.start
        #: Convex terms with kinks or entropies, in the player's own variables. They go into g.
        self.kinked_terms: list[cp.Expression] = []
        #: The other terms, which go into T.
        self.terms: list[Term] = []
        #: The constraints that have multipliers among the unknowns, and the terms of those.
        self.rows: list[ConstraintRows] = []
        self.multiplier_terms: list[Term] = []
        #: The multipliers of the state equations, if the player moves the states.
        self.costate: cp.Variable | None = None
        self._read(unknowns)

    @property
    def label(self) -> str:
        return label(self.player, self.index)

    @property
    def lagrangian(self) -> list[Term]:
        return [*self.terms, *self.multiplier_terms]

    def _read(self, unknowns: Unknowns) -> None:
        splitter, objective = unknowns.splitter, self.player.objective.expr
        everything, kinked, rest = [], [], []
        try:
            terms = list(splitter.terms(with_entropy_atoms(objective, splitter), self.sign))
        except KeyError:
            terms = [(self.sign, objective)]  # For the error below.
        for sign, term in terms:
            inputs = unknowns.inputs(term, lambda term=term: self.name_of(term))  # type: ignore[misc]
            try:
                everything.append(node := unknowns.lower(term) * float(sign))
                if not inputs & self.moving:
                    continue
                if (
                    splitter.suits_a_prox(term)
                    and not inputs & ~self.own
                    and splitter.is_convex(sign, term)
                ):
                    self.kinked_terms.append(term if sign > 0 else -term)
                    kinked.append(node)
                else:
                    smooth = not splitter.is_nonsmooth(term)
                    self.terms.append(
                        Term(sign, term, term, node) if smooth else unknowns.term(sign, term)
                    )
                    rest.append(node)
            except ModelError as error:
                raise ModelError(f"{self.name_of(term)}: {error}") from None
        self.payoff = total(everything) * float(self.sign)
        #: The part of the loss that g holds, and the rest.
        self.kinked, self.rest = total(kinked), total(rest)

    def name_of(self, term: cp.Expression) -> str:
        return f"The term {describe(term)} of {self.label}"


def undefined_as_worst(losses: Array) -> Array:
    return np.where(np.isfinite(losses), losses, np.inf)
