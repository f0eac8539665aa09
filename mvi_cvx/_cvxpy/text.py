"""Expressions and constraints as short text, for messages."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp

_WIDTH, _HEAD, _TAIL = 100, 60, 35
# CVXPY prints by recursion, and a shared part once for each use. More parts than this would not
# fit on the line, nor would more entries of an array.
_MOST_PARTS, _MOST_ENTRIES = 48, 12


def describe(part: Any) -> str:
    """An expression, a constraint or any other object on one short line."""
    if isinstance(part, cp.Expression | cp.Constraint):
        part = _abridged(part, _MOST_PARTS)[0]
    try:
        text = " ".join(str(part).split())
    except TypeError:  # CVXPY cannot print some indices, such as x[None].
        text = f"{type(part).__name__}(...)"
    return text if len(text) <= _WIDTH else f"{text[:_HEAD]} ... {text[-_TAIL:]}"


@dataclass
class _Words:
    """Prints in place of an expression."""

    text: str
    args = ()

    def name(self) -> str:
        return self.text

    __str__ = __repr__ = name


def _abridged(part: Any, budget: int) -> tuple[Any, int]:
    """A stand-in that prints like `part` but has about `budget` parts at most, and how many."""
    if isinstance(part, cp.Constant) and part.size > _MOST_ENTRIES and part._name is None:
        return _Words(f"array[{'x'.join(map(str, part.shape))}]"), 1
    if not part.args:
        return part, 1
    if budget <= 1 or isinstance(part, cp.Problem):
        return _Words("..."), 1
    # The last argument is often the right-hand side, so it goes first with its part of the budget.
    last, used = _abridged(part.args[-1], budget // min(len(part.args), 2) - 1)
    args: list[Any] = []
    for arg in part.args[:-1]:
        if args and used >= budget:
            args.append(_Words("..."))
            break
        shown, count = _abridged(arg, budget - used - 1)
        args, used = [*args, shown], used + count
    twin = object.__new__(type(part))
    shown = dict(zip(map(id, part.args), args, strict=False)) | {id(part.args[-1]): last}
    # Cones print their arguments under other names.
    vars(twin).update({key: shown.get(id(value), value) for key, value in vars(part).items()})
    twin.args = [*args, last]
    return twin, used + 1
