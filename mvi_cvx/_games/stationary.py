"""The Problem that states a game's or a market's first-order conditions, in its user's words."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.inputs import check_data
from mvi_cvx._cvxpy.operator import ExpressionOperator
from mvi_cvx._cvxpy.payoffs.terms import summed
from mvi_cvx._cvxpy.prox.solvers import ChosenSolver
from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._errors import ModelError
from mvi_cvx._games.conditions import Conditions
from mvi_cvx._games.conflicts import conflict
from mvi_cvx._games.names import GameNames
from mvi_cvx._games.search import EquilibriumSearch, EquilibriumTest, GeneralisedParts
from mvi_cvx._games.verdict import Verdict
from mvi_cvx._games.wording import Names, PayoffWording
from mvi_cvx._problem import Problem
from mvi_cvx._result import Result
from mvi_cvx._solve.options import Options
from mvi_cvx._solve.outcome import Outcome
from mvi_cvx._solve.run import Run
from mvi_cvx._types import Array, Point
from mvi_cvx.methods._base import MethodLike, UnsuitedMethodError
from mvi_cvx.methods._registry import resolve


class StationarityProblem(Problem):
    """T stacks the marginal losses, and g is the sum of the `kinked_terms`."""

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        operator: CompiledGraph,
        kinked_terms: Sequence[cp.Expression],
        constraints: Sequence[cp.Constraint],
        names: Names,
        coupling: GeneralisedParts | None = None,
    ) -> None:
        g = summed(kinked_terms) if kinked_terms else None
        try:
            super().__init__(list(variables), _GraphOperator(operator), g, constraints)
        except ModelError:
            for constraint in constraints:
                name = names.constraint(constraint)
                check_data(leaves([constraint]), name[0].upper() + name[1:], constraint)
            raise
        self._wording, self._coupling = PayoffWording(self._declared, names), coupling

    def equilibrium(
        self,
        test: EquilibriumTest,
        method: MethodLike,
        x0: Array | None,
        options: Options,
        verbose: bool = False,
        shown: Callable[[Point], Point] | None = None,
        solver: ChosenSolver | None = None,
    ) -> tuple[Result, Verdict | None]:
        """A solve in which a point is "solved" only if it passes `test` too.

        x0: all unknowns as a flat vector, with NaN for those that are to be estimated.
        shown: turns the unknowns into the point that the user's callback expects.
        """
        is_auto, verdict = isinstance(method, str) and method == "auto", None
        if not is_auto and self.g is not None and not (chosen := resolve(method))._takes_g:
            raise UnsuitedMethodError(
                f'The method {chosen.name} cannot take nonsmooth terms. Use "auto".'
            )
        if shown is not None and (callback := options.callback) is not None:
            options = replace(options, callback=lambda now: callback(now._replace(x=shown(now.x))))
        is_warm = x0 is None and self._last_solution is not None

        def search(run: Run, start: Array) -> Outcome:
            nonlocal verdict
            # On a solver's prox there are no cones for the default's other stages.
            auto = self._auto if is_auto and run.oracle.model.conic is not None else None
            attempts = EquilibriumSearch(run, auto, self._coupling)
            outcome, verdict = attempts(test, start, start if is_warm else x0)
            return outcome

        start = None if x0 is None else self._layout.split(np.nan_to_num(x0, nan=1.0))
        return self._solve(method, start, options, verbose, search, solver), verdict


class _GraphOperator(ExpressionOperator):
    def __init__(self, compiled: CompiledGraph) -> None:
        self._map, self.affine = compiled, compiled.is_affine


def problem_of(conditions: Conditions) -> StationarityProblem:
    coupling = None
    if conditions.is_generalised:
        with_states = conditions.with_states if conditions.declared.states else None
        coupling = GeneralisedParts(
            conditions.is_linearly_coupled, partial(conflict, conditions), with_states
        )
    return StationarityProblem(
        conditions.layout.variables,
        conditions.operator,
        conditions.kinked_terms,
        conditions.constraints,
        GameNames(conditions),
        coupling,
    )
