"""Numbers that may be parameters."""

import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._errors import ModelError
from mvi_cvx._foreign import as_number
from mvi_cvx._types import Array, Indices

#: A real number, a scalar parameter, or a scalar expression of parameters.
Number: TypeAlias = float | cp.Expression


class Range(NamedTuple):
    holds: Callable[[float], bool]
    demand: str


FINITE = Range(math.isfinite, "must be finite")
NONNEGATIVE = Range(lambda value: 0 <= value < math.inf, "must be finite and not negative")
POSITIVE = Range(lambda value: 0 < value < math.inf, "must be positive and finite")
LIMIT = Range(lambda value: value >= 0, "must not be negative")


class Entry(NamedTuple):
    """A number of a declaration, what messages call it, and the values that it may take."""

    number: Any
    what: str
    allowed: Range = FINITE


def check(entries: Iterable[Entry], need_values: bool = False) -> None:
    for number, what, allowed in entries:
        if isinstance(number, cp.Expression):
            if number.size != 1 or number.variables() or number.is_complex():
                raise ModelError(f"{what} must be one real number or parameter, not {number}.")
            if number.value is None:
                if need_values:
                    raise ModelError(f"{what} is {number}, which has no value.")
                continue
        elif not isinstance(as_number(number), Real):
            raise ModelError(f"{what} must be a number or a cp.Parameter, not {number!r:.80}.")
        if math.isnan(value := value_of(number)):
            raise ModelError(f"{what} is nan, as a missing value is, but it must be a number.")
        if not allowed.holds(value):
            raise ModelError(f"{what} is {value:g}, but it {allowed.demand}.")


def value_of(number: Number) -> float:
    return np.asarray(number.value).item() if isinstance(number, cp.Expression) else float(number)


def _pooled(numbers: Sequence[Number]) -> tuple[Array, list[cp.Expression], Indices]:
    """The plain numbers, the distinct expressions, and where in these two each entry is."""
    plain: list[float] = []
    expressions: dict[int, tuple[int, cp.Expression]] = {}
    places = []
    for number in numbers:
        if isinstance(number, cp.Expression) and number.parameters():
            places.append(-1 - expressions.setdefault(id(number), (len(expressions), number))[0])
        else:
            places.append(len(plain))
            plain.append(value_of(number))
    indices = np.array(places, dtype=np.intp)
    indices = np.where(indices < 0, len(plain) - 1 - indices, indices)
    return np.array(plain), [expression for _, expression in expressions.values()], indices


def as_expression(numbers: Sequence[Number]) -> cp.Expression:
    plain, expressions, indices = _pooled(numbers)
    if not expressions:
        return cp.Constant(plain)
    parts = [cp.vec(expression, order="C") for expression in expressions]
    return cp.hstack([plain, *parts] if plain.size else parts)[indices]


def as_node(numbers: Sequence[Number], lower: Lowering) -> graph.Node:
    plain, expressions, indices = _pooled(numbers)
    if not expressions and plain.size and (plain == plain[0]).all():
        return graph.spread(plain[0], plain.size)
    return graph.take([graph.constant(plain), *map(lower, expressions)], indices)
