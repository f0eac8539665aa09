"""Noticing when CVXPY parameters change."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._errors import ModelError


def parameters_of(parts: Iterable[Any]) -> list[cp.Parameter]:
    """The distinct parameters of some expressions, variables and constraints."""
    return leaves(parts).parameters


def stored_value(parameter: cp.Parameter) -> Any:
    """A parameter's value, without CVXPY's warning about reading a sparse one."""
    if parameter.sparse_idx is not None:
        return parameter.value_sparse
    value = parameter.value
    return np.asarray(value) if isinstance(value, int | float) else value


def require_values(parameters: Iterable[cp.Parameter]) -> None:
    for parameter in parameters:
        value = stored_value(parameter)
        if value is None:
            raise ModelError(f"The parameter {parameter.name()} has no value.")
        if np.isnan(value.data if sp.issparse(value) else value).any():
            raise ModelError(f"The parameter {parameter.name()} holds NaN.")


class ParameterWatch:
    def __init__(self, parts: Iterable[Any]) -> None:
        self.parameters = parameters_of(parts)
        self._seen: dict[int, bytes] = {}

    def changed(self) -> set[int]:
        """The ids of the parameters whose values differ from the last call's: at first, all.

        Raises, and remembers nothing, if a value is missing or NaN.
        """
        seen = {each.id: _fingerprint(stored_value(each)) for each in self.parameters}
        changed = [each for each in self.parameters if seen[each.id] != self._seen.get(each.id)]
        require_values(changed)
        self._seen = seen
        return {each.id for each in changed}


def _fingerprint(value: Any) -> bytes:
    if sp.issparse(value):
        entries = value.tocoo()
        return entries.data.tobytes() + entries.row.tobytes() + entries.col.tobytes()
    return b"" if value is None else np.asarray(value).tobytes()
