"""The cards R, C, L and K, and the independent sources V and I."""

import math
from itertools import combinations
from typing import NamedTuple

from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._errors import CircuitError, celsius
from mvi_cvx.circuits._netlist.instance import Line
from mvi_cvx.circuits._netlist.models import Model
from mvi_cvx.circuits._netlist.sources import read_source
from mvi_cvx.circuits._netlist.values import number

# What ngspice calls the type of each model, and what PSpice does.
_TYPES = {"r": ("r", "res"), "c": ("c", "cap"), "l": ("l", "ind")}
_DEVICES = {"r": "a resistor", "c": "a capacitor", "l": "an inductor"}


class PassiveLaw(NamedTuple):
    #: Each is NaN if the model does not give it.
    value: float = math.nan
    nominal_temperature: float = math.nan
    tc1: float = 0.0
    tc2: float = 0.0


def passive(line: Line) -> None:
    letter, (a, b) = line.card.keyword[0], line.nodes(2)
    circuit, name = line.circuit, line.name
    value, m = _value(line, letter), line.multiplier()
    if letter == "r":
        circuit.resistor(name, a, b, value / m)
        return
    initial = line.option("ic", 0.0) if "ic" in line.options else None
    resistance = line.option("rser", 0.0) / m
    if letter == "c":
        circuit.capacitor(name, a, b, value * m, initial=initial, series_resistance=resistance)
    else:
        resistance += line.deck.options.rseries
        circuit.inductor(name, a, b, value / m, initial=initial, series_resistance=resistance)
    # LTspice's parasitics, for which zero means none.
    if leakage := line.option("rpar", 0.0):
        circuit.resistor(line.part("rpar"), a, b, leakage / m)
    if stray := line.option("cpar", 0.0):
        circuit.capacitor(line.part("cpar"), a, b, stray * m)


def coupling(line: Line) -> None:
    """As in LTspice, one card may couple several inductors, each with each."""
    if len(line.fields) < 3:
        raise CircuitError("expected two or more inductors, and their coupling.")
    *names, text = line.fields
    if any(number(name) is not None for name in names):
        raise CircuitError("expected inductors and one coupling; a magnetic core is not supported.")
    _limits.require(math.comb(len(names), 2), _limits.ELEMENTS, "elements")
    inductors, value = [line.instance.prefix + name for name in names], line.evaluate(text)
    for k, pair in enumerate(combinations(inductors, 2)):
        line.circuit.couple(line.part(k + 1) if k else line.name, *pair, value)


def source(line: Line) -> None:
    (a, b), parameters = line.nodes(2), line.instance.parameters
    value, dc, doubt = read_source(
        line.card, line.fields, line.options, parameters, line.deck.timing
    )
    if doubt:
        line.deck.idle[line.name] = doubt
    if line.card.keyword[0] == "v":
        resistance = line.option("rser", 0.0)
        line.circuit.voltage_source(line.name, a, b, value, dc=dc, series_resistance=resistance)
    else:
        line.circuit.current_source(line.name, a, b, value, dc=dc)


def _value(line: Line, letter: str) -> float:
    """The resistance, capacitance or inductance at the element's temperature."""
    line.flag("noiseless")
    texts = line.fields + ([line.options.pop(letter)] if letter in line.options else [])
    law, model = PassiveLaw(), _take_model(line, texts)
    if model:
        law = model.law(_TYPES[letter], _DEVICES[letter], _passive_law)
    if len(texts) > 1 or (not texts and math.isnan(law.value)):
        found = f", not {' '.join(texts)!r:.60}" if texts else ""
        raise CircuitError(f"expected two nodes and one value{found}.")
    value = line.evaluate(texts[0]) if texts else law.value
    if model and texts and law.value != 1 and not math.isnan(law.value):
        line.warn(
            f"as in ngspice, the model's {letter.upper()} is ignored; PSpice multiplies by it."
        )

    own, options = line.temperature(), line.deck.options
    nominal = options.tnom if math.isnan(law.nominal_temperature) else law.nominal_temperature
    if rise := (options.temp if own is None else own) - nominal:
        with line.card.optional(f"the temperature coefficient of {line.card.keyword}"):
            value *= 1 + rise * (line.option("tc1", law.tc1) + rise * line.option("tc2", law.tc2))
    return value


def _take_model(line: Line, texts: list[str]) -> Model | None:
    for text in texts:
        is_value = number(text) is not None or (
            len(texts) == 1 and text in line.instance.parameters
        )
        if not is_value and line.instance.has_model(text):
            texts.remove(text)
            return line.instance.model(text)
    return None


def _passive_law(model: Model) -> PassiveLaw:
    model.rename(dict.fromkeys(("r", "res", "c", "cap", "l", "ind"), "value"))
    return PassiveLaw(
        model.value("value", math.nan),
        model.value("tnom", math.nan, celsius),
        model.value("tc1", 0.0),
        model.value("tc2", 0.0),
    )
