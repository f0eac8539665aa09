"""What can be wrong with a circuit, and the checks that say so."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from mvi_cvx._errors import ModelError

ABSOLUTE_ZERO = -273.15
# A message lists this many names, which fit a line, and counts the rest.
_NAMES_SHOWN = 6


class CircuitError(ModelError):
    """The circuit is malformed or has no solution.

    `message` gives the cause, and `elements` names those at fault.

    >>> from mvi_cvx.circuits import Circuit
    >>> circuit = Circuit()
    >>> circuit.voltage_source("V1", "a", "0", 5)
    >>> circuit.diode("D1", "a", "0")
    >>> try:
    ...     circuit.operating_point()
    ... except CircuitError as error:
    ...     print(error.elements)
    ('V1', 'D1')
    """

    def __init__(self, message: str, elements: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.elements = tuple(elements)


class NetlistWarning(UserWarning):
    """Part of a netlist is ignored, or may not mean what its author meant.

    To refuse such netlists, pass it to `warnings.simplefilter("error", ...)`. It is then raised:

    >>> issubclass(NetlistWarning, UserWarning)
    True
    """


class StabilityWarning(NetlistWarning):
    """The circuit would not stay on the solution that is shown, or leaves it only by rounding.

    It is a kind of `NetlistWarning`, so that one filter covers every difference from SPICE:

    >>> issubclass(StabilityWarning, NetlistWarning)
    True
    """


def listing(names: Iterable[str]) -> str:
    """Names for a message, cut short if there are many."""
    names = list(dict.fromkeys(names))
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def real(value: Any, what: str, *, infinite: bool = False) -> float:
    try:
        if isinstance(value, str | bytes | complex):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise CircuitError(f"{what} must be a number, not {value!r:.60}.") from None
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise CircuitError(f"{what} must be finite, not {number}.")
    return number


def nonnegative(value: Any, what: str, *, infinite: bool = False) -> float:
    number = real(value, what, infinite=infinite)
    if number < 0:
        raise CircuitError(f"{what} is negative ({number:g}); it must be zero or more.")
    return number


def positive(value: Any, what: str, *, infinite: bool = False) -> float:
    number = real(value, what, infinite=infinite)
    if number <= 0:
        raise CircuitError(f"{what} must be positive, not {number:g}.")
    return number


def fraction(value: Any, what: str) -> float:
    number = nonnegative(value, what)
    if number > 1:
        raise CircuitError(f"{what} must be between 0 and 1, not {number:g}.")
    return number


def celsius(value: Any, what: str) -> float:
    number = real(value, what)
    if number <= ABSOLUTE_ZERO:
        raise CircuitError(f"{what}, {number:g} °C, is not above absolute zero.")
    return number


def optional(value: Any, what: str, check: Callable[[Any, str], float] = real) -> float | None:
    return None if value is None else check(value, what)
