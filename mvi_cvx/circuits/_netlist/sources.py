"""What follows the nodes on a V or I card."""

import math
import re
from typing import NamedTuple

from mvi_cvx.circuits._errors import CircuitError, nonnegative
from mvi_cvx.circuits._netlist.cards import Card
from mvi_cvx.circuits._netlist.values import Parameters
from mvi_cvx.circuits._waveforms import Burst, PiecewiseLinear, Pulse, Sine, Waveform

_SHAPES = ("sin", "sine", "pulse", "pwl")
_SMALL_SIGNAL = ("ac", "distof1", "distof2")
_UNSUPPORTED = ("am", "exp", "sffm", "trnoise", "trrandom", "external", "repeat", "file", "table")
_DECIMAL_COMMA = re.compile(r"\d,\d")
# An edge of this part of a pulse changes its area by 0.1%, and keeps a capacitor's current finite.
_SHARP_EDGE = 1e-3
# The seconds in which LTspice's startup brings the DC sources up.
_STARTUP_RAMP = 20e-6


class Timing(NamedTuple):
    """What waveforms take from .tran."""

    #: The time between rows.
    step: float = 1e-9
    stop: float = 1.0
    #: Whether the card gives the step, as ngspice needs, or leaves it open, as LTspice may.
    step_given: bool = True
    #: LTspice's modifier, with which DC sources rise from zero.
    startup: bool = False


class Drive(NamedTuple):
    value: float | Waveform
    #: The value for operating points, if it is given apart.
    dc: float | None = None
    #: Why a source that does nothing may not be meant to.
    doubt: str = ""


def read_source(
    card: Card, fields: list[str], options: dict[str, str], parameters: Parameters, timing: Timing
) -> Drive:
    """What the fields after the nodes say. Uses up its `options`."""
    groups = _groups(fields, options)
    has_ac = "ac" in groups or "ac" in options
    for name in _SMALL_SIGNAL:
        options.pop(name, None)
        for field in groups.get(name, []):
            parameters.evaluate(field)

    levels = groups.get("dc", []) + ([options.pop("dc")] if "dc" in options else [])
    values = [parameters.evaluate(level) for level in levels]
    if len(values) > 1:
        raise CircuitError(f"expected one DC value, not {' '.join(levels)!r:.60}.")
    dc = values[0] if values else None
    shape = next((name for name in _SHAPES if name in groups), None)
    if shape is None:
        return _constant(dc, has_ac, timing)
    if shape == "pwl":
        return Drive(_piecewise_linear(groups[shape], options, parameters), dc)
    _refuse_decimal_commas(card, shape)
    values = [parameters.evaluate(field) for field in groups[shape]]
    return Drive((_pulse if shape == "pulse" else _sine)(card, values, timing), dc)


def _groups(fields: list[str], options: dict[str, str]) -> dict[str, list[str]]:
    """The values after each of DC, AC, SIN and their like."""
    groups: dict[str, list[str]] = {}
    current = "dc"
    for field in [*fields, *options]:
        if field in _UNSUPPORTED:
            raise CircuitError(f"{field.upper()} is not supported; use DC, SIN, PULSE or PWL.")
    for field in fields:
        if field in ("dc", *_SHAPES, *_SMALL_SIGNAL):
            if field in groups or (field in _SHAPES and groups.keys() & _SHAPES):
                raise CircuitError(f"{field.upper()} gives the source a second value.")
            groups[current := field] = []
        else:
            groups.setdefault(current, []).append(field)
    return groups


def _constant(dc: float | None, has_ac: bool, timing: Timing) -> Drive:
    if dc:
        return Drive(Pulse(0, dc, rise=_STARTUP_RAMP), dc) if timing.startup else Drive(dc)
    if dc is not None:
        return Drive(0.0)
    if has_ac:
        doubt = "has no value but AC, which only .ac uses, so it is 0. For a sine, write SIN(...)."
        return Drive(0.0, doubt=doubt)
    return Drive(0.0, doubt="has no value, so it is 0.")


