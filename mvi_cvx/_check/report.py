"""The check's errors, as users see them."""

from dataclasses import dataclass
from math import nan
from typing import Self

from mvi_cvx._output.table import format_table, html_table


class WorstError(float):
    """The largest relative error of one condition. It is a number, and knows where it occurs.

    value: the error; NaN if it could not be measured.
    where: the entry of x or the constraint at which it occurs; empty if there is no error.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> x = cp.Variable(2, name="x")
    >>> mvi.Problem(x, x - 1).solve().check.stationarity < 1e-8
    True
    """

    where: str

    def __new__(cls, value: float = nan, where: str = "") -> Self:
        error = super().__new__(cls, value)
        error.where = where
        return error

    @property
    def value(self) -> float:
        return float(self)


_UNMEASURED = WorstError()


@dataclass(frozen=True, repr=False)
class Check:
    """How well a point and its multipliers meet the KKT conditions. "solved" has all within tol.

    feasibility: how far a constraint is violated, relative to its terms.
    stationarity: what is left of T x + ∂g + the multipliers' terms, relative to that row's terms.
    complementarity: a multiplier times its slack, relative to their sizes.

    Each is the worst over the rows: a number, with its place in `.where`.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> x = cp.Variable(2)
    >>> check = mvi.Problem(x, x - 1, constraints=[cp.sum(x) <= 1]).solve().check
    >>> max(check.feasibility, check.stationarity, check.complementarity) < 1e-8
    True
    """

    feasibility: WorstError = _UNMEASURED
    stationarity: WorstError = _UNMEASURED
    complementarity: WorstError = _UNMEASURED

    def __repr__(self) -> str:
        return format_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())

    def _table(self) -> tuple[list[str], list[list[str | None]]]:
        rows = [
            [name, f"{error:.1e}" if error == error else None, error.where or None]
            for name, error in vars(self).items()
        ]
        return ["condition", "error", "worst at"], rows


#: The check of a result that has none: every error is NaN.
UNCHECKED = Check()
