"""A circuit, and its analyses."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from copy import copy
from typing import Any, TypeAlias, cast

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from mvi_cvx._copies.captured import capture
from mvi_cvx._copies.redeclared import Redeclared
from mvi_cvx._foreign import as_dict
from mvi_cvx._problem import Problem
from mvi_cvx._progress import Progress
from mvi_cvx._sweep import Sweep
from mvi_cvx._types import Array, MatrixLike, PointLike
from mvi_cvx.circuits import _elements as parts
from mvi_cvx.circuits._derivatives import sensitivity
from mvi_cvx.circuits._engine import memory, shooting, static, transient
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.periods import continued
from mvi_cvx.circuits._engine.plan import DEFAULT_TOL, Plan
from mvi_cvx.circuits._engine.topology import connected_network
from mvi_cvx.circuits._errors import CircuitError, celsius, nonnegative, positive, real
from mvi_cvx.circuits._measurement import Measurement
from mvi_cvx.circuits._multi_terminal import MultiTerminalElements
from mvi_cvx.circuits._parameters import (
    Deferred,
    Number,
    evaluated,
    holds_parameters,
    parameters_in,
)
from mvi_cvx.circuits._reduced import Instant, Reduced, solved_point
from mvi_cvx.circuits._traces import Traces
from mvi_cvx.circuits._two_terminal import TwoTerminalElements
from mvi_cvx.methods._base import MethodLike
from mvi_cvx.methods._registry import resolve

Voltages: TypeAlias = Mapping[str, float] | Mapping[int, float] | Mapping[str | int, float]

# The rows of a steady state, by default: about the width of a plot in pixels.
_ROWS_PER_PERIOD = 1000


class Circuit(MultiTerminalElements, Redeclared):
    """Named elements between named nodes, in SI units. Node `0` or `gnd` is ground.

    Each element has a `name`, which like a node's ignores case. Its current flows through it from
    its first node to its second: `a` to `b`, `plus` to `minus`, `anode` to `cathode`. A
    `series_resistance` is part of the element. A control voltage is that of `control_plus` above
    `control_minus`.

    The arguments are attributes too, and may change between analyses:

    - `title` heads the plots.
    - `temperature` is that of the junctions, in °C, and `nominal_temperature` that at which their
      parameters were measured.
    - `gmin` is the conductance across each exponential junction.
    - `shunt_resistance` and `shunt_capacitance` go from each node to ground.

    Any number of the circuit, of an element or of a waveform may be a CVXPY parameter, or an
    expression of parameters. Each analysis reads and checks the present values.

    >>> circuit = Circuit("A clipper")
    >>> circuit.voltage_source("V1", "in", "0", 5)
    >>> circuit.resistor("R1", "in", "out", 1e3)
    >>> circuit.diode("D1", "out", "0", forward_voltage=0.7)
    >>> circuit.dc_sweep("V1", [-1, 0.5, 5])["v(out)"].round(6)
    array([-1. ,  0.5,  0.7])
    """

    # For circuits that were pickled without these.
    temperature = parts.Options.temperature
    nominal_temperature = parts.Options.nominal_temperature
    gmin = parts.Options.gmin
    shunt_resistance = parts.Options.shunt_resistance
    shunt_capacitance = parts.Options.shunt_capacitance

    def __init__(
        self,
        title: str = "",
        *,
        temperature: Number = temperature,
        nominal_temperature: Number = nominal_temperature,
        gmin: Number = gmin,
        shunt_resistance: Number = shunt_resistance,
        shunt_capacitance: Number = shunt_capacitance,
    ) -> None:
        self.title = title
        self.temperature, self.nominal_temperature = temperature, nominal_temperature
        self.gmin = gmin
        self.shunt_resistance, self.shunt_capacitance = shunt_resistance, shunt_capacitance
        self._elements = {}
        if not holds_parameters(self._arguments(), "the circuit"):
            self._options()

    def parameters(self) -> list[cp.Parameter]:
        """The CVXPY parameters in the circuit, and those that its functions name."""
        return parameters_in([self._arguments(), *self._elements.values()])

    def problem(
        self, *, step: Number | None = None, state: Mapping[str, Number] | Traces | None = None
    ) -> Problem:
        """The operating point, or a backward Euler `step`, as a mixed variational inequality.

        Each nonlinear device has one variable, its current or else its voltage, named with its
        unit: `i(d1)` is in amperes, and `v(d2)/30` in units of 30 V. The problem follows the
        circuit's parameters. If there is no such form, a `CircuitError` names the cause.

        `state` is where the step starts: the result of an analysis, or a dict of capacitors'
        voltages, inductors' currents and node voltages by name, and perhaps the "time". The rest
        is as with `uic=True`. The sources have their values at the end of the step.
        """
        if step is None and state is not None:
            raise CircuitError("`state` is where a time step starts, so it needs `step`.")
        if not isinstance(state, Mapping | None):
            raise CircuitError(f"`state` must be a result or a dict by name, not {state!r:.60}.")
        instant = Instant(step, state if isinstance(state, Traces) else dict(state or {}))
        parameters = parameters_in([self.parameters(), tuple(instant)])
        return Reduced(copy(self)._network, instant, parameters).problem()

    def operating_point(
        self,
        method: MethodLike = "auto",
        *,
        guess: Voltages | None = None,
        x0: PointLike | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        callback: Callable[[Progress], object] | None = None,
        verbose: bool = False,
    ) -> Traces:
        """The DC solution, with capacitors open and inductors shorted.

        If there are several, as in a latch, the search starts from the node voltages in `guess`.

        `method`, `x0`, `tol`, `max_iter`, `time_limit`, `callback` and `verbose` are those of
        `Problem.solve`. If any is given, it solves `problem()`, and a failure is a `CircuitError`.
        """
        limits = {"tol": tol, "max_iter": max_iter, "time_limit": time_limit, "callback": callback}
        given = limits | {"x0": x0, "verbose": verbose or None}
        options: dict[str, Any] = {
            name: value for name, value in given.items() if value is not None
        }
        if not (isinstance(method, str) and method == "auto"):
            options["method"] = resolve(method)
        network = self._network()
        with memory.guarded(), np.errstate(all="ignore"):
            point = solved_point(network, _voltages(guess, "guessed"), options)
            return static.traces_of(network, point, self.title)

    def sensitivity(
        self,
        parameter: cp.Parameter,
        of: str | Sequence[str] | None = None,
        *,
        guess: Voltages | None = None,
    ) -> float | Array | dict[str, float | Array]:
        """The derivative in `parameter` of the operating point's trace `of`, such as "v(out)".

        It has the parameter's shape. A list of names adds a first axis, and without `of` it is a
        dict of all traces. At a kink it raises `SensitivityError`. `guess` is as for
        `operating_point`.
        """
        return sensitivity(self, parameter, of, _voltages(guess, "guessed"))

    def sweep(
        self,
        values: Mapping[cp.Parameter, Iterable[MatrixLike]],
        measure: Callable[["Circuit"], float | Array | Mapping[str, float | Array]],
        executor: Executor | None = None,
        *,
        chunk_size: int | None = None,
        progress: bool = True,
    ) -> Sweep:
        """Call `measure(circuit)` for each scenario of the parameters' `values`.

        It returns a number, or a dict of them, whose names are then those of the rows' columns and
        serve in `stack` and `plot`. A bare number is named "value". `executor`, `chunk_size`,
        `progress` and what becomes of a scenario that fails are as for `Problem.sweep`.
        """
        measurement = Measurement(self, measure)
        return measurement.sweep(values, executor, chunk_size=chunk_size, progress=progress)

    def dc_sweep(
        self,
        source: str,
        values: ArrayLike,
        *,
        outer: tuple[str, ArrayLike] | None = None,
        guess: Voltages | None = None,
        progress: bool = False,
    ) -> Traces:
        """The operating point at each of a source's `values`, each found from the one before.

        `outer=(source, values)` repeats the sweep for each value of a second source. `guess` is
        for the first point; see `operating_point`. `progress` shows a bar on a terminal.
        """
        swept = [(source, values)] if outer is None else [(source, values), outer]
        guessed = _voltages(guess, "guessed")
        return static.sweep(self._network(), swept, guessed, self.title, progress)

    def transient(
        self,
        step: Number,
        stop: Number,
        *,
        start: Number = 0.0,
        max_step: Number = math.inf,
        initial: Voltages | Traces | None = None,
        guess: Voltages | None = None,
        uic: bool = False,
        tol: float = DEFAULT_TOL,
        progress: bool = False,
    ) -> Traces:
        """Simulate from time zero, and report every `step` from `start` to `stop`.

        The steps that are taken adapt, up to `max_step`, to keep the error of each within `tol` of
        the signal. The run begins at the operating point, found from `guess`, with the nodes in
        `initial` held at those voltages. With `uic=True` it begins at the elements' own initial
        values, else at those that `initial` or else `guess` implies, else at zero. `progress`
        shows a bar on a terminal.

        If `initial` is the result of an analysis, the run goes on from its last state and time,
        and `start` and `stop` are on the same clock. The circuit may have changed meanwhile.
        """
        plan = _plan(step, stop, start, max_step, initial, guess, uic, tol)
        network = self._network()
        return transient.simulate(network, continued(network, plan), self.title, progress)

    def steady_state(
        self,
        period: Number,
        *,
        step: Number | None = None,
        max_step: Number = math.inf,
        initial: Voltages | Traces | None = None,
        guess: Voltages | None = None,
        uic: bool = False,
        tol: float = DEFAULT_TOL,
    ) -> Traces:
        """One `period` of the solution that repeats, with a row every `step` or thousandth of it.

        Every source must have that period. The time runs from 0, in the sources' own phase. A
        `StabilityWarning` says if the circuit would leave this solution. The search starts where
        `transient` would, which explains `max_step`, `initial`, `guess`, `uic` and `tol`.
        """
        period = positive(evaluated(period, "the period"), "the period")
        step = period / _ROWS_PER_PERIOD if step is None else step
        plan = _plan(step, period, 0.0, max_step, initial, guess, uic, tol)
        return shooting.steady_state(self._network(), plan, self.title)

    def __repr__(self) -> str:
        return f"<Circuit {self.title!r} of {len(self._elements)} elements>"

    def _parts(self) -> list[parts.Element]:
        """The elements, at the parameters' present values."""
        present = TwoTerminalElements()
        present._elements = {}
        for key, element in self._elements.items():
            if not isinstance(element, Deferred):
                present._elements[key] = element
            elif key not in present._elements:  # One call adds all the elements of a netlist.
                name = element.arguments["name"]
                try:
                    element(present, owner=name)
                except CircuitError as error:
                    raise CircuitError(str(error), error.elements or [name]) from None
        return cast(list[parts.Element], list(present._elements.values()))

    def _network(self) -> Network:
        return connected_network(self._parts(), self._options())

    def _options(self) -> parts.Options:
        return _checked_options(**evaluated(self._arguments(), "the circuit"))

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ["title", *vars(parts.Options())]}

    def _declaration(self, capturing: bool = True) -> tuple[dict[str, Any], dict[str, Any]]:
        arguments, added = super()._declaration(capturing=False)
        declared = arguments, added | {"_elements": dict(self._elements)}
        return capture(declared) if capturing else declared

    def _declare_copy(self, arguments: dict[str, Any], added: dict[str, Any]) -> None:
        super()._declare_copy(arguments, added)
        self._elements = added["_elements"]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_elements" in state:  # Earlier releases pickled the attributes.
            vars(self).update(state)
        else:
            super().__setstate__(state)


