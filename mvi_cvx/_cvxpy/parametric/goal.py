"""What `optimize` is asked for, read into rows: minimise f subject to c <= 0 or c = 0."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression

from mvi_cvx._cvxpy.atom_data import PNORMS, POWERS
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.numeric import constant_value, dense
from mvi_cvx._cvxpy.parametric.functions import QuantityGraph
from mvi_cvx._cvxpy.parametric.vector import ParameterVector
from mvi_cvx._cvxpy.payoffs.rows import ConstraintRows, rows_of
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._errors import ModelError
from mvi_cvx._linalg import triplets
from mvi_cvx._types import Array, Mask


class Goal:
    """A constraint on single entries of the parameters becomes a bound, which no trial crosses."""

    def __init__(
        self, objective: Any, constraints: Any, vector: ParameterVector, layout: VariableLayout
    ) -> None:
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise ModelError(
                f"The objective must be a cp.Minimize or a cp.Maximize, not {objective!r:.80}."
            )
        self._vector, self._layout = vector, layout
        #: f is this times the user's objective.
        self.sign = 1.0 if isinstance(objective, cp.Minimize) else -1.0
        #: f, and then the rows of each of `constraints`.
        self.expressions: list[cp.Expression] = [self.sign * objective.expr]
        self.constraints: list[cp.Constraint] = []
        self.lower, self.upper = vector.bounds()
        is_equation = [np.empty(0, bool)]
        for index, constraint in enumerate(listed(constraints)):
            rows = rows_of(constraint) if isinstance(constraint, cp.Constraint) else None
            if rows is None:
                raise ModelError(
                    f"constraints[{index}] must be an equation or an inequality of CVXPY "
                    f"expressions, not {constraint!r:.80}."
                )
            if not self._tighten_bounds(rows):
                self.constraints.append(constraint)
                self.expressions.append(rows.excess)
                is_equation.append(np.full(rows.excess.size, rows.is_equation))
        self.is_equation: Mask = np.concatenate(is_equation)
        #: If f rises with a sum of squares alone: what is squared.
        self.residuals = self._squared(objective.expr, self.sign, may_be_root=True)

    def constraint_text(self, row: int) -> str:
        ends = np.cumsum([each.size for each in self.expressions[1:]])
        return describe(self.constraints[int(np.searchsorted(ends, row, side="right"))])

    def _tighten_bounds(self, rows: ConstraintRows) -> bool:
        vector = self._vector
        if leaves([rows.excess]).variables:
            return False
        quantity = QuantityGraph([rows.excess], vector, self._layout, {})
        if quantity.left_out or not quantity.graph.is_affine or self._has_callback(rows.excess):
            return False
        origin = np.zeros(vector.size)
        offsets, matrix = (
            quantity.graph.value(origin),
            sp.csr_array(quantity.graph.jacobian(origin)),
        )
        matrix.eliminate_zeros()
        row, entry, slope = triplets(matrix)
        constants = np.delete(offsets, row)
        is_false = (constants != 0 if rows.is_equation else constants > 0).any()
        if is_false or np.diff(matrix.indptr).max() > 1 or vector.semidefinite[entry].any():
            return False
        limits = -offsets[row] / slope + 0.0
        above, below = (slope > 0) | rows.is_equation, (slope < 0) | rows.is_equation
        np.minimum.at(self.upper, entry[above], limits[above])
        np.maximum.at(self.lower, entry[below], limits[below])
        return True

    @staticmethod
    def _has_callback(expression: cp.Expression) -> bool:
        return any(isinstance(each, cp.CallbackParam) for each in leaves([expression]).parameters)

    def _fixed_value(self, expression: cp.Expression) -> Array | None:
        """Its value, if no choice of the parameters can change it."""
        variables, parameters, _ = leaves([expression])
        chosen = {each.id for each in self._vector.parameters}
        if variables or self._has_callback(expression) or any(p.id in chosen for p in parameters):
            return None
        return np.asarray(dense(constant_value(expression)), dtype=float)

    def _squared(self, term: Any, weights: Any, may_be_root: bool) -> list[cp.Expression] | None:
        """r such that sum(weights * term) is |r|² plus a constant, or with `may_be_root`, |r|."""
        kind, args = type(term), term.args
        if self._fixed_value(term) is not None:
            return []
        if kind is AddExpression and all(arg.shape == term.shape for arg in args):
            parts = [self._squared(arg, weights, False) for arg in args]
            return None if any(p is None for p in parts) else [r for p in parts for r in p or ()]
        if kind is NegExpression:
            return self._squared(args[0], -weights, may_be_root)
        if kind is Sum and term.size == 1:
            return self._squared(args[0], np.ravel(weights)[0], False)
        is_inner_product = kind is MulExpression and args[0].ndim == args[1].ndim == 1
        if kind in (cp.multiply, DivExpression) or is_inner_product:
            for other, factor in (args, args[::-1])[: 1 if kind is DivExpression else 2]:
                value = self._fixed_value(factor)
                if value is not None and (is_inner_product or other.shape == term.shape):
                    value = 1 / value if kind is DivExpression else value
                    return self._squared(other, weights * value, may_be_root and not other.shape)
        if np.any(weights < 0):
            return None
        if kind is cp.quad_over_lin and term.size == 1:
            divisor = self._fixed_value(args[1])
            is_positive = divisor is not None and divisor > 0
            return [np.sqrt(np.ravel(weights / divisor)[0]) * args[0]] if is_positive else None
        if kind in POWERS and self._fixed_value(term.p) == 2:
            if term.size == 1 and weights > 0 and (inner := self._norm_of(args[0])):
                return [np.sqrt(np.ravel(weights)[0]) * inner[0]]
            return [cp.multiply(np.sqrt(weights), args[0])]
        return self._norm_of(term) if may_be_root and weights > 0 else None

    @staticmethod
    def _norm_of(term: Any) -> list[cp.Expression] | None:
        is_norm = type(term) in PNORMS and term.original_p == 2 and term.size == 1
        return [term.args[0]] if is_norm else None


def listed(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    is_list = isinstance(constraints, Iterable) and not isinstance(constraints, cp.Expression)
    return list(constraints) if is_list else [constraints]
