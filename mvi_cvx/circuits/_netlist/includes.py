"""`.include` and `.lib`: putting the cards of other files in their place."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._errors import CircuitError, listing
from mvi_cvx.circuits._netlist.cards import Card
from mvi_cvx.circuits._netlist.folders import Folders
from mvi_cvx.circuits._netlist.text import decode, read_cards, split_lines

_INCLUDES = (".inc", ".incl", ".include")
_QUOTED = re.compile(r"""(?:"([^"]*)"|'([^']*)')\s*([^\s;$]*)""")
_COMMENT = re.compile(r";|\s(?:\$|//)(?:\s|$)")
# LTspice, PSpice and Qucs name these files of definitions in every netlist, needed or not.
_TOOLS_OWN = re.compile(
    r"(?:^|[/\\])(?:standard\.(?:dio|bjt|mos|jft)|nomd?\.lib|ngspice_mathfunc\.inc)$", re.IGNORECASE
)


class Part(NamedTuple):
    """A file, or one section of it. The text given to `parse_netlist` has no path."""

    path: Path | None
    section: str = ""

    def __str__(self) -> str:
        return f"{self.path.name if self.path else ''} {self.section}".strip()


class Includes:
    """Reads the files that one netlist names, within the limits on their number and size."""

    def __init__(self, folders: Folders, size: int) -> None:
        self._folders = folders
        self._bytes_read = self._letters_used = size
        self._inclusions = 0
        self._libraries: deque[tuple[Card, Path | None]] = deque()
        #: The sections of each file that was read. What lies outside them is the section "".
        self.files: dict[Path, dict[str, list[Card]]] = {}
        #: The libraries that could not be read, for the message about a missing model.
        self.missing: list[str] = []

    def cards(self, lines: list[str], name: str, path: Path | None) -> Iterator[Card]:
        """The cards of a netlist and of what it includes, and then those of its libraries."""
        cards: Iterable[Card] = read_cards(lines, name)
        if any(line[:5].lower() == ".endl" for line in lines):
            cards = _sections(list(cards))[""]
        yield from self._expanded(cards, [Part(path)])
        seen = {Part(path)}
        while self._libraries:
            card, beside = self._libraries.popleft()
            # A library may not be needed. If it is, a model will be missed.
            with card.optional(".lib"):
                if (part := self._open(card, beside)) and part not in seen:
                    seen.add(part)
                    yield from list(self._cards_of(card, [], part, offered=True))

    def _expanded(self, cards: Iterable[Card], chain: list[Part]) -> Iterator[Card]:
        beside, in_script = chain[-1].path, False
        for card in cards:
            part = None
            if card.keyword in (".control", ".endc"):
                in_script = card.keyword == ".control"
            if card.keyword in _INCLUDES and in_script:
                with card.optional(card.keyword):
                    part = self._open(card, beside)
            elif card.keyword in _INCLUDES:
                part = self._open(card, beside)
            elif card.keyword != ".lib":
                yield card
            elif _target(card)[1]:
                with card.optional(".lib"):
                    part = self._open(card, beside)
            else:
                self._libraries.append((card, beside))
            if part:
                yield from self._cards_of(card, chain, part, offered=card.offered)

    def _open(self, card: Card, beside: Path | None) -> Part | None:
        """The part that a card names, once its file is read."""
        with card.blamed():
            path, section = self._find(card, beside), _target(card)[1]
            if path is None:
                return None
            if path not in self.files:
                self.files[path] = _sections(self._read(path))
            name, known = self._folders.shown(path), listing(filter(None, self.files[path]))
            if section not in self.files[path]:
                raise CircuitError(
                    f"{name} has no section {section!r:.60}; it has {known or 'none'}."
                )
        if known and not section:
            card.warn(f"the sections of {name} are ignored; name one, as in .lib file section.")
        return Part(path, section)

    def _cards_of(
        self, card: Card, chain: list[Part], part: Part, *, offered: bool
    ) -> Iterator[Card]:
        assert part.path is not None
        cards = self.files[part.path][part.section]
        self._inclusions += 1
        self._letters_used += sum(len(each.text) + 1 for each in cards)
        with card.blamed():
            if part in chain:
                cycle = " > ".join(map(str, [*chain[chain.index(part) :], part]))
                raise CircuitError(f"the files include one another in a cycle: {cycle}.")
            _limits.require(len(chain), _limits.NESTING, "levels of included files")
            _limits.require(self._inclusions, _limits.INCLUSIONS, "inclusions of files")
            _require_size(self._letters_used, str(part))
        return self._expanded((replace(each, offered=offered) for each in cards), [*chain, part])

    def _find(self, card: Card, beside: Path | None) -> Path | None:
        """The file that a card names; None if it is a tool's own, and absent."""
        written = _target(card)[0]
        if not written:
            raise CircuitError(f"expected {card.keyword} and the name of a file.")
        try:
            if not self._folders.roots:
                raise CircuitError(
                    f"{card.keyword} is not supported without library=, as parse_netlist reads no "
                    f"file otherwise. Give the folder of {written!r:.200}, or use read_netlist."
                )
            path, substitute = self._folders.find(written, beside)
        except CircuitError:
            self.missing.append(re.split(r"[/\\]", written)[-1][: _limits.NAME_SHOWN])
            if _TOOLS_OWN.search(written):
                return None
            raise
        if substitute:
            card.warn(f"{self._folders.shown(path)} is read in place of {written!r:.200}.")
        return path

    def _read(self, path: Path) -> list[Card]:
        name = self._folders.shown(path)
        try:
            _require_size(self._bytes_read + path.stat().st_size, name)
            with path.open("rb") as file:
                data = file.read(_limits.FILE_BYTES)
        except OSError as error:
            raise CircuitError(f"{name}: {error.strerror}.") from None
        self._bytes_read += len(data)
        return list(read_cards(split_lines(decode(data, name)), name, included=True))


def _require_size(size: int, name: str) -> None:
    if size > _limits.FILE_BYTES:
        raise CircuitError(
            f"with {name}, the netlist is over the limit of {_limits.FILE_BYTES:,} bytes."
        )


def _target(card: Card) -> tuple[str, str]:
    """The path that a card names, as written, and the section if there is one."""
    rest = card.written[len(card.keyword) :].strip()
    if not rest:  # It stands on a continuation line.
        rest = card.text[len(card.keyword) :].strip()
    if quoted := _QUOTED.match(rest):
        path, section = quoted[1] or quoted[2] or "", quoted[3].strip("\"'/")
    else:
        # LTspice leaves a path with spaces unquoted, so only a plain last word is a section.
        path, section = _COMMENT.split(rest, 1)[0].strip(), ""
        words = path.rsplit(maxsplit=1)
        if card.keyword == ".lib" and words[1:] and not re.search(r"[./\\]", words[1]):
            path, section = words[0], words[1].strip("\"'")
    return path, section.lower() if card.keyword == ".lib" else ""


def _sections(cards: list[Card]) -> dict[str, list[Card]]:
    """A file's cards by section. One opens at the last `.lib name` before each `.endl`."""
    sections: dict[str, list[Card]] = {"": []}
    outside, opening = sections[""], None
    for card in cards:
        if card.keyword != ".endl":
            if card.keyword == ".lib" and re.fullmatch(r"\.lib\s+[^\s./\\]+", card.text):
                opening = len(outside)
            outside.append(card)
        elif opening is None:
            raise card.error(".endl has no .lib name before it.")
        else:
            sections.setdefault(outside[opening].fields[-1].strip("\"'"), outside[opening + 1 :])
            del outside[opening:]
            opening = None
    return sections
