"""The values of CVXPY's expressions, as `.value` gives them but from exact exponents."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.atom_data import POWERS, dense
from mvi_cvx._cvxpy.atoms.table import rules_of
from mvi_cvx._cvxpy.parameters import stored_value
from mvi_cvx._cvxpy.walk import walk
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Matrix

__all__ = ["atom_value", "constant_value", "dense", "leaf_value"]


def leaf_value(leaf: cp.Parameter | cp.Constant) -> Matrix:
    """An array, or CSR for a sparse matrix."""
    value = stored_value(leaf) if isinstance(leaf, cp.Parameter) else leaf.value
    if value is None:
        raise ModelError(f"The parameter {leaf.name()} has no value.")
    if not sp.issparse(value):
        return np.asarray(value)
    return sp.csr_array(value) if value.ndim == 2 else value.toarray()


def constant_value(expression: cp.Expression, known: dict[int, Matrix] | None = None) -> Matrix:
    """The value of an expression that holds no variable. `known` gathers its parts' by id()."""
    if not expression.args:
        return leaf_value(expression)
    values = {} if known is None else known
    with np.errstate(all="ignore"):
        for part in walk([expression], values, _arguments):
            if _ignores_arguments(part):
                values[id(part)] = np.ones(part.shape)
            elif arguments := [values[id(arg)] for arg in _arguments(part)]:
                values[id(part)] = atom_value(part, arguments)
            else:
                values[id(part)] = np.asarray(part.value) if part.args else leaf_value(part)
    return values[id(expression)]


def atom_value(atom: Any, arguments: list[Matrix]) -> Matrix:
    """An atom's value in its own shape, given those of its arguments."""
    rules = rules_of(atom)
    if 0 in atom.shape:
        return np.zeros(atom.shape)
    if not rules.takes_sparse:
        arguments = list(map(dense, arguments))
    value = rules.value(atom, *arguments) if rules.value else atom.numeric(arguments)
    if type(value) is not np.ndarray:
        if sp.issparse(value):
            return sp.csr_array(value) if value.ndim == 2 else value.toarray()
        value = np.asarray(value)
    return value if value.shape == atom.shape else value.reshape(atom.shape)


def _arguments(part: Any) -> list[Any]:
    """Those of an atom whose value is a formula in them."""
    has_formula = hasattr(part, "numeric") and rules_of(part).has_value
    return part.args if has_formula and not _ignores_arguments(part) else []


def _ignores_arguments(part: Any) -> bool:
    """CVXPY counts an empty expression and a zeroth power as constant, whatever they hold."""
    return 0 in part.shape or (type(part) in POWERS and part.p.value == 0)
