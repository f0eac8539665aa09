"""`.model` cards, and the account of which of their parameters are honoured."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._errors import CircuitError, real
from mvi_cvx.circuits._netlist.blocks import Block
from mvi_cvx.circuits._netlist.cards import Card, split_options
from mvi_cvx.circuits._netlist.values import Parameters, number

Check = Callable[[float, str], float]
Law = TypeVar("Law")

# Labels, ratings and noise.
_HARMLESS = re.compile(
    r"mfg|type|pn|iave|ipk|irms|vpk|vrrm|diss|vceo|icrating|\w+_max|kf|af|ef|lf|wf|cth0|rth0"
)
# Terms that a value of zero turns off, and levels that mean the plain model.
_OFF_AT_ZERO = re.compile(
    r"jsw|isw|cjp|cjsw|pj|jtun|jtunsw|ibvl|iss|ptf|rco|qco|quasimod|lser|vser|epsilon|revepsilon"
    r"|tlevc?|xp|xm|[lw][mp]"
)
_TEMPERATURE_COEFFICIENT = re.compile(
    r"t[a-z]+[12]|tr[sbce]|tcv|tikf|tvj[ces]?|tpb|tphp|tlevc?|ct[acepst]|gap[12]"
)


@dataclass
class Model:
    """A model's type and its parameters as written."""

    card: Card
    kind: str
    given: dict[str, str]
    parameters: Parameters
    _read: set[str] = field(default_factory=set)
    _law: Any = None

    def law(self, kinds: Collection[str], device: str, read: Callable[["Model"], Law]) -> Law:
        """What `read` makes of it, once for all the elements that use it."""
        if self.kind not in kinds or self._law is None:
            with self.card.blamed(f"model {self.card.fields[1]}"):
                if self.kind not in kinds:
                    wanted = " or ".join(kinds).upper()
                    raise CircuitError(
                        f"its type is {self.kind.upper():.40}, and {device} needs {wanted}."
                    )
                self._law = read(self)
            self._warn_of(self._unread(), "")
        return self._law

    def rename(self, aliases: dict[str, str]) -> None:
        self.given = {aliases.get(key, key): text for key, text in self.given.items()}

    def value(self, key: str, default: float, check: Check = real) -> float:
        self._read.add(key)
        if key not in self.given:
            return default
        return check(self.parameters.evaluate(self.given[key]), key.upper())

    def refinement(self, key: str, default: float, check: Check = real) -> float:
        """The same for a term that the device can do without, if its value makes no sense."""
        with self.card.optional(f"model {self.card.fields[1]}: {key.upper()}"):
            return self.value(key, default, check)
        return default

    def warn(self, message: str) -> None:
        self.card.warn(f"model {self.card.fields[1]}: {message}")

    def away_from_nominal(self) -> None:
        """An element of this model is at another temperature than that of its parameters."""
        self._warn_of(self._unread(coefficients=True), ", although the temperature is not TNOM")

    def _unread(self, *, coefficients: bool = False) -> list[str]:
        return [
            key
            for key, text in self.given.items()
            if key not in self._read
            and not _HARMLESS.fullmatch(key)
            and bool(_TEMPERATURE_COEFFICIENT.fullmatch(key)) == coefficients
            and not (number(text) == 0 and (coefficients or _OFF_AT_ZERO.fullmatch(key)))
            and (key, number(text)) != ("level", 1)
        ]

    def _warn_of(self, keys: list[str], why: str) -> None:
        if keys:
            self.warn(f"ignoring {', '.join(keys).upper():.400}{why}.")


def read_model(block: Block, name: str, parameters: Parameters) -> Model:
    card = block.models[name][0]
    with card.blamed(f"model {name}"):
        return Model(card, *_type_and_parameters(block, card, 0), parameters)


def _type_and_parameters(block: Block, card: Card, depth: int) -> tuple[str, dict[str, str]]:
    kind, *fields = card.fields[2:]
    inherited: dict[str, str] = {}
    if kind.startswith("ako:"):  # "A kind of" another model, in PSpice and LTspice.
        name = kind[4:] or "".join(fields[:1])
        fields = fields[kind == "ako:" :]
        bases = next((scope.models[name] for scope in block.scopes() if name in scope.models), None)
        if bases is None:
            raise CircuitError(f"AKO names the unknown model {name!r:.60}.")
        _limits.require(depth, _limits.NESTING, "levels of AKO")
        kind, inherited = _type_and_parameters(block, bases[0], depth + 1)
        fields = fields[fields[:1] == [kind] and fields[1:2] != ["="] :]
    stray, given = split_options(fields)
    # ngspice also takes `name value`.
    for key, text in zip(stray[::2], [*stray[1::2], ""], strict=False):
        if number(text) is None or not key[0].isalpha():
            raise CircuitError(f"expected name=value, not {key!r:.60}.")
        given[key] = text
    return kind, inherited | given
