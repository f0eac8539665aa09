"""A netlist: a circuit, and the analyses to run on it."""

import os
from collections.abc import Iterable
from pathlib import Path

from mvi_cvx._runtime.collector import uncollected
from mvi_cvx._runtime.entry import public_entry
from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._circuit import Circuit
from mvi_cvx.circuits._elements import Source
from mvi_cvx.circuits._errors import CircuitError, listing
from mvi_cvx.circuits._netlist.blocks import sort_cards
from mvi_cvx.circuits._netlist.cards import Card, warn
from mvi_cvx.circuits._netlist.doubts import warn_of_doubts
from mvi_cvx.circuits._netlist.folders import Folder, Folders
from mvi_cvx.circuits._netlist.includes import Includes
from mvi_cvx.circuits._netlist.survey import survey
from mvi_cvx.circuits._netlist.template import Expanded, Overrides, Template
from mvi_cvx.circuits._netlist.text import decode, split_lines, take_title
from mvi_cvx.circuits._traces import Traces
from mvi_cvx.circuits._waveforms import Constant

_PREFERENCE = ("tran", "dc", "op")


class Netlist:
    """A SPICE netlist: its `circuit`, and the `analyses` that it asks for.

    `read_netlist` and `parse_netlist` make one. `text` is the netlist itself, and `name` stands
    for its file in messages; `_folders` and `_path` say where includes lie; `read_netlist`
    explains `params`. Whatever is not honoured, and could change the result, brings
    a `NetlistWarning` or a `CircuitError`.

    >>> netlist = parse_netlist('''Clipper
    ... V1 in 0 0
    ... R1 in out 1k
    ... D1 out 0 ideal
    ... .model ideal D(Ron=0 Vfwd=0.7)
    ... .dc V1 0 1 0.5''')
    >>> netlist.analyses
    ('dc',)
    >>> netlist.run()["v(out)"].round(6)
    array([0. , 0.5, 0.7])
    """

    # The first release pickled its netlists without these.
    _guess: dict[str, float] | None = None
    _included: tuple[Path, ...] = ()
    #: It is kept only if a `.param` follows CVXPY parameters.
    _template: Template | None = None

    @uncollected()
    def __init__(
        self,
        text: str,
        name: str,
        _folders: Folders | None = None,
        _path: Path | None = None,
        *,
        params: Overrides | None = None,
    ) -> None:
        self._name = name
        lines = split_lines(text)
        title = take_title(lines, name)
        includes = Includes(_folders or Folders(None, ()), len(text))
        top, script = sort_cards(includes.cards(lines, name, _path))
        self._included = tuple(includes.files)
        survey(top, includes.missing)

        template = Template(
            name, title, (top, script), includes.missing, {} if params is None else params
        )
        deck, _, analyses, parameters, _ = first = template.first()
        #: The circuit, for other analyses or more elements.
        self.circuit: Circuit = deck.circuit
        self._cards = deck.cards
        try:
            self.circuit._network()
        except CircuitError as error:
            raise self._located(error, None) from None
        self._take_analyses(first)
        if template.varying:
            self._template, self.circuit = template, template.following_circuit(first)
        warn_of_doubts(deck, analyses)
        for difference in sorted(parameters.tally.differences):
            warn(f"{name}: {difference}")

    def _take_analyses(self, expanded: Expanded) -> None:
        deck, expansion, analyses, *_ = expanded
        initial, self._guess = expansion.initial_voltages(), expansion.guessed_voltages()
        if "tran" in analyses:
            analyses["tran"].arguments.update(deck.options.accuracy(), initial=initial)
        self._analyses = {kind: (card, arguments) for kind, (card, arguments) in analyses.items()}

    @property
    def analyses(self) -> tuple[str, ...]:
        """Which of "tran", "dc" and "op" the netlist asks for, in that order."""
        return tuple(kind for kind in _PREFERENCE if kind in self._analyses)

    @public_entry
    def run(self, analysis: str | None = None, *, progress: bool = False) -> Traces:
        """Run one `analysis`: by default the first of `analyses`, or else the operating point.

        `progress` shows a bar on a terminal.
        """
        if self._template:
            self._take_analyses(self._template.present())
        kind = (*self.analyses, "op")[0] if analysis is None else analysis
        if kind != "op" and kind not in self._analyses:
            raise CircuitError(f"{self._name}: there is no .{kind} analysis to run.")
        if analysis is None and not self.analyses:
            self._warn_of_waveforms()
        card, arguments = self._analyses.get(kind, (None, {}))
        try:
            if kind == "op":
                return self.circuit.operating_point(guess=self._guess)
            method = self.circuit.transient if kind == "tran" else self.circuit.dc_sweep
            traces = method(**arguments, guess=self._guess, progress=progress)
        except CircuitError as error:
            raise self._located(error, card) from None
        if card and (missed := traces._undersampled()):
            warn(
                f"{card.place}: the rows, {arguments['step']:g} s apart, are too coarse to show "
                f"{listing(missed)}. The summary and the plots show the steps taken; for the "
                "arrays and the CSV, give .tran a shorter step."
            )
        return traces

    def _warn_of_waveforms(self) -> None:
        sources = (part for part in self.circuit._parts() if isinstance(part, Source))
        if varying := [part.name for part in sources if not isinstance(part.waveform, Constant)]:
            warn(
                f"{self._name}: there is no analysis, so this is the operating point, without the "
                f"waveform of {listing(varying)}. Add .tran step stop."
            )

    def _located(self, error: CircuitError, otherwise: Card | None) -> CircuitError:
        card = next(
            (self._cards[name] for name in error.elements if name in self._cards), otherwise
        )
        return CircuitError(f"{card.place if card else self._name}: {error}", error.elements)

    def __repr__(self) -> str:
        return f"<Netlist {self._name!r}: {', '.join(self.analyses) or 'no analysis'}>"


