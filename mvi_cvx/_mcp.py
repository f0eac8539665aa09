"""A mixed complementarity problem, declared as pairs of a variable and a relation."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.payoffs.rows import plain_rows
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import leaves
from mvi_cvx._errors import ModelError
from mvi_cvx._problem import Problem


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
    function = relation
    if not isinstance(relation, cp.Expression):
        rows = plain_rows(relation) if isinstance(relation, cp.Constraint) else None
        if rows is None:
            raise ModelError(
                f"{name} must be an inequality, an equation or an expression, not {relation!r:.80}."
            )
        function = rows.excess
        if not rows.is_equation:
            # CVXPY keeps `a >= b` as `b <= a`, so the bounds must say which sign is meant.
            function = _sign(variable, name, relation) * rows.excess
    if function.size == variable.size and 1 in (function.size, *function.shape, *variable.shape):
        return cp.reshape(function, variable.shape, order="C")
    if function.shape != variable.shape:
        raise ModelError(
            f"{name} has shape {function.shape}, but the variable has {variable.shape}."
        )
    return function


def _sign(variable: cp.Variable, name: str, relation: cp.Constraint) -> Any:
    """-1 for an entry that has a lower bound, and 1 for one that has an upper bound alone."""
    has = variable.attributes
    lower, upper = (
        np.broadcast_to(
            signed
            or isinstance(bound, cp.Expression)
            or (bound is not None and np.isfinite(bound)),
            variable.shape,
        )
        for signed, bound in zip(
            (has["nonneg"] or has["pos"] or has["PSD"], has["nonpos"] or has["neg"] or has["NSD"]),
            variable.bounds or (None, None),
            strict=True,
        )
    )
    if not (lower | upper).any():
        raise ModelError(
            f"{name}, {describe(relation)}, is an inequality, but the variable has no bound. "
            "Declare it nonneg=True, or write an equation."
        )
    if (upper & ~lower).any() and lower.any():
        raise ModelError(
            f"{name} is an inequality, but only some entries of the variable have a lower bound. "
            "Give the expression that is not negative at a lower bound."
        )
    return -1.0 if lower.any() else 1.0


def _require_paired(variables: Iterable[cp.Variable], functions: list[cp.Expression]) -> None:
    paired = {variable.id for variable in variables}
    for variable in leaves(functions).variables:
        if variable.id not in paired:
            raise ModelError(
                f"The variable {variable.name()} has no relation of its own. Pair it with one, or "
                "make it a cp.Parameter."
            )
