"""A circuit, and its analyses."""

import math
from collections.abc import Mapping
from typing import TypeAlias

from numpy.typing import ArrayLike

from mvi_cvx.circuits import _elements as parts
from mvi_cvx.circuits._engine import static, transient
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.topology import connected_network
from mvi_cvx.circuits._engine.transient import DEFAULT_TOL
from mvi_cvx.circuits._errors import celsius, nonnegative, positive, real
from mvi_cvx.circuits._multi_terminal import MultiTerminalElements
from mvi_cvx.circuits._traces import Traces

Voltages: TypeAlias = Mapping[str, float] | Mapping[int, float] | Mapping[str | int, float]


class Circuit(MultiTerminalElements):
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
        temperature: float = temperature,
        nominal_temperature: float = nominal_temperature,
        gmin: float = gmin,
        shunt_resistance: float = shunt_resistance,
        shunt_capacitance: float = shunt_capacitance,
    ) -> None:
        self.title = title
        self.temperature, self.nominal_temperature = temperature, nominal_temperature
        self.gmin = gmin
        self.shunt_resistance, self.shunt_capacitance = shunt_resistance, shunt_capacitance
        self._elements = {}
        self._options()

    def operating_point(self, *, guess: Voltages | None = None) -> Traces:
        """The DC solution, with capacitors open and inductors shorted.

        If there are several, as in a latch, the search starts from the node voltages in `guess`.
        """
        return static.sweep(self._network(), [], _voltages(guess, "guessed"), self.title, False)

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
        step: float,
        stop: float,
        *,
        start: float = 0.0,
        max_step: float = math.inf,
        initial: Voltages | None = None,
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
        """
        plan = transient.Plan(
            step=positive(step, "the time step"),
            stop=positive(stop, "the stop time"),
            start=nonnegative(start, "the start time"),
            max_step=positive(max_step, "the largest step", infinite=True),
            initial=_voltages(initial, "initial"),
            guess=_voltages(guess, "guessed"),
            uic=uic,
            tol=positive(tol, "tol"),
        )
        return transient.simulate(self._network(), plan, self.title, progress)

    def __repr__(self) -> str:
        return f"<Circuit {self.title!r} of {len(self._elements)} elements>"

    def _parts(self) -> list[parts.Element]:
        return list(self._elements.values())

    def _network(self) -> Network:
        return connected_network(self._parts(), self._options())

    def _options(self) -> parts.Options:
        return parts.Options(
            celsius(self.temperature, "the temperature"),
            celsius(self.nominal_temperature, "the nominal temperature"),
            nonnegative(self.gmin, "gmin"),
            positive(self.shunt_resistance, "the shunt resistance", infinite=True),
            nonnegative(self.shunt_capacitance, "the shunt capacitance"),
        )


def _voltages(given: Voltages | None, kind: str) -> dict[str, float]:
    return {
        parts.node_name(node): real(value, f"the {kind} voltage of node {node}")
        for node, value in (given or {}).items()
    }
