"""A netlist's sorted cards, which become a circuit and its analyses for given `.param` values."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp

from mvi_cvx._cvxpy.parameters import parameters_of
from mvi_cvx.circuits._circuit import Circuit
from mvi_cvx.circuits._elements import GROUND
from mvi_cvx.circuits._elements import Options as CircuitOptions
from mvi_cvx.circuits._errors import CircuitError, listing, real
from mvi_cvx.circuits._netlist.analyses import Analysis, read_analyses, timing
from mvi_cvx.circuits._netlist.blocks import Block
from mvi_cvx.circuits._netlist.expand import Expansion, scope_of
from mvi_cvx.circuits._netlist.instance import Deck, Instance
from mvi_cvx.circuits._netlist.options import OPTION_CARDS, read_options
from mvi_cvx.circuits._netlist.script import Script
from mvi_cvx.circuits._netlist.values import Parameters
from mvi_cvx.circuits._parameters import Deferred, Number, evaluated, holds_parameters

#: Values for `.param` names: numbers, SPICE's text such as "4k7", or expressions of parameters.
Overrides = Mapping[str, Number | str]


class Expanded(NamedTuple):
    deck: Deck
    expansion: Expansion
    analyses: dict[str, Analysis]
    parameters: Parameters
    #: Whether an option, such as the temperature, depends on a CVXPY parameter.
    options_vary: bool


class Template:
    def __init__(
        self,
        name: str,
        title: str,
        cards: tuple[Block, Script],
        missing: list[str],
        params: Overrides,
    ) -> None:
        self._name, self._title, self._missing = name, title, missing
        self._top, self._script = cards
        self._params = _checked(params, self._top, name)
        #: Those of `params` that hold CVXPY parameters.
        self.varying = {k: v for k, v in self._params.items() if holds_parameters(v, k)}
        self._last: tuple[dict[str, Any], Expanded] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def first(self) -> Expanded:
        """Where a CVXPY parameter has no value yet, the netlist's own stands in."""
        unset = [
            k for k, v in self.varying.items() if any(p.value is None for p in parameters_of([v]))
        ]
        return self._expanded({k: v for k, v in self._params.items() if k not in unset})

    def present(self) -> Expanded:
        return self._expanded(self._params)

    def following_circuit(self, first: Expanded) -> Circuit:
        """A circuit that is expanded again whenever the CVXPY parameters have changed."""
        options = first.deck.circuit._arguments()
        for name in vars(CircuitOptions()) if first.options_vary else ():
            if math.isfinite(options[name]):
                options[name] = cp.CallbackParam(partial(self._option, name), name=name)
        circuit = Circuit(**options)
        deferred = Deferred(self._add_elements, {"name": self._name, "params": self.varying})
        circuit._elements = dict.fromkeys(first.deck.circuit._elements, deferred)
        return circuit

    def _option(self, name: str) -> float:
        return getattr(self.present().deck.circuit, name)

    def _add_elements(self, circuit: Circuit, name: str, params: Overrides) -> None:
        circuit._elements |= self._expanded(self._params | dict(params)).deck.circuit._elements

    def _expanded(self, params: dict[str, Any]) -> Expanded:
        params = evaluated(params, self._name)
        if self._last is None or self._last[0] != params:
            self._last = params, self._expand(params)
        return self._last[1]

    def _expand(self, params: dict[str, Any]) -> Expanded:
        top, parameters = self._top, scope_of(self._top)
        for key, value in params.items():
            text = value if isinstance(value, str) else repr(real(value, f"{self._name}: {key}"))
            parameters.define({key: (text.strip().lower(), top.parameters[key][1])})
        cards = [card for card in top.directives if card.keyword in OPTION_CARDS]
        options = read_options(cards, self._script.options, parameters)
        options_vary = any(map(parameters.has_been_used, self.varying))
        for key in params:
            parameters.evaluate(key)
        analyses = read_analyses(top, self._script, parameters)
        circuit = Circuit(
            self._title,
            temperature=options.temp,
            nominal_temperature=options.tnom,
            gmin=options.gmin,
            shunt_resistance=options.rshunt,
            shunt_capacitance=options.cshunt,
        )
        shared = (card.fields[1:] for card in top.directives if card.keyword == ".global")
        times = timing(analyses, parameters)
        deck = Deck(circuit, options, times, {GROUND}.union(*shared), self._missing)
        expansion = Expansion(Instance(deck, top, parameters))
        return Expanded(deck, expansion, analyses, parameters, options_vary)


def _checked(params: Overrides, top: Block, name: str) -> dict[str, Any]:
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict {{name: value}}, not {params!r:.60}.")
    checked: dict[str, Any] = {}
    for given, value in params.items():
        if (key := str(given).strip().lower()) not in top.parameters:
            known = listing(top.parameters) or "none"
            raise CircuitError(
                f"{name}: there is no .param {given!s:.60} to override. Outside its subcircuits "
                f"the netlist has {known}."
            )
        if key in checked:
            raise CircuitError(f"{name}: {key} is overridden twice, as names ignore case.")
        checked[key] = value
    return checked
