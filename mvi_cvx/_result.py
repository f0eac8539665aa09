"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from mvi_cvx._check.report import UNCHECKED, Check
from mvi_cvx._output.plotting import axes
from mvi_cvx._types import Point


class Status(StrEnum):
    """How a solve ended. Only `SOLVED` vouches for the point."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    DIVERGED = "diverged"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    NUMERICAL_ERROR = "numerical_error"


class Record(NamedTuple):
    """One iteration in `Result.history`."""

    iteration: int
    residual: float
    step: float
    stage: str
    time: float
    operator_calls: int
    prox_calls: int


class Progress(NamedTuple):
    """What a callback receives after each iteration."""

    iteration: int
    x: Point
    residual: float
    step: float
    stage: str
    time: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The point that a solve reached, how good it is, and what it cost."""

    x: Point
    status: Status
    message: str
    residual: float
    iterations: int = 0
    history: tuple[Record, ...] = ()
    operator_calls: int = 0
    prox_calls: int = 0
    setup_time: float = 0.0
    solve_time: float = 0.0
    method: str = ""
    path: tuple[str, ...] = ()
    prox_kind: str = ""
    #: In the order of the problem's constraints; empty unless solved.
    multipliers: tuple[Any, ...] = ()
    check: Check = UNCHECKED
    #: Indices of the constraints that conflict, if the status is "infeasible".
    _conflict: tuple[int, ...] = ()
    _constraint_ids: tuple[int, ...] = field(default=())

    @property
    def solved(self) -> bool:
        return self.status is Status.SOLVED

    def dual(self, constraint: cp.Constraint) -> Any:
        """The multiplier that `constraint` had in this solve; None unless solved."""
        if constraint.id not in self._constraint_ids:
            raise KeyError(f"{constraint} is not a constraint of this problem.")
        return self.multipliers[self._constraint_ids.index(constraint.id)] if self.solved else None

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual by iteration, a colour for each stage, and return the axes."""
        ax = axes(ax)
        iterations = np.array([record.iteration for record in self.history])
        residuals = np.array([record.residual for record in self.history])
        stages = np.array([record.stage for record in self.history])
        # A logarithmic axis cannot show an exact zero.
        floor = min(1e-16, residuals[residuals > 0].min(initial=1.0))
        residuals = np.maximum(residuals, floor)
        ax.semilogy(iterations, residuals, color="0.7", linewidth=1)
        for stage in dict.fromkeys(stages):
            ax.semilogy(iterations[stages == stage], residuals[stages == stage], ".", label=stage)
        ax.set(xlabel="iteration", ylabel="residual", title=f"{self.method}: {self.status}")
        if self.history:
            ax.legend()
        return ax

    def __repr__(self) -> str:
        with np.printoptions(precision=6, threshold=12, edgeitems=3, suppress=False):
            point = str(self.x).replace("\n", "\n" + " " * 14)
        return (
            f"{type(self).__name__}: {self.status}\n"
            f"  message     {self.message}\n"
            f"  x           {point}\n"
            f"  residual    {self.residual:.2e}\n"
            f"  path        {' > '.join(self.path) or self.method}; {self.prox_kind} prox\n"
            f"  work        {self.iterations} iterations, {self.operator_calls} T calls, "
            f"{self.prox_calls} prox calls\n"
            f"  time        {self.setup_time:.3g} s set-up, {self.solve_time:.3g} s solve"
        )