def _checked_options(
    title: str,
    temperature: float,
    nominal_temperature: float,
    gmin: float,
    shunt_resistance: float,
    shunt_capacitance: float,
) -> parts.Options:
    return parts.Options(
        celsius(temperature, "the temperature"),
        celsius(nominal_temperature, "the nominal temperature"),
        nonnegative(gmin, "gmin"),
        positive(shunt_resistance, "the shunt resistance", infinite=True),
        nonnegative(shunt_capacitance, "the shunt capacitance"),
    )


def _plan(
    step: Number,
    stop: Number,
    start: Number,
    max_step: Number,
    initial: Voltages | Traces | None,
    guess: Voltages | None,
    uic: bool,
    tol: float,
) -> Plan:
    step, stop, start, max_step = evaluated([step, stop, start, max_step], "the analysis")
    return Plan(
        step=positive(step, "the time step"),
        stop=positive(stop, "the stop time"),
        start=nonnegative(start, "the start time"),
        max_step=positive(max_step, "the largest step", infinite=True),
        initial={} if isinstance(initial, Traces) else _voltages(initial, "initial"),
        guess=_voltages(guess, "guessed"),
        uic=uic,
        tol=positive(tol, "tol"),
        after=initial._final_state() if isinstance(initial, Traces) else None,
    )


def _voltages(given: Voltages | None, kind: str) -> dict[str, float]:
    return {
        parts.node_name(node): real(value, f"the {kind} voltage of node {node}")
        for node, value in evaluated(as_dict(given) or {}, f"the {kind} voltages").items()
    }
