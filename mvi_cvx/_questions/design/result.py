"""What `optimize` returns."""

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from mvi_cvx._output.plotting import axes
from mvi_cvx._output.table import html_table
from mvi_cvx._progress import Status
from mvi_cvx._result import Result
from mvi_cvx._types import Array, Axes


class Trial(NamedTuple):
    """One solve in `Design.history`.

    iteration: its number, from 1.
    values: an array for each parameter, in the order of `over`.
    value: the objective there; NaN where no equilibrium was found.
    feasible: whether there is an equilibrium that meets the constraints.
    time: seconds so far.
    """

    iteration: int
    values: tuple[Array, ...]
    value: float
    feasible: bool
    time: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design:
    """The best parameters that were found, and the equilibrium there.

    status, message: how the search ended, and why. "solved" vouches for a checked equilibrium at a
        local optimum.
    value: the objective at the best point that meets the constraints; NaN if none was found.
    values: a dict from each parameter to its value at that point.
    result: the equilibrium there, as `solve` returns it; None if none was found.
    history: a `Trial` for each solve.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> sold, tax = cp.Variable(nonneg=True), cp.Parameter(nonneg=True, value=1.0)
    >>> market = mvi.Problem(sold, sold + tax - 10)
    >>> design = market.optimize(cp.Maximize(tax * sold), over=[tax])
    >>> print(design.status, f"{design.value:.4f} {tax.value:.4f}")
    solved 25.0000 5.0000
    """

    status: Status
    message: str
    value: float
    values: dict[cp.Parameter, Array]
    result: Result | None
    history: tuple[Trial, ...]

    @property
    def solved(self) -> bool:
        """Whether the status is "solved"."""
        return self.status is Status.SOLVED

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the objective by trial on `ax`, and return the axes."""
        ax = axes(ax)
        for feasible, style, label in ((True, ".", "feasible"), (False, "x", "infeasible")):
            if trials := [each for each in self.history if each.feasible == feasible]:
                ax.plot(
                    [t.iteration for t in trials], [t.value for t in trials], style, label=label
                )
                ax.legend()
        ax.set(xlabel="trial", ylabel="objective", title=str(self.status))
        return ax

    def __repr__(self) -> str:
        indent = "\n" + " " * 14
        lines = (f"  {name:<11} " + text.replace("\n", indent) for name, text in self._summary())
        return "\n".join([f"Design: {self.status}", *lines])

    def _repr_html_(self) -> str:
        return html_table(["status", self.status], self._summary())

    def _summary(self) -> list[tuple[str, str]]:
        with np.printoptions(precision=6, threshold=12, edgeitems=3):
            chosen = [(each.name(), np.array2string(value)) for each, value in self.values.items()]
        return [
            ("message", self.message),
            ("value", f"{self.value:.8g}"),
            *chosen,
            ("solves", str(len(self.history))),
        ]
