"""CVXPY's ids, which come from a counter in each process, and the caches that remember them."""

from collections.abc import Iterable
from typing import Any
from weakref import WeakValueDictionary

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER, get_id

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


def drop_caches(copied: Iterable[Any]) -> None:
    """A compiled form names the old ids, and CVXPY's deep copy disables that of its copies."""
    for node in copied:
        attributes = vars(node)
        for name in [n for n in attributes if n.startswith("_lazy") or n == "__deepcopy__"]:
            del attributes[name]
