"""CVXPY's ids, which come from a counter in each process, and the caches that remember them."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER, get_id

from mvi_cvx._cvxpy.walk import children

# Models loaded together may share a leaf, and its id must not change under the first of them.
_renumbered: WeakValueDictionary[int, Any] = WeakValueDictionary()


def next_id() -> int:
    return int(ID_COUNTER.count)


def adopt(loaded: Iterable[Any], their_next_id: int) -> None:
    """Keep unpickled objects apart from this process's own, old and new.

    Constraints keep their ids, by which results find their multipliers.
    """
    ID_COUNTER.count = max(ID_COUNTER.count, their_next_id)
    for node in loaded:
        if isinstance(node, cp.Variable | cp.Parameter) and id(node) not in _renumbered:
            node.id = get_id()
            _renumbered[id(node)] = node


def keep_apart(constraints: Sequence[cp.Constraint]) -> list[int]:
    """The places of the distinct constraints, each of which then has an id of its own.

    A constraint's `copy` takes its id along, even onto other expressions.
    """
    first: dict[int, cp.Constraint] = {}
    places = []
    for place, constraint in enumerate(constraints):
        other = first.get(constraint.id)
        if other is not None:
            same_kind = type(other) is type(constraint)
            if same_kind and all(map(operator.is_, children(other), children(constraint))):
                continue
            constraint.id = get_id()
        first[constraint.id] = constraint
        places.append(place)
    return places


def drop_caches(copied: Iterable[Any]) -> None:
    """A compiled form names the old ids, and CVXPY's deep copy disables that of its copies."""
    for node in copied:
        attributes = vars(node)
        for name in [n for n in attributes if n.startswith("_lazy") or n == "__deepcopy__"]:
            del attributes[name]
