"""`.control` blocks. They are never run: their analyses and options are read as cards."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from mvi_cvx.circuits._netlist.cards import Card
from mvi_cvx.circuits._netlist.options import CHANGING_OPTIONS, changing_options

ANALYSES = (".op", ".dc", ".tran")
OTHER_ANALYSES = (".ac", ".disto", ".noise", ".pss", ".pz", ".sens", ".sp", ".step", ".tf")
# Commands that show, store or work on results, or manage the session.
_HARMLESS = re.compile(
    "asciiplot|cd|compose|cross|cutout|define|deftype|destroy|diff|display|echo|else|end|exit|fft"
    "|fourier|gnuplot|hardcopy|help|history|iplot|let|linearize|listing|load|meas|measure|plot"
    "|print|probe|psd|quit|remcirc|reset|reshape|rusage|save|setplot|setscale|settype|shell|show"
    "|showmod|spec|status|strcmp|transpose|undefine|unlet|version|where|wrdata|write|wrnodev|wrs2p"
)
_BRANCHES = ("dowhile", "foreach", "goto", "if", "repeat", "while")
_RUN = ("run", "bg_run")
_VARIABLE = re.compile(r"\$(?![Nn]_\d|G_)[&\w{]+")


@dataclass
class Script:
    """What the .control blocks of a netlist ask for."""

    #: The options set before the first analysis, as .options cards.
    options: list[Card] = field(default_factory=list)
    #: The analyses before the first `run`, which runs those of the cards, and the others.
    before_cards: list[Card] = field(default_factory=list)
    after_cards: list[Card] = field(default_factory=list)
    _has_run: bool = False
    _settled: bool = False
    _branches: bool = False

    def read(self, opening: Card, rest: Iterator[Card]) -> None:
        for card in rest:
            if card.keyword == ".endc":
                return
            self._command(card)
        raise opening.error(".control has no .endc.")

    def _command(self, card: Card) -> None:
        word = card.keyword
        if f".{word}" in (*ANALYSES, *OTHER_ANALYSES):
            self._analysis(card)
        elif word in _RUN:
            self._has_run = self._settled = True
        elif word in ("option", "options", "set", "unset"):
            self._option(card)
        elif word in _BRANCHES:
            self._branches = True
        elif not _HARMLESS.fullmatch(word) and card.fields[1:2] != ["="]:
            card.warn(f"{word:.40} is ignored, as a .control block is not run.")

    def _analysis(self, card: Card) -> None:
        self._settled = True
        variable = _VARIABLE.search(card.written.partition(";")[0])
        if variable:
            card.warn(f"{card.keyword}: {variable[0]:.40} and the rest of the line are ignored.")
        elif self._branches:
            card.warn(f"{card.keyword} is taken once, whatever a loop or an if before it says.")
        late = self._has_run or variable
        (self.after_cards if late else self.before_cards).append(
            replace(card, text=f".{card.text}")
        )

    def _option(self, card: Card) -> None:
        options = changing_options(card)
        if not card.keyword.startswith("option"):
            # Any other name is a variable of the script or of its plots.
            options = {name: text for name, text in options.items() if name in CHANGING_OPTIONS}
        for name, text in options.items():
            if self._settled or self._branches or card.keyword == "unset":
                card.warn(
                    f"{card.keyword} {name:.40} is ignored: an option counts only if it is set "
                    "before any analysis, loop or if."
                )
            elif name in ("cshunt", "rseries"):
                card.warn(f"as in ngspice, {name} is ignored here; put it on an .options card.")
            else:
                self.options.append(replace(card, text=f".options {name}={text}".rstrip("=")))
