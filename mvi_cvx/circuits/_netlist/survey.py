"""A walk over the subcircuits that are called, which refuses what must not be expanded."""

from typing import NamedTuple

from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._errors import listing
from mvi_cvx.circuits._netlist.blocks import Block, heading
from mvi_cvx.circuits._netlist.cards import Card
from mvi_cvx.circuits._netlist.unsupported import Kind, refuse, unsupported_kind

# A long card, such as a PWL source, costs as much as one more element for so many letters.
_LETTERS_PER_CARD = 400


class Size(NamedTuple):
    """What a block comes to once it is expanded."""

    cards: int
    levels: int
    #: The letters that the names of calls add to the names inside them.
    prefixes: int


def how_to_supply(directive: str, missing: list[str]) -> str:
    """Advice for a model or subcircuit that is not defined. `missing` has the unread libraries."""
    advice = (
        f"Add its {directive} lines, which its maker publishes, or .include a file that has them "
        "and lies beside the netlist or in a folder given by library= or --library."
    )
    return advice + (f" It may be in {listing(missing)}, which was not found." if missing else "")


def survey(top: Block, missing: list[str]) -> None:
    """Refuse recursion, sizes past the limits, and then all unsupported devices at once."""
    walk = _Walk(missing)
    walk.size(top, [])
    refuse(walk.unsupported)


class _Walk:
    def __init__(self, missing: list[str]) -> None:
        self._missing = missing
        self._sizes: dict[Block, Size] = {}
        self.unsupported: list[tuple[Card, Kind]] = []

    def size(self, block: Block, callers: list[Block]) -> Size:
        if block in self._sizes:
            return self._sizes[block]
        if block.fault:
            raise block.fault
        cards = levels = prefixes = 0
        if callers:  # The top level is read once, so the limit on its bytes bounds these.
            cards += sum(_weight(text) for text, _ in block.parameters.values())
            cards += sum(_weight(card.text) for card in block.directives) + len(block.functions)
            cards += sum(_weight(first.text) - 1 for first, *_ in block.models.values())
        for card in block.elements:
            cards += _weight(card.text)
            if kind := unsupported_kind(card):
                self.unsupported.append((card, kind))
            with card.blamed(card.keyword[: _limits.NAME_SHOWN]):
                if card.keyword.startswith("x"):
                    inner = self._call(card, [*callers, block])
                    cards, levels = cards + inner.cards, max(levels, inner.levels + 1)
                    prefixes += inner.prefixes + inner.cards * len(card.keyword)
                    _limits.require(levels, _limits.NESTING, "levels of nested subcircuits")
                _limits.require(cards, _limits.ELEMENTS, "elements")
                _limits.require(prefixes, _limits.NAME_LETTERS, "letters in the names of elements")
        self._sizes[block] = Size(cards, levels, prefixes)
        return self._sizes[block]

    def _call(self, card: Card, path: list[Block]) -> Size:
        words = heading(card)[0]
        if len(words) < 2:
            raise card.error(f"{card.keyword}: expected nodes and the name of a subcircuit.")
        namesakes = path[-1].subcircuit(words[-1])
        if not namesakes:
            advice = how_to_supply(".subckt", self._missing)
            raise card.error(f"{card.keyword}: unknown subcircuit {words[-1]!r:.60}. {advice}")
        callee = namesakes[0]
        if callee in path:
            cycle = " > ".join(block.name for block in [*path[path.index(callee) :], callee])
            raise card.error(f"{card.keyword}: the subcircuit is recursive: {cycle}.")
        if callee not in self._sizes:
            warn_of_namesakes("subcircuit", [block.card for block in namesakes if block.card])
        _limits.require(len(path), _limits.NESTING, "levels of nested subcircuits")
        return self.size(callee, path)


def warn_of_namesakes(what: str, definitions: list[Card]) -> None:
    """A library's definition gives way in silence: overriding it is the point of one's own."""
    first, *others = definitions
    for card in others:
        if card.place != first.place and card.offered == first.offered:
            card.warn(
                f"{what} {card.fields[1]} is ignored, as {first.seen_from(card)} defines it first."
            )


def _weight(text: str) -> int:
    return 1 + len(text) // _LETTERS_PER_CARD
