"""Declaring the elements that have two terminals."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import cvxpy as cp

from mvi_cvx.circuits import _elements as parts
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._errors import (
    CircuitError,
    celsius,
    fraction,
    nonnegative,
    optional,
    positive,
    real,
)
from mvi_cvx.circuits._parameters import Deferred, Number, holds_parameters
from mvi_cvx.circuits._waveforms import Waveform, as_waveform

Node = str | int
Drive = Number | Waveform | Callable[[float], float]
Declaration = TypeVar("Declaration", bound=Callable[..., None])


def accepts_parameters(declare: Declaration) -> Declaration:
    """Let a method that adds an element wait for each analysis, if it is given parameters."""
    signature = inspect.signature(declare)

    @wraps(declare)
    def declare_or_defer(self: "TwoTerminalElements", /, *args: Any, **kwargs: Any) -> None:
        if not holds_parameters((args, kwargs), args[0] if args else kwargs.get("name", "")):
            declare(self, *args, **kwargs)
            return
        _, *given = signature.bind(self, *args, **kwargs).arguments.items()
        arguments = dict(given) | kwargs
        arguments.pop("parameters", None)  # A transistor's, which `kwargs` has one by one.
        for node in [key for key in arguments if declare.__annotations__.get(key) is Node]:
            checked_node(arguments[node], arguments["name"])
        self._elements[self._free_key(arguments["name"])] = Deferred(declare_or_defer, arguments)

    return cast(Declaration, declare_or_defer)


class TwoTerminalElements:
    """The methods of `Circuit` that add an element between two nodes."""

    _elements: dict[str, parts.Element | Deferred]

    @accepts_parameters
    def resistor(self, name: str, a: Node, b: Node, resistance: Number) -> None:
        """A `resistance` of zero is a short, and a negative one delivers power."""
        self._add(parts.Resistor, name, (a, b), real(resistance, f"{name}: the resistance"))

    @accepts_parameters
    def capacitor(
        self,
        name: str,
        a: Node,
        b: Node,
        capacitance: Number,
        *,
        initial: Number | None = None,
        series_resistance: Number = 0.0,
    ) -> None:
        """Of `capacitance` farads. `initial` is its voltage at the start, with `uic=True`."""
        capacitance = nonnegative(capacitance, f"{name}: the capacitance")
        initial = optional(initial, f"{name}: the initial voltage")
        self._add(
            parts.Capacitor, name, (a, b), capacitance, initial, _ohms(name, series_resistance)
        )

    @accepts_parameters
    def inductor(
        self,
        name: str,
        a: Node,
        b: Node,
        inductance: Number,
        *,
        initial: Number | None = None,
        series_resistance: Number = 0.0,
    ) -> None:
        """Of `inductance` henries. `initial` is its current at the start, with `uic=True`."""
        inductance = nonnegative(inductance, f"{name}: the inductance")
        initial = optional(initial, f"{name}: the initial current")
        self._add(parts.Inductor, name, (a, b), inductance, initial, _ohms(name, series_resistance))

    @accepts_parameters
    def voltage_source(
        self,
        name: str,
        plus: Node,
        minus: Node,
        value: Drive,
        *,
        dc: Number | None = None,
        series_resistance: Number = 0.0,
    ) -> None:
        """`value` is a number, a `Sine`, `Pulse` or `PiecewiseLinear`, or a function of time.

        Operating points and DC sweeps use `dc`, which is by default the value at time zero.
        """
        drive = as_waveform(value, name), optional(dc, f"{name}: the DC value")
        self._add(parts.VoltageSource, name, (plus, minus), *drive, _ohms(name, series_resistance))

    @accepts_parameters
    def current_source(
        self, name: str, a: Node, b: Node, value: Drive, *, dc: Number | None = None
    ) -> None:
        """Draws `value` out of node `a` and into node `b`. See `voltage_source` for `dc`."""
        drive = as_waveform(value, name), optional(dc, f"{name}: the DC value")
        self._add(parts.CurrentSource, name, (a, b), *drive)

    @accepts_parameters
    def diode(
        self,
        name: str,
        anode: Node,
        cathode: Node,
        *,
        forward_voltage: Number = 0.0,
        on_resistance: Number = 0.0,
        off_resistance: Number = math.inf,
        breakdown_voltage: Number = math.inf,
        breakdown_resistance: Number | None = None,
    ) -> None:
        """A piecewise-linear diode: ideal by default, and a Zener with a `breakdown_voltage`.

        It has the slope `off_resistance` up to `forward_voltage`, and `on_resistance` beyond. The
        slope in breakdown is `on_resistance` unless `breakdown_resistance` is given.
        """
        forward = nonnegative(forward_voltage, f"{name}: the forward voltage")
        on = nonnegative(on_resistance, f"{name}: the on resistance")
        off = positive(off_resistance, f"{name}: the off resistance", infinite=True)
        breakdown = positive(breakdown_voltage, f"{name}: the breakdown voltage", infinite=True)
        reverse = on if breakdown_resistance is None else breakdown_resistance
        reverse = nonnegative(reverse, f"{name}: the breakdown resistance")
        if off <= max(on, reverse):
            raise CircuitError(f"{name}: the off resistance must exceed the conducting resistance.")
        law = forward, on, off, breakdown, reverse
        self._add(parts.PiecewiseLinearDiode, name, (anode, cathode), *law)

    @accepts_parameters
    def shockley_diode(
        self,
        name: str,
        anode: Node,
        cathode: Node,
        *,
        saturation_current: Number = 1e-14,
        emission: Number = 1.0,
        series_resistance: Number = 0.0,
        breakdown_voltage: Number = math.inf,
        breakdown_current: Number = 1e-3,
        breakdown_emission: Number | None = None,
        junction_capacitance: Number = 0.0,
        junction_potential: Number = 1.0,
        grading: Number = 0.5,
        depletion_fraction: Number = 0.5,
        transit_time: Number = 0.0,
        knee_current: Number = math.inf,
        reverse_knee_current: Number = math.inf,
        recombination_current: Number = 0.0,
        recombination_emission: Number = 2.0,
        band_gap: Number = 1.11,
        saturation_exponent: Number = 3.0,
        temperature: Number | None = None,
        nominal_temperature: Number | None = None,
    ) -> None:
        """SPICE's junction diode.

        - Its current: `saturation_current` (IS), `emission` (N) and `series_resistance` (RS).
        - Breakdown: `breakdown_current` (IBV) flows at `breakdown_voltage` (BV), and a larger
          `breakdown_emission` (NBV, by default N) makes it softer.
        - The depletion charge: `junction_capacitance` (CJO), `junction_potential` (VJ), `grading`
          (M) and `depletion_fraction` (FC). The diffusion charge: `transit_time` (TT).
        - High injection: `knee_current` (IKF) and `reverse_knee_current` (IKR).
        - Under forward bias, `recombination_current` (ISR) and `recombination_emission` (NR).
        - Heat: `band_gap` (EG) and `saturation_exponent` (XTI). `temperature` and
          `nominal_temperature` (TNOM) are by default the circuit's.
        """
        reverse = emission if breakdown_emission is None else breakdown_emission
        law = (
            positive(saturation_current, f"{name}: the saturation current"),
            positive(emission, f"{name}: the emission coefficient"),
            _ohms(name, series_resistance),
            positive(breakdown_voltage, f"{name}: the breakdown voltage", infinite=True),
            nonnegative(breakdown_current, f"{name}: the breakdown current"),
            positive(reverse, f"{name}: the breakdown emission coefficient"),
            nonnegative(junction_capacitance, f"{name}: the junction capacitance"),
            positive(junction_potential, f"{name}: the junction potential"),
            nonnegative(grading, f"{name}: the grading coefficient"),
            fraction(depletion_fraction, f"{name}: the depletion fraction"),
            nonnegative(transit_time, f"{name}: the transit time"),
            positive(knee_current, f"{name}: the knee current", infinite=True),
            positive(reverse_knee_current, f"{name}: the reverse knee current", infinite=True),
            nonnegative(recombination_current, f"{name}: the recombination current"),
            positive(recombination_emission, f"{name}: the recombination emission coefficient"),
            nonnegative(band_gap, f"{name}: the band gap"),
            real(saturation_exponent, f"{name}: the saturation exponent"),
            optional(temperature, f"{name}: the temperature", celsius),
            optional(nominal_temperature, f"{name}: the nominal temperature", celsius),
        )
        self._add(parts.ShockleyDiode, name, (anode, cathode), *law)

    def device(
        self,
        name: str,
        a: Node,
        b: Node,
        potential: Callable[[cp.Expression], cp.Expression] | None = None,
        *,
        constraints: Callable[[cp.Expression], Sequence[cp.Constraint]] | None = None,
        of: str = "current",
    ) -> None:
        """A device whose voltage lies in ∂φ(current), where φ is `potential` on `constraints`.

        Both are functions of a scalar CVXPY expression. With `of="voltage"` the roles swap:
        the current lies in ∂φ(voltage).
        """
        if of not in ("current", "voltage"):
            raise CircuitError(f"{name}: `of` must be 'current' or 'voltage', not {of!r}.")
        given = [part for part in (potential, constraints) if part is not None]
        if not (given and all(map(callable, given))):
            raise CircuitError(f"{name}: give `potential` or `constraints`, each as a function.")

        def law(argument: cp.Expression) -> tuple[Any, list[Any]]:
            limits = constraints(argument) if constraints else []
            return (
                potential(argument) if potential else cp.Constant(0.0),
                list(limits) if isinstance(limits, list | tuple) else [limits],
            )

        value, limits = law(cp.Variable())
        if not (isinstance(value, cp.Expression) and value.size == 1 and value.is_convex()):
            raise CircuitError(f"{name}: the potential must be a convex scalar CVXPY expression.")
        if not all(isinstance(limit, cp.Constraint) and limit.is_dcp() for limit in limits):
            raise CircuitError(f"{name}: the constraints must be convex CVXPY constraints.")
        self._add(parts.Device, name, (a, b), law, of == "voltage")

    def _add(
        self, kind: type[parts.Element], name: str, nodes: Sequence[Node], *values: Any
    ) -> None:
        key = self._free_key(name)
        names = [checked_node(node, name) for node in nodes]
        self._elements[key] = kind(name.strip(), *names, *values)

    def _free_key(self, name: str) -> str:
        key = element_name(name)
        if key in self._elements:
            raise CircuitError(f"{name}: there is already an element of this name.", [key])
        _limits.require(len(self._elements) + 1, _limits.ELEMENTS, "elements")
        return key


def element_name(name: str) -> str:
    if not isinstance(name, str) or not name.strip():
        raise CircuitError(f"an element's name must be text, not {name!r}.")
    return name.strip().lower()


def checked_node(node: Node, element: str) -> str:
    if not (str(node).strip() if isinstance(node, str) else hasattr(node, "__index__")):
        raise CircuitError(f"{element}: a node is a name or a whole number, not {node!r}.")
    return parts.node_name(node)


def _ohms(name: str, series_resistance: float) -> float:
    return nonnegative(series_resistance, f"{name}: the series resistance")
