"""Numbers as SPICE writes them, and arithmetic on parameters. Nothing here is ever executed."""

import math
import operator
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from mvi_cvx.circuits import _limits
from mvi_cvx.circuits._errors import CircuitError
from mvi_cvx.circuits._netlist.cards import Card

_POWERS = {"t": 12, "g": 9, "meg": 6, "k": 3, "r": 0, "m": -3, "u": -6, "n": -9, "p": -12, "f": -15}
_POWERS |= {"µ": -6, "μ": -6, "ω": 0}
_SCALE = "meg|[tgkrmunpfµμω]"
_DIGITS = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_UNIT = "[a-zω]*"
_NUMBER = re.compile(rf"([-+]?{_DIGITS})(?:e([-+]?[0-9]{{1,4}}))?(mil|{_SCALE})?{_UNIT}")
# The scale in place of the decimal point, as in 4k7.
_MARKED_NUMBER = re.compile(rf"([-+]?[0-9]+)({_SCALE})([0-9]+){_UNIT}")
_NAME = r"[a-z_][\w#$%!\[\]]*"
_TOKEN = re.compile(rf"{_DIGITS}(?:e[-+]?[0-9]+)?\w*|{_NAME}|\*\*|\S")
_ASSIGNMENT = re.compile(rf"(?<![^\s,:(])({_NAME})\s*=")
_FUNCTION = re.compile(rf"\.func\s+({_NAME})\s*\(([^()]*)\)[\s=]*(\S.*)")
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "abs": abs,
    "atan": math.atan,
    "ceil": math.ceil,
    "cos": math.cos,
    "exp": math.exp,
    "floor": math.floor,
    "int": math.trunc,
    "ln": math.log,
    "log": math.log,
    "log10": math.log10,
    "max": max,
    "min": min,
    "pow": math.pow,
    "pwr": lambda base, exponent: math.pow(abs(base), exponent),
    "sin": math.sin,
    "sqrt": math.sqrt,
    "tan": math.tan,
    "tanh": math.tanh,
}
_OPERATORS: dict[str, tuple[int, Callable[[float, float], float]]] = {
    "+": (1, operator.add),
    "-": (1, operator.sub),
    "*": (2, operator.mul),
    "/": (2, operator.truediv),
    "**": (3, math.pow),
    "^": (3, math.pow),
}
_BRACKETS = {"(": ")", "{": "}", "'": "'"}


def number(text: str) -> float | None:
    """The value of a lower-case SPICE number; None if it is not one."""
    if match := _MARKED_NUMBER.fullmatch(text):
        return float(f"{match[1]}.{match[3]}e{_POWERS[match[2]]}")
    if match := _NUMBER.fullmatch(text):
        value = float(f"{match[1]}e{int(match[2] or 0) + _POWERS.get(match[3], 0)}")
        return value * 25.4e-6 if match[3] == "mil" else value
    return None


def split_assignments(text: str) -> tuple[str, dict[str, str]]:
    """What comes before the first `name=`, and each name's expression."""
    before, *rest = _ASSIGNMENT.split(text)
    pairs = zip(rest[::2], rest[1::2], strict=True)
    return before, {name: expression.strip().rstrip(",") for name, expression in pairs}


def names_in(expression: str) -> set[str]:
    return set(_TOKEN.findall(expression))


class Function(NamedTuple):
    arguments: list[str]
    body: str


def read_function(text: str) -> tuple[str, Function]:
    if not (match := _FUNCTION.fullmatch(text)):
        raise CircuitError("expected .func name(arguments) {expression}.")
    return match[1], Function(match[2].replace(",", " ").split(), match[3])


@dataclass
class Tally:
    """What all the scopes of one netlist count together."""

    depth: int = 0
    function_letters: int = 0
    #: Where ngspice would work out another value.
    differences: set[str] = field(default_factory=set)


