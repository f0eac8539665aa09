"""Sorting cards into the top level and the subcircuits that it defines."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._errors import CircuitError
from mvi_cvx.circuits._netlist.cards import WORD, Card
from mvi_cvx.circuits._netlist.options import OPTION_CARDS
from mvi_cvx.circuits._netlist.script import ANALYSES, OTHER_ANALYSES, Script
from mvi_cvx.circuits._netlist.values import Function, read_function, split_assignments

# Cards that choose what is printed or stored, or that help another simulator to converge.
_HARMLESS = re.compile(
    r"\.(?:autoconverge|backanno|four|fourier|graph|meas|measure|plot|print|probe(?:64)?(?:/csdf)?"
    r"|save|watch|wave|width)"
)
_DEFINITIONS = (".subckt", ".ends", ".model", ".param", ".params", ".func", ".global")


@dataclass(eq=False)
class Block:
    """The top level of a netlist, or the definition of a subcircuit."""

    name: str = ""
    card: Card | None = None
    outer: "Block | None" = None
    ports: list[str] = field(default_factory=list)
    parameters: dict[str, tuple[str, Card]] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)
    #: Every definition of each name. As in ngspice, the first counts.
    models: dict[str, list[Card]] = field(default_factory=dict)
    subcircuits: dict[str, list["Block"]] = field(default_factory=dict)
    elements: list[Card] = field(default_factory=list)
    directives: list[Card] = field(default_factory=list)
    #: What is wrong with a subcircuit of an included file. It matters only if it is called.
    fault: CircuitError | None = None

    def scopes(self) -> Iterator["Block"]:
        block: Block | None = self
        while block is not None:
            yield block
            block = block.outer

    def subcircuit(self, name: str) -> list["Block"]:
        return next((b.subcircuits[name] for b in self.scopes() if name in b.subcircuits), [])


def heading(card: Card) -> tuple[list[str], dict[str, str]]:
    """The words of a .subckt or X card, and its parameters."""
    before, assignments = split_assignments(card.text)
    return re.findall(rf"{WORD}|[^\s,()]+", before.replace("params:", " ")), assignments


def sort_cards(cards: Iterable[Card]) -> tuple[Block, Script]:
    top = block = Block()
    script = Script()
    rest = iter(cards)
    for card in rest:
        if block.card and not block.card.offered and card.offered:
            break
        if card.keyword == ".control":
            (Script() if card.offered else script).read(card, rest)
        elif card.keyword == ".aliases":  # PSpice's second names, for its plots.
            if not any(each.keyword == ".endaliases" for each in rest):
                raise card.error(".aliases has no .endaliases.")
        elif card.offered and block is top and card.keyword not in _DEFINITIONS:
            card.warn(f"{card.keyword:.40} is ignored: .lib takes definitions only; use .include.")
        elif card.offered and block is top:
            with card.optional(card.keyword):
                block = _sort(block, top, card)
        else:
            try:
                block = _sort(block, top, card)
            except CircuitError as error:
                if not (block.card and block.card.included):
                    raise
                block.fault = block.fault or error
    for unclosed in block.scopes():
        if unclosed.card:
            unclosed.fault = unclosed.card.error(f"subcircuit {unclosed.name} has no .ends.")
            if not unclosed.card.offered:
                raise unclosed.fault
    return top, script


def _sort(block: Block, top: Block, card: Card) -> Block:
    """File one card, and return the block that the next belongs to."""
    keyword = card.keyword
    if not keyword.startswith("."):
        block.elements.append(card)
        if block is top and len(top.elements) > _limits.ELEMENTS:
            with card.blamed(keyword):
                _limits.require(len(top.elements), _limits.ELEMENTS, "elements")
    elif keyword == ".subckt":
        return _open_subcircuit(block, card)
    elif keyword == ".ends":
        if block.outer is None:
            raise card.error(".ends has no .subckt before it.")
        return block.outer
    elif keyword in (".param", ".params"):
        before, assignments = split_assignments(card.text)
        if before.split() != [keyword] or not assignments:
            raise card.error("expected .param name=value.")
        for name, text in assignments.items():
            if not (card.offered and block is top and name in top.parameters):
                block.parameters[name] = text, card
    elif keyword == ".func":
        with card.blamed():
            name, function = read_function(card.text)
        if not (card.offered and block is top and name in top.functions):
            block.functions[name] = function
    elif keyword == ".model":
        _add_model(block, card)
    elif keyword in (".ic", ".nodeset", *OPTION_CARDS):
        block.directives.append(card)
    elif keyword in (*ANALYSES, *OTHER_ANALYSES, ".global"):
        top.directives.append(card)
    elif not _HARMLESS.fullmatch(keyword):
        raise card.error(f"the directive {keyword!r:.40} is not supported.")
    return block


def _open_subcircuit(outer: Block, card: Card) -> Block:
    words, defaults = heading(card)
    if len(words) < 2:
        raise card.error("expected .subckt name nodes.")
    name, ports = words[1], words[2:]
    with card.blamed():
        _limits.require(len(list(outer.scopes())), _limits.NESTING, "levels of nested subcircuits")
    block = Block(name, card, outer, ports, {key: (text, card) for key, text in defaults.items()})
    namesakes = outer.subcircuits.setdefault(name, [])
    if not card.included and namesakes and not (namesakes[0].card or card).included:
        raise card.error(f"subcircuit {name} is defined twice.")
    if len(set(ports)) < len(ports):
        block.fault = card.error(f"subcircuit {name} lists a node twice.")
    namesakes.append(block)
    return block


def _add_model(block: Block, card: Card) -> None:
    if len(card.fields) < 3:
        raise card.error("expected .model name type(parameters).")
    namesakes = block.models.setdefault(card.fields[1], [card])
    first = namesakes[0]
    if first.fields != card.fields:
        if not (first.included or card.included):
            raise card.error(f"model {card.fields[1]} is defined differently on line {first.line}.")
        namesakes.append(card)
