"""Warnings about a circuit that can be solved, but is probably not the one that was meant."""

import re

from mvi_cvx.circuits._elements import GROUND
from mvi_cvx.circuits._errors import listing
from mvi_cvx.circuits._netlist.analyses import Analysis
from mvi_cvx.circuits._netlist.instance import Deck

# What LTspice and KiCad call a pin that is left open on purpose.
_LEFT_OPEN = re.compile(r"(?:^|\.)(?:nc_\d|unconnected-)")


def warn_of_doubts(deck: Deck, analyses: dict[str, Analysis]) -> None:
    _dangling_nodes(deck)
    _idle_sources(deck, analyses)
    if "tran" in analyses and not analyses["tran"].arguments["uic"]:
        for element in [e for e in deck.circuit._parts() if getattr(e, "initial", None)][:1]:
            deck.cards[element.name].warn(
                f"{element.name}: IC= has no effect without uic on .tran."
            )


def _dangling_nodes(deck: Deck) -> None:
    """A voltage source's open end is an output. Any other is likely a misspelt name."""
    dangling = {
        node: cards[0]
        for node, cards in deck.terminals.items()
        if len(cards) == 1
        and cards[0].keyword[0] not in "veh"
        and node != GROUND
        and not _LEFT_OPEN.search(node)
    }
    for node, card in list(dangling.items())[:1]:
        others = f" Dangling too: {listing(list(dangling)[1:])}." if len(dangling) > 1 else ""
        card.warn(f"node {node} is dangling: only {card.keyword} connects to it.{others}")


def _idle_sources(deck: Deck, analyses: dict[str, Analysis]) -> None:
    """A source that is swept, or that measures a current for F or H, needs no value."""
    swept = analyses["dc"].card.fields if "dc" in analyses else []
    for name, doubt in deck.idle.items():
        if name not in deck.sensed and name not in swept:
            deck.cards[name].warn(f"{deck.cards[name].keyword} {doubt}")
