"""What a sweep returns."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, TypeAlias, overload

import cvxpy as cp
import numpy as np

from mvi_cvx._output.plotting import axes, legend, literal
from mvi_cvx._output.table import html_table
from mvi_cvx._result import Result
from mvi_cvx._sweep.columns import dense, distinct, named_entries, stacked
from mvi_cvx._sweep.scenarios import Scenario
from mvi_cvx._types import Array, Axes, Mask, Point

#: An attribute's name, or a function of a result.
Quantity: TypeAlias = str | Callable[..., object]

# A longer legend would cover the plot.
_LEGEND_ENTRIES = 12
# A notebook shows this many scenarios from each end, and this many columns; `rows` has them all.
_SHOWN_AT_EACH_END, _SHOWN_COLUMNS = 10, 16
_COMMON_FIELDS = frozenset(field.name for field in fields(Result))


class Sweep(Sequence[Result]):
    """A result for each scenario, in order. Arrays, rows and plots hold NaN unless it is solved.

    `sweep` makes it. `errors` holds the traceback of each scenario that raised, by its index.

    >>> import cvxpy as cp
    >>> import mvi_cvx as mvi
    >>> x, target = cp.Variable(name="x"), cp.Parameter(name="target")
    >>> limit = x <= 2
    >>> sweep = mvi.Problem(x, x - target, constraints=[limit]).sweep({target: [1, 3, 5]})
    >>> sweep
    Sweep(3 scenarios of target, 3 solved)
    >>> sweep.x.round(6), sweep.dual(limit)[1:].round(6)
    (array([1., 2., 2.]), array([1., 3.]))
    """

    #: The attributes of each result that a row shows after its status.
    _diagnostics: tuple[str, ...] = ("residual", "iterations")

    def __init__(
        self,
        results: Sequence[Result],
        parameters: Sequence[cp.Parameter],
        scenarios: Sequence[Scenario],
        names: Sequence[str],
        errors: dict[int, str],
    ) -> None:
        self._results, self._parameters = tuple(results), tuple(parameters)
        self._scenarios, self._names = scenarios, tuple(names)
        self.errors = errors

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> "Sweep": ...

    def __getitem__(self, index: int | slice) -> "Result | Sweep":
        if not isinstance(index, slice):
            return self._results[index]
        kept = enumerate(range(len(self))[index])
        errors = {new: self.errors[old] for new, old in kept if old in self.errors}
        results, scenarios = self._results[index], self._scenarios[index]
        return type(self)(results, self._parameters, scenarios, self._names, errors)

    @property
    def solved(self) -> Mask:
        return np.array([result.solved for result in self], dtype=bool)

    @property
    def x(self) -> Point:
        """The solutions along a new first axis; a tuple of such arrays for several variables."""
        return self.stack("x")

    def values(self, parameter: cp.Parameter) -> Array:
        """The values that `parameter` took."""
        for position, swept in enumerate(self._parameters):
            if swept is parameter:
                column = [dense(scenario[position]) for scenario in self._scenarios]
                return np.array(column).reshape(len(self), *parameter.shape)
        raise KeyError(f"{parameter} was not swept.")

    def dual(self, constraint: cp.Constraint) -> Point:
        """The multipliers of `constraint`, stacked."""
        if not self.solved.any():
            return np.full((len(self), *constraint.shape), np.nan)
        return self.stack(lambda result: result.dual(constraint))

    def stack(self, what: Quantity) -> Point:
        """`what`, an attribute's name or a function of a result, stacked; a column for a key."""
        if not self._results:
            return np.empty(0)
        read, sample = _reader(what), self._sample()
        example = read(sample)
        values = [read(result) if result.solved else None for result in self]
        if isinstance(example, tuple | list) and any(map(_is_array, example)):
            return tuple(
                stacked([value and value[k] for value in values], part)
                for k, part in enumerate(example)
            )
        return stacked(values, example)

    def rows(self) -> list[dict[str, float | str]]:
        """A flat dict for each scenario, ready for `pandas.DataFrame`."""
        return self._rows(range(len(self)))

    def _rows(self, indices: Sequence[int]) -> list[dict[str, float | str]]:
        if not self._results:
            return []
        missing = [(name, np.nan) for name, _ in self._figures(self._sample())]
        rows, names = [], None
        for index in indices:
            result = self._results[index]
            swept = zip(self._parameters, self._scenarios[index], strict=True)
            cells: list[tuple[str, Any]] = [
                c for p, value in swept for c in named_entries(p.name(), value)
            ]
            cells += [("status", str(result.status))]
            cells += [(name, getattr(result, name)) for name in self._diagnostics]
            cells += self._figures(result) if result.solved else missing
            names = names or distinct([name for name, _ in cells])
            rows.append(dict(zip(names, (value for _, value in cells), strict=True)))
        return rows

    def plot(
        self,
        what: Quantity | None = None,
        *,
        against: cp.Parameter | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a quantity against a parameter, and return the axes.

        what: as for `stack`; by default the solution.
        against: a scalar parameter that was swept; by default the first.
        ax: the matplotlib axes to draw on; by default new ones.
        """
        if not self._results:
            raise ValueError("The sweep has no scenarios to plot.")
        if against is None:
            against = next((each for each in self._parameters if each.size == 1), None)
        elif against.size != 1:
            raise ValueError(f"against must be a scalar parameter; {against.name()} is not.")
        along = np.arange(len(self)) if against is None else self.values(against).ravel()
        what = what or ("x" if self._names else "outputs")
        title = what if isinstance(what, str) else ""

        def cells(result: Result) -> list[tuple[str, float]]:
            if what == "x" and self._names:
                return self._solution(result)
            return list(named_entries("", _reader(what)(result)))

        heights = self.stack(lambda result: np.array([value for _, value in cells(result)]))
        # Scenarios in no order are points, not a path.
        in_order = (np.diff(along) >= 0).all() or (np.diff(along) <= 0).all()
        ax = axes(ax)
        lines = ax.plot(along, heights, ".-" if in_order else ".", markersize=3)
        ax.set(
            xlabel="scenario" if against is None else literal(against.name()), ylabel=literal(title)
        )
        if 1 < len(lines) <= _LEGEND_ENTRIES:
            names = (name for name, _ in cells(self._sample()))
            legend(ax, lines, [name[1:-1] if name[:1] == "[" else name for name in names])
        return ax

    def __repr__(self) -> str:
        counts = Counter(str(result.status) for result in self)
        statuses = "".join(f", {count} {status}" for status, count in counts.items())
        names = ", ".join(parameter.name() for parameter in self._parameters)
        return f"Sweep({len(self)} scenarios of {names}{statuses})"

    def _repr_html_(self) -> str:
        count, end = len(self), _SHOWN_AT_EACH_END
        shown = [*range(count)] if count <= 2 * end else [*range(end), *range(count - end, count)]
        rows = self._rows(shown)
        names = [*rows[0]] if rows else []
        more = ["…"] * (len(names) > _SHOWN_COLUMNS)
        names = names[:_SHOWN_COLUMNS]
        cells = [[i, *map(row.get, names), *more] for i, row in zip(shown, rows, strict=True)]
        if len(shown) < count:
            cells.insert(end, ["…"] * len(cells[0]))
        return html_table(["scenario", *names, *more], cells, repr(self))

    def _sample(self) -> Result:
        return next((result for result in self if result.solved), self._results[0])

    def _solution(self, result: Result) -> list[tuple[str, float]]:
        parts = result.x if isinstance(result.x, tuple) else (result.x,)
        return [
            cell for pair in zip(self._names, parts, strict=True) for cell in named_entries(*pair)
        ]

    def _figures(self, result: Result) -> list[tuple[str, float]]:
        """The solution and its multipliers, and whatever a game or a market adds to a result."""
        figures = []
        if self._names:
            figures += self._solution(result)
            for index, multiplier in enumerate(result.multipliers):
                figures += named_entries(f"dual{index}", multiplier)
        for field in fields(result):
            if field.name not in _COMMON_FIELDS and not field.name.startswith("_"):
                figures += named_entries(field.name, getattr(result, field.name))
        return figures


def _reader(what: Quantity) -> Callable[..., Any]:
    return what if callable(what) else lambda result: getattr(result, what)


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray)
