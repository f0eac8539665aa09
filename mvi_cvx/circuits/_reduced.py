"""A circuit's operating point or backward Euler step, declared as a `Problem` in its devices.

`_engine/ports.py` has the reduction. Here its unknowns get names, its laws become g and C, and its
numbers follow the circuit's parameters.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from mvi_cvx._affine import Affine
from mvi_cvx._problem import Problem
from mvi_cvx._runtime.quiet import quietly
from mvi_cvx._types import Array
from mvi_cvx.circuits import _elements as parts
from mvi_cvx.circuits._engine import static
from mvi_cvx.circuits._engine.network import Network
from mvi_cvx.circuits._engine.pivoting import Equations, Point
from mvi_cvx.circuits._engine.ports import Form, Ports
from mvi_cvx.circuits._engine.restart import (
    STORE_KINDS,
    carried_setting,
    carried_state,
    given_state,
)
from mvi_cvx.circuits._engine.schemes import EULER
from mvi_cvx.circuits._engine.search import INEQUALITY_ACCURACY, Search
from mvi_cvx.circuits._errors import CircuitError, listing, positive, real
from mvi_cvx.circuits._parameters import Number, evaluated
from mvi_cvx.circuits._traces import Traces

#: The numbers of an inequality, by name.
_Data = dict[str, Array]


class Instant(NamedTuple):
    """Which of a circuit's equations are meant: those at DC, or those of a step from a state."""

    step: Number | None = None
    state: Mapping[str, Number] | Traces | None = None

    def ports(self, network: Network) -> Ports:
        if self.step is None:
            return Ports(*static.dc_equations(network), None)
        h, euler = positive(evaluated(self.step, "the step"), "the step"), Search(network, EULER)
        guess = euler.cold()
        if isinstance(self.state, Traces):
            final = self.state._final_state()
            time, state = final.time, carried_state(network, final)
            guess = guess._replace(setting=carried_setting(euler.modes, final))
        else:
            time, state = _named_state(network, evaluated(self.state or {}, "the state"))
        return Ports(euler, Equations(h, state, network.drive(np.array(time + h))), guess)


def _named_state(network: Network, given: Mapping[Any, Any]) -> tuple[float, Array]:
    """The time and the states, from values by the names of elements, nodes or traces."""
    stores = network.of(*STORE_KINDS)
    branches: dict[str, int] = {}
    for element, k in zip(network.owners(stores), stores, strict=True):
        if isinstance(element, parts.Store):
            name, letter = element.name.lower(), "vi"[isinstance(element, parts.Inductor)]
            branches |= {name: k, f"{letter}({name})": k}
    nodes = {name: node for node in network.nodes for name in (node, f"v({node})")}
    time, potentials, memory = 0.0, {}, np.full(network.branch_count, np.nan)
    for key, value in given.items():
        name, value = parts.node_name(key), real(value, f"the state's {key}")
        if name == "time":
            time = value
        elif name in nodes:
            potentials[nodes[name]] = value
        elif name in branches:
            memory[branches[name]] = value
        elif name not in network.columns:
            raise CircuitError(
                f"the state names {key}, which is no capacitor, inductor or node. The capacitors "
                f"and inductors are: {listing([*branches][::2]) or 'none'}."
            )
    return time, given_state(network, potentials, memory)[0]


