"""The result of an analysis."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mvi_cvx._output.files import csv_text, replacing
from mvi_cvx._output.plotting import axes, literal
from mvi_cvx._output.table import format_table, html_table
from mvi_cvx._types import Array, Axes
from mvi_cvx.circuits._elements import GROUND, node_name
from mvi_cvx.circuits._errors import CircuitError, listing

# Text takes far more memory than numbers, so a CSV is written in pieces.
_CSV_CELLS_AT_ONCE = 100_000
# Matplotlib has this many colours before they repeat.
_CURVES_BY_DEFAULT = 10
# Rows show a waveform if they travel this part of its ups and downs; four to a cycle make 0.7.
_TRAVEL_SHOWN = 0.5
# A swing below this part of the largest voltage may be the integrator's own error.
_NEGLIGIBLE_SWING = 1e-4
_FIGURES = ("mean", "rms", "ripple")
_MEAN, _RMS, _RIPPLE = range(3)
_UNITS = {"v": "voltage (V)", "i": "current (A)"}


class Statistics(NamedTuple):
    """What the steps of a run add up to."""

    signals: list[str]
    #: The means, the root mean squares and the ripples, with a column for each signal.
    figures: Array
    elements: list[str]
    #: The mean power that each element absorbs.
    powers: Array


class Traces(Mapping[str, Array | float]):
    """Values by name: `time` or the swept sources, then each `v(node)`, then each `i(element)`.

    Each is an array, or a number for an operating point. Names ignore case. A transient's arrays
    hold the rows that were asked for, while its summary, its plots, `mean`, `rms`, `ripple` and
    `power` come from the steps that were taken, and so include what lies between the rows.

    Analyses make these, from the columns' `names`, a `table` of rows, the number of columns that
    are `swept`, the circuit's `title`, and the same table at the `steps` taken.

    >>> from mvi_cvx.circuits import parse_netlist
    >>> traces = parse_netlist("Divider\\nV1 in 0 6\\nR1 in out 2k\\nR2 out 0 1k").run()
    >>> list(traces)
    ['v(in)', 'v(out)', 'i(v1)', 'i(r1)', 'i(r2)']
    >>> round(traces["V(out)"], 9), round(traces.voltage("in", "out"), 9)
    (2.0, 4.0)
    """

    # Earlier releases pickled their traces without these.
    _steps: Array | None = None
    #: A function, if the steps are taken only on demand.
    _statistics: Statistics | Callable[[], Statistics] | None = None
    #: The `FinalState` from which another run can go on.
    _final: Any = None

    def __init__(
        self, names: Sequence[str], table: Array, swept: int, title: str, steps: Array | None = None
    ) -> None:
        self._columns = {name: k for k, name in enumerate(names)}
        self._table = table
        self._swept = tuple(names[:swept])
        self._title = title
        self._steps = steps

    def __getitem__(self, name: str) -> Array | float:
        column = self._column(name)
        return self._table[:, column] if self._swept else float(self._table[0, column])

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def voltage(self, node: str | int, reference: str | int = GROUND) -> Array | float:
        """The voltage of `node` above `reference`."""
        ground = np.zeros(len(self._table)) if self._swept else 0.0
        high, low = (
            ground if name == GROUND else self[f"v({name})"]
            for name in (node_name(node), node_name(reference))
        )
        return high - low

    def current(self, element: str) -> Array | float:
        """The current through `element`, from its first node to its second."""
        return self[f"i({element})"]

    def mean(self, name: str) -> float:
        """The mean of the trace `name`, from the first row's time to the last.

        Here and in `rms` and `ripple`, the name may be "v(a,b)" if an element joins a and b.
        """
        return self._figure(name, _MEAN)

    def rms(self, name: str) -> float:
        """The root mean square of the trace `name`. It is infinite if that has an impulse."""
        return self._figure(name, _RMS)

    def ripple(self, name: str) -> float:
        """The greatest value of the trace `name` less its least, impulses aside."""
        return self._figure(name, _RIPPLE)

    def power(self, element: str) -> float:
        """The mean power that `element` absorbs, or all the elements of a subcircuit of that name.

        It is negative for one that delivers power.
        """
        statistics, name = self._statistics_for("power"), str(element).strip().lower()
        # A netlist's card may have made several elements, as l1 and l1:rpar.
        own = [e == name or e.startswith((f"{name}.", f"{name}:")) for e in statistics.elements]
        if not any(own):
            known = listing(statistics.elements)
            raise KeyError(f"There is no element {element!r}. There are {known}.")
        exact = [e == name for e in statistics.elements]
        return float(statistics.powers[exact if any(exact) else own].sum())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a column for each name to `path`. A failure leaves an existing file as it was."""
        rows = max(1, _CSV_CELLS_AT_ONCE // len(self))
        with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
            file.write(csv_text(list(self), []))
            for start in range(0, len(self._table), rows):
                block = self._table[start : start + rows].tolist()
                file.writelines(",".join(map(repr, row)) + "\n" for row in block)

    def plot(self, *names: str, ax: Axes | None = None) -> Axes:
        """Draw `names`, or the first ten node voltages, on `ax` or new axes, and return those."""
        chosen = [name.strip().lower() for name in names]
        chosen = chosen or [name for name in self if name.startswith("v(")][:_CURVES_BY_DEFAULT]
        table = self._finest
        values = table[:, [self._column(name) for name in chosen]].T
        labels = [literal(name) for name in chosen]
        ax = axes(ax)
        if self._swept:
            # A nested sweep is a family of curves, which must not be joined end to start.
            gaps = np.flatnonzero(np.diff(table[:, 1 : len(self._swept)], axis=0).any(1)) + 1
            for label, value in zip(labels, values, strict=True):
                ax.plot(*np.insert([table[:, 0], value], gaps, np.nan, axis=1), label=label)
            ax.set_xlabel("time (s)" if self._swept == ("time",) else literal(self._swept[0]))
            ax.ticklabel_format(axis="x", scilimits=(-1, 4))
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        else:
            ax.bar(labels, values[:, 0])
        kinds = {name[0] for name in chosen if "(" in name}
        units = [unit for kind, unit in _UNITS.items() if kind in kinds]
        ax.set(ylabel=", ".join(units), title=literal(self._title))
        ax.grid(alpha=0.3)
        return ax

    def __repr__(self) -> str:
        return format_table(*self._summary())

    def _repr_html_(self) -> str:
        return html_table(*self._summary(), caption=self._title)

    def _column(self, name: str) -> int:
        column = self._columns.get(str(name).strip().lower())
        if column is None:
            raise KeyError(f"There is no trace {name!r}. There are {listing(self)}.")
        return column

    def _figure(self, name: str, which: int) -> float:
        key = str(name).strip().lower()
        pair = None if key in self._columns else re.fullmatch(r"v\((.*),(.*)\)", key)
        if not self._swept:
            value = float(self.voltage(*pair.groups()) if pair else self[name])
            return (value, abs(value), 0.0)[which]
        statistics, signs = self._statistics_for(_FIGURES[which]), {key: 1.0}
        if pair:
            a, b = map(node_name, pair.groups())
            signs = {_voltage_name(a, b): 1.0, _voltage_name(b, a): -1.0}
        for signal, sign in signs.items():
            if signal in statistics.signals:
                value = float(statistics.figures[which, statistics.signals.index(signal)])
                return sign * value if which == _MEAN else value
        hint = " For v(a,b), an element must join the two nodes." if pair else ""
        raise KeyError(f"There is no trace {name!r}. There are {listing(self)}.{hint}")

    def _statistics_for(self, what: str) -> Statistics:
        if self._statistics is None:
            raise self._lacks(what)
        if callable(self._statistics):
            self._statistics = self._statistics()
        return self._statistics

    def _final_state(self) -> Any:
        if self._final is None:
            raise self._lacks("going on from a result")
        return self._final

    def _lacks(self, what: str) -> CircuitError:
        if self._swept[:1] not in ((), ("time",)):
            return CircuitError(
                f"{what} needs a run in time or an operating point, not a DC sweep."
            )
        return CircuitError(
            f"{what} needs more than these traces hold, as an earlier version of mvi_cvx made "
            "them. Run the analysis again."
        )

    @property
    def _finest(self) -> Array:
        return self._table if self._steps is None else self._steps

    def _summary(self) -> tuple[list[str], list[Sequence[object]]]:
        if not self._swept:
            return ["name", "value"], list(self.items())
        figures = self._table[0], self._table[-1], self._finest.min(0), self._finest.max(0)
        header = [f"{len(self._table)} points", "first", "last", "min", "max"]
        return header, list(zip(self, *figures, strict=True))

    def _undersampled(self) -> list[str]:
        """The node voltages most of whose movement lies between the rows."""
        names = [name for name in self if name.startswith("v(")]
        if self._steps is None or not names:
            return []
        columns = [self._columns[name] for name in names]
        steps = self._steps[:, columns]
        shown, travelled = (
            np.abs(np.diff(values, axis=0)).sum(0) for values in (self._table[:, columns], steps)
        )
        moves = np.ptp(steps, axis=0) > _NEGLIGIBLE_SWING * np.abs(steps).max()
        return [names[k] for k in np.flatnonzero(moves & (shown < _TRAVEL_SHOWN * travelled))]


def _voltage_name(node: str, reference: str) -> str:
    return f"v({node})" if reference == GROUND else f"v({node},{reference})"
