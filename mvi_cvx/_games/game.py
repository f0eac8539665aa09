"""A game, and the mixed variational inequality whose solutions are its stationary points."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.expression import CompiledGraph, graph
from mvi_cvx._cvxpy.expression.lowering import Lowering, input_nodes
from mvi_cvx._cvxpy.parameters import parameters_of, stored_value
from mvi_cvx._games.limits import Limits
from mvi_cvx._games.loss import Loss
from mvi_cvx._games.player import Player, check_ownership, constraint_tuple
from mvi_cvx._games.responses import RUNAWAY, Responses
from mvi_cvx._games.result import BestResponse, GameResult, result_fields
from mvi_cvx._games.settle import Objection, equilibrium_to_differentiate, settle
from mvi_cvx._games.stationarity import stationarity_problem
from mvi_cvx._games.terms import Splitter, nonnegative_arguments
from mvi_cvx._layout import Layout
from mvi_cvx._problem import Problem
from mvi_cvx._result import Progress, Result
from mvi_cvx._sweep import Sweepable
from mvi_cvx._types import Point, PointLike


class Game(Sweepable):
    """Players who each optimise their own objective, given what the others choose.

    The `shared` constraints bind everybody at one shadow price: the variational equilibrium.
    """

    def __init__(self, players: Iterable[Player], shared: Sequence[cp.Constraint] = ()) -> None:
        self.players = tuple(players) if isinstance(players, Iterable) else (players,)
        self.shared = constraint_tuple(shared, "`shared`")
        check_ownership(self.players, self.shared)
        own = [constraint for player in self.players for constraint in player.constraints]
        self._constraints = list({each.id: each for each in [*own, *self.shared]}.values())
        self._layout = Layout([each for player in self.players for each in player.variables])
        self._lower = Lowering(input_nodes(self._layout))
        splitter, width = Splitter(self._lower), self._layout.size
        self._losses = [
            Loss(player, index, width, self._lower, splitter)
            for index, player in enumerate(self.players)
        ]
        self._operator = CompiledGraph([n for loss in self._losses for n in loss.gradient], width)
        self._payoffs = CompiledGraph([loss.payoff for loss in self._losses], width)
        self._limits = Limits(self._layout, self._constraints, self._lower)
        self._responses = Responses(self._losses, self._layout, self._limits, self.shared)
        parts = [*self._payoffs.parameters, *self._constraints, *self._layout.variables]
        self._parameters = parameters_of(parts)
        if all(stored_value(parameter) is not None for parameter in self._parameters):
            _ = self._problem  # So that its errors come with the declaration.

    def parameters(self) -> list[cp.Parameter]:
        """The parameters in the objectives, the constraints and the variables' bounds."""
        return list(self._parameters)

    def solve(
        self,
        method: Any = "auto",
        *,
        x0: PointLike | None = None,
        tol: float = 1e-8,
        max_iter: int | None = None,
        time_limit: float | None = None,
        callback: Callable[[Progress], Any] | None = None,
        verbose: bool = False,
    ) -> GameResult:
        """Find an equilibrium. The options are those of `Problem.solve`.

        A stationary point at which a player is found to gain is never "solved": the solve goes on
        from that player's better choice, and ends "stalled" if that leads to no equilibrium.
        """
        self._operator.refresh()
        self._payoffs.refresh()
        options: dict[str, Any] = {"x0": x0, "tol": tol, "max_iter": max_iter}
        options |= {"time_limit": time_limit, "callback": callback, "verbose": verbose}
        result = settle(self._problem, lambda found: self._object_to(found, tol), method, options)
        declared = len(self._constraints)
        fields = result_fields(result)
        fields["multipliers"] = result.multipliers[:declared]
        fields["_constraint_ids"] = tuple(each.id for each in self._constraints)
        return GameResult(
            **fields,
            payoffs=self._payoffs.value(self._layout.flatten(result.x, "x")),
            _game=self,
            _parameter_values=tuple(copy.copy(stored_value(each)) for each in self._parameters),
        )

    def best_responses(self, point: PointLike) -> tuple[BestResponse, ...]:
        """Each player's best response to a feasible point, given as one array per variable."""
        x = self._layout.flatten(point, "The point")
        self._payoffs.refresh()
        responses = []
        for loss, (choice, gain) in zip(
            self._losses, self._responses.best(x, self._losses), strict=True
        ):
            payoff = self._payoffs.value(loss.deviated(x, choice[:, None])[:, 0])[loss.index]
            responses.append(
                BestResponse(Layout(loss.player.x).unflatten(choice), float(payoff), gain)
            )
        return tuple(responses)

    def sensitivity(self, parameter: cp.Parameter) -> Point:
        """dx/dp at the equilibrium, as one array for each variable; see `Problem.sensitivity`."""
        equilibrium_to_differentiate(self.solve)
        return self._problem.sensitivity(parameter)

    def __repr__(self) -> str:
        return f"Game({len(self.players)} players, {len(self.shared)} shared constraints)"

    def _arguments(self) -> dict[str, Any]:
        return {"players": self.players, "shared": self.shared}

    def _unknowns(self) -> Sequence[cp.Variable]:
        return self._layout.variables

    def _answered(self) -> Iterable[cp.Variable | cp.Constraint]:
        return [*self._layout.variables, *self._constraints]

    def _adopted(self, result: GameResult) -> GameResult:
        return replace(result, _game=self)

    @cached_property
    def _problem(self) -> Problem:
        kinked = [term for loss in self._losses for term in loss.kinked_terms]
        constraints = [*self._constraints, *self._domains()]
        return stationarity_problem(self._layout, self._operator, kinked, constraints)

    def _domains(self) -> list[cp.Constraint]:
        """The limits that a player's own logarithms and roots imply, as they do in CVXPY.

        Those that the bounds already state are left out, or they would share their multipliers.
        """
        arguments = {
            id(argument): argument
            for loss in self._losses
            for _, term, _ in loss.smooth_terms
            for argument in nonnegative_arguments(term)
            if self._is_own_and_unsigned(argument, loss)
        }.values()
        if not arguments:
            return []
        self._limits.refresh()
        needed = self._limits.not_implied([self._lower(argument) for argument in arguments])
        return [argument >= 0 for argument, need in zip(arguments, needed, strict=True) if need]

    def _is_own_and_unsigned(self, argument: cp.Expression, loss: Loss) -> bool:
        node = self._lower(argument)
        own = node.inputs and not node.inputs & ~loss.own
        return bool(
            own
            and graph.degree(node, loss.own) == 1
            and not argument.is_nonneg()
            and argument.is_affine()
        )

    def _object_to(self, result: Result, tol: float) -> Objection | None:
        x = self._layout.flatten(result.x, "x")
        undefined = np.flatnonzero(~np.isfinite(self._payoffs.value(x)))
        if undefined.size:
            return Objection(f"the objective of {self._losses[undefined[0]].label} has no value.")
        for loss, choice, gain in self._responses.gains(x, self._operator.value(x), tol):
            shown = np.array2string(choice.squeeze(), precision=6, threshold=8)
            reason = f"{loss.label} can gain {gain:.6g} by choosing {shown}."
            if np.abs(choice).max() >= RUNAWAY * max(np.abs(x).max(), 1.0):
                return Objection(reason)
            start = self._responses.replied(loss.deviated(x, choice[:, None])[:, 0])
            return Objection(reason, self._layout.split(start))
        return None
