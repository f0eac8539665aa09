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


class ParameterWatch:
    def __init__(self, parts: Iterable[Any]) -> None:
        self.parameters = parameters_of(parts)
        self._seen: list[bytes] | None = None

    def changed(self) -> bool:
        """Whether any value differs from the last call's. Raises if one is missing or NaN."""
        values = [stored_value(parameter) for parameter in self.parameters]
        seen = [_fingerprint(value) for value in values]
        if seen == self._seen:
            return False
        for parameter, value in zip(self.parameters, values, strict=True):
            if value is None:
                raise ModelError(f"The parameter {parameter.name()} has no value.")
            if np.isnan(value.data if sp.issparse(value) else value).any():
                raise ModelError(f"The parameter {parameter.name()} holds NaN.")
        self._seen = seen
        return True


def _fingerprint(value: Any) -> bytes:
    if sp.issparse(value):
        entries = value.tocoo()
        return entries.data.tobytes() + entries.row.tobytes() + entries.col.tobytes()
    return b"" if value is None else np.asarray(value).tobytes()