class Reduced:
    """The inequality of a circuit, whose numbers are found again when `parameters` change."""

    def __init__(
        self, network: Callable[[], Network], instant: Instant, parameters: list[cp.Parameter]
    ) -> None:
        self._network, self._instant, self._parameters = network, instant, parameters
        self._cache: tuple[list[bytes], Ports, _Data] | None = None
        first = network()
        with np.errstate(all="ignore"):
            ports = instant.ports(first)
            if not len(ports):
                raise CircuitError(
                    "the circuit is no inequality, as it has no diode or other nonlinear device. "
                    "Its equations are linear."
                )
            self.form: Form = ports.choose_form()
        self._names, self._layout = _names(first, ports, self.form), _layout_of(ports)
        self._keep(ports)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": None}

    def present(self) -> tuple[Ports, _Data]:
        if self._cache is None or self._cache[0] != self._values():
            with np.errstate(all="ignore"):
                ports = self._instant.ports(self._network())
            if _layout_of(ports) != self._layout:
                raise CircuitError(
                    "at these values of its parameters the circuit has other nonlinear parts than "
                    "this problem was made for. Call `problem` again."
                )
            self._keep(ports)
        assert self._cache is not None
        return self._cache[1:]

    def problem(self) -> Problem:
        ports, data = self.present()
        z = [cp.Variable(name=name) for name in self._names]
        if ports.valve_count < len(ports):
            return Problem(z, Affine(self._number("M"), self._number("q")), prox=self._prox)
        terms, constraints = [], []
        for k, variable in enumerate(z):
            two_way = np.isfinite(data["low"][k])
            if not self.form.by_current[k]:
                constraints += [variable <= self._number("high", k)]
                constraints += [variable >= self._number("low", k)] if two_way else []
            elif two_way:
                terms.append(self._number("width", k, nonneg=True) * cp.neg(variable))
            else:
                constraints.append(variable >= 0)
        T = Affine(self._number("M"), self._number("q with drops"))
        return Problem(z, T, cp.sum(terms) if terms else None, constraints)

    def _values(self) -> list[bytes]:
        return [np.asarray(each.value, float).tobytes() for each in self._parameters]

    def _keep(self, ports: Ports) -> None:
        form, valves = self.form, slice(ports.valve_count)
        matrix, constant = ports.operator(form)
        # A bound on a voltage is in the units of z, or of T if the unknown is the current.
        scale = np.where(form.by_current, form.weight * form.units, 1 / form.units)[valves]
        low, high, drops = scale * ports.low, scale * ports.high, np.zeros(len(ports))
        drops[valves] = high * form.by_current[valves]
        data = {"M": matrix, "q": constant, "q with drops": constant + drops}
        self._cache = self._values(), ports, data | {"low": low, "high": high, "width": high - low}

    def _read(self, name: str, index: Any) -> Array:
        return self.present()[1][name][index]

    def _number(self, name: str, index: Any = ..., **attributes: bool) -> Any:
        value = self._read(name, index)
        if not self._parameters:
            return value
        return cp.CallbackParam(partial(self._read, name, index), np.shape(value), **attributes)

    def _prox(self, v: tuple[Array, ...], step: float) -> tuple[Array, ...]:
        return tuple(self.present()[0].resolvent(self.form, np.array(v), step))


def _layout_of(ports: Ports) -> tuple[int, list[bool]]:
    return len(ports), np.isfinite(ports.low).tolist()


def _names(network: Network, ports: Ports, form: Form) -> list[str]:
    """Such as i(d1), v(d2)/30, or i(q1:2) for the second port of an element."""
    owners = [name.lower() for name in network.names(ports.branches)]
    counts, seen, names = Counter(owners), Counter[str](), []
    for owner, by_current, unit in zip(owners, form.by_current, form.units, strict=True):
        seen[owner] += 1
        name = f"{owner}:{seen[owner]}" if counts[owner] > 1 else owner
        names.append(f"{'i' if by_current else 'v'}({name})" + f"/{unit:g}" * bool(unit != 1))
    return names


def solved_point(network: Network, guess: dict[str, float], options: dict[str, Any]) -> Point:
    """The operating point that `Problem.solve(**options)` finds, refined in the mode it shows.

    Without options, or nonlinear devices, the engine searches in its own way.
    """
    search, equations = static.dc_equations(network)
    start = static.guessed(search, equations.drive, guess)
    if not options or not (len(network.valves) or network.laws):
        return search.solve(equations, start)
    reduced = Reduced(lambda: network, Instant(), [])
    ports = reduced.present()[0]
    if start is not None and "x0" not in options:
        options = options | {"x0": tuple(ports.unknowns_of(reduced.form, start.x))}
    with quietly():
        result = reduced.problem().solve(**options)
    if not result.solved:
        raise CircuitError(
            f"{result.method} found no operating point. {result.status}: {result.message}"
        )
    accuracy = max(INEQUALITY_ACCURACY, options.get("tol", 0.0))
    point = search.follow(equations, ports.point_of(reduced.form, np.array(result.x), accuracy))
    if point is None:
        raise CircuitError(
            f"the answer of {result.method} is too rough to show which devices conduct. Give a "
            "smaller tol."
        )
    return point
