"""A generalised Nash equilibrium problem as users declare it.

It is solved through the players' concatenated KKT conditions, and its answers are mapped back to
the user's variables and constraints.
"""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.layout import StartLike, VariableLayout
from mvi_cvx._cvxpy.parameters import parameters_of, stored_value
from mvi_cvx._cvxpy.payoffs.fixing import replaced
from mvi_cvx._cvxpy.prox.solvers import ChosenSolver, chosen_solver
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.values import store_dual, store_value
from mvi_cvx._errors import ModelError
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.declaration import Determined, GameDeclaration
from mvi_cvx._games.judge import Judge
from mvi_cvx._games.player import Player
from mvi_cvx._games.refusals import refuse_nonconvex
from mvi_cvx._games.result import BestResponse, GameResult, result_fields
from mvi_cvx._games.stationary import StationarityProblem, problem_of
from mvi_cvx._progress import Progress
from mvi_cvx._questions import Questionable
from mvi_cvx._result import Result
from mvi_cvx._runtime.collector import uncollected
from mvi_cvx._runtime.quiet import warn_unsolved
from mvi_cvx._solve.options import Options
from mvi_cvx._types import Array, Multiplier, PointLike
from mvi_cvx.methods._base import MethodLike
from mvi_cvx.methods._registry import resolve


