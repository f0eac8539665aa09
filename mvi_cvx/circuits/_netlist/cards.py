"""A card: one statement of a netlist, with its place and its fields."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from mvi_cvx._runtime import quiet
from mvi_cvx.circuits._errors import CircuitError, NetlistWarning

#: A name or a number. KiCad's Net-(D1-A) is one name, although parentheses separate.
WORD = r"(?:net|unconnected)-\([^\s()]*\)[^\s,()]*|[^\s,()={}']+"
_FIELD = re.compile(rf"\{{[^{{}}]*\}}|'[^']*'|\"[^\"]*\"|{WORD}|[={{}}']")


class LocatedError(CircuitError):
    """An error whose message already says where in the file it is."""


@dataclass
class Card:
    """One statement, in lower case and without comments."""

    file: str
    line: int
    text: str
    #: Its first line as written, which a path needs.
    written: str = ""
    #: Whether it comes from another file than the netlist's own.
    included: bool = False
    #: Whether it comes from a library, which only offers definitions.
    offered: bool = False

    @cached_property
    def fields(self) -> list[str]:
        return split_fields(self.text)

    @cached_property
    def keyword(self) -> str:
        first = _FIELD.search(self.text)
        return first[0] if first else self.text

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"

    def seen_from(self, other: "Card") -> str:
        return f"line {self.line}" + f" of {self.file}" * (self.file != other.file)

    def error(self, message: str) -> CircuitError:
        return LocatedError(f"{self.place}: {message}")

    def warn(self, message: str) -> None:
        """Warn once, however many calls of a subcircuit read this card."""
        if message not in self._warned:
            self._warned.add(message)
            warn(f"{self.place}: {message}")

    @cached_property
    def _warned(self) -> set[str]:
        return set()

    @contextmanager
    def blamed(self, name: str = "") -> Iterator[None]:
        """Put this card's place, and the element's name, on the errors of a block."""
        try:
            yield
        except LocatedError:
            raise
        except CircuitError as error:
            named = not name or str(error).startswith(f"{name}:")
            raise self.error(str(error) if named else f"{name}: {error}") from None

    @contextmanager
    def optional(self, what: str) -> Iterator[None]:
        """Make the error of a block a warning that `what` is ignored."""
        try:
            yield
        except CircuitError as error:
            self.warn(f"{what} is ignored: {str(error).removeprefix(f'{self.place}: ')}")


def warn(message: str) -> None:
    quiet.warn(message, NetlistWarning)


def split_fields(text: str) -> list[str]:
    """Spaces, commas and parentheses separate; `=` and `{an expression}` are fields."""
    return _FIELD.findall(text) or [text]


def split_options(fields: list[str]) -> tuple[list[str], dict[str, str]]:
    """The plain fields, and those of the form `name=value`."""
    plain: list[str] = []
    options: dict[str, str] = {}
    rest = iter(fields)
    previous = "="
    for field in rest:
        if field == "=":
            value = next(rest, "=")
            if previous == "=" or value == "=":
                raise CircuitError("'=' needs a name before it and a value after it.")
            options[plain.pop()] = value
        else:
            plain.append(field)
        previous = field
    return plain, options
