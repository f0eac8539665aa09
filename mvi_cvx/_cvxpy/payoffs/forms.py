"""Many small terms of one form as a single vector expression, which is far cheaper to read."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import cvxpy as cp

from mvi_cvx._cvxpy.atoms.table import rules_of
from mvi_cvx._cvxpy.walk import leaves


def form(term: Any) -> Hashable:
    """Equal for scalar terms that differ only in their numbers, and so can be one vector."""
    if isinstance(term, cp.Variable):
        return "variable"
    if term.shape == () and not leaves([term]).variables:
        return term.is_nonneg(), term.is_nonpos()
    if term.shape == () and rules_of(term).vectorises:
        exponent = getattr(term, "p", None)
        exponent = float(exponent.value) if isinstance(exponent, cp.Constant) else id(exponent)
        return id(type(term)), exponent, *map(form, term.args)
    return object()


def side_by_side(
    terms: Sequence[Any], entries: cp.Expression, stack: Callable[[Sequence[Any]], cp.Expression]
) -> cp.Expression:
    """Terms of one form as a vector, with `entries` for their variables. `stack` joins numbers."""
    first = terms[0]
    if isinstance(first, cp.Variable):
        return entries
    if not leaves([first]).variables:
        return stack(terms)
    columns = zip(*(term.args for term in terms), strict=True)
    return first.copy([side_by_side(column, entries, stack) for column in columns])
