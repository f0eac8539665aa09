"""Expanding subcircuits into a flat `Circuit`, with the voltages of .ic and .nodeset."""

import re
from collections.abc import Callable

from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._elements import GROUND
from mvi_cvx.circuits._errors import CircuitError
from mvi_cvx.circuits._netlist import controlled, junctions, linear
from mvi_cvx.circuits._netlist.blocks import Block, heading
from mvi_cvx.circuits._netlist.cards import Card
from mvi_cvx.circuits._netlist.instance import Instance, Line
from mvi_cvx.circuits._netlist.options import OPTION_CARDS, changing_options
from mvi_cvx.circuits._netlist.values import Parameters, names_in

_READERS: dict[str, Callable[[Line], None]] = {
    **dict.fromkeys("rcl", linear.passive),
    **dict.fromkeys("vi", linear.source),
    **dict.fromkeys("efgh", controlled.controlled_source),
    "k": linear.coupling,
    "s": controlled.switch,
    "d": junctions.diode,
    "q": junctions.transistor,
}
_VALUE = r"(\{[^{}]*\}|'[^']*'|[^\s,]+)"
_NODE_VOLTAGE = re.compile(rf"v\s*\(\s*([^\s(),]+)\s*\)(?:\s*=\s*|\s+){_VALUE}")
_ALL_NODES = re.compile(rf"\.nodeset\s+all\s*=\s*{_VALUE}")

Voltages = dict[str, tuple[float, Card]]


class Expansion:
    """Adds the elements of an instance, and of all that it calls, to the deck's circuit."""

    def __init__(self, top: Instance) -> None:
        self._deck = top.deck
        self._initial: Voltages = {}
        self._guesses: Voltages = {}
        self._guess_for_all: float | None = None
        self._expand(top)

    def initial_voltages(self) -> dict[str, float]:
        for node, (_, card) in self._initial.items():
            if node not in self._deck.terminals and node != GROUND:
                raise card.error(f".ic: there is no node {node!r:.60}.")
        return {node: value for node, (value, _) in self._initial.items()}

    def guessed_voltages(self) -> dict[str, float]:
        nodes, guesses = self._deck.terminals, {}
        if self._guess_for_all is not None:
            guesses = dict.fromkeys(nodes, self._guess_for_all)
        for node, (value, card) in self._guesses.items():
            if node in nodes:
                guesses[node] = value
            else:
                card.warn(f".nodeset: there is no node {node!r:.60}.")
        guesses.pop(GROUND, None)
        return guesses

    def _expand(self, instance: Instance) -> None:
        cards = self._deck.cards
        for card in instance.block.elements:
            name = instance.prefix + card.keyword
            with card.blamed(name[: _limits.NAME_SHOWN]):
                if name in cards:
                    raise CircuitError(
                        f"this name is already used on {cards[name].seen_from(card)}."
                    )
                cards[name] = card
                if card.keyword.startswith("x"):
                    self._expand(_called(instance, card))
                else:
                    line = Line(instance, card)
                    _READERS[card.keyword[0]](line)
                    line.refuse_unread()
        for card in instance.block.directives:
            self._directive(instance, card)

    def _directive(self, instance: Instance, card: Card) -> None:
        if card.keyword == ".ic":
            with card.blamed(".ic"):
                self._initial |= _node_voltages(instance, card)
        elif card.keyword == ".nodeset":
            with card.optional(".nodeset"):
                if match := _ALL_NODES.fullmatch(card.text):
                    self._guess_for_all = instance.parameters.evaluate(match[1])
                else:
                    self._guesses |= _node_voltages(instance, card)
        elif card.keyword in OPTION_CARDS and instance.caller:
            for name in changing_options(card):
                card.warn(f"the option {name:.40} is ignored inside a subcircuit.")


def scope_of(block: Block, outer: Parameters | None = None) -> Parameters:
    parameters = Parameters(outer, block.functions)
    parameters.define(block.parameters)
    return parameters


def _called(caller: Instance, card: Card) -> Instance:
    (_, *nodes, name), arguments = heading(card)
    block = caller.block.subcircuit(name)[0]
    if len(nodes) != len(block.ports):
        raise CircuitError(
            f"subcircuit {name} has {len(block.ports)} nodes, but {len(nodes)} are given."
        )
    ports = {port: caller.node(node) for port, node in zip(block.ports, nodes, strict=True)}
    parameters = _with_arguments(block, caller.parameters, card, arguments)
    return Instance(
        caller.deck, block, parameters, caller, f"{caller.prefix}{card.keyword}.", ports
    )


def _with_arguments(
    block: Block, outer: Parameters, card: Card, arguments: dict[str, str]
) -> Parameters:
    """As in ngspice, an argument replaces a default, and so sees the subcircuit's parameters."""
    parameters = scope_of(block, outer)
    for key in [key for key in arguments if key not in block.parameters]:
        if key == "m":
            raise CircuitError("the multiplier m is not supported on a subcircuit.")
        card.warn(f"{card.keyword}: subcircuit {block.name} declares no parameter {key}.")
        if key in outer:
            del arguments[key]
    parameters.define({key: (text, card) for key, text in arguments.items()})
    uses = {key: names_in(text) for key, text in arguments.items()}
    for key, text in arguments.items():
        for other in sorted(uses[key] & uses.keys() - {key}):
            if uses[other] & {key, other} and arguments[other].strip("{}' ") != other:
                card.warn(
                    f"{card.keyword}: {key} uses {other}, whose own value uses a name that this "
                    "call sets. Simulators differ on which is meant: rename the outer parameter."
                )
        try:
            parameters.evaluate(key)
        except CircuitError:  # A circle inside may be none outside, where PSpice looks.
            parameters.assign(key, outer.evaluate(text))
    return parameters


def _node_voltages(instance: Instance, card: Card) -> Voltages:
    if rest := _NODE_VOLTAGE.sub("", card.text[len(card.keyword) :]).replace(",", " ").strip():
        raise CircuitError(
            f"expected v(node)=value, not {rest!r:.60}. An inductor's current goes on its own "
            "line, as IC=value."
        )
    return {
        instance.node(node): (instance.parameters.evaluate(text), card)
        for node, text in _NODE_VOLTAGE.findall(card.text)
    }
