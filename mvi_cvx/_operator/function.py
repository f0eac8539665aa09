"""T as the user's own function."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mvi_cvx._errors import ModelError
from mvi_cvx._layout import Layout
from mvi_cvx._operator.base import Operator
from mvi_cvx._types import Array, Matrix

_DOMAIN_WORDS = re.compile("domain|undefined|not defined|positive|negative|singular", re.I)
_SHAPE_WORDS = re.compile("shape|broadcast|dimension|unpack|ambiguous|sequence", re.I)


class FunctionOperator(Operator):
    """Arithmetic errors, complex or masked values and ValueErrors mark a point outside T's domain.

    A ValueError can also be a bug. One about shapes is raised at once, and so is one that
    repeats at a point where T worked before. Any other is kept, for the solve to raise if it fails;
    so is any error at all while T has never worked.
    """

    def __init__(self, T: Callable[..., Any], layout: Layout, jacobian: Any) -> None:
        if jacobian is not None and not callable(jacobian):
            raise ModelError("jacobian must be a function that takes what T takes.")
        self._T, self._layout, self._jacobian = T, layout, jacobian
        self.may_be_matrix_free = jacobian is not None
        self.may_difference = jacobian is None
        self.refresh()

    def refresh(self) -> None:
        self._worked_at: Array | None = None
        self._error: Exception | None = None
        self._error_is_domain = self.single_precision = False

    def pending_error(self) -> Exception | None:
        return None if self._error_is_domain and self._worked_at is not None else self._error

    def __call__(self, x: Array) -> Array:
        try:
            value = self._T(*self._layout.split(x))
        except (ArithmeticError, ValueError) as error:
            self._consider(error)
            return np.full(x.size, np.nan)
        if type(value) is not np.ndarray or value.dtype != np.float64:
            if hasattr(value, "__array__"):
                value = np.asanyarray(value)
            parts = value if isinstance(value, list | tuple) else [value]
            self.single_precision |= any(getattr(p, "dtype", None) == np.float32 for p in parts)
            if any(np.ma.is_masked(part) for part in parts):
                return np.full(x.size, np.nan)
            if any(np.iscomplexobj(part) for part in parts):
                if any(np.imag(part).any() for part in map(np.asarray, parts)):
                    self._remember(ModelError("T(x) is complex at every point tried."), True)
                    return np.full(x.size, np.nan)
                value = [np.real(part) for part in parts] if parts is value else np.real(value)
        self._worked_at = x
        if len(self._layout.shapes) == 1 and not isinstance(value, list | tuple):
            value = value if self._layout.single else [value]
        return self._layout.flatten(value, "T(x)")

    def _consider(self, error: Exception) -> None:
        if isinstance(error, ModelError) or _SHAPE_WORDS.search(str(error)):
            raise error
        is_domain = isinstance(error, ArithmeticError) or bool(_DOMAIN_WORDS.search(str(error)))
        if self._worked_at is not None and not is_domain:
            self._T(*self._layout.split(self._worked_at))
        self._remember(error, is_domain)

    def _remember(self, error: Exception, is_domain: bool) -> None:
        if self._error is None or (self._error_is_domain and not is_domain):
            self._error, self._error_is_domain = error, is_domain

    def jacobian(self, x: Array) -> Matrix:
        try:
            matrix = self._jacobian(*self._layout.split(x))
        except ArithmeticError:
            return sp.diags_array(np.full(x.size, np.inf), format="csr")
        if sp.issparse(matrix):
            matrix = sp.csr_array(matrix, dtype=float)
        elif not isinstance(matrix, LinearOperator):
            matrix = np.asarray(matrix, dtype=float)
            if matrix.shape == 2 * self._layout.shapes[0] or matrix.size == 1:
                matrix = matrix.reshape(2 * (round(np.sqrt(matrix.size)),))
        if matrix.shape != (x.size, x.size):
            raise ModelError(f"jacobian(x) has shape {matrix.shape}, but x has {x.size} entries.")
        return matrix
