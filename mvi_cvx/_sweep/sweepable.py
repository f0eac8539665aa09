"""`sweep`, for any model with parameters."""

import inspect
import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, TypedDict, Unpack

import cvxpy as cp
import numpy as np

from mvi_cvx._copies.redeclared import Redeclared
from mvi_cvx._cvxpy.parameters import stored_value
from mvi_cvx._cvxpy.prox.solvers import chosen_solver
from mvi_cvx._errors import ModelError
from mvi_cvx._output.progress import ProgressBar
from mvi_cvx._progress import Progress
from mvi_cvx._result import Result
from mvi_cvx._runtime.quiet import warn_unsolved
from mvi_cvx._runtime.undo import run_then_undo
from mvi_cvx._solve.options import Options
from mvi_cvx._sweep.chunk import Failure
from mvi_cvx._sweep.gaps import fill_gaps
from mvi_cvx._sweep.outcome import Sweep
from mvi_cvx._sweep.run import SweepRun
from mvi_cvx._sweep.scenarios import read_scenarios, restorer
from mvi_cvx._sweep.worker import Job
from mvi_cvx._types import Array, MatrixLike, Point, PointLike
from mvi_cvx.methods._base import MethodLike
from mvi_cvx.methods._registry import resolve


class SolveOptions(TypedDict, total=False):
    method: MethodLike
    x0: PointLike | None
    tol: float
    max_iter: int | None
    time_limit: float | None
    callback: Callable[[Progress], object] | None
    verbose: bool
    solver: str | None
    solver_opts: Mapping[str, object] | None


class Sweepable(Redeclared):
    #: The attributes in which `solve` keeps its answer. A sweep puts them back.
    _solve_state: ClassVar[tuple[str, ...]] = ()
    #: The class of what a sweep returns.
    _sweep_class: ClassVar[type[Sweep]] = Sweep

    @abstractmethod
    def solve(self) -> Result: ...

    @abstractmethod
    def parameters(self) -> list[cp.Parameter]: ...

    def _unknowns(self) -> Sequence[cp.Variable]:
        """The user's variables in `result.x`. Without any, rows and plots leave `x` out."""
        return ()

    def _answered(self) -> Iterable[cp.Variable | cp.Constraint]:
        """The user's variables and constraints, to which `solve` gives values."""
        return ()

    def _adopted(self, result: Any) -> Result:
        """A copy's result, as this model's own."""
        return result

    def _may_use(self, parameter: cp.Parameter) -> bool:
        return any(p is parameter or isinstance(p, cp.CallbackParam) for p in self.parameters())

    def _probe(self, x: Point) -> Array:
        """Numbers on which a faithful copy agrees, at the same parameter values.

        Their count shows whether a copy has picked up a parameter of the worker's own.
        """
        parameters = self.parameters()
        computed = (np.ravel(p.value) for p in parameters if isinstance(p, cp.CallbackParam))
        return np.concatenate([np.zeros(len(parameters)), *computed])

    def sweep(
        self,
        values: Mapping[cp.Parameter, Iterable[MatrixLike]],
        executor: Executor | None = None,
        *,
        chunk_size: int | None = None,
        progress: bool = True,
        **options: Unpack[SolveOptions],
    ) -> Sweep:
        """Solve once for each scenario; the i-th takes the i-th value of every parameter.

        values: a dict from each swept parameter to its values, equally many for all.
        executor: any `concurrent.futures` executor; by default the sweep runs in this thread.
        chunk_size: how many scenarios a worker gets at a time; by default it suits their number.
        progress: whether to show a bar, if standard error is a terminal.
        options: those of `solve`. `x0` serves until a scenario is solved.

        Parameters, variables and multipliers are left as they were. A scenario that fails has
        its own status, and after Ctrl-C those that are not finished are "stopped".
        """
        parameters, scenarios = read_scenarios(values)
        self._check_sweep(parameters, executor, chunk_size, options)
        job, restore = Job(self, parameters, options), self._restorer(parameters)
        with ProgressBar("sweep", progress) as bar:
            run = SweepRun(job, scenarios, bar)
            if executor is None:
                solve = partial(run.here, range(len(scenarios)))
            else:
                solve = partial(run.on, executor, chunk_size)
            # A thread must be done with the model before the parameters are put back.
            run_then_undo(partial(run_then_undo, solve, job.cancel), restore)
        errors = {i: each.traceback for i, each in enumerate(run.results) if type(each) is Failure}
        results = fill_gaps(run.results)
        failed = [index for index, result in enumerate(results) if not result.solved]
        if failed:
            first = results[failed[0]]
            warn_unsolved(
                f"{len(failed)} of {len(results)} scenarios are not solved. The first is number "
                f"{failed[0]}, {first.status}: {first.message}"
            )
        return self._sweep_class(results, parameters, scenarios, _names(self._unknowns()), errors)

    def _check_sweep(
        self, parameters: Sequence[cp.Parameter], executor: Any, chunk_size: Any, options: Any
    ) -> None:
        for parameter in parameters:
            if not self._may_use(parameter):
                raise ModelError(f"The parameter {parameter.name()} is not in this model.")
        for parameter in self.parameters():
            given = isinstance(parameter, cp.CallbackParam) or any(
                p is parameter for p in parameters
            )
            if not given and stored_value(parameter) is None:
                raise ModelError(f"The parameter {parameter.name()} has no value.")
        if executor is not None and not isinstance(executor, Executor):
            hint = " Pass client.get_executor()." if hasattr(executor, "get_executor") else ""
            raise TypeError(
                f"executor must be a concurrent.futures executor, not {executor!r:.80}.{hint}"
            )
        if chunk_size is not None and not (
            isinstance(chunk_size, Integral) and int(chunk_size) > 0
        ):
            raise ValueError(f"chunk_size must be a positive integer, not {chunk_size!r}.")
        self._check_options(options)

    def _check_options(self, options: Any) -> None:
        call = inspect.signature(self.solve).bind(**options)
        call.apply_defaults()
        Options(*(call.arguments[name] for name in ("tol", "max_iter", "time_limit", "callback")))
        chosen_solver(options.get("solver"), options.get("solver_opts"))
        method = call.arguments["method"]
        if not (isinstance(method, str) and method == "auto"):
            resolve(method)

    @contextmanager
    def _left_as_found(self, parameters: Sequence[cp.Parameter]) -> Iterator[None]:
        restore = self._restorer(parameters)
        try:
            yield
        finally:
            restore()

    def _restorer(self, parameters: Sequence[cp.Parameter]) -> Callable[[], None]:
        """A function that puts back the parameters' values, and all that `solve` sets."""
        state = {name: getattr(self, name) for name in self._solve_state}
        leaves = [v for each in self._answered() for v in getattr(each, "dual_variables", [each])]
        restore_values = restorer([*parameters, *leaves])

        def restore() -> None:
            restore_values()
            vars(self).update(state)

        return restore


def _names(variables: Sequence[cp.Variable]) -> list[str]:
    """The user's names; x, or x0, x1, ..., in place of CVXPY's serial numbers."""
    return [
        (f"x{index}" if len(variables) > 1 else "x")
        if re.fullmatch(r"var\d+", variable.name())
        else variable.name()
        for index, variable in enumerate(variables)
    ]
