"""Reading a model's items for the closed forms, and again when their parameters change."""

from collections.abc import Callable, Sequence, Set
from typing import Any, TypeAlias, cast

import cvxpy as cp

from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.parameters import require_values
from mvi_cvx._cvxpy.reading.items import (
    Item,
    expressions_of,
    itemise,
    parts_of,
    readers_of_parameters,
)
from mvi_cvx._cvxpy.reading.reader import Reader
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._prox.closed_form.coupled.form import FactorCache
from mvi_cvx._prox.closed_form.plan import ProxPlan, make_plan
from mvi_cvx._types import Indices

#: Builds the prox of a g and constraints on some coordinates; None stands for all.
GeneralProx: TypeAlias = Callable[[Any, Sequence[cp.Constraint], Indices | None], FlatProx]

# A parameter's value can decide which items have a closed form. The proxes of the other items are
# kept for this many such cases, so that each is compiled once.
_KEPT_CASES = 4


class Planner:
    """A `PlanSource`. What has no closed form is left to `general`."""

    def __init__(
        self,
        layout: VariableLayout,
        g: cp.Expression | None,
        constraints: Sequence[cp.Constraint],
        general: GeneralProx,
    ) -> None:
        self._layout, self._general, self.size = layout, general, layout.size
        self._items, self.slots = itemise(layout, g, constraints)
        self._readers = readers_of_parameters(self._items)
        self._unread = dict.fromkeys(self._items)
        #: The items that were last read, and their reader. A sweep changes the same ones again.
        self._last: tuple[set[Item], Reader] | None = None
        self._factors = FactorCache()
        self._rests: dict[tuple[Item, ...], FlatProx] = {}

    def refresh(self, changed: Set[int]) -> bool:
        for parameter, items in self._readers:
            if parameter.id in changed:
                self._unread.update(dict.fromkeys(items))
        for rest in self._rests.values():
            rest.refresh(changed)
        return bool(self._unread)

    def plan(self) -> tuple[ProxPlan, FlatProx | None]:
        require_values(parameter for parameter, _ in self._readers)
        if self._last is None or self._last[0] != self._unread.keys():
            self._last = set(self._unread), Reader(self._layout, expressions_of(self._unread))
        reader = self._last[1]
        reader.refresh()
        if not self._readers:  # With no parameter, nothing is read again.
            self._last = None
        for item in self._unread:
            item.read(reader)
        self._unread = {}
        plan = make_plan(
            self.size, self._items, lambda item: reader.support(item.source), self._factors
        )
        rest = tuple(cast(list[Item], plan.rest))
        if rest and rest not in self._rests:
            if len(self._rests) == _KEPT_CASES:
                del self._rests[next(iter(self._rests))]
            coordinates = None if plan.coordinates.size == self.size else plan.coordinates
            self._rests[rest] = self._general(*parts_of(rest), coordinates)
        return plan, self._rests.get(rest)