def _refuse_decimal_commas(card: Card, shape: str) -> None:
    """In SIN(0 1,5 50), SPICE would read an amplitude of 1 at 5 Hz."""
    arguments = re.sub(r"\{[^{}]*\}", "x", card.text.rpartition(shape)[2]).strip("( ").split(")")[0]
    if _DECIMAL_COMMA.search(arguments) and re.search(r"\w\s+[-+.\w]", arguments):
        raise CircuitError(
            f"{arguments!r:.60} mixes spaces and commas. Write decimals with a point, "
            "and separate the values in one way."
        )


def _padded(values: list[float], names: str) -> list[float]:
    if not 2 <= len(values) <= len(names.split()):
        raise CircuitError(f"expected {names}, of which the first two are required.")
    return values + [0.0] * (len(names.split()) - len(values))


def _sine(card: Card, values: list[float], timing: Timing) -> Waveform:
    names = "SIN(offset amplitude frequency delay damping phase cycles)"
    offset, amplitude, frequency, delay, damping, phase, cycles = _padded(values, names)
    frequency = frequency or 1 / timing.stop
    sine = Sine(amplitude, frequency, offset=offset, delay=delay, damping=damping, phase=phase)
    if not nonnegative(cycles, "the number of cycles"):
        return sine
    card.warn(f"{card.keyword}: it stops after {cycles:g} cycles, as in LTspice; ngspice goes on.")
    return Burst(sine, cycles)


def _pulse(card: Card, values: list[float], timing: Timing) -> Pulse:
    names = "PULSE(initial pulsed delay rise fall width period count)"
    initial, pulsed, delay, rise, fall, width, period, count = _padded(values, names)
    if len(values) > 5 and width == 0:
        card.warn(
            f"{card.keyword}: as in ngspice, a pulse width of 0 means the stop time. "
            "For a triangle, give a tiny width."
        )
    width, period = nonnegative(width, "a pulse's width") or timing.stop, period or math.inf
    edge = timing.step if rise and fall else _zero_edge(card, rise, fall, width, period, timing)
    return Pulse(
        initial,
        pulsed,
        delay=delay,
        rise=rise or edge,
        fall=fall or edge,
        width=width,
        period=period,
        count=count or None,
    )


def _zero_edge(
    card: Card, rise: float, fall: float, width: float, period: float, timing: Timing
) -> float:
    """What a rise or fall of 0 stands for: ngspice's time step, if the pulse has room for it."""
    gap = period - width - rise - fall
    has_gap = gap > 0 and not math.isclose(period, width + rise + fall)
    room = min(width, gap / [rise, fall].count(0) if has_gap else math.inf)
    if timing.step_given and timing.step <= room:
        return timing.step
    edge = min(timing.step, _SHARP_EDGE * room)
    if timing.step_given:
        card.warn(
            f"{card.keyword}: an edge of 0 lasts {edge:.3g} s here. In ngspice it lasts the time "
            f"step, {timing.step:g} s, which would swallow the pulse or the pause after it."
        )
    return edge


def _piecewise_linear(
    fields: list[str], options: dict[str, str], parameters: Parameters
) -> PiecewiseLinear:
    if not fields or len(fields) % 2:
        raise CircuitError("expected PWL(time value time value ...), in pairs.")
    points: list[tuple[float, float]] = []
    for time, value in zip(fields[::2], fields[1::2], strict=True):
        if points and time.startswith("+"):
            raise CircuitError(
                f"the time {time} is relative in LTspice and absolute in ngspice. "
                "Write the absolute time, without the sign."
            )
        points.append((parameters.evaluate(time), parameters.evaluate(value)))
    repeat = parameters.evaluate(options.pop("r", "-1"))
    delay = parameters.evaluate(options.pop("td", "0"))
    return PiecewiseLinear(points, delay=delay, repeat_from=None if repeat == -1 else repeat)
