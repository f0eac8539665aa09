"""The controlled sources E, F, G and H, and the switch S."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

from mvi_cvx.circuits._elements import Switch
from mvi_cvx.circuits._errors import CircuitError, nonnegative, positive
from mvi_cvx.circuits._netlist.instance import Line
from mvi_cvx.circuits._netlist.models import Model
from mvi_cvx.circuits._netlist.unsupported import BEHAVIOURAL

_SPELLED_OUT = ("vcvs", "vccs", "cccs", "ccvs")


class SwitchLaw(NamedTuple):
    threshold: float
    hysteresis: float
    on_resistance: float
    #: NaN if the model leaves it to GMIN.
    off_resistance: float
    #: Whether it closes as the control falls.
    inverted: bool = False


def controlled_source(line: Line) -> None:
    """One control with its gain, or a POLY of the first degree, as makers' op-amps have."""
    letter, circuit = line.card.keyword[0], line.circuit
    plus, minus = line.nodes(2)
    controls, (offset, *gains) = _terms(line, by_voltage=letter in "eg")
    adders: dict[str, Callable[..., None]] = {
        "e": circuit.voltage_controlled_voltage_source,
        "f": circuit.current_controlled_current_source,
        "g": circuit.voltage_controlled_current_source,
        "h": circuit.current_controlled_voltage_source,
    }
    # A sum is one source for each term: voltages in series, currents in parallel.
    count = len(controls) + bool(offset)
    if letter in "eh":
        names = [line.name, *(line.part(k + 1) for k in range(1, count))]
        ends = list(zip([plus, *names[1:]], [*names[1:], minus], strict=True))
        m = 1.0
    else:
        names = [line.part(k + 1) for k in range(count)] if count > 1 else [line.name]
        ends = [(plus, minus)] * count
        m = line.multiplier()
    for name, nodes, control, gain in zip(names, ends, controls, gains, strict=False):
        adders[letter](name, *nodes, *control, gain * m)
    if offset:
        add = circuit.voltage_source if letter in "eh" else circuit.current_source
        add(names[-1], *ends[-1], offset * m)


def switch(line: Line) -> None:
    expected = "two nodes, two controlling nodes, a model, and perhaps ON or OFF"
    a, b, *control = line.nodes(4, expected)
    if not line.fields or line.fields[1:] not in ([], ["on"], ["off"]):
        raise CircuitError(f"expected {expected}.")
    law = line.instance.model(line.fields[0]).law(["sw", "vswitch"], "a switch", _switch_law)
    gmin, off = line.deck.options.gmin, law.off_resistance
    line.circuit.switch(
        line.name,
        a,
        b,
        *(reversed(control) if law.inverted else control),
        threshold=law.threshold,
        hysteresis=law.hysteresis,
        on_resistance=law.on_resistance,
        off_resistance=(1 / gmin if gmin else math.inf) if math.isnan(off) else off,
        closed=line.fields[1:] == ["on"],
    )
    if law.threshold >= 0:
        # ngspice's search starts from a control of zero and an open switch, so that a control
        # which starts on such a threshold has arrived there, and closes it.
        elements = line.circuit._elements
        elements[line.name] = replace(cast(Switch, elements[line.name]), closed_on_threshold=True)


def _terms(line: Line, *, by_voltage: bool) -> tuple[list[list[str]], list[float]]:
    """What controls the source, and its constant term followed by a gain for each control."""
    control = "two controlling nodes" if by_voltage else "a controlling voltage source"
    expected = f"two nodes, {control} and a gain"
    if line.fields[:1] and line.fields[0] in _SPELLED_OUT:
        del line.fields[0]
    count, is_polynomial = 1.0, line.fields[:1] == ["poly"] and len(line.fields) > 1
    if is_polynomial:
        count = positive(line.evaluate(line.fields[1]), "the number of controls")
        expected = f"POLY(n), n times {control}, a constant and the gains"
        del line.fields[:2]
    width = 2 if by_voltage else 1
    if not count.is_integer() or len(line.fields) < width * count:
        raise CircuitError(f"expected {expected}.")
    if by_voltage:
        names = line.nodes(width * int(count))
    else:
        names = [line.instance.prefix + text for text in line.fields[: int(count)]]
        line.deck.sensed.update(names)
        del line.fields[: len(names)]
    controls = [names[k : k + width] for k in range(0, len(names), width)]

    texts = line.fields + ([line.options.pop("gain")] if "gain" in line.options else [])
    if len(texts) < 2 if is_polynomial else len(texts) != 1:
        raise CircuitError(f"expected {expected}.")
    values = [0.0] * (not is_polynomial) + [line.evaluate(text) for text in texts]
    if any(values[len(controls) + 1 :]):
        raise CircuitError(f"this POLY is not linear. In its place, use {BEHAVIOURAL.stand_in}.")
    return controls[: len(values) - 1], values[: len(controls) + 1]


def _switch_law(model: Model) -> SwitchLaw:
    is_pspice = model.kind == "vswitch"
    on = model.value("ron", 1.0, nonnegative)
    off = model.value("roff", 1e6 if is_pspice else math.nan, positive)
    if is_pspice and not model.given.keys() & {"vt", "vh"}:
        closes, opens = model.value("von", 1.0), model.value("voff", 0.0)
        middle, inverted = (closes + opens) / 2, closes < opens
        model.warn(f"it switches at once at {middle:g} V, not gradually from VOFF to VON.")
        return SwitchLaw(-middle if inverted else middle, 0.0, on, off, inverted)
    threshold, hysteresis = model.value("vt", 0.0), model.value("vh", 0.0)
    if hysteresis < 0:
        model.warn("a negative VH is ignored: it switches at once at VT.")
    return SwitchLaw(threshold, max(hysteresis, 0.0), on, off)
