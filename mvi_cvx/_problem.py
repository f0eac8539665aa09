"""The mixed variational inequality as users declare it."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mvi_cvx._affine import Affine
from mvi_cvx._check.checker import CheckedPoint
from mvi_cvx._cvxpy.build import Reading
from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.layout import StartLike
from mvi_cvx._cvxpy.operator import build_operator
from mvi_cvx._cvxpy.prox.solvers import ChosenSolver, chosen_solver
from mvi_cvx._cvxpy.values import store_dual, store_value
from mvi_cvx._errors import ModelError, ProxError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._progress import Progress
from mvi_cvx._prox.user import UserProx
from mvi_cvx._proximable import Proximable
from mvi_cvx._questions import Questionable
from mvi_cvx._result import Result
from mvi_cvx._route import choose_route
from mvi_cvx._runtime.quiet import quietly, warn_unsolved
from mvi_cvx._solve.auto import Auto
from mvi_cvx._solve.log import Log
from mvi_cvx._solve.options import Options
from mvi_cvx._solve.outcome import Outcome
from mvi_cvx._solve.run import Run
from mvi_cvx._solve.wording import Wording
from mvi_cvx._sweep.problem import SweepableProblem
from mvi_cvx._types import Array, MatrixLike, Multiplier, PointLike
from mvi_cvx.methods._base import Method, MethodLike, refuse_g
from mvi_cvx.methods._registry import resolve

#: T as users may give it. A function takes one array for each variable.
OperatorLike: TypeAlias = (
    cp.Expression
    | ArrayLike
    | Sequence[cp.Expression | ArrayLike]
    | Affine
    | Callable[..., PointLike]
)


class Problem(SweepableProblem, Questionable):
    """Find x in C with <T x, u - x> + g(u) - g(x) >= 0 for every u in C.

    x: a CVXPY variable, or a list of them. Other variables in g and the constraints are
        auxiliary: they are minimised out.
    T: a function of x's value, a CVXPY expression in x, or an `Affine`.
    g: a convex scalar CVXPY expression, or a `Proximable`.
    constraints: the CVXPY constraints that, with x's attributes, make up C.
    jacobian: for a function T, a function that returns its dense or sparse Jacobian.
    prox: `prox(v, step)` for g and C together, used in place of the built-in one.

    >>> import cvxpy as cp, mvi_cvx as mvi, numpy as np
    >>> x, M = cp.Variable(2, nonneg=True), np.array([[2, 1], [-1, 2]])
    >>> budget = cp.sum(x) <= 2
    >>> result = mvi.Problem(x, M @ x - 6, g=cp.norm1(x), constraints=[budget]).solve()
    >>> print(result.status, x.value.round(6), f"{budget.dual_value:.4f}")
    solved [0.5 1.5] 2.5000
    """

    def __init__(
        self,
        x: cp.Variable | Sequence[cp.Variable],
        T: OperatorLike,
        g: cp.Expression | Proximable | float | None = None,
        constraints: Iterable[cp.Constraint | bool] = (),
        *,
        jacobian: Callable[..., MatrixLike] | None = None,
        prox: Callable[..., PointLike] | None = None,
    ) -> None:
        began = time.perf_counter()
        self._proximable = g if isinstance(g, Proximable) else None
        if isinstance(g, Proximable) and prox is not None:
            raise ModelError("Give the prox of g by Proximable or by prox=, not by both.")
        self._declared = Declaration(x, g._plus if isinstance(g, Proximable) else g, constraints)
        self._layout = self._declared.layout
        self._wording = Wording(self._declared)
        self._T, self._jacobian, self._prox = T, jacobian, prox
        self._operator = build_operator(T, self._layout, jacobian)
        function = g._function if isinstance(g, Proximable) else prox
        self._user_prox = None if function is None else UserProx(function, self._layout)
        self._reading: Reading | None = None
        self._last_solution: Array | None = None
        self._declaring_time = time.perf_counter() - began

    @property
    def x(self) -> cp.Variable | tuple[cp.Variable, ...]:
        """The variable, or a tuple of them if a list was given."""
        return self._layout.variables[0] if self._layout.single else self._layout.variables

    @property
    def T(self) -> OperatorLike:
        """The operator, as it was given."""
        return self._T

    @property
    def g(self) -> cp.Expression | Proximable | None:
        """The convex term; None if there is none."""
        return self._proximable or self._declared.g

    @property
    def constraints(self) -> tuple[cp.Constraint, ...]:
        """The constraints, each once, in the order of `Result.multipliers`."""
        return self._declared.constraints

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
    ) -> Result:
        """Solve, and if that succeeds set the variables' values and the constraints' duals.

        method: "auto", another method's name, or a configured method such as `RIPCM(...)`.
        x0: the start, or a dict with that of some variables, in which a number is broadcast.
            Without it "auto" starts from the last solution, if there is one.
        tol: the relative error that the answer is checked to.
        max_iter: the most iterations; by default 50,000 for "auto" and 100,000 for the others.
        time_limit: in seconds.
        callback: called with a `Progress` after each iteration; returning True stops the solve.
        verbose: whether to print the path of the prox and a table of progress.
        solver: any solver that CVXPY has. A prox with no closed form is then a parametrised
            `cvxpy.Problem`, which that solver solves again in each iteration.
        solver_opts: its options. They prevail over the tolerances that the loop would set.

        A solve that fails warns with a `ConvergenceWarning`, and its result says why.
        """
        options = Options(tol, max_iter, time_limit, callback)
        result = self._solve(
            method, x0, options, verbose, solver=chosen_solver(solver, solver_opts)
        )
        if not result.solved:
            warn_unsolved(f"{result.status}: {result.message}")
        return result

    def residual(self, point: PointLike) -> float:
        """The max norm of `point - prox(point - T point)` at step 1; inf where T is undefined."""
        x, model = self._finite(point, "point"), self._refreshed()[0]
        try:
            with np.errstate(all="ignore"):
                if self._reading is not None and self._reading.split_term is not None:
                    return norm_inf(x - self._split_prox(x - model.T(x)))
                return model.residual(x, model.T(x))
        except UndefinedError:
            return np.inf
        except BaseException:
            self._reading = None
            raise

    def __repr__(self) -> str:
        return (
            f"Problem({self._layout.size} unknowns, {len(self.constraints)} constraints, "
            f"{'no g' if self.g is None else 'with g'})"
        )

    def _split_prox(self, v: Array) -> Array:
        """The prox at step 1 where g has a `Proximable`: the solution for T u = u - v."""
        problem = Problem(self.x, Affine(sp.eye_array(v.size), -v), self.g, self.constraints)
        with self._left_as_found([]), quietly():
            result = problem.solve()
        if not result.solved:
            raise ProxError(f"The prox of g and C was not found. {result.message}")
        return self._layout.flatten(result.x, "x")

    def _finite(self, point: StartLike, name: str) -> Array:
        if isinstance(point, Mapping):
            flat = self._layout.completed(point, name)
        else:
            flat = self._layout.flatten(point, name)
        if not np.isfinite(flat).all():
            raise ModelError(f"{name} holds NaN or inf.")
        return flat

    def _refreshed(self) -> tuple[Model, Model]:
        """The model that methods run on, and the declared one; they differ by a user's prox."""
        # It is put back only once it is whole, so an exception leaves nothing half updated.
        reading, self._reading = self._reading, None
        if reading is None:
            reading = Reading(
                self._declared,
                self._operator,
                self._user_prox,
                is_of_g_alone=bool(self._proximable),
            )
            self._auto = Auto(reading.working, reading.proxes.splitter.splitting)
        else:
            reading.refresh()
        self._reading = reading
        return reading.working, reading.declared

    def _solve(
        self,
        method: MethodLike,
        x0: StartLike | None,
        options: Options,
        verbose: bool,
        search: Callable[[Run, Array], Outcome] = Run.__call__,
        solver: ChosenSolver | None = None,
    ) -> Result:
        began = time.perf_counter()
        chosen = None if isinstance(method, str) and method == "auto" else resolve(method)
        g = self._declared.g
        if (
            chosen
            and not chosen._takes_g
            and (self._proximable or not (g is None or g.is_constant()))
        ):
            refuse_g(chosen, "this model has one")
        start = None if x0 is None else self._finite(x0, "x0")
        try:
            return self._run(chosen, start, options, verbose, search, solver, began)
        except BaseException:
            # It may have come in the middle of any update, so nothing derived is kept.
            self._reading = None
            self._store(None, {}, {})
            raise

    def _run(
        self,
        chosen: Method | None,
        x0: Array | None,
        options: Options,
        verbose: bool,
        search: Callable[[Run, Array], Outcome],
        solver: ChosenSolver | None,
        began: float,
    ) -> Result:
        values = self._layout.present_values()
        self._store(None, {}, {})
        model = self._refreshed()[0]
        is_warm = chosen is None and x0 is None and self._last_solution is not None
        start = np.zeros(self._layout.size) if x0 is None else x0
        if is_warm and self._last_solution is not None:
            start = self._auto.warm_start.start_after(self._last_solution)
        else:
            if chosen is None and x0 is None:
                start = self._auto.cold_start(values)
            if model.conic is not None:
                model.conic.forget()
        default = self._auto.schedule(warm=is_warm, given=x0 is not None, values=values)
        assert self._reading is not None
        route = choose_route(
            self._reading, (self._auto, default), chosen, solver, start, options.tol
        )
        model, schedule = route.models[0], route.schedule
        wording = self._wording if model.declared is self._declared else Wording(model.declared)
        ready = time.perf_counter()
        log = (
            Log(f"{self!r}\nmethod {schedule.name}, tol {options.tol:g}\n{model.prox.reason}")
            if verbose
            else None
        )
        run = Run(route.models, schedule, options, wording, log)
        outcome = search(run, route.start)
        if run.interrupted:  # Ctrl-C may have come in the middle of an update.
            self._reading = None
        multipliers = () if outcome.checked is None else self._keep(outcome.checked)
        result = Result(
            x=model.declared.layout.unflatten(outcome.x),
            status=outcome.status,
            message=outcome.message + route.notes(solved=outcome.checked is not None),
            residual=outcome.residual,
            iterations=len(run.history),
            history=tuple(run.history),
            operator_calls=run.oracle.operator_calls,
            prox_calls=run.oracle.prox_calls,
            setup_time=self._declaring_time + ready - began,
            solve_time=time.perf_counter() - ready,
            method=schedule.name,
            path=tuple(dict.fromkeys(record.stage for record in run.history)),
            prox_kind=model.prox.kind,
            multipliers=multipliers,
            check=outcome.check,
            _conflict=outcome.conflict,
            _constraint_ids=self._declared.constraint_ids,
        )
        self._declaring_time = 0.0
        if log:
            log.finish(
                result.history,
                f"{result.status}: {result.message}\n"
                f"residual {result.residual:.2e} after {result.iterations} iterations; "
                f"{result.setup_time:.3g} s set-up, {result.solve_time:.3g} s solve",
            )
        return result

    def _keep(self, checked: CheckedPoint) -> tuple[Multiplier, ...]:
        """Store a solution, and return its multipliers."""
        with np.errstate(all="ignore"):
            duals = checked.certificate.multipliers() if self.constraints else {}
        # A primal-dual point has further unknowns after x.
        x = checked.x if checked.x.size == self._layout.size else checked.x[: self._layout.size]
        self._last_solution = x
        self._store(x, checked.auxiliary, duals)
        return tuple(duals[constraint.id] for constraint in self.constraints)

    def _store(
        self, x: Array | None, auxiliary: dict[int, Array], duals: dict[int, Multiplier]
    ) -> None:
        variables = self._layout.variables
        values = [None] * len(variables) if x is None else self._layout.split(x)
        for variable, value in zip(variables, values, strict=True):
            store_value(variable, value)
        for variable in self._declared.auxiliary:
            store_value(variable, auxiliary.get(variable.id))
        for constraint in self.constraints:
            store_dual(constraint, duals.get(constraint.id))

    def _stated(self) -> "Problem":
        return self
