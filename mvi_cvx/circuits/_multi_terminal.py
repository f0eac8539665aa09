"""Declaring the elements in which one part of the circuit acts on another."""

import math
from typing import Literal

from mvi_cvx.circuits import _elements as parts
from mvi_cvx.circuits._errors import (
    CircuitError,
    celsius,
    fraction,
    nonnegative,
    optional,
    positive,
    real,
)
from mvi_cvx.circuits._parameters import Number
from mvi_cvx.circuits._two_terminal import (
    Node,
    TwoTerminalElements,
    accepts_parameters,
    checked_node,
    element_name,
)

Polarity = Literal["npn", "pnp"]

# Any other parameter of a Gummel-Poon transistor must be zero or more.
_GUMMEL_POON_CHECKS = {
    **dict.fromkeys(["is", "bf", "br", "nf", "nr", "ne", "nc", "vje", "vjc", "vjs"], positive),
    **{"xtb": real, "xti": real, "xcjc": fraction, "fc": fraction, "nkf": fraction},
    "tnom": celsius,
}


class MultiTerminalElements(TwoTerminalElements):
    """The methods of `Circuit` that add couplings, controlled sources, switches and transistors."""

    @accepts_parameters
    def couple(self, name: str, first: str, second: str, coupling: Number) -> None:
        """Give the inductors `first` and `second` the mutual inductance `coupling * √(L₁ L₂)`.

        `coupling` is between -1 and 1. Each inductor has its dot at its first node.
        """
        coupling = real(coupling, f"{name}: the coupling")
        if abs(coupling) > 1:
            raise CircuitError(f"{name}: the coupling must be between -1 and 1, not {coupling:g}.")
        pair = element_name(first), element_name(second)
        if pair[0] == pair[1]:
            raise CircuitError(f"{name}: {first} cannot be coupled to itself.")
        self._add(parts.Coupling, name, (parts.GROUND, parts.GROUND), *pair, coupling)

    @accepts_parameters
    def transformer(
        self,
        name: str,
        primary_plus: Node,
        primary_minus: Node,
        secondary_plus: Node,
        secondary_minus: Node,
        ratio: Number,
    ) -> None:
        """An ideal transformer, whose secondary has `ratio` times the primary's voltage, at DC too.

        The dots are at `primary_plus` and `secondary_plus`, and the other ends are `primary_minus`
        and `secondary_minus`. `i(name)` is the primary's current,
        and `i(name:s)` the secondary's.
        """
        if (ratio := real(ratio, f"{name}: the ratio")) == 0:
            raise CircuitError(f"{name}: the ratio must not be zero.")
        nodes = primary_plus, primary_minus, secondary_plus, secondary_minus
        self._add(parts.Transformer, name, nodes, ratio)

    @accepts_parameters
    def voltage_controlled_voltage_source(
        self,
        name: str,
        plus: Node,
        minus: Node,
        control_plus: Node,
        control_minus: Node,
        gain: Number,
    ) -> None:
        """SPICE's E: its voltage is `gain` times that of `control_plus` above `control_minus`."""
        nodes = plus, minus, control_plus, control_minus
        self._add(parts.VoltageControlled, name, nodes, real(gain, f"{name}: the gain"), True)

    @accepts_parameters
    def voltage_controlled_current_source(
        self, name: str, a: Node, b: Node, control_plus: Node, control_minus: Node, gain: Number
    ) -> None:
        """SPICE's G: its current is `gain` times the voltage between the control nodes."""
        nodes = a, b, control_plus, control_minus
        self._add(parts.VoltageControlled, name, nodes, real(gain, f"{name}: the gain"), False)

    @accepts_parameters
    def current_controlled_current_source(
        self, name: str, a: Node, b: Node, control: str, gain: Number
    ) -> None:
        """SPICE's F: its current is `gain` times that of the element named `control`."""
        law = element_name(control), real(gain, f"{name}: the gain"), False
        self._add(parts.CurrentControlled, name, (a, b), *law)

    @accepts_parameters
    def current_controlled_voltage_source(
        self, name: str, plus: Node, minus: Node, control: str, gain: Number
    ) -> None:
        """SPICE's H: its voltage is `gain` times the current of the element named `control`."""
        law = element_name(control), real(gain, f"{name}: the gain"), True
        self._add(parts.CurrentControlled, name, (plus, minus), *law)

    @accepts_parameters
    def op_amp(
        self,
        name: str,
        non_inverting: Node,
        inverting: Node,
        output: Node,
        *,
        low: Number = -math.inf,
        high: Number = math.inf,
        gain: Number = math.inf,
    ) -> None:
        """`output` is at `gain` times the inputs' difference, clipped to the rails `low`, `high`.

        That is `non_inverting` less `inverting`, which draw no current.
        `i(name)` flows into the output.
        """
        low = real(low, f"{name}: the low rail", infinite=True)
        high = real(high, f"{name}: the high rail", infinite=True)
        if low >= high:
            raise CircuitError(f"{name}: the low rail, {low:g}, must be below the high rail.")
        gain = positive(gain, f"{name}: the gain", infinite=True)
        nodes = output, parts.GROUND, non_inverting, inverting
        self._add(parts.OpAmp, name, nodes, low, high, gain)

    @accepts_parameters
    def switch(
        self,
        name: str,
        a: Node,
        b: Node,
        control_plus: Node,
        control_minus: Node,
        *,
        threshold: Number = 0.0,
        hysteresis: Number = 0.0,
        on_resistance: Number = 0.0,
        off_resistance: Number = math.inf,
        closed: bool = False,
    ) -> None:
        """SPICE's S, and ideal by default.

        It closes when the control voltage rises above `threshold + hysteresis`, and opens when
        that falls below `threshold - hysteresis`. If it starts between them, `closed` decides.
        Without hysteresis it also changes when the control arrives at the threshold and stays.
        It has `on_resistance` while closed, and `off_resistance` while open.
        """
        law = (
            real(threshold, f"{name}: the threshold"),
            nonnegative(hysteresis, f"{name}: the hysteresis"),
            nonnegative(on_resistance, f"{name}: the on resistance", infinite=True),
            nonnegative(off_resistance, f"{name}: the off resistance", infinite=True),
        )
        self._add(parts.Switch, name, (a, b, control_plus, control_minus), *law, bool(closed))

    @accepts_parameters
    def transistor(
        self,
        name: str,
        collector: Node,
        base: Node,
        emitter: Node,
        *,
        polarity: Polarity = "npn",
        forward_gain: Number = 100.0,
        reverse_gain: Number = 1.0,
        forward_voltage: Number = 0.0,
        on_resistance: Number = 0.0,
    ) -> None:
        """An Ebers-Moll transistor whose two junctions are piecewise-linear diodes.

        Each conducts from `forward_voltage` on, with the slope `on_resistance`. `forward_gain` and
        `reverse_gain` are the betas, and `polarity` is "npn" or "pnp". `i(name)`, `i(name:b)` and
        `i(name:e)` flow into the `collector`, `base` and `emitter`.
        """
        law = (
            _is_npn(name, polarity),
            positive(forward_gain, f"{name}: the forward gain"),
            nonnegative(reverse_gain, f"{name}: the reverse gain"),
            nonnegative(forward_voltage, f"{name}: the forward voltage"),
            nonnegative(on_resistance, f"{name}: the on resistance"),
        )
        self._add(parts.IdealTransistor, name, (collector, emitter, base), *law)

    @accepts_parameters
    def gummel_poon_transistor(
        self,
        name: str,
        collector: Node,
        base: Node,
        emitter: Node,
        *,
        polarity: Polarity = "npn",
        substrate: Node = 0,
        area: Number = 1.0,
        temperature: Number | None = None,
        **parameters: Number,
    ) -> None:
        """SPICE's bipolar transistor, which is Ebers-Moll's with exponential junctions by default.

        `parameters` have SPICE's names, in any case, and its defaults: IS, BF, NF, VAF, IKF, ISE,
        NE, BR, NR, VAR, IKR, ISC, NC, NKF, RB, IRB, RBM, RE, RC, CJE, VJE, MJE, TF, XTF, VTF, ITF,
        CJC, VJC, MJC, XCJC, TR, CJS, VJS, MJS, FC, XTB, EG, XTI and TNOM. `area` is how many are
        in parallel, and `temperature` is by default the circuit's. CJS goes to the node
        `substrate`. See `transistor` for `collector`, `base`, `emitter` and `polarity`.
        """
        values = {key: value for key, value in parts.GUMMEL_POON.items() if value is not None}
        for given, value in parameters.items():
            if (key := given.lower()) not in parts.GUMMEL_POON:
                raise CircuitError(f"{name}: a transistor has no parameter {given}.")
            check = _GUMMEL_POON_CHECKS.get(key, nonnegative)
            values[key] = check(value, f"{name}: {key.upper()}")
        self._add(
            parts.GummelPoonTransistor,
            name,
            (collector, emitter, base),
            _is_npn(name, polarity),
            checked_node(substrate, name),
            positive(area, f"{name}: the area"),
            optional(temperature, f"{name}: the temperature", celsius),
            values,
        )


def _is_npn(name: str, polarity: str) -> bool:
    if str(polarity).lower() not in ("npn", "pnp"):
        raise CircuitError(f"{name}: the polarity must be 'npn' or 'pnp', not {polarity!r}.")
    return polarity.lower() == "npn"
