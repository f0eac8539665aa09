"""The values of CVXPY's expressions, as `.value` gives them but from exact exponents."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.atom_data import geo_mean_weights
from mvi_cvx._cvxpy.parameters import stored_value
from mvi_cvx._cvxpy.walk import kind_of, walk
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Matrix

# From this order, a diagonal matrix is cheaper to make sparse than dense.
_SPARSE_ORDER = 300
#: The atoms that take a sparse matrix as it is.
_TAKE_SPARSE = frozenset(
    {"MulExpression", "multiply", "NegExpression", "QuadForm", "DivExpression", "transpose"}
    | {"AddExpression", "psd_wrap", "nsd_wrap", "symmetric_wrap", "hermitian_wrap"}
)


def dense(value: Matrix) -> Matrix:
    return value if type(value) is np.ndarray or not sp.issparse(value) else value.toarray()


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
    kind = kind_of(type(atom))
    if 0 in atom.shape:
        return np.zeros(atom.shape)
    if kind not in _TAKE_SPARSE:
        arguments = list(map(dense, arguments))
    value = _FORMULAS[kind](atom, *arguments) if kind in _FORMULAS else atom.numeric(arguments)
    if type(value) is not np.ndarray:
        if sp.issparse(value):
            return sp.csr_array(value) if value.ndim == 2 else value.toarray()
        value = np.asarray(value)
    return value if value.shape == atom.shape else value.reshape(atom.shape)


def _arguments(part: Any) -> list[Any]:
    """Those of an atom whose value is a formula in them."""
    has_formula = hasattr(part, "numeric") and kind_of(type(part)) != "SuppFuncAtom"
    return part.args if has_formula and not _ignores_arguments(part) else []


def _ignores_arguments(part: Any) -> bool:
    """CVXPY counts an empty expression and a zeroth power as constant, whatever they hold."""
    return 0 in part.shape or (kind_of(type(part)) == "Power" and part.p.value == 0)


def _pnorm(atom: Any, x: Matrix) -> Matrix:
    p = float(atom.original_p)
    if p < 1 and (x < 0).any():
        return np.full(atom.shape, -np.inf)
    if p == 2:
        return np.sqrt(np.sum(x * x, axis=atom.axis))
    # Dividing by the entry that weighs most keeps a large exponent from overflowing.
    unit = (np.abs(x).max() if p > 0 else x.min()) or 1.0
    return unit * np.sum(np.abs(x / unit) ** p, axis=atom.axis) ** (1 / p)


def _geo_mean(atom: Any, x: Matrix) -> Matrix:
    weights = geo_mean_weights(atom)
    axis = getattr(atom, "axis", None)
    axes = np.arange(x.ndim) if axis is None else np.atleast_1d(axis)
    lanes = np.moveaxis(x, axes[::-1], range(-len(axes), 0)).reshape(-1, weights.size)
    return np.prod(lanes**weights, axis=1)


def _divide(atom: Any, top: Matrix, bottom: Matrix) -> Matrix:
    if sp.issparse(top):
        top, bottom = top.tocoo(), np.broadcast_to(dense(bottom), top.shape)
        return sp.csr_array((top.data / bottom[top.coords], top.coords), top.shape)
    return top / dense(bottom)


def _diagonal(atom: Any, entries: Matrix) -> Matrix:
    if entries.size < _SPARSE_ORDER:
        return np.diag(entries.ravel(), atom.k)
    return sp.diags_array(entries.ravel(), offsets=atom.k)


#: Where CVXPY's own formula rounds an exponent or fills a large array.
_FORMULAS: dict[str, Callable[..., Matrix]] = {
    "Pnorm": _pnorm,
    "GeoMean": _geo_mean,
    "Promote": lambda atom, x: np.broadcast_to(x.reshape(()), atom.shape),
    "DivExpression": _divide,
    "diag_vec": _diagonal,
    "transpose": lambda atom, x: x.T if atom.axes is None else dense(x).transpose(atom.axes),
}