class Game(Questionable):
    """Players who each optimise their own objective, given what the others choose.

    players: a list of `Player`.
    shared: convex constraints that bind everybody at one shadow price, which makes the answer the
        variational equilibrium.
    states: {variable: equation or list of them}. Nobody chooses the variable: the equations fix
        it, and each player knows how their own choice moves it.
    prices: {variable: constraint}. The variable is the constraint's multiplier, so for an
        inequality it is nonnegative, and zero if there is slack. Every player takes it as given,
        and is not bound by the constraint in any other way.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> q, price = [cp.Variable(nonneg=True) for _ in range(2)], cp.Variable()
    >>> firms = [mvi.Player(x, cp.Maximize((price - 10) * x - x**2)) for x in q]
    >>> cournot = mvi.Game(firms, states={price: sum(q) == 100 - price})
    >>> print(cournot.solve().status, f"{price.value:.4f}")
    solved 64.0000
    >>> competitive = mvi.Game(firms, prices={price: sum(q) >= 100 - price})
    >>> print(competitive.solve().status, f"{price.value:.4f}")
    solved 55.0000
    """

    _noun = "game"

    @uncollected()
    def __init__(
        self,
        players: Iterable[Player],
        shared: Sequence[cp.Constraint] = (),
        *,
        states: Determined | None = None,
        prices: Determined | None = None,
    ) -> None:
        declared = self._declared = GameDeclaration(players, shared, states, prices)
        self.players, self.shared = declared.players, declared.shared
        self.states, self.prices = declared.states, declared.prices
        self._conditions = Conditions(declared)
        refuse_nonconvex(self._conditions)
        self._judge = Judge(self._conditions)
        splitter = self._conditions.unknowns.splitter
        parts = [*(player.objective.expr for player in self.players), *declared.constraints]
        self._parameters = parameters_of(
            [*filter(splitter.has_parameter, parts), *declared.variables]
        )
        if all(stored_value(parameter) is not None for parameter in self._parameters):
            self._judge.check_states()
            _ = self._problem  # So that its errors come with the declaration.

    def parameters(self) -> list[cp.Parameter]:
        """The parameters in the objectives, the constraints and the variables' bounds."""
        return list(self._parameters)

    def solve(
        self,
        method: MethodLike = "auto",
        *,
        x0: StartLike | None = None,
        tol: float = 1e-8,
        max_iter: int | None = None,
        time_limit: float | None = None,
        callback: Callable[[Progress], object] | None = None,
        verbose: bool = False,
        solver: str | None = None,
        solver_opts: Mapping[str, object] | None = None,
    ) -> GameResult:
        """Find an equilibrium.

        method, tol, max_iter, callback, verbose, solver, solver_opts: as in `Problem.solve`.
        x0: an array for each of the players' variables; those of the states and prices may follow.
            Or a dict with the start of some variables, in which a number is broadcast.
        time_limit: it covers the search for better replies too.

        A stationary point at which a player is found to gain is never "solved": the solve goes on
        from that player's better choice, and ends "stalled" if that leads to no equilibrium.
        """
        options = Options(tol, max_iter, time_limit, callback)
        chosen = chosen_solver(solver, solver_opts)
        self._refresh()
        start = None if x0 is None else self._start(x0)
        try:
            self._store(None)
            found = self._solved(method, start, options, verbose, chosen)
        except BaseException:
            self._store(None)
            raise
        if not found.solved:
            warn_unsolved(f"{found.status}: {found.message}")
        return found

    def _solved(
        self,
        method: MethodLike,
        start: Array | None,
        options: Options,
        verbose: bool,
        solver: ChosenSolver | None,
    ) -> GameResult:
        is_auto = isinstance(method, str) and method == "auto"
        game = self
        if not is_auto and self._problem.g is not None and not resolve(method)._takes_g:
            game = self._with_smooth_entropy
            game._refresh()
        count = len(self._declared.choices)
        result, verdict = game._problem.equilibrium(
            partial(game._judge, tol=options.tol),
            method,
            start,
            options,
            verbose,
            lambda x: x[:count],
            solver,
        )
        found = game._result(result, verdict is not None and not verdict.searched)
        self._store(found if found.solved else None)
        return found

    def best_responses(self, point: PointLike) -> tuple[BestResponse, ...]:
        """Each player's best response to a point that meets the shared constraints.

        point: an array for each of the players' variables; those of the states and prices may
            follow. Without them the states are solved for, and each price is its `.value`.
        """
        self._refresh()
        conditions, responses = self._conditions, self._judge.responses
        z = self._completed(self._flat(point, "The point"))
        payoffs, found = conditions.payoffs.value(z), []
        for loss, choice in zip(
            conditions.losses, responses.best(z, conditions.losses), strict=True
        ):
            payoff = float(
                conditions.payoffs.value(responses.deviated(z, loss, choice))[loss.index]
            )
            gain = loss.sign * (payoffs[loss.index] - payoff)
            gain = np.inf if np.isnan(gain) and np.isfinite(payoff) else float(max(0.0, gain))
            found.append(
                BestResponse(VariableLayout(loss.player.x).unflatten(choice), payoff, gain)
            )
        return tuple(found)

    def __repr__(self) -> str:
        counts = {"states": len(self.states), "prices": len(self.prices)}
        more = "".join(f", {count} {name}" for name, count in counts.items() if count)
        return f"Game({len(self.players)} players, {len(self.shared)} shared constraints{more})"

    def _arguments(self) -> dict[str, Any]:
        return {
            "players": self.players,
            "shared": self.shared,
            "states": self.states,
            "prices": self.prices,
        }

    def _unknowns(self) -> Sequence[cp.Variable]:
        return self._declared.choices

    def _answered(self) -> Iterable[cp.Variable | cp.Constraint]:
        return [*self._declared.variables, *self._declared.constraints]

    def _adopted(self, result: GameResult) -> GameResult:
        return replace(result, _game=self)

    @cached_property
    def _problem(self) -> StationarityProblem:
        """The first-order conditions. Its last solution is the last equilibrium."""
        return problem_of(self._conditions)

    @cached_property
    def _with_smooth_entropy(self) -> "Game":
        """The same game with its entropies in T, for a method that can take no g."""
        twin = copy.copy(self)
        vars(twin).pop("_problem", None)
        twin._conditions = Conditions(twin._declared, entropy_in_g=False)
        twin._judge = Judge(twin._conditions)
        return twin

    def _stated(self) -> StationarityProblem:
        return self._problem

    def _reported_size(self) -> int:
        return self._conditions.declared_width

    def _in_unknowns(self, part: cp.Expression | cp.Constraint) -> cp.Expression | cp.Constraint:
        """An expression in `_problem`'s unknowns. A constraint outside C is its multiplier."""
        conditions = self._conditions
        if not isinstance(part, cp.Constraint):
            standins = conditions.layout.variables[len(self._declared.choices) :]
            return replaced(part, {s.id: standins[at] for at, s in enumerate(self.states)})
        for price, listed in self.prices.items():
            start = 0
            for each in listed:
                if each is part:
                    entries = cp.vec(price, order="C")[start : start + each.size]
                    return cp.reshape(entries, each.shape, order="C")
                start += each.size
        found = [each.multiplier for each in conditions.listed if each.constraint is part]
        if len(found) > 1:
            raise ModelError(f"{describe(part)} has a multiplier for each player who lists it.")
        return found[0] if found and found[0] is not None else part

    def _refresh(self) -> None:
        """Read the parameters again, for all but `_problem`, which does so when it is solved."""
        self._conditions.payoffs.refresh()
        if self._conditions.state_map is not None:
            self._conditions.state_map.equations.refresh()
            if self._conditions.state_map.equations.parameters:
                self._judge.check_states()

    def _start(self, x0: StartLike) -> Array:
        """All unknowns of `_problem`, with NaN for those that are to be estimated."""
        conditions, declared = self._conditions, self._declared
        start, layout = np.full(conditions.width, np.nan), conditions.layout
        if isinstance(x0, Mapping):
            given = VariableLayout(declared.variables).completed(x0, "x0")
            if not np.isfinite(given).all():
                raise ModelError("x0 holds NaN or inf.")
            named = {variable.id for variable in x0}
            for variable, where in zip(declared.variables, layout.slices, strict=False):
                if variable.id in named or variable.value is not None:
                    start[where] = given[where]
        elif isinstance(x0, list | tuple) and len(x0) == len(layout.variables):
            start = self._problem._finite(x0, "x0")
        else:
            start[: conditions.declared_width] = self._flat(x0, "x0")
        where = conditions.state_entries
        if np.isnan(start[where]).all() and not np.isnan(start[: where.start]).any():
            start[where] = conditions.with_states(np.nan_to_num(start, nan=1.0))[where]
        return start

    def _flat(self, point: Any, name: str) -> Array:
        """The choices, states and prices, with NaN for those that are left out."""
        declared = self._declared
        whole = isinstance(point, list | tuple) and len(point) == len(declared.variables)
        flat = VariableLayout(declared.variables if whole else declared.choices).flatten(
            point, name
        )
        if not np.isfinite(flat).all():
            raise ModelError(f"{name} holds NaN or inf.")
        return np.concatenate([flat, np.full(self._conditions.declared_width - flat.size, np.nan)])

    def _completed(self, given: Array) -> Array:
        conditions = self._conditions
        for variable in (*self.states, *self.prices):
            where = conditions.unknowns.slice_of(variable)
            if np.isnan(given[where]).any():
                if variable.value is None and variable.id in {each.id for each in self.prices}:
                    raise ModelError(f"The price {variable.name()} has no value to respond to.")
                given[where] = 1.0 if variable.value is None else np.ravel(variable.value)
        if np.isnan(given := conditions.with_states(given)).any():
            raise ModelError("No states were found that meet their equations at this point.")
        return np.concatenate([given, np.zeros(conditions.width - given.size)])

    def _result(self, result: Result, proved: bool) -> GameResult:
        conditions, declared = self._conditions, self._declared
        values = dict(zip((each.id for each in conditions.layout.variables), result.x, strict=True))
        kept = dict(zip(result._constraint_ids, result.multipliers, strict=False))
        multipliers: list[Multiplier] = [
            kept[each.constraint.id] if each.multiplier is None else values[each.multiplier.id][()]
            for each in (conditions.listed if result.solved else ())
        ]
        x = tuple(result.x)
        choices, states = len(declared.choices), len(declared.choices) + len(declared.states)
        prices = x[states : len(declared.variables)]
        flat, clearing, start = np.concatenate([np.zeros(0), *prices], axis=None), [], 0
        for each in declared.clearing:
            clearing.append(flat[start : (start := start + each.size)].reshape(each.shape)[()])
        constraints = [*(each.constraint for each in conditions.listed), *declared.clearing]
        fields = result_fields(result)
        fields.update(x=x[:choices], multipliers=tuple(multipliers))
        fields.update(_constraint_ids=tuple(each.id for each in constraints))
        return GameResult(
            **fields,
            payoffs=conditions.payoffs.value(np.concatenate(result.x, axis=None)),
            states=x[choices:states],
            prices=prices,
            _proved=proved,
            _game=self,
            _parameter_values=tuple(copy.copy(stored_value(each)) for each in self._parameters),
            _names=tuple(player.name for player in self.players),
            _variable_counts=tuple(len(player.variables) for player in self.players),
            _holders=(
                *(each.holder for each in conditions.listed),
                *[None] * len(declared.clearing),
            ),
            _clearing=tuple(clearing),
        )

    def _store(self, result: GameResult | None) -> None:
        """Give the user's variables and constraints their values, or take them back."""
        declared = self._declared
        values = (
            [None] * len(declared.variables)
            if result is None
            else [*result.x, *result.states, *result.prices]
        )
        for variable, value in zip(declared.variables, values, strict=True):
            store_value(variable, value)
        duals: dict[int, Multiplier | None] = {}
        if result is not None:
            for key, dual in zip(
                result._constraint_ids, (*result.multipliers, *result._clearing), strict=True
            ):
                # A constraint with a multiplier for each of several holders has no one value.
                duals[key] = None if key in duals else dual
        for constraint in declared.constraints:
            store_dual(constraint, duals.get(constraint.id))
