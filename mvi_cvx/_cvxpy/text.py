"""Expressions and constraints as short text, for messages."""

from typing import Any

import cvxpy as cp

from mvi_cvx._cvxpy.walk import children, walk

_WIDTH, _HEAD, _TAIL = 100, 60, 35
# CVXPY prints by recursion, and prints a shared part once for each use.
_MOST_PARTS = 100


def describe(part: Any) -> str:
    """An expression, a constraint or any other object on one short line."""
    if isinstance(part, cp.Expression | cp.Constraint):
        part = _abridged(part)
    text = " ".join(str(part).split())
    return text if len(text) <= _WIDTH else f"{text[:_HEAD]} ... {text[-_TAIL:]}"


def _abridged(root: Any) -> Any:
    """A stand-in that prints like `root`, with "..." for its deeper parts if it has too many."""
    sizes: dict[int, int] = {}
    for part in walk([root]):
        sizes[id(part)] = min(1 + sum(sizes[id(each)] for each in children(part)), _MOST_PARTS + 1)

    def within(part: Any, budget: int) -> Any:
        if not part.args or sizes[id(part)] <= budget:
            return part
        if budget < 2 or not (hasattr(part, "numeric") or isinstance(part, cp.Constraint)):
            return cp.Variable(part.shape, name="...")
        args = part.args
        if len(args) > 3:
            args = [*args[:2], cp.Variable(name="..."), args[-1]]
        twin = object.__new__(type(part))
        vars(twin).update(vars(part), args=[within(arg, budget // 2) for arg in args])
        return twin

    return within(root, _MOST_PARTS)
