"""The entries that a variable's attributes tie together or fix at zero."""

from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._types import Indices


def is_symmetric(variable: cp.Variable) -> bool:
    return any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def free_entries(variable: cp.Variable) -> Indices:
    """For each entry, row-major, which of the variable's free values it holds; -1 for none."""
    places: list[tuple[Any, ...]]
    if is_symmetric(variable):
        i, j = np.triu_indices(variable.shape[-1])
        places = [(..., i, j), (..., j, i)]
    elif variable.attributes["diag"]:
        places = [(..., *np.diag_indices(variable.shape[-1]))]
    elif variable.sparse_idx is not None:
        places = [tuple(variable.sparse_idx)]
    else:
        return np.arange(variable.size)
    entries = np.full(variable.shape, -1)
    for where in places:
        entries[where] = np.arange(entries[where].size).reshape(entries[where].shape)
    return entries.ravel()
