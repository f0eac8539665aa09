"""One call of a subcircuit, and one element card as that call reads it."""

from collections import defaultdict
from dataclasses import dataclass, field

from mvi_cvx.circuits._circuit import Circuit
from mvi_cvx.circuits._elements import node_name
from mvi_cvx.circuits._errors import CircuitError, celsius, positive
from mvi_cvx.circuits._netlist.blocks import Block
from mvi_cvx.circuits._netlist.cards import Card, split_options
from mvi_cvx.circuits._netlist.models import Model, read_model
from mvi_cvx.circuits._netlist.options import Options
from mvi_cvx.circuits._netlist.sources import Timing
from mvi_cvx.circuits._netlist.survey import how_to_supply, warn_of_namesakes
from mvi_cvx.circuits._netlist.values import Parameters, number

# Ratings, labels, and what matters only to other analyses or to an element that has it honoured.
_HARMLESS = {
    "ac",
    "bv_max",
    "ipk",
    "irms",
    "mfg",
    "noise",
    "noisy",
    "pn",
    "pwr",
    "tol",
    "type",
    "v",
}
_HARMLESS |= {"dtemp", "tc1", "tc2", "temp"}
_PARASITICS = ("cpar", "lser", "rpar")


@dataclass
class Deck:
    """What all the instances of one netlist share."""

    circuit: Circuit
    options: Options
    timing: Timing
    global_nodes: set[str]
    #: The libraries that could not be read.
    missing: list[str]
    #: The card behind each element.
    cards: dict[str, Card] = field(default_factory=dict)
    #: The card of each terminal at each node.
    terminals: dict[str, list[Card]] = field(default_factory=lambda: defaultdict(list))
    #: Sources that are always zero, with the warning that is due unless they serve a purpose.
    idle: dict[str, str] = field(default_factory=dict)
    #: The elements whose current controls a source.
    sensed: set[str] = field(default_factory=set)


@dataclass
class Instance:
    """A block as one call sees it."""

    deck: Deck
    block: Block
    parameters: Parameters
    caller: "Instance | None" = None
    prefix: str = ""
    ports: dict[str, str] = field(default_factory=dict)
    models: dict[str, Model] = field(default_factory=dict)

    def node(self, text: str) -> str:
        name = node_name(text)
        if name[0] in "={}'":
            raise CircuitError(f"{text!r:.60} cannot be the name of a node.")
        # PSpice's global nodes begin with $G_.
        shared = name in self.deck.global_nodes or name.startswith("$g_")
        return name if shared else self.ports.get(name, self.prefix + name)

    def has_model(self, name: str) -> bool:
        return any(name in block.models for block in self.block.scopes())

    def model(self, name: str) -> Model:
        """The model, with the parameters of the instance whose block defines it."""
        block = next((block for block in self.block.scopes() if name in block.models), None)
        if block is None:
            advice = how_to_supply(".model", self.deck.missing)
            raise CircuitError(f"unknown model {name!r:.60}. {advice}")
        owner = self
        while owner.block is not block and owner.caller is not None:
            owner = owner.caller
        if name not in owner.models:
            warn_of_namesakes("model", block.models[name])
            owner.models[name] = read_model(block, name, owner.parameters)
        return owner.models[name]


class Line:
    """An element's card, whose `fields` and `options` are used up as it is read."""

    def __init__(self, instance: Instance, card: Card) -> None:
        self.instance, self.card, self.deck = instance, card, instance.deck
        self.name = instance.prefix + card.keyword
        self.circuit = instance.deck.circuit
        self.evaluate = instance.parameters.evaluate
        pair = "ic" if card.keyword[0] == "q" else "tc"
        self.fields, self.options = split_options(_unpaired(card.fields[1:], pair))

    def nodes(self, count: int, expected: str = "two nodes") -> list[str]:
        if len(self.fields) < count:
            raise CircuitError(f"expected {expected}.")
        nodes = [self.instance.node(text) for text in self.fields[:count]]
        del self.fields[:count]
        for node in nodes:
            self.deck.terminals[node].append(self.card)
        return nodes

    def flag(self, word: str) -> bool:
        given = word in self.fields
        self.fields = [text for text in self.fields if text != word]
        return given

    def option(self, key: str, default: float) -> float:
        return self.evaluate(self.options.pop(key)) if key in self.options else default

    def multiplier(self) -> float:
        return positive(self.option("m", 1.0), "m")

    def temperature(self) -> float | None:
        """The element's own temperature, if it has one."""
        if "temp" in self.options or "dtemp" in self.options:
            with self.card.optional(f"the temperature of {self.card.keyword}"):
                offset = self.deck.options.temp + self.option("dtemp", 0.0)
                return celsius(self.option("temp", offset), "TEMP")
        return None

    def part(self, suffix: object) -> str:
        """The name of a further element that this card makes."""
        self.deck.cards[f"{self.name}:{suffix}"] = self.card
        return f"{self.name}:{suffix}"

    def warn(self, message: str) -> None:
        self.card.warn(f"{self.card.keyword}: {message}")

    def refuse_unread(self) -> None:
        for key, text in self.options.items():
            if key not in _HARMLESS and not (key in _PARASITICS and number(text) == 0):
                raise CircuitError(f"the parameter {key!r:.40} is not supported.")


def _unpaired(fields: list[str], key: str) -> list[str]:
    """`tc=a,b` as `tc1=a tc2=b`, and the same for a transistor's `ic`."""
    if key in fields:
        for k in range(len(fields) - 2):
            if fields[k : k + 2] == [key, "="]:
                after = fields[k + 3 :]
                if after and (number(after[0]) is not None or after[0][0] == "{"):
                    after = [f"{key}2", "=", *after]
                return [*fields[:k], f"{key}1", "=", fields[k + 2], *after]
    return fields
