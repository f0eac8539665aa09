"""The one walk over CVXPY's expressions and constraints.

It does not recurse, visits a shared part once, and sees the parts that CVXPY keeps outside `args`.
CVXPY's own `variables`, `parameters` and `constants` do none of these.
"""

from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp

from mvi_cvx._cvxpy.atoms.table import rules_of

#: For the signatures of modules that pass these on without looking inside.
Expression: TypeAlias = cp.Expression
Constraint: TypeAlias = cp.Constraint
Part: TypeAlias = cp.Expression | cp.Constraint


class Leaves(NamedTuple):
    """Each in the order of first appearance."""

    variables: list[cp.Variable]
    parameters: list[cp.Parameter]
    constants: list[cp.Constant]


def children(part: Any) -> Sequence[Any]:
    """All that a part is made of. A variable's bounds count, for they can hold parameters."""
    parts = rules_of(part).parts
    return part.args if parts is None else parts(part)


def walk(
    roots: Iterable[Any],
    known: Container[int] = (),
    below: Callable[[Any], Sequence[Any]] = children,
) -> list[Any]:
    """The roots and their parts, each once and after all that it is made of.

    A part whose `id()` is `known` is left out, with whatever is reached only through it.
    `below` says which parts to descend into.
    """
    found: list[Any] = []
    seen: set[int] = set()
    pending = [(None, iter(roots))]
    while pending:
        for part in pending[-1][1]:
            if (key := id(part)) not in seen and key not in known:
                seen.add(key)
                if inner := below(part):
                    pending.append((part, iter(inner)))
                    break
                found.append(part)
        else:
            found.append(pending.pop()[0])
    return found[:-1]


def leaves(roots: Iterable[Any]) -> Leaves:
    return leaves_among(walk(roots))


def leaves_among(parts: Iterable[Any]) -> Leaves:
    variables, parameters, constants = {}, [], []
    for part in parts:
        if part.args:
            continue
        if isinstance(part, cp.Constant):
            constants.append(part)
        elif isinstance(part, cp.Variable):
            variables[part.id] = part
        elif isinstance(part, cp.Parameter):
            parameters.append(part)
    return Leaves(list(variables.values()), parameters, constants)
