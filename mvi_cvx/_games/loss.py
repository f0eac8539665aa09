"""A player's objective as a loss to minimise: a smooth part for T and a kinked part for g."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.expression import CompiledGraph, graph
from mvi_cvx._cvxpy.expression.derivatives import gradient
from mvi_cvx._cvxpy.expression.graph import Node
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._declaration import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._games.player import Player, label, unowned
from mvi_cvx._games.terms import Splitter, is_convex, sign_hint
from mvi_cvx._types import Array


class Loss:
    """The terms of one player's objective that the player's own choice affects."""

    def __init__(
        self, player: Player, index: int, width: int, lower: Lowering, splitter: Splitter
    ) -> None:
        self.player, self.index, self.width = player, index, width
        self.label = label(player, index)
        self.sign = -1 if isinstance(player.objective, cp.Maximize) else 1
        self.inputs = [lower.variables[variable.id] for variable in player.variables]
        self.own = graph.mask(self.inputs)
        #: The player's entries in the flat vector.
        self.where = slice(self.inputs[0].data, self.inputs[-1].data + self.inputs[-1].size)
        self.size: int = self.where.stop - self.where.start
        #: Convex terms with kinks, in the player's own variables.
        self.kinked_terms: list[cp.Expression] = []
        self.smooth_terms: list[tuple[int, cp.Expression, Node]] = []
        kinked, everything = [], []
        for sign, term in splitter.terms(player.objective.expr, self.sign):
            node = self._lowered(term, lower) * float(sign)
            everything.append(node)
            if not node.inputs & self.own:
                continue
            if splitter.has_kink(term) and self._is_for_g(sign, term, node, splitter):
                self.kinked_terms.append(term if sign > 0 else -term)
                kinked.append(node)
            else:
                self.smooth_terms.append((sign, term, node))
        self.payoff = _sum(everything) * float(self.sign)
        self.smooth = _sum([node for _, _, node in self.smooth_terms])
        self.kinked = _sum(kinked)
        self.gradient = gradient(self.smooth, self.inputs)

    def _lowered(self, term: cp.Expression, lower: Lowering) -> Node:
        try:
            return lower(term)
        except ModelError as error:
            part = f"The term {describe(term)} of {self.label}"
            for variable in term.variables():
                if variable.id not in lower.variables:
                    raise unowned(part, variable) from None
            raise ModelError(f"{part}: {error}") from None

    def _is_for_g(self, sign: int, term: cp.Expression, node: Node, splitter: Splitter) -> bool:
        couples = node.inputs & ~self.own
        if not couples and is_convex(sign, term):
            return True
        if not splitter.has_kink(term, forgive_powers=True):
            return False
        part = f"The term {describe(term)} of {self.label} is nonsmooth"
        if couples:
            own = {variable.id for variable in self.player.variables}
            rivals = ", ".join(each.name() for each in term.variables() if each.id not in own)
            raise ModelError(
                f"{part} and couples players, through {rivals}. A nonsmooth term may hold only "
                "the player's own variables: smooth it (cp.huber, cp.logistic, a square), or "
                "state it as a constraint in `shared`."
            )
        raise ModelError(
            f"{part}, so it must be a convex cost (a concave part of a payoff) by CVXPY's rules, "
            f"and it is not.{sign_hint(term)}"
        )

    def quadratic_part(self) -> Node | None:
        """The terms that are quadratic in the player's variables, if all the rest are convex."""
        quadratic = []
        for sign, term, node in self.smooth_terms:
            degree = graph.degree(node, self.own)
            if degree == 2:
                quadratic.append(node)
            elif degree > 2 and not is_convex(sign, term):
                return None
        return _sum(quadratic)

    @cached_property
    def _parts(self) -> CompiledGraph:
        return CompiledGraph([self.smooth, self.kinked], self.width)

    @cached_property
    def slope(self) -> CompiledGraph:
        """The gradient of the smooth part in the player's own entries."""
        return CompiledGraph(self.gradient, self.width)

    def refresh(self) -> None:
        self._parts.refresh()
        self.slope.refresh()

    def parts(self, points: Array) -> Array:
        """The smooth and the kinked part, at a point or at each column of `points`."""
        return self._parts.value(points)

    def deviated(self, x: Array, choices: Array) -> Array:
        """One point for each column of `choices`, in which the rivals keep to x."""
        points = np.repeat(x[:, None], choices.shape[1], axis=1)
        points[self.where] = choices
        return points

    def values(self, x: Array, choices: Array) -> Array:
        """The loss at each column of `choices`; infinite where it is undefined."""
        return undefined_as_worst(self.parts(self.deviated(x, choices)).sum(axis=0))


def undefined_as_worst(losses: Array) -> Array:
    return np.where(np.isfinite(losses), losses, np.inf)


def _sum(nodes: list[Node]) -> Node:
    return graph.add_all(nodes) if nodes else graph.constant(0.0)