@public_entry
def read_netlist(
    path: str | os.PathLike[str],
    *,
    library: Folder | Iterable[Folder] = (),
    params: Overrides | None = None,
) -> Netlist:
    """Read a SPICE netlist from the file `path`, in UTF-8, UTF-16 or Windows-1252.

    `.include` and `.lib` read from the file's own folder and below it, from the folder or
    folders in `library` and below them, and from nowhere else.

    `params` overrides `.param` values by name, with numbers or with text such as "4k7". With a
    CVXPY parameter, the circuit follows it, for `Circuit.sweep` and `Circuit.sensitivity`.

    >>> _ = Path("load.inc").write_text("R1 a 0 2k")
    >>> _ = Path("bias.cir").write_text("Bias\\nI1 0 a 1m\\n.include load.inc")
    >>> read_netlist("bias.cir").run()["v(a)"]
    2.0
    """
    name = os.fspath(path)
    with open(path, "rb") as file:
        data = file.read(_limits.FILE_BYTES + 1)
    _check_length(len(data), name)
    folder = Path(name).parent
    # Only the folder is resolved: if the netlist is a link, its includes lie beside the link.
    own = Path(os.path.realpath(folder), Path(name).name)
    return Netlist(decode(data, name), name, Folders(folder, library), own, params=params)


@public_entry
def parse_netlist(
    text: str,
    name: str = "netlist",
    *,
    library: Folder | Iterable[Folder] = (),
    params: Overrides | None = None,
) -> Netlist:
    """Read a SPICE netlist from the string `text`. `name` stands for the file in messages.

    No file is read, unless `library` gives a folder or folders for `.include` and `.lib`.
    `params` overrides `.param` values, as for `read_netlist`.

    >>> parse_netlist("Bias\\nI1 0 a 1m\\nR1 a 0 2k\\n.op")
    <Netlist 'netlist': op>
    """
    if not isinstance(text, str):
        raise TypeError(f"parse_netlist takes text, not {type(text).__name__}; see read_netlist.")
    _check_length(len(text), name)
    return Netlist(text, name, Folders(None, library), params=params)


def _check_length(length: int, name: str) -> None:
    if length > _limits.FILE_BYTES:
        raise CircuitError(
            f"{name}: the netlist is over the limit of {_limits.FILE_BYTES:,} bytes."
        )
