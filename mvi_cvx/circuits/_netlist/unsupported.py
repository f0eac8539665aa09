"""The devices that stay out, and what can stand in for each."""

import re
from itertools import takewhile
from typing import NamedTuple

from mvi_cvx.circuits._netlist.cards import Card, LocatedError
from mvi_cvx.circuits._netlist.values import number

# More lines than anyone would mend by hand.
_LINES_SHOWN = 200


class Kind(NamedTuple):
    name: str
    stand_in: str


_SWITCH = (
    "a switch (S) with .model name SW(Vt= Ron=) from drain to source, controlled by gate and source"
)
_MOSFET = Kind("a MOSFET", f"{_SWITCH}, and a diode for its body")
BEHAVIOURAL = Kind(
    "a behavioural source",
    "E, F, G or H if it is linear, V or I if it depends on time alone, a switch (S) for a "
    "comparison, or in Python Circuit.op_amp or Circuit.device",
)
_WITHOUT_MODEL = Kind(
    "a KiCad symbol with no model", "a model of your choice, or exclude it from the simulation"
)
_KINDS = {
    "a": Kind(
        "an XSPICE model",
        "a diode with D(Ron= Roff= Vfwd=) for sidiode, a switch (S) for aswitch or a comparator, "
        "E for a gain, or a PULSE source for a clock",
    ),
    "b": BEHAVIOURAL,
    "m": _MOSFET,
    "w": Kind("a current-controlled switch", "a switch (S) that an H source controls"),
    **dict.fromkeys("jz", Kind("a JFET or MESFET", _SWITCH)),
    **dict.fromkeys("otuy", Kind("a transmission line or digital device", "a ladder of R, L, C")),
}
_READ = "rclkvidqsefghx"
_FORMULA = re.compile(r"\s(?:(?:value|vol|cur|table|laplace|freq|chebyshev)\s*[={']|table\s*\()")
_FOLLOWS_CIRCUIT = re.compile(r"\b[vi]\s*\(|\b(?:q|flux)\s*=")


def unsupported_kind(card: Card) -> Kind | None:
    letter = card.keyword[0]
    if card.text == f"{card.keyword} __{card.keyword}":
        return _WITHOUT_MODEL
    if letter not in _READ:
        return _KINDS.get(letter, Kind("", ""))
    if letter in "efgh" and (_FORMULA.search(card.text) or _has_higher_terms(card)):
        return BEHAVIOURAL
    value = card.text.split(maxsplit=3)[3:]
    return BEHAVIOURAL if letter in "rcl" and value and _FOLLOWS_CIRCUIT.search(value[0]) else None


def _has_higher_terms(card: Card) -> bool:
    """Whether it is a POLY with a coefficient past those of the first degree."""
    fields = card.fields[3:]
    if fields[:1] != ["poly"] or not re.fullmatch("[0-9]{1,9}", "".join(fields[1:2])):
        return False
    # Each control has its one or two names, and its gain.
    linear = int(fields[1]) * (3 if card.keyword[0] in "eg" else 2)
    return any(number(text) for text in takewhile("=".__ne__, fields[3 + linear :]))


def refuse(found: list[tuple[Card, Kind]]) -> None:
    """One error for all such cards, so that they can be mended in one go."""
    found = sorted(found, key=lambda each: (each[0].included, each[0].file, each[0].line))
    known = f". Only {', '.join(_READ.upper())} are read."
    lines = [
        f"{card.place}: {card.keyword:.80}: unsupported device"
        + (f", {kind.name}." if kind.name else known)
        for card, kind in found[:_LINES_SHOWN]
    ]
    if found[_LINES_SHOWN:]:
        lines.append(f"And {len(found) - _LINES_SHOWN:,} more.")
    kinds = dict.fromkeys(kind for _, kind in found if kind.name)
    lines += [f"In place of {kind.name}, use {kind.stand_in}." for kind in kinds]
    if lines:
        raise LocatedError("\n".join(lines))
