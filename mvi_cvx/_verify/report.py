"""What `verify_prox` returns."""

from dataclasses import dataclass
from math import nan

import numpy as np

from mvi_cvx._output.table import html_table
from mvi_cvx._types import Point


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProxReport:
    """The verdict of `verify_prox`, and the input on which the candidate did worst.

    ok: whether the candidate passed. The report is true if it did.
    max_error: the largest error relative to the size of the point; inf for a malformed answer.
    message: the verdict in a sentence.
    worst_input, worst_step: the v and the step of that error.
    got, expected: what the candidate and the reference returned for them.
    trials, skipped: how many inputs were compared, and on how many more the reference had no
        accurate answer.
    cvxpy_error: the largest relative error against CVXPY's own answers; NaN if there were none.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> x = cp.Variable(2)
    >>> report = mvi.verify_prox(lambda v, step: v / (1 + step), x, cp.sum_squares(x), trials=20)
    >>> report.ok, report.max_error > 0.1  # The divisor is 1 + 2 * step.
    (False, True)
    """

    ok: bool
    max_error: float
    message: str
    worst_input: Point
    worst_step: float
    got: object
    expected: Point | None
    trials: int
    skipped: int
    cvxpy_error: float = nan

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [self._title(), f"  {self.message}"]
        lines += [
            f"  {label:<10}" + text.replace("\n", "\n" + " " * 12) for label, text in self._rows()
        ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return html_table(["worst input", ""], self._rows(), f"{self._title()}. {self.message}")

    def _title(self) -> str:
        return f"ProxReport: {'ok' if self.ok else 'FAILED'}"

    def _rows(self) -> list[tuple[str, str]]:
        values = self.worst_input, self.worst_step, self.got, self.expected
        with np.printoptions(precision=9, threshold=12, edgeitems=3):
            return list(zip(("v", "step", "got", "expected"), map(str, values), strict=True))
