"""From bytes to cards: decoding, the title, comments and continuations."""

import codecs
import re
from collections.abc import Iterator

from mvi_cvx.circuits._errors import CircuitError
from mvi_cvx.circuits._netlist.cards import Card, split_fields

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What editors and web pages leave behind: invisible marks, and typographic signs.
_CLEANING = str.maketrans(
    dict.fromkeys("\ufeff\u200b\u200e\u200f\xad\x1a", "")
    | dict.fromkeys("−–‑", "-")
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("“”", '"')
)
# PSpice's nodes $N_0001 and $G_VCC begin no comment.
_COMMENT = re.compile(r";|(?:^|(?<=\s))(?:\$(?![Nn]_\d|G_\w)|//)|\$(?:\s|$)")
_STATEMENT = re.compile(
    r"[rclvi]\S*\s+\S+\s+\S+\s+(?:dc\s+)?"
    r"(?:[-+]?\.?\d\S*(?:$|\s+\w+\s*=|\s+ac\s+\d)|\{|(?:sine?|pulse|pwl)\s*\()"
    r"|[dx]\d+\s+\S+\s+\S+\s+\S+$|\.[a-z]"
)
_AFTER_END = re.compile(rf"(?!\.end$)(?:{_STATEMENT.pattern}|[a-z]_?[a-z]?\d+(?:\s+\S+){{3}})")
# An element has a name, two nodes and a value; no node stands later than fourth after the name.
_SHORTEST_ELEMENT = _LAST_NODE = 4
_HIDDEN_COMMAND = re.compile(r"\*#\s*(alter\w*|options?|set|tran|dc)\s", re.IGNORECASE)


def decode(data: bytes, file: str) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 4 * data.count(0) > len(data):
        # UTF-16 without a mark, as LTspice writes it: every other byte of plain text is zero.
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise CircuitError(
                f"{file}: this is damaged {encoding.upper()}, or not text."
            ) from None
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0")
    if "\0" in text:
        raise CircuitError(f"{file}: this is not a text file: it holds a NUL byte.")
    return text


def split_lines(text: str) -> list[str]:
    return [line.strip() for line in re.split(r"\r{0,2}\n|\r", text.translate(_CLEANING))]


def take_title(lines: list[str], file: str) -> str:
    """The title, whose lines are left blank. SPICE takes the first line, whatever it is."""
    first = next((k for k, line in enumerate(lines) if line), None)
    if first is None:
        raise CircuitError(f"{file}: the netlist is empty.")
    if re.fullmatch(r"Version \d[\d.]*", lines[0]) and any(
        s.startswith("SHEET") for s in lines[:3]
    ):
        raise CircuitError(f"{file}: this is an LTspice schematic; export it as a SPICE netlist.")
    title, statement = "", _statement(lines[first])
    meant = bool(_STATEMENT.match(statement)) or _joins_circuit(statement, lines[first + 1 :])
    if not statement.startswith(".title") and not (meant and first):
        if meant:
            Card(file, 1, statement).warn(
                f"the first line is the title, so {lines[0]!r:.60} is not part of the circuit. "
                "If it should be, put a title above it."
            )
        title, lines[first] = lines[first].lstrip("* "), ""
    return next((s[6:].strip() for s in reversed(lines) if s[:6].lower() == ".title"), title)


def read_cards(lines: list[str], file: str, *, included: bool = False) -> Iterator[Card]:
    """The cards up to `.end`, which does not end an included file."""
    start = 0
    parts: list[str] = []
    for number, line in enumerate(lines, 1):
        if not line:
            continue
        if command := _HIDDEN_COMMAND.match(line):
            Card(file, number, line).warn(f"{command[1]} after *# is ignored; ngspice runs it.")
        statement = _statement(line)
        # Makers' models may close on a line of their own, with no plus. Brackets only separate.
        if statement in ("", ")") or statement.startswith(".title"):
            continue
        if parts and parts[-1].endswith(" \\\\"):
            parts[-1:] = parts[-1][:-2], statement.removeprefix("+")
        elif statement.startswith("+"):
            if not parts:
                raise Card(file, number, line).error("this continuation has no line to continue.")
            parts.append(statement[1:])
        elif statement.split(maxsplit=1)[0] != ".end":
            if parts:
                yield Card(file, start, " ".join(parts), lines[start - 1], included)
            start, parts = number, [statement]
        elif not included:
            if any(_AFTER_END.match(_statement(rest)) for rest in lines[number:]):
                Card(file, number, line).warn("what follows .end is ignored.")
            break
    if parts:
        yield Card(file, start, " ".join(parts), lines[start - 1], included)


def _statement(line: str) -> str:
    return "" if line.startswith(("*", "#")) else _COMMENT.split(line, 1)[0].strip().lower()


def _joins_circuit(statement: str, lines: list[str]) -> bool:
    """Whether it reads as an element between two nodes, or inductors, that other lines name."""
    fields = split_fields(statement)
    if len(fields) < _SHORTEST_ELEMENT or fields[0][0] not in "cdefghiklqrsvx":
        return False
    missing = set(fields[1:3])
    for line in lines:
        if line[:1].isalpha():
            missing.difference_update(line.lower().split(maxsplit=_LAST_NODE + 1)[: _LAST_NODE + 1])
        if not missing:
            return True
    return False
