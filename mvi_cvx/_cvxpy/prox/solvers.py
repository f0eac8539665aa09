"""The solver that CVXPY calls for a prox, and the options that set its accuracy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.solver import Solver

from mvi_cvx._errors import ModelError
from mvi_cvx._runtime.clock import time_left


@dataclass(frozen=True)
class _Tolerances:
    """For a wanted relative error e, the tolerance is e ** power, within [tightest, loosest]."""

    relative: tuple[str, ...]  #: The options that take that tolerance.
    absolute: tuple[str, ...]  #: Those that take it times the size of the data, if that is below 1.
    time_limit: str  #: The option that takes seconds.
    loosest: float
    tightest: float  #: Below this the solver seldom converges.
    power: float = 1.0  #: An interior-point answer can be off by the square root of its gap.
    others: Mapping[str, object] = field(default_factory=dict)  #: Options that do not change.


_KNOWN = {
    "CLARABEL": _Tolerances(
        ("tol_gap_rel", "tol_feas"), ("tol_gap_abs",), "time_limit", 1e-7, 1e-12, power=1.5
    ),
    # At a tolerance that it cannot reach, SCS would take 100,000 iterations.
    "SCS": _Tolerances(
        ("eps_rel",), ("eps_abs",), "time_limit_secs", 1e-4, 1e-11, others={"max_iters": 10_000}
    ),
    # OSQP's polish prints even when it is not verbose.
    "OSQP": _Tolerances(
        ("eps_rel",), ("eps_abs",), "time_limit", 1e-4, 1e-11, others={"polishing": False}
    ),
    "HIGHS": _Tolerances(
        ("primal_feasibility_tolerance", "dual_feasibility_tolerance"), (), "time_limit", 1e-7, 1e-9
    ),
}
# What most other solvers stop at by default.
_USUAL_TOLERANCE = 1e-7
# Solvers want a finite number of seconds.
_NO_TIME_LIMIT = 1e9


@dataclass(frozen=True)
class ChosenSolver:
    """A name, or an instance of one of CVXPY's solver classes, with the user's options."""

    solver: Any
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.solver if isinstance(self.solver, str) else self.solver.name()

    def tightest_tolerance(self) -> float:
        """The tolerance of a solve that asks for no error at all, as far as it is known."""
        if (known := _KNOWN.get(self.name)) is None:
            return _USUAL_TOLERANCE
        options = self.options_for(0.0, 1.0)
        return max(options.get(name, 0.0) for name in (*known.relative, *known.absolute, "eps"))

    def options_for(self, error: float, size: float) -> dict[str, Any]:
        """The options for a relative `error` on data of that `size`. The user's own prevail."""
        if (known := _KNOWN.get(self.name)) is None:
            return dict(self.options)
        tolerance = float(np.clip(error**known.power, known.tightest, known.loosest))
        return {
            **dict.fromkeys(known.relative, tolerance),
            **dict.fromkeys(known.absolute, tolerance * min(size or 1.0, 1.0)),
            known.time_limit: min(time_left(), _NO_TIME_LIMIT),
            **known.others,
            **self.options,
        }


def chosen_solver(solver: Any, options: Any) -> ChosenSolver | None:
    """The user's `solver=` and `solver_opts=`, checked."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"solver_opts must be a dict, not {options!r:.80}.")
    if solver is None:
        if options:
            raise ValueError("solver_opts are one solver's options; name it with solver=.")
        return None
    if not isinstance(solver, str | Solver):
        raise TypeError(f'solver must be a name such as "CLARABEL", not {solver!r:.80}.')
    return ChosenSolver(solver.upper() if isinstance(solver, str) else solver, dict(options or {}))


def is_installed(chosen: ChosenSolver) -> bool:
    return not isinstance(chosen.solver, str) or chosen.name in _installed()


def refusal(chosen: ChosenSolver, problem: cp.Problem) -> ModelError:
    """The error for a solver that is missing or cannot take the cones, with those that can."""
    able = [name for name in _installed() if _takes(name, problem)]
    fault = "cannot take this prox's cones" if is_installed(chosen) else "is not installed"
    others = f"These can take the prox: {', '.join(able)}." if able else "No installed one can."
    return ModelError(f"The solver {chosen.name} {fault}. {others}")


def _installed() -> list[str]:
    """CVXPY's own list, made when it was imported; `cp.installed_solvers` imports all again."""
    return cp.reductions.solvers.defines.INSTALLED_SOLVERS


def _takes(name: str, problem: cp.Problem) -> bool:
    try:
        problem._construct_chain(solver=name)
    except (cp.SolverError, cp.DCPError):
        return False
    return True
