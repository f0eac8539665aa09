"""The folders from which a netlist may read, and how a written path is found in them."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from mvi_cvx.circuits._errors import CircuitError, listing

Folder = str | os.PathLike[str]

# From a root, a drive, a home folder or a variable: the path of another machine's tool.
_ABSOLUTE = re.compile(r"[/~$%]|[A-Za-z]:")
# No tool writes a deeper path, and every tail of one is tried.
_DEEPEST_PATH = 64


class Found(NamedTuple):
    #: The file, with every link followed.
    path: Path
    #: Whether a relative path led nowhere, and a file of the same name stands in.
    substitute: bool


class Folders:
    """The netlist's own folder and the libraries. No file outside them is ever found."""

    def __init__(self, own: Folder | None, library: Folder | Iterable[Folder]) -> None:
        given = [library] if isinstance(library, str | os.PathLike) else list(library)
        for folder in given:
            if not os.path.isdir(folder):
                raise CircuitError(f"the library {os.fspath(folder)} is not a folder.")
        folders = given if own is None else [own, *given]
        #: Each folder's real path, and the name under which the user knows it.
        self.roots = {Path(os.path.realpath(folder)): Path(folder) for folder in folders}
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def find(self, written: str, beside: Path | None) -> Found:
        """The file that a card in the file `beside` names."""
        text = written.replace("\\", "/")
        if "\0" not in text and text.count("/") <= _DEEPEST_PATH:
            starts = [*([beside.parent] if beside else []), *self.roots]
            for rank, tail in enumerate(_tails(text)):
                for start in starts:
                    if path := self._file(Path(os.path.normpath(start / tail))):
                        return Found(path, rank > 0 and not _ABSOLUTE.match(text))
        # One message, whether or not there is such a file elsewhere.
        raise CircuitError(
            f"{written!r:.200} is not in {listing(map(_quoted, self.roots.values()))}, and files "
            "are read from nowhere else, not through a link either. Copy it there, or name its "
            "folder with library= or --library."
        )

    def shown(self, path: Path) -> str:
        root = next(root for root in self.roots if path.is_relative_to(root))
        return str(self.roots[root] / path.relative_to(root))

    def _file(self, wanted: Path) -> Path | None:
        for path in self._spellings(wanted):
            real = self._inside(path)
            if real and os.path.isfile(real):
                return real
        return None

    def _spellings(self, wanted: Path) -> Iterator[Path]:
        """The path itself, then what it is below each root if letter case does not count."""
        yield wanted
        for root in self.roots:
            depth = len(root.parts)
            if str(Path(*wanted.parts[:depth])).casefold() == str(root).casefold():
                path = root
                for part in wanted.parts[depth:]:
                    path /= self._spelling(path, part)
                yield path

    def _spelling(self, folder: Path, name: str) -> str:
        if folder not in self._listings:
            entries = self._listings[folder] = {}
            if self._inside(folder) and os.path.isdir(folder) and os.access(folder, os.R_OK):
                for entry in sorted(os.listdir(folder)):
                    entries.setdefault(entry.casefold(), []).append(entry)
        matches = self._listings[folder].get(name.casefold(), [name])
        if name not in matches and len(matches) > 1:
            raise CircuitError(f"{name!r} could be {' or '.join(matches)}; write it exactly.")
        return name if name in matches else matches[0]

    def _inside(self, path: Path) -> Path | None:
        real = Path(os.path.realpath(path))
        return real if any(map(real.is_relative_to, self.roots)) else None


def _tails(path: str) -> Iterator[str]:
    """The path, then ever shorter ends of it down to the bare name."""
    # Windows would ask another machine about //host/share.
    if not path.startswith("//"):
        yield path
    parts = [part for part in path.split("/") if part]
    for first in range(1, len(parts)):
        yield "/".join(parts[first:])
    yield from parts[-1:]


def _quoted(folder: Path) -> str:
    return "the current folder" if folder == Path() else f"the folder {folder}"
