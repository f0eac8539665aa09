"""Checks on a method's parameters."""

import math
from collections.abc import Callable
from numbers import Real
from typing import TypeAlias

from mvi_cvx._foreign import as_number

#: A constant, or a function of the iteration n = 0, 1, ...
Schedule: TypeAlias = float | Callable[[int], float]


def require(name: str, value: object, low: float, high: float, ends: str = "()") -> None:
    """Raise unless `value` is a number in the interval; `ends` holds its two brackets."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        above = number >= low if ends[0] == "[" else number > low
        below = number <= high if ends[1] == "]" else number < high
        if above and below:
            return
    raise ValueError(
        f"{name} must be a number in {ends[0]}{low:.6g}, {high:.6g}{ends[1]}, not {value!r}."
    )


def require_step(step: object) -> None:
    if step is not None:
        require("step", step, 0, math.inf)


def term(name: str, schedule: Schedule, n: int, ends: str = "[)", high: float = 1) -> float:
    """The n-th term of a schedule, which must lie between 0 and `high`."""
    value = as_number(schedule(n)) if callable(schedule) else schedule
    require(f"{name}({n})" if callable(schedule) else name, value, 0, high, ends)
    return value
