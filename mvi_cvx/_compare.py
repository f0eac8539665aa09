"""Running several methods on one problem, on equal terms."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from mvi_cvx._games import Game
from mvi_cvx._output.files import csv_text, write_text
from mvi_cvx._output.plotting import axes, legend
from mvi_cvx._output.progress import ProgressBar
from mvi_cvx._output.table import format_table, html_table, latex_table
from mvi_cvx._problem import Problem
from mvi_cvx._progress import Status
from mvi_cvx._result import Result
from mvi_cvx._runtime.entry import public_entry
from mvi_cvx._runtime.quiet import quietly
from mvi_cvx._sweep import Sweepable
from mvi_cvx._types import Array, Axes, PointLike
from mvi_cvx.methods import Method, Oracle
from mvi_cvx.methods._base import MethodLike, UnsuitedMethodError
from mvi_cvx.methods._registry import BY_NAME, resolve

_HEADER = ("method", "status", "iterations", "T calls", "prox calls", "time (s)", "residual")
_AXES = {
    "iteration": "iteration",
    "operator_calls": "T calls",
    "prox_calls": "prox calls",
    "time": "time (s)",
}
# A logarithmic axis cannot show an exact zero.
_DRAWN_ZERO = 1e-16
# A shorter run gets markers, without which a single iteration would not show.
_MARKED_POINTS = 20


class Row(NamedTuple):
    """One method's outcome. The status is "error", and the figures None, if it raised.

    method: its label.
    status, iterations, operator_calls, prox_calls, residual, message: those of its `Result`.
    time: the seconds of its solve, without the set-up.
    """

    method: str
    status: str
    iterations: int | None = None
    operator_calls: int | None = None
    prox_calls: int | None = None
    time: float | None = None
    residual: float | None = None
    message: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. It prints as a table, and iterates over its rows.

    rows: a named tuple of figures for each method.
    results: the `Result` of each method that did not raise, by its label.
    errors: the exception, with its traceback, of each method that did.

    >>> import mvi_cvx as mvi
    >>> comparison = mvi.compare(mvi.problems.harker().problem, ["pcm", "tseng"])
    >>> comparison.results["tseng"].x.round(3)
    array([5., 9.])
    >>> print(comparison.to_csv())
    method,status,iterations,operator_calls,prox_calls,time,residual,message
    pcm,solved,...
    tseng,solved,...
    """

    rows: tuple[Row, ...]
    results: Mapping[str, Result]
    errors: Mapping[str, Exception]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return "\n".join([format_table(_HEADER, map(_cells, self)), *self._notes()])

    def _repr_html_(self) -> str:
        return html_table(_HEADER, map(_cells, self), " ".join(self._notes()))

    def _notes(self) -> list[str]:
        return [f"{row.method}: {row.message}" for row in self if row.method in self.errors]

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The rows as CSV at full precision, also written to `path` if one is given."""
        return _saved(csv_text(Row._fields, self.rows), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as a `tabular` that needs no package, also written to `path` if given."""
        return _saved(latex_table(_HEADER, map(_cells, self)), path)

    def plot(self, ax: Axes | None = None, *, against: str = "iteration") -> Axes:
        """Draw each residual against "iteration", "operator_calls", "prox_calls" or "time".

        ax: the matplotlib axes to draw on; by default new ones. They are returned.
        against: the name of the horizontal axis.
        """
        if against not in _AXES:
            raise ValueError(f"against must be one of {', '.join(_AXES)}, not {against!r}.")
        ax = axes(ax)
        lines = []
        for index, result in enumerate(self.results.values()):
            work = [getattr(record, against) for record in result.history]
            residuals = [record.residual or _DRAWN_ZERO for record in result.history]
            # matplotlib has ten colours; further methods differ by their dashes.
            colour, dashes = f"C{index % 10}", ("-", "--", ":")[index // 10 % 3]
            marker = "." if len(work) < _MARKED_POINTS else ""
            lines += ax.semilogy(work, residuals, color=colour, linestyle=dashes, marker=marker)
        ax.set(xlabel=_AXES[against], ylabel="residual")
        if lines:
            legend(ax, lines, self.results, fontsize="small", loc="best")
        return ax


@public_entry
def compare(
    problem: Problem | Game,
    methods: MethodLike | Iterable[MethodLike] | Mapping[str, MethodLike] | None = None,
    *,
    x0: PointLike | None = None,
    tol: float = 1e-8,
    max_iter: int | None = None,
    time_limit: float | None = None,
    solver: str | None = None,
    solver_opts: Mapping[str, object] | None = None,
) -> Comparison:
    """Solve a `Problem` or `Game` with each method, from one start and to one stopping test.

    problem: the model. Its variables are left as the last solve left them.
    methods: a list of whatever `solve` takes as a method, or a dict from labels to them. By
        default it is every built-in one that can take the problem.
    x0: the start of every method; by default the one that `solve` would choose.
    tol, max_iter, time_limit, solver, solver_opts: those of `solve`. Limits apply to each method.

    A method that fails or raises gets a row that says so. Ctrl-C ends the comparison and keeps
    the rows so far.

    >>> import mvi_cvx as mvi
    >>> methods = {"defaults": "ripcm", "published": mvi.RIPCM.paper()}
    >>> for row in mvi.compare(mvi.problems.cournot().problem, methods, max_iter=100):
    ...     print(row.method, row.status)
    defaults solved
    published iteration_limit
    """
    if not isinstance(problem, Sweepable):
        raise TypeError(f"compare takes one Problem or Game of mvi_cvx, not {problem!r:.80}.")
    labelled = _labelled(["auto", *BY_NAME] if methods is None else methods)
    rows, results, errors = [], {}, {}
    with quietly(), ProgressBar("comparing") as bar:
        options: dict[str, Any] = {"tol": tol, "max_iter": max_iter, "time_limit": time_limit}
        if solver is not None or solver_opts is not None:
            options |= {"solver": solver, "solver_opts": solver_opts}
        start = _common_start(problem, x0, options)
        for label, method in labelled.items():
            try:
                result = results[label] = problem.solve(method, x0=start, **options)
            except KeyboardInterrupt:
                break
            except Exception as error:
                if methods is None and isinstance(error, UnsuitedMethodError):
                    continue
                errors[label] = error
                rows.append(Row(label, "error", message=f"{type(error).__name__}: {error}"))
                continue
            work = result.iterations, result.operator_calls, result.prox_calls, result.solve_time
            rows.append(Row(label, str(result.status), *work, result.residual, result.message))
            if result.status is Status.STOPPED:
                break
            bar.update(len(rows) / len(labelled))
    return Comparison(tuple(rows), results, errors)


def _common_start(problem: Any, x0: PointLike | None, options: dict[str, Any]) -> PointLike | None:
    """The start that a named method would get, which also keeps "auto" from starting warm.

    This first solve pays for compiling, and raises what is wrong with the model or the options.
    """
    seen = []

    def stay(oracle: Oracle, x: Array) -> Iterator[Array]:
        yield x

    def note(progress: Any) -> bool:
        seen.append(progress.x)
        return True

    if problem.solve(stay, x0=x0, callback=note, **options).status is Status.STOPPED and not seen:
        raise KeyboardInterrupt
    return seen[0] if x0 is None and seen else x0


def _labelled(methods: Any) -> dict[str, Any]:
    if isinstance(methods, str | Method) or callable(methods):
        methods = [methods]
    given = methods.items() if isinstance(methods, Mapping) else ((None, m) for m in methods)
    labelled: dict[str, Any] = {}
    for key, method in given:
        method = method if isinstance(method, str) and method == "auto" else resolve(method)
        label = stem = _label(method) if key is None else str(key)
        copy = 1
        while label in labelled:
            copy += 1
            label = f"{stem} ({copy})"
        labelled[label] = method
    if not labelled:
        raise ValueError("methods is empty; give at least one method to compare.")
    return labelled


def _label(method: Method | str) -> str:
    """The method's name, with the parameters that differ from its defaults."""
    if isinstance(method, str):
        return method
    changed = []
    parameters: tuple[Any, ...] = fields(method) if is_dataclass(method) else ()
    for field in parameters:
        value = getattr(method, field.name)
        if field.default is MISSING or not np.array_equal(value, field.default):
            shown = f"{value:.4g}" if isinstance(value, float) else value
            changed.append(f"{field.name}={'...' if callable(value) else shown}")
    name = method.name or type(method).__name__
    return f"{name}({', '.join(changed)})" if changed else name


def _cells(row: Row) -> list[object]:
    if row.time is None:
        return list(row[: len(_HEADER)])
    return [*row[:5], f"{row.time:.3g}", f"{row.residual:.1e}"]


def _saved(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_text(path, text)
    return text