class Parameters:
    """The parameters of one scope. They are worked out on first use, so order does not matter."""

    def __init__(
        self, outer: "Parameters | None" = None, functions: dict[str, Function] | None = None
    ) -> None:
        self._outer = outer
        self._functions = functions or {}
        self._definitions: dict[str, tuple[str, Card]] = {}
        self._values: dict[str, float] = {}
        self._pending: set[str] = set()
        self.tally: Tally = outer.tally if outer else Tally()

    def define(self, definitions: dict[str, tuple[str, Card]]) -> None:
        """Each name's expression, and the card that gives it."""
        self._definitions |= definitions

    def assign(self, name: str, value: float) -> None:
        self._values[name] = value

    def has_been_used(self, name: str) -> bool:
        return name in self._values

    def __contains__(self, name: str) -> bool:
        return any(name in s._values or name in s._definitions for s in self._scopes())

    def evaluate(self, text: str) -> float:
        """The value of a number, a parameter's name, or an expression."""
        value = number(text)
        if value is None:
            tokens = ["", *reversed(_TOKEN.findall(text))]
            try:
                value = self._expression(tokens)
                if tokens != [""]:
                    raise SyntaxError
            except SyntaxError:
                raise CircuitError(f"bad number {text!r:.60}.") from None
            except CircuitError:
                raise
            except (ArithmeticError, ValueError, TypeError) as error:
                raise CircuitError(f"cannot work out {text!r:.60}: {error}.") from None
        if not math.isfinite(value):
            raise CircuitError(f"bad number {text!r:.60}: it is too large.")
        return value

    def _scopes(self) -> Iterator["Parameters"]:
        scope: Parameters | None = self
        while scope is not None:
            yield scope
            scope = scope._outer

    def _lookup(self, name: str) -> float:
        for scope in self._scopes():
            # In a subcircuit, r={r} means the r outside.
            if name in scope._definitions and not (name in scope._values or name in scope._pending):
                expression, card = scope._definitions[name]
                scope._pending.add(name)
                try:
                    with card.blamed(f"parameter {name}"):
                        scope._values[name] = scope.evaluate(expression)
                finally:
                    scope._pending.remove(name)
            if name in scope._values:
                return scope._values[name]
        if name == "pi":
            return math.pi
        if name in self._pending:
            raise CircuitError(f"{name} is defined in terms of itself.")
        raise CircuitError(f"bad number {name!r:.60}: there is no parameter of this name.")

    @contextmanager
    def _deeper(self) -> Iterator[None]:
        _limits.require(self.tally.depth + 1, _limits.NESTING, "levels of nesting in an expression")
        self.tally.depth += 1
        try:
            yield
        finally:
            self.tally.depth -= 1

    def _expression(self, tokens: list[str], binding: int = 0) -> float:
        """Read operators that bind more tightly than `binding`, off the end of `tokens`."""
        value = self._operand(tokens)
        while tokens[-1] in _OPERATORS and _OPERATORS[tokens[-1]][0] > binding:
            strength, apply = _OPERATORS[tokens.pop()]
            base, value = value, apply(value, self._expression(tokens, strength))
            if apply is math.pow and base < 0 and value < 0:
                self.tally.differences.add("an odd power keeps its minus sign; ngspice drops it.")
        return value

    def _operand(self, tokens: list[str]) -> float:
        token = tokens.pop()
        if (value := number(token)) is not None:
            if "mil" in token:
                self.tally.differences.add("mil is 25.4e-6; in braces ngspice reads it as milli.")
            return value
        with self._deeper():
            if token in ("+", "-"):
                return self._expression(tokens, 2) * (-1 if token == "-" else 1)
            if token in _BRACKETS:
                value = self._expression(tokens)
                if tokens.pop() != _BRACKETS[token]:
                    raise SyntaxError
                return value
            if not re.fullmatch(_NAME, token):
                raise SyntaxError
            return self._call(token, tokens) if tokens[-1] == "(" else self._lookup(token)

    def _call(self, name: str, tokens: list[str]) -> float:
        own = next((s._functions[name] for s in self._scopes() if name in s._functions), None)
        if own is None and name not in _FUNCTIONS:
            raise CircuitError(f"the function {name!r:.60} is not supported.")
        arguments: list[float] = []
        while (separator := tokens.pop()) != ")":
            if separator != ("," if arguments else "("):
                raise SyntaxError
            arguments.append(self._expression(tokens))
        return self._apply(own, arguments) if own else _FUNCTIONS[name](*arguments)

    def _apply(self, function: Function, arguments: list[float]) -> float:
        if len(arguments) != len(function.arguments):
            raise TypeError(f"expected the arguments {', '.join(function.arguments)}")
        self.tally.function_letters += len(function.body)
        _limits.require(self.tally.function_letters, _limits.FUNCTION_LETTERS, "letters of .func")
        scope = Parameters(self)
        scope._values = dict(zip(function.arguments, arguments, strict=True))
        return scope.evaluate(function.body)
