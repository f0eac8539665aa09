"""The prox as one DPP problem, which CVXPY compiles once and solves again for each (v, step):

    minimise over u in C    g(u) + s |u|² / 2 - <w, u>,    s = 1 / step,  w = v / step.

The parameters s and w enter only the solver's linear term and the diagonal of its quadratic one,
and no parameter of g is multiplied by another.
"""

from collections.abc import Set
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats

from mvi_cvx._cvxpy.declaration import Declaration
from mvi_cvx._cvxpy.numeric import dense
from mvi_cvx._cvxpy.prox.compiling import compiling, faithful_copy, shaped_duals
from mvi_cvx._cvxpy.prox.solvers import ChosenSolver, is_installed, refusal
from mvi_cvx._errors import ModelError, ProxError
from mvi_cvx._types import Array, Multiplier


class ProxProblem(cp.Problem):
    """A `cvxpy.Problem` whose solves by this package leave the user's `.value`s alone."""

    _keeps_values = False

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        if not self._keeps_values:
            return super().unpack_results(solution, chain, inverse_data)
        # SCS and OSQP catch Ctrl-C themselves, and report it as a status.
        info = solution.get("info") if isinstance(solution, dict) else getattr(solution, "info", 0)
        status = info.get("status") if isinstance(info, dict) else getattr(info, "status", "")
        if "interrupted" in str(status):
            raise KeyboardInterrupt
        self._solution = found = chain.invert(solution, inverse_data)
        self._status, self._value = found.status, found.opt_val
        self._solver_stats = SolverStats.from_dict(found.attr, chain.solver.name())
        return None


class ParametrisedProx:
    """Builds the problem on first use.

    If the user's parameters are not DPP in g and the constraints, they enter as constants, and the
    problem is built again when one changes.
    """

    def __init__(self, declared: Declaration) -> None:
        self._declared, self._layout = declared, declared.layout
        self._s = cp.Parameter(nonneg=True, name="1/step", value=1.0)
        self._w = cp.Parameter(self._layout.size, name="v/step", value=np.zeros(self._layout.size))
        self._problem: ProxProblem | None = None
        self._is_frozen = False
        self._compiled_for: Any = None

    def refresh(self, changed: Set[int]) -> None:
        if changed and self._is_frozen:
            self._problem = self._compiled_for = None

    @property
    def problem(self) -> ProxProblem:
        if self._problem is None:
            with compiling():
                problem = self._built()
                if not self._is_frozen and not problem.is_dpp():
                    self._is_frozen = True
                    problem = self._built()
            self._problem = problem
        return self._problem

    def compile(self, chosen: ChosenSolver) -> None:
        """Raises a `ModelError` if the solver is missing or cannot take the problem."""
        if self._compiled_for is not None and self._compiled_for == chosen.solver:
            return
        problem, backend = self.problem, chosen.options.get("canon_backend")
        with compiling():
            if is_installed(chosen):
                with suppress(cp.SolverError):
                    problem.get_problem_data(
                        chosen.solver, canon_backend=backend, solver_opts=dict(chosen.options)
                    )
                    self._compiled_for = chosen.solver
                    return
            raise refusal(chosen, problem)

    def forget(self) -> None:
        """Drop the solver's warm start, and with it the scaling and the options that it kept."""
        if self._problem is not None:
            self._problem._solver_cache.clear()

    def solve(self, v: Array, step: float, chosen: ChosenSolver, error: float) -> Array:
        """The solver's point, asked for to that relative `error`. It may be far less accurate."""
        self.compile(chosen)
        problem, w = self.problem, v / step
        self._s.save_value(np.array(1 / step))
        self._w.save_value(w)
        size = float(np.abs(v).max()) * min(1.0, 1 / step)
        options = {"warm_start": True} | chosen.options_for(error, size)
        problem._keeps_values = True
        try:
            problem.solve(solver=chosen.solver, **options)
        except Exception as fault:
            if chosen.options and problem.status is None:
                raise ModelError(f"{chosen.name} refuses solver_opts: {fault}") from fault
            raise ProxError(f"{chosen.name} failed on a prox: {fault}") from fault
        except BaseException as fault:
            if type(fault).__name__ != "PanicException":  # Rust's panic is no Exception.
                raise
            raise ProxError(f"{chosen.name} failed on a prox: {fault}") from None
        finally:
            problem._keeps_values = False
        if problem.status in cp.settings.SOLUTION_PRESENT:
            values = problem.solution.primal_vars
            u = np.concatenate([dense(values[x.id]) for x in self._layout.variables], axis=None)
            if np.isfinite(u).all():
                return u
        raise ProxError(f'{chosen.name} ended a prox with the status "{problem.status}".')

    def multipliers(self) -> dict[int, Multiplier]:
        """Those of the last solve, by the id of the user's constraint."""
        problem, ids = self.problem, self._declared.constraint_ids
        return {
            key: shaped_duals(constraint, problem.solution.dual_vars.get(constraint.id))
            for key, constraint in zip(ids, problem.constraints, strict=False)
        }

    def _built(self) -> ProxProblem:
        declared, variables = self._declared, self._layout.variables
        parts = faithful_copy(declared.parts, freeze=self._is_frozen)
        count = len(declared.constraints)
        entries = [x if x.ndim == 1 else cp.vec(x, order="C") for x in variables]
        u = entries[0] if len(entries) == 1 else cp.hstack(entries)
        squares = cp.sum_squares(variables[0] if len(variables) == 1 else u)
        objective = sum(parts[count:], self._s * squares / 2 - self._w @ u)
        # SCS refuses a problem that has no rows.
        has_rows = count or not objective.is_quadratic()
        return ProxProblem(cp.Minimize(objective), parts[:count] if has_rows else [0 * u[0] <= 1])
