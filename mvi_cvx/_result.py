"""What a solve returns."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from mvi_cvx._check.report import UNCHECKED, Check
from mvi_cvx._output.plotting import axes
from mvi_cvx._output.table import html_table
from mvi_cvx._progress import Record, Status
from mvi_cvx._types import Axes, Multiplier, Point


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The point that a solve reached, how good it is, and what it cost.

    x: an array, or a tuple of them for a list of variables. Unless solved, the best point seen.
    status, message: how the solve ended, and why.
    residual: the max norm of x - prox(x - T x) at step 1, or with a conic prox an estimate of it.
    check: the errors in feasibility, stationarity and complementarity, and where each is worst.
    multipliers: those that passed the check, in the order of the constraints; empty unless solved.
    iterations, history: their count, and a `Record` for each.
    operator_calls, prox_calls: the method's calls of T and of the prox; the check's do not count.
    setup_time, solve_time: in seconds.
    method, path: the method's name, and the stages that ran. Names of stages may change.
    prox_kind: "closed_form", "conic", "cvxpy" or "user".

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> x = cp.Variable(2)
    >>> limit = cp.sum(x) <= 1
    >>> result = mvi.Problem(x, x - [3, 2], constraints=[limit]).solve()
    >>> print(result.solved, result.x.round(6) + 0, f"{result.dual(limit):.4f}")
    True [1. 0.] 2.0000
    """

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
    multipliers: tuple[Multiplier, ...] = ()
    check: Check = UNCHECKED
    #: Indices of the constraints that conflict, if the status is "infeasible".
    _conflict: tuple[int, ...] = ()
    _constraint_ids: tuple[int, ...] = field(default=())

    @property
    def solved(self) -> bool:
        """Whether the status is "solved"."""
        return self.status is Status.SOLVED

    def dual(self, constraint: cp.Constraint) -> Multiplier | tuple[Multiplier, ...] | None:
        """The multiplier that `constraint` had in this solve; None unless solved."""
        if constraint.id not in self._constraint_ids:
            raise KeyError(f"{constraint} is not a constraint of this problem.")
        return self.multipliers[self._constraint_ids.index(constraint.id)] if self.solved else None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the residual by iteration on `ax`, a colour for each stage, and return the axes."""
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
        indent = "\n" + " " * 14
        lines = (f"  {name:<12}" + text.replace("\n", indent) for name, text in self._summary())
        return "\n".join([f"{type(self).__name__}: {self.status}", *lines])

    def _repr_html_(self) -> str:
        return html_table(["status", self.status], self._summary()) + self.check._repr_html_()

    def _summary(self) -> list[tuple[str, str]]:
        with np.printoptions(precision=6, threshold=12, edgeitems=3, suppress=False):
            point = str(self.x)
        calls = f"{self.operator_calls} T calls, {self.prox_calls} prox calls"
        return [
            ("message", self.message),
            ("x", point),
            ("residual", f"{self.residual:.2e}"),
            ("path", f"{' > '.join(self.path) or self.method}; {self.prox_kind} prox"),
            ("work", f"{self.iterations} iterations, {calls}"),
            ("time", f"{self.setup_time:.3g} s set-up, {self.solve_time:.3g} s solve"),
        ]
