"""`.options` and `.temp`."""

import math
import re
from dataclasses import dataclass
from itertools import pairwise

from mvi_cvx.circuits._engine.plan import DEFAULT_TOL
from mvi_cvx.circuits._errors import CircuitError, celsius, nonnegative, positive
from mvi_cvx.circuits._netlist.cards import Card
from mvi_cvx.circuits._netlist.values import Parameters, number

OPTION_CARDS = (".opt", ".option", ".options", ".temp")
# People write tiny values of RELTOL freely, and each decade nearly doubles the steps.
_TIGHTEST = 1e-8
# How SPICE iterates, steps and prints, and defaults of devices that are refused anyway.
_HARMLESS = re.compile(
    "absdv|abstol|accurate|acct|advconv|autopartial|badmos3|baudrate|brief|bypass|chgtol"
    "|conv(?:absstep|limit|step)|copynodesets|cptime|def(?:ad|as|l|m|w)|delay|expand|fastaccess"
    "|filetype|gminfactor|gminsteps|indverbosity|ingold|interp|itl[1-6]|keepopinfo|klu|library"
    "|limpts|limtim|list|lvlcod|lvltim|maxevtiter|maxopalter|maxord|maxstep|maxwarns|meas\\w*"
    "|method|minbreak|no(?:acct|bias|de|dedamping|echo|init|mod|opac|opalter|opiter|page|refvalue)"
    "|nomarch|numdgt|oldlimit|opts|pivrel|pivtol|plot(?:abstol|reltol|vntol|winsize)|post|probe"
    "|reldv|savecurrents\\w*|seed|seedinfo|solver|sparse|srcsteps|stepgmin|topologycheck"
    "|trtol|trytocompact|vntol|warn|width|xmu"
)


@dataclass
class Options:
    """The options that are honoured, under SPICE's names."""

    temp: float = 27.0
    tnom: float = 27.0
    gmin: float = 1e-12
    rshunt: float = math.inf
    cshunt: float = 0.0
    rseries: float = 0.0
    reltol: float = 1e-3

    def accuracy(self) -> dict[str, float]:
        """The arguments of a transient. RELTOL may tighten its tolerance, but never loosen it."""
        return {"tol": max(self.reltol, _TIGHTEST)} if self.reltol < DEFAULT_TOL else {}


_CHECKS = {"temp": celsius, "tnom": celsius, "rshunt": positive, "reltol": positive}
_CHECKS |= dict.fromkeys(("gmin", "cshunt", "rseries"), nonnegative)
#: The names with which `set` changes a simulation.
CHANGING_OPTIONS = {*_CHECKS, "autostop", "diogradingcoeffmax", "epsmin", "gshunt", "ramptime"}


def changing_options(card: Card) -> dict[str, str]:
    """The options of a card that are not known to be harmless. A flag has the value ""."""
    fields = card.fields[1:]
    if card.keyword == ".temp":
        values = [field for field in fields if field != "="]
        if values[1:]:
            card.warn(".temp: only the first temperature is run.")
        return {"temp": values[0] if values else ""}
    options = {}
    for k, (before, name) in enumerate(pairwise(["", *fields])):
        if "=" not in (before, name) and number(name) is None and not _HARMLESS.fullmatch(name):
            assigned = fields[k + 1 : k + 2] == ["="]
            options[name] = "".join(fields[k + 2 : k + 3]) if assigned else ""
    return options


def read_options(cards: list[Card], scripted: list[Card], parameters: Parameters) -> Options:
    """As in ngspice, the last value counts; .temp overrides .options, and a script both."""
    options = Options()
    for card in [*sorted(cards, key=lambda card: card.keyword == ".temp"), *scripted]:
        for name, text in changing_options(card).items():
            with card.optional(f"the option {name:.40}"):
                if name not in _CHECKS:
                    raise CircuitError("it is not supported, and may change the result.")
                if not text:
                    raise CircuitError(f"expected {name}=value.")
                setattr(options, name, _CHECKS[name](parameters.evaluate(text), name.upper()))
    return options
