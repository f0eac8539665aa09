"""The public methods that `Problem`, `Game` and `Market` share, and the checks of their input."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal, TypeAlias, cast

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from mvi_cvx._cvxpy.layout import StartLike
from mvi_cvx._cvxpy.parameters import parameters_of, require_values
from mvi_cvx._cvxpy.parametric.goal import listed
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._questions.derivatives import Differentiation, present_solution
from mvi_cvx._questions.design.result import Design, Trial
from mvi_cvx._questions.design.search import best_design
from mvi_cvx._questions.solutions.find import all_solutions
from mvi_cvx._questions.solutions.result import Solutions
from mvi_cvx._questions.subject import Checkpoint, Subject
from mvi_cvx._runtime.quiet import warn_unsolved
from mvi_cvx._solve.options import Options
from mvi_cvx._types import Array, Point

Wanted: TypeAlias = cp.Expression | cp.Constraint | Sequence[cp.Expression | cp.Constraint]
Parameters: TypeAlias = cp.Parameter | Sequence[cp.Parameter]
AtKink: TypeAlias = Literal["raise", "one-sided"]


class Questionable(Subject):
    def sensitivity(
        self, parameter: cp.Parameter, of: Wanted | None = None, *, at_kink: AtKink = "raise"
    ) -> Point:
        """The derivative in `parameter`, at the current values. It solves if need be.

        of: an expression in the variables and parameters, a constraint for its multiplier, or a
            list of these, which gives a tuple. By default it is the solution's `x`.
        at_kink: "one-sided" gives the derivative for a rise of the parameter, or else for a fall,
            where the two differ.

        The shape is `of.shape + parameter.shape`. Raises `SensitivityError` where what is asked
        for is not unique or has a kink.
        """
        if not isinstance(parameter, cp.Parameter):
            raise ModelError(f"sensitivity takes a cvxpy.Parameter, not {parameter!r:.80}.")
        expressions, is_single = self._wanted(of)
        (slopes,) = self._jacobians(expressions, [parameter], at_kink, by_entry=True)
        ends = np.cumsum([each.size for each in expressions])[:-1]
        parts = tuple(
            rows.reshape(each.shape + parameter.shape)
            for rows, each in zip(np.split(slopes, ends), expressions, strict=True)
        )
        return parts[0] if is_single else parts

    def gradient(
        self,
        expression: cp.Expression | cp.Constraint,
        parameters: Parameters,
        *,
        at_kink: AtKink = "raise",
    ) -> Point:
        """The gradient of a scalar `expression` at the solution, by one transposed linear solve.

        parameters: one, for an array of its shape, or a list of them, for a tuple.
        at_kink: "one-sided" gives the gradient on one side of a kink, and does not raise.
        """
        expressions, _ = self._wanted([expression])
        if sum(each.size for each in expressions) != 1:
            raise ModelError(
                f"gradient takes a scalar, but {describe(expression)} has shape "
                f"{expression.shape}. Sum its entries, or use sensitivity."
            )
        found = self._jacobians(expressions, listed_parameters(parameters, "parameters"), at_kink)
        gradients = tuple(rows[0, ...] for rows in found)
        return gradients[0] if isinstance(parameters, cp.Parameter) else gradients

    def optimize(
        self,
        objective: cp.Minimize | cp.Maximize,
        over: Parameters,
        constraints: Iterable[cp.Constraint] = (),
        *,
        starts: int | Sequence[Mapping[cp.Parameter, ArrayLike]] = 1,
        seed: int = 0,
        x0: StartLike | None = None,
        tol: float = 1e-8,
        max_iter: int | None = None,
        time_limit: float | None = None,
        callback: Callable[[Trial], object] | None = None,
        verbose: bool = False,
    ) -> Design:
        """Choose the parameters `over` that give the best equilibrium, from their present values.

        objective, constraints: in the variables and parameters. They need not be convex.
        starts: how many local searches to make, or a list of dicts with further starting values.
        seed: that of the random starts.
        x0, tol: as in `solve`. `x0` selects the first equilibrium, and the others follow from it.
        max_iter: the most solves; by default 2,000 for each start.
        time_limit: in seconds.
        callback: called with a `Trial` after each solve; returning True stops the search.
        verbose: whether to print each trial.

        The parameters and variables are left at the best point, also after Ctrl-C or a limit.
        After a failure they are as they were, and a `ConvergenceWarning` says why.
        """
        parameters, limits = listed_parameters(over, "over"), listed(constraints)
        options = Options(tol, max_iter, time_limit, cast(Any, callback))
        for each in parameters:
            if each.is_complex() or each.attributes["integer"] or each.attributes["boolean"]:
                raise ModelError(f"The parameter {each.name()} must be real and continuous.")
        parts = [each for each in (objective, *limits) if hasattr(each, "args")]
        self._require_used(parameters, [arg for part in parts for arg in part.args])

        def report(trial: Trial) -> object:
            if verbose:
                note = "" if trial.feasible else "  infeasible"
                print(f"{trial.iteration:>6}{trial.value:>20.10g}{note}", flush=True)
            return callback and callback(trial)

        arguments = self, objective, parameters, limits, starts, seed, x0, options, report
        design = Checkpoint(self, parameters).unless_it_ends(lambda: best_design(*arguments))
        if not design.solved:
            warn_unsolved(f"{design.status}: {design.message}")
        return design

    def solve_all(
        self,
        *,
        starts: int = 30,
        seed: int = 0,
        tol: float = 1e-8,
        max_iter: int | None = None,
        time_limit: float | None = None,
    ) -> Solutions:
        """Every solution that can be found, and whether it is proved that there is no other.

        starts, seed: how many random starts a search takes, where nothing can be proved.
        tol, max_iter: for each solve.
        time_limit: in seconds, for all. After it, or after Ctrl-C, those found so far are returned.

        The variables and multipliers are left as they were.
        """
        if not (isinstance(starts, Integral) and starts >= 0):
            raise ValueError(f"starts must be a whole number from 0 up, not {starts!r}.")
        options = Options(tol, max_iter, time_limit, None)
        return Checkpoint(self, ()).unless_it_ends(
            lambda: all_solutions(self, int(starts), seed, options)
        )

    def _wanted(self, of: Any) -> tuple[list[cp.Expression], bool]:
        """The expressions that `of` stands for, and whether the answer is one bare array."""
        if of is None:
            is_single = self._stated() is self and self._stated()._layout.single
            return list(self._unknowns()), is_single
        is_list, expressions = isinstance(of, list | tuple) and len(of) > 0, []
        for part in of if is_list else [of]:
            if isinstance(part, cp.Constraint):
                if not any(part is each for each in self._answered()):
                    raise ModelError(f"{describe(part)} is not a constraint of this {self._noun}.")
                expressions += part.dual_variables
            elif isinstance(part, cp.Expression):
                expressions.append(part)
            else:
                raise ModelError(
                    f"Only an expression or a constraint has a derivative, not {part!r:.80}."
                )
        return expressions, not is_list and len(expressions) == 1

    def _require_used(self, parameters: Sequence[cp.Parameter], parts: Sequence[Any]) -> None:
        """Each parameter must stand in the model, or in these expressions or constraints."""
        if strangers := [each for each in parameters if not self._may_use(each)]:
            asked = parameters_of(parts)
            for each in strangers:
                if not any(p is each or isinstance(p, cp.CallbackParam) for p in asked):
                    raise ModelError(f"The parameter {each.name()} is not in this {self._noun}.")

    def _jacobians(
        self,
        expressions: list[cp.Expression],
        parameters: list[cp.Parameter],
        at_kink: str,
        by_entry: bool = False,
    ) -> list[Array]:
        """For each parameter, an array with a first axis over the expressions' entries."""
        if at_kink not in ("raise", "one-sided"):
            raise ValueError(f'at_kink must be "raise" or "one-sided", not {at_kink!r}.')
        require_values(filter(self._may_use, listed_parameters(parameters, "parameter")))

        def differentiate() -> list[Array]:
            with np.errstate(all="ignore"):
                found = present_solution(self)
                self._require_used(parameters, expressions)
                task = Differentiation(self, expressions, parameters)
                point = task.point_at(found) if isinstance(found, np.ndarray) else found
                slopes = task.jacobian(point, at_kink == "one-sided", by_entry)
                return task.vector.by_entry(slopes)

        return Checkpoint(self, parameters).unless_it_ends(differentiate)


def listed_parameters(given: Any, name: str) -> list[cp.Parameter]:
    listed = list(given) if isinstance(given, list | tuple) else [given]
    for each in listed or [given]:
        if not isinstance(each, cp.Parameter):
            raise ModelError(
                f"{name} must be a cvxpy.Parameter or a list of them, not {each!r:.80}."
            )
        if isinstance(each, cp.CallbackParam):
            raise ModelError(f"The parameter {each.name()} is computed by its callback.")
    if len({each.id for each in listed}) < len(listed):
        raise ModelError(f"{name} lists the same parameter twice.")
    return listed
