"""Pickling and copying, for any model that can say how it was declared."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

from mvi_cvx._copies.captured import capture, cvxpy_objects
from mvi_cvx._cvxpy import identities
from mvi_cvx._cvxpy.walk import Part, walk
from mvi_cvx._runtime.entry import mark_public_methods


class Redeclared(ABC):
    """A copy is declared afresh from `_arguments`, so nothing compiled is ever pickled."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        """Every model that users hold descends from this class."""
        super().__init_subclass__(**keywords)
        mark_public_methods(cls)

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The keyword arguments of `__init__` that declare this model."""

    def __getstate__(self) -> dict[str, Any]:
        declared = self._declaration()
        return {
            "parts": _bottom_up(declared),
            "declared": declared,
            "next_id": identities.next_id(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        identities.adopt(cvxpy_objects(state["declared"]), state["next_id"])
        self._declare_copy(*state["declared"])

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin._declare_copy(*self._declaration(capturing=False))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        declared = self._declaration()
        copy.deepcopy(_bottom_up(declared), memo)
        twin._declare_copy(*copy.deepcopy(declared, memo))
        return twin

    def _declaration(self, capturing: bool = True) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arguments, and any public attributes that the user or a subclass added."""
        arguments = self._arguments()
        added = {k: v for k, v in vars(self).items() if k[0] != "_" and k not in arguments}
        return capture((arguments, added)) if capturing else (arguments, added)

    def _declare_copy(self, arguments: dict[str, Any], added: dict[str, Any]) -> None:
        identities.drop_caches(list(cvxpy_objects((arguments, added))))
        vars(self).update(added)
        # A user's subclass may have another __init__; the arguments are for the first one.
        lineage = (kind for kind in reversed(type(self).__mro__) if issubclass(kind, Redeclared))
        declarer: Any = next(kind for kind in lineage if "__init__" in vars(kind))
        declarer.__init__(self, **arguments)


def _bottom_up(declared: object) -> list[Part]:
    """Pickle and deepcopy recurse, but not into what they have met. They meet these first."""
    return walk(each for each in cvxpy_objects(declared) if isinstance(each, Part))
