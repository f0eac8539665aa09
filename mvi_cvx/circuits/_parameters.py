"""Numbers that are CVXPY parameters, or expressions of them.

A declaration that holds one is kept as it was called, and is called again with the present values
at each analysis. So every number passes the same checks, and the engine sees only floats.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from mvi_cvx._copies.captured import cvxpy_objects
from mvi_cvx._cvxpy.parameters import parameters_of
from mvi_cvx.circuits._errors import CircuitError

#: A number, or a scalar CVXPY expression of parameters.
Number: TypeAlias = float | cp.Expression

_PLAIN = frozenset({float, int, str, bool, type(None)})


@dataclass(frozen=True, eq=False)
class Deferred:
    """A call of `function`, some of whose arguments hold parameters."""

    function: Callable[..., Any]
    arguments: dict[str, Any]

    def __call__(self, *leading: Any, owner: str) -> Any:
        """Call it with the present values. Errors name `owner`."""
        return self.function(*leading, **evaluated(self.arguments, owner))


class Parametric:
    """An object that is built only at an analysis if its constructor was given parameters."""

    _deferred: Deferred | None = None

    def _defer(self, kind: type, **arguments: Any) -> bool:
        """Keep the constructor's arguments if they hold parameters, and say whether they do."""
        if holds_parameters(arguments, f"a {kind.__name__}"):
            object.__setattr__(self, "_deferred", Deferred(kind, arguments))
        return self._deferred is not None


def expressions_in(value: Any) -> Iterator[cp.Expression]:
    """The CVXPY expressions in a value, in the containers and in the waveforms that it holds."""
    if type(value) in _PLAIN:
        return
    if isinstance(value, cp.Expression):
        yield value
    elif isinstance(value, Parametric):
        yield from expressions_in(value._deferred)
    elif isinstance(value, Deferred):
        yield from expressions_in(value.arguments)
    elif isinstance(value, dict | list | tuple) or _is_object_array(value):
        for part in value.values() if isinstance(value, dict) else value:
            if type(part) not in _PLAIN:
                yield from expressions_in(part)


def parameters_in(parts: Iterable[Any]) -> list[cp.Parameter]:
    """The parameters in these elements and values, and those that their functions name."""
    found: list[Any] = []
    for part in parts:
        found += expressions_in(part)
        values = part.arguments if isinstance(part, Deferred) else getattr(part, "__dict__", {})
        if functions := [value for value in values.values() if callable(value)]:
            named = cvxpy_objects(functions, through_functions=True)
            found += (each for each in named if isinstance(each, cp.Parameter))
    return parameters_of(found)


def holds_parameters(value: Any, owner: str) -> bool:
    """Whether it holds an expression. Raises if one is in variables."""
    expressions = list(expressions_in(value))
    for expression in expressions:
        if expression.variables():
            raise CircuitError(
                f"{owner}: a value may be a number or an expression of parameters, but "
                f"{expression!s:.60} holds a variable. For a law of your own, see `device`."
            )
    return bool(expressions)


def evaluated(value: Any, owner: str) -> Any:
    """`value`, with the present numbers in place of its expressions."""
    if isinstance(value, cp.Expression):
        return _present_value(value, owner)
    if isinstance(value, Parametric) and value._deferred:
        try:
            return value._deferred(owner=owner)
        except CircuitError as error:
            named = str(error).startswith(f"{owner}:")
            raise CircuitError(str(error) if named else f"{owner}: {error}") from None
    if isinstance(value, Mapping):
        return {key: evaluated(part, owner) for key, part in value.items()}
    if isinstance(value, list | tuple) or _is_object_array(value):
        return [evaluated(part, owner) for part in value]
    return value


def _present_value(expression: cp.Expression, owner: str) -> Any:
    with np.errstate(all="ignore"):
        value = expression.value
    if value is None:
        unset = [each for each in parameters_of([expression]) if each.value is None]
        what = f"the parameter {unset[0].name()}" if unset else f"{expression!s:.60}"
        raise CircuitError(f"{owner}: {what} has no value.")
    return np.asarray(value).item() if expression.size == 1 else value


def _is_object_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
