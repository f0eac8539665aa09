"""Warnings about a circuit that can be solved, but is probably not the one that was meant."""

import re
from difflib import get_close_matches

from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._elements import GROUND
from mvi_cvx.circuits._errors import listing
from mvi_cvx.circuits._netlist.analyses import Analysis
from mvi_cvx.circuits._netlist.instance import Deck

# What LTspice and KiCad call a pin that is left open on purpose.
_LEFT_OPEN = re.compile(r"(?:^|\.)(?:nc_\d|unconnected-)")
# Each comparison goes over all nodes, and reading must stay linear.
_OUTPUTS_COMPARED = 5


def warn_of_doubts(deck: Deck, analyses: dict[str, Analysis]) -> None:
    _dangling_nodes(deck)
    _idle_sources(deck, analyses)
    if "tran" in analyses and not analyses["tran"].arguments["uic"]:
        for element in [e for e in deck.circuit._parts() if getattr(e, "initial", None)][:1]:
            deck.cards[element.name].warn(
                f"{element.name}: IC= has no effect without uic on .tran."
            )


def _dangling_nodes(deck: Deck) -> None:
    ends = {node: cards for node, cards in deck.terminals.items() if node != GROUND}
    joined = [node for node, cards in ends.items() if len(cards) > 1]
    lone = [node for node, cards in ends.items() if len(cards) == 1 and not _LEFT_OPEN.search(node)]
    # A voltage source's open end is an output, unless it looks misspelt or nothing is driven.
    outputs = [node for node in lone if ends[node][0].keyword[0] in "veh"]
    driven = any(card.keyword[0] in "vi" for node in joined for card in ends[node])
    meant = set(outputs) if driven or not joined else set()
    for node in outputs[:_OUTPUTS_COMPARED]:
        if ends[node][0].keyword[0] == "v" and get_close_matches(
            node[: _limits.NAME_SHOWN], joined
        ):
            meant.discard(node)
    if dangling := [node for node in lone if node not in meant]:
        node, *others = dangling
        card, more = ends[node][0], f" Dangling too: {listing(others)}." if others else ""
        card.warn(f"node {node} is dangling: only {card.keyword} connects to it.{more}")


def _idle_sources(deck: Deck, analyses: dict[str, Analysis]) -> None:
    """A source that is swept, or that measures a current for F or H, needs no value."""
    swept = analyses["dc"].card.fields if "dc" in analyses else []
    for name, doubt in deck.idle.items():
        if name not in deck.sensed and name not in swept:
            deck.cards[name].warn(f"{deck.cards[name].keyword} {doubt}")
