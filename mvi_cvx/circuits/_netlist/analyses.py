"""The analyses that a netlist asks for: .tran, .dc and .op."""

import math
from typing import Any, NamedTuple

import numpy as np

from mvi_cvx._types import Array
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._errors import CircuitError, nonnegative, positive
from mvi_cvx.circuits._netlist.blocks import Block
from mvi_cvx.circuits._netlist.cards import Card
from mvi_cvx.circuits._netlist.script import OTHER_ANALYSES, Script
from mvi_cvx.circuits._netlist.sources import Timing
from mvi_cvx.circuits._netlist.values import Parameters

# SKIPBP is PSpice's word for uic.
_MODIFIERS = ("uic", "skipbp", "startup")
# The rows of a run that gives no step: about the width of a plot in pixels.
_DEFAULT_POINTS = 1000
# A sweep reaches its stop if rounding leaves it this part of a step short.
_ROUNDING_OF_STEPS = 1e-7
# Decimal digits that a double keeps after the first, and the highest power of ten that it holds.
_DIGITS, _EXACT_POWER = 14, 22
# SPICE users set a tiny largest step to get accuracy, which here comes from error control.
_MOST_FORCED_STEPS = 5000


class Analysis(NamedTuple):
    card: Card
    #: For the method of `Circuit` that runs it.
    arguments: dict[str, Any]


def read_analyses(top: Block, script: Script, parameters: Parameters) -> dict[str, Analysis]:
    """The first analysis of each kind that ngspice would run, by "tran", "dc" and "op"."""
    cards = [*script.before_cards, *top.directives, *script.after_cards]
    readers = {"tran": _transient_arguments, "dc": _sweep_arguments, "op": lambda *_: {}}
    analyses: dict[str, Analysis] = {}
    for kind, read in readers.items():
        asked = [card for card in cards if card.keyword == f".{kind}"]
        # A script's line may need the script's own values. Then a card can stand in.
        has_card = any(card.keyword == f".{kind}" for card in top.directives)
        for card in asked:
            if kind in analyses:
                first = analyses[kind].card
                if card.fields != first.fields:
                    card.warn(f"only the first .{kind} is run, that of {first.seen_from(card)}.")
                continue
            spare = has_card and not card.written.startswith(".")
            with card.optional(kind) if spare else card.blamed(card.keyword):
                analyses[kind] = Analysis(card, read(card, parameters))
    for card in cards:
        if card.keyword in OTHER_ANALYSES:
            if not analyses:
                raise card.error(f"{card.keyword} is not supported; use .op, .dc or .tran.")
            card.warn(f"{card.keyword} is not supported, and is ignored.")
    return analyses


def timing(analyses: dict[str, Analysis], parameters: Parameters) -> Timing:
    if "tran" not in analyses:
        return Timing()
    card, plan = analyses["tran"]
    times = _times(card, parameters)
    step_given = len(times) > 1 and times[0] > 0
    return Timing(plan["step"], plan["stop"], step_given, "startup" in card.fields)


def _times(card: Card, parameters: Parameters) -> list[float]:
    return [parameters.evaluate(field) for field in card.fields[1:] if field not in _MODIFIERS]


def _transient_arguments(card: Card, parameters: Parameters) -> dict[str, Any]:
    """`.tran step stop [start [largest step]] [uic]`, or LTspice's `.tran stop`."""
    for word in {"steady", "nodiscard"}.intersection(card.fields):
        raise CircuitError(f"the modifier {word} is not supported.")
    values = _times(card, parameters)
    if not 1 <= len(values) <= 4:
        raise CircuitError("expected .tran step stop [start [largest step]] [uic].")
    step, stop, start, largest = (
        [0.0] * (len(values) == 1) + values + [0.0] * min(2, 4 - len(values))
    )
    span = positive(stop, "the stop time") - nonnegative(start, "the start time")
    if span <= 0:
        raise CircuitError(f"the start time, {start:g}, is not before the stop time.")
    if nonnegative(step, "the time step") > stop:
        raise CircuitError(f"the time step, {step:g}, is longer than the stop time, {stop:g}.")
    largest = nonnegative(largest, "the largest step") or math.inf
    return {
        "step": step or min(largest, span / _DEFAULT_POINTS),
        "stop": stop,
        "start": start,
        "max_step": max(largest, stop / _MOST_FORCED_STEPS),
        "uic": "uic" in card.fields or "skipbp" in card.fields,
    }


def _sweep_arguments(card: Card, parameters: Parameters) -> dict[str, Any]:
    """`.dc source start stop step`, and the same again for an outer sweep."""
    fields = [field for field in card.fields[1:] if field != "lin"]
    if len(fields) not in (4, 8):
        raise CircuitError("expected .dc source start stop step, for one source or two.")
    sweeps = [
        (fields[k], _range(*map(parameters.evaluate, fields[k + 1 : k + 4])))
        for k in range(0, len(fields), 4)
    ]
    return {"source": sweeps[0][0], "values": sweeps[0][1], "outer": (*sweeps, None)[1]}


def _range(start: float, stop: float, step: float) -> Array:
    if start == stop:
        return np.array([start])
    if step == 0:
        raise CircuitError("the step of the sweep is zero.")
    if step < 0 < stop - start:
        raise CircuitError(f"a step of {step:g} does not lead from {start:g} to {stop:g}.")
    intervals = abs((stop - start) / step)
    _limits.require(intervals, _limits.POINTS, "points")
    values = start + math.copysign(step, stop - start) * np.arange(
        int(intervals + _ROUNDING_OF_STEPS) + 1
    )
    # Rounded, so that a sweep passes through 0 and not through 1e-17.
    decimals = _DIGITS - math.floor(math.log10(max(abs(start), abs(stop))))
    return values.round(decimals) if 0 < decimals <= _EXACT_POWER else values
