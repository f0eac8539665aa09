"""A mixed complementarity problem, declared as pairs of a variable and a relation."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.inputs import as_expression
from mvi_cvx._cvxpy.numeric import dense
from mvi_cvx._cvxpy.payoffs.rows import plain_rows
from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._errors import ModelError
from mvi_cvx._problem import Problem
from mvi_cvx._types import Mask


class MCP(Problem):
    """A `Problem` in which each relation is complementary to its variable's bounds.

    pairs: {variable: relation}. `left >= right` holds with equality, unless the variable is at its
        lower bound; `left <= right`, unless it is at its upper bound. `left == right` is for a free
        variable, or else, like a bare expression F, stands for F = left - right, with F >= 0 at a
        lower bound, F <= 0 at an upper bound and F = 0 between.

    The result's `x` is a tuple, in the order of the pairs.

    >>> import cvxpy as cp, mvi_cvx as mvi
    >>> output, price = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    >>> market = mvi.MCP({output: 2 + output >= price, price: output >= 10 - price})
    >>> print(market.solve().status, f"{output.value:.4f} {price.value:.4f}")
    solved 4.0000 6.0000
    """

    def __init__(self, pairs: Mapping[cp.Variable, cp.Constraint | cp.Expression]) -> None:
        if not isinstance(pairs, Mapping) or not pairs:
            raise ModelError(f"MCP takes a dict {{variable: relation, ...}}, not {pairs!r:.80}.")
        for variable in pairs:
            if not isinstance(variable, cp.Variable):
                raise ModelError(
                    f"Each key must be a whole cvxpy.Variable, not {variable!s:.80}. For one "
                    "relation by entry, join the sides with cp.hstack."
                )
        functions = [_function(variable, relation) for variable, relation in pairs.items()]
        _require_paired(pairs, functions)
        super().__init__(list(pairs), functions)


def _function(variable: cp.Variable, relation: Any) -> cp.Expression:
    """The F that is complementary to the variable's bounds."""
    name = f"The relation of {variable.name()}"
    rows = plain_rows(relation) if isinstance(relation, cp.Constraint) else None
    function = as_expression(relation) if rows is None else rows.excess
    if function is None or isinstance(relation, bool | np.bool_):
        raise ModelError(
            f"{name} must be an inequality, an equation or an expression, not {relation!r:.80}."
        )
    if function.shape != variable.shape:
        if np.squeeze(np.empty(function.shape)).shape != np.squeeze(np.empty(variable.shape)).shape:
            raise ModelError(
                f"{name} has shape {function.shape}, but the variable has {variable.shape}."
            )
        function = cp.reshape(function, variable.shape, order="C")
    if rows is None or rows.is_equation:
        return function
    # CVXPY keeps `a >= b` as `b <= a`, so the bounds must say which sign is meant.
    at_upper = _has_upper_bound_alone(variable)
    return cp.multiply(np.where(at_upper, 1.0, -1.0), function) if at_upper.any() else -function


def _has_upper_bound_alone(variable: cp.Variable) -> Mask:
    has = variable.attributes
    signs = has["nonneg"] or has["pos"] or has["PSD"], has["nonpos"] or has["neg"] or has["NSD"]
    lower, upper = (
        signed
        or isinstance(bound, cp.Expression)
        or (bound is not None and np.isfinite(dense(bound)))
        for signed, bound in zip(signs, variable.bounds or (None, None), strict=True)
    )
    return np.broadcast_to(np.logical_and(upper, np.logical_not(lower)), variable.shape)


def _require_paired(variables: Iterable[cp.Variable], functions: list[cp.Expression]) -> None:
    paired = {variable.id for variable in variables}
    for variable in leaves(functions).variables:
        if variable.id not in paired:
            raise ModelError(
                f"The variable {variable.name()} has no relation of its own. Pair it with one, or "
                "make it a cp.Parameter."
            )
