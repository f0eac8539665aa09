"""What `solve_all` returns."""

from collections.abc import Sequence
from typing import overload

import numpy as np

from mvi_cvx._output.table import format_table, html_table
from mvi_cvx._result import Result

_SHOWN_ROWS = 30


class Solutions(Sequence[Result]):
    """Distinct solved results, in the order of their entries.

    complete: whether it is proved that there is no other solution.
    isolated: for each result, False if it stands for a whole continuum of solutions.
    message: how they were found, and what is proved.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> x = cp.Variable(bounds=[-1, 1])
    >>> found = mvi.Problem(x, -x).solve_all()
    >>> print([round(float(result.x), 6) + 0 for result in found], found.complete)
    [-1.0, 0.0, 1.0] True
    """

    def __init__(
        self, results: Sequence[Result], isolated: Sequence[bool], complete: bool, message: str
    ) -> None:
        self._results, self.isolated = tuple(results), tuple(isolated)
        self.complete, self.message = complete, message

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> tuple[Result, ...]: ...

    def __getitem__(self, index: int | slice) -> Result | tuple[Result, ...]:
        return self._results[index]

    def __repr__(self) -> str:
        table = format_table(["", "x", ""], self._rows()) if self._results else ""
        return f"{self.message}\n{table}".rstrip()

    def _repr_html_(self) -> str:
        return html_table(["", "x", ""], self._rows(), self.message)

    def _rows(self) -> list[list[str]]:
        rows = []
        for index, result in enumerate(self._results[:_SHOWN_ROWS]):
            parts = result.x if isinstance(result.x, tuple) else [result.x]
            with np.printoptions(precision=6, threshold=12, edgeitems=3, linewidth=1000):
                text = " ".join(str(np.ravel(part)) for part in parts)
            rows.append([str(index), text, "" if self.isolated[index] else "in a continuum"])
        hidden = len(self) - len(rows)
        return rows + [["", f"... and {hidden:,} more", ""]] * (hidden > 0)
