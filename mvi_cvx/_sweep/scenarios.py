"""The parameters' values in each scenario, checked before any work."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.parameters import stored_value
from mvi_cvx._cvxpy.values import store_value
from mvi_cvx._errors import ModelError
from mvi_cvx._runtime.undo import run_then_undo

#: One value for each swept parameter.
Scenario = tuple[Any, ...]


def read_scenarios(values: Any) -> tuple[tuple[cp.Parameter, ...], list[Scenario]]:
    if not isinstance(values, Mapping) or not values:
        raise ModelError(f"sweep takes a dict {{parameter: values, ...}}, not {values!r:.80}.")
    for parameter in values:
        if not isinstance(parameter, cp.Parameter) or isinstance(parameter, cp.CallbackParam):
            raise ModelError(f"Only a cvxpy.Parameter can be swept, not {parameter!r:.80}.")
    parameters = tuple(values)
    columns = [_listed(parameter, given) for parameter, given in values.items()]
    if len({len(column) for column in columns}) > 1:
        lengths = (f"{p.name()} has {len(c)}" for p, c in zip(parameters, columns, strict=True))
        raise ModelError(f"The parameters need equally many values, but {', '.join(lengths)}.")

    def check() -> list[list[Any]]:
        return [
            [_checked(parameter, value, index) for index, value in enumerate(column)]
            for parameter, column in zip(parameters, columns, strict=True)
        ]

    return parameters, list(zip(*run_then_undo(check, restorer(parameters)), strict=True))


def assign(parameters: Sequence[cp.Parameter], scenario: Scenario) -> None:
    """Set values that were checked before; CVXPY's check costs a good part of a warm solve."""
    for parameter, value in zip(parameters, scenario, strict=True):
        if parameter.sparse_idx is not None and value is not None:
            parameter.value_sparse = value
        else:
            store_value(parameter, value)


def restorer(leaves: Sequence[Any]) -> Callable[[], None]:
    """A function that gives these parameters or variables their present values back."""
    return partial(assign, leaves, tuple(map(stored_value, leaves)))


def _listed(parameter: cp.Parameter, given: Any) -> list[Any]:
    if hasattr(given, "__array__") and not isinstance(given, cp.Expression):
        given = np.asarray(given)  # A DataFrame iterates over its column names.
    unordered = isinstance(given, str | bytes | Mapping | Set | cp.Expression)
    if unordered or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        raise ModelError(
            f"The values of {parameter.name()} must be a sequence, one for each scenario, "
            f"not {given!r:.80}."
        )
    return list(given)


def _checked(parameter: cp.Parameter, given: Any, index: int) -> Any:
    where = f"Value {index} of {parameter.name()}"
    try:
        if given is None or isinstance(given, str | bytes) or np.iscomplexobj(given):
            raise TypeError
        value: Any = given.astype(float) if sp.issparse(given) else np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{where} must be real numbers, not {given!r:.80}.") from None
    if value.shape != parameter.shape:
        raise ModelError(
            f"{where} has shape {value.shape}, but the parameter has shape {parameter.shape}."
        )
    if np.isnan(value.tocoo().data if sp.issparse(value) else value).any():
        raise ModelError(f"{where} holds NaN.")
    if isinstance(value, np.ndarray) and not any(parameter.attributes.values()):
        return value
    try:
        if parameter.sparse_idx is not None and sp.issparse(value):
            parameter.value_sparse = value.tocoo()
        else:
            parameter.value = value
    except ValueError as error:
        raise ModelError(f"{where} does not fit its attributes: {error}") from None
    return stored_value(parameter)
