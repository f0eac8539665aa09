"""The prox that runs a plan, and plans again when a parameter changes."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mvi_cvx._cvxpy.parameters import ParameterWatch, stored_value
from mvi_cvx._cvxpy.reading.items import Item, itemise, readers_of_parameters, total
from mvi_cvx._cvxpy.reading.reader import Reader
from mvi_cvx._errors import EmptySetError
from mvi_cvx._layout import Layout
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._prox.closed_form.coupled.form import FactorCache
from mvi_cvx._prox.closed_form.formula import ClosedForm
from mvi_cvx._prox.closed_form.plan import ProxPlan, make_plan
from mvi_cvx._prox.closed_form.separable.prox import step_at
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._types import Array, Indices, Step

# A parameter seldom moves a model among more splits into closed and conic parts than this.
_KEPT_FALLBACKS = 4


class PlannedProx(FlatProx):
    """Closed forms on the blocks that have one, and the conic path on the rest."""

    def __init__(self, layout: Layout, g: Any, constraints: Sequence[Any]) -> None:
        self._layout = layout
        self._items, self._slots = itemise(layout, g, constraints)
        readers = readers_of_parameters(self._items)
        self._watches = [(ParameterWatch([p]), items) for p, items in readers]
        self._stale = dict.fromkeys(self._items)
        self._factors = FactorCache()
        self._fallbacks: dict[Any, FlatProx] = {}
        # Parameters may get their values later; until then there is no plan.
        self._planned = False
        if all(stored_value(parameter) is not None for parameter, _ in readers):
            self.refresh()

    @property
    def recognises_nothing(self) -> bool:
        return self._planned and self._plan.coordinates.size == self._layout.size

    @property
    def decomposes(self) -> bool:  # type: ignore[override]
        """Whether a closed form takes an eigenvalue or singular value decomposition."""
        self._ready()
        return bool(self._formula.spectral)

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "conic" if self._ready().rest else "closed_form"

    @cached_property
    def reason(self) -> str:  # type: ignore[override]
        return self._ready().reason()

    @cached_property
    def groups(self) -> Indices:  # type: ignore[override]
        labels = np.arange(self._layout.size)
        for form in self._ready().forms:
            labels[form.columns] = form.columns[:, :1]
        if self._rest is not None:
            labels[self._plan.coordinates] = self._layout.size + self._rest.groups
        return np.unique(labels, return_inverse=True)[1]

    def refresh(self) -> None:
        for watch, items in self._watches:
            if watch.changed():
                self._stale.update(dict.fromkeys(items))
        if self._stale or not self._planned:
            self._replan()
        if self._rest is not None:
            self._rest.refresh()

    def __call__(self, v: Array, step: Step) -> Array:
        u = self._checked()(v, step)
        if self._rest is not None:
            u[self._plan.coordinates] = self._rest(*self._rest_of(v, step))
        return u

    def admissible(self, step: Array) -> Array:
        self._ready()
        step = self._formula.admissible(step)
        if self._rest is not None:
            step[self._plan.coordinates] = self._rest.admissible(step[self._plan.coordinates])
        return step

    def multipliers(self, v: Array, step: Step) -> dict[int, Any]:
        formula = self._checked()
        constraints = [item for item in self._plan.closed if item.role == "constraint"]
        found = {} if self._rest is None else self._rest.multipliers(*self._rest_of(v, step))
        if not constraints:
            return found
        flat = formula.multipliers(v, step, self._slots)
        return found | {item.source.id: item.dual_value(flat) for item in constraints}

    def conic_part(self) -> tuple[ConicProx, Indices] | None:
        coordinates = self._ready().coordinates
        return (self._rest, coordinates) if isinstance(self._rest, ConicProx) else None

    def auxiliary(self, v: Array, step: Step) -> dict[int, Array]:
        self._ready()
        return {} if self._rest is None else self._rest.auxiliary(*self._rest_of(v, step))

    def derivative(self, v: Array, step: Step) -> Array | None:
        if self._ready().forms or self._rest is not None:
            return None
        return self._checked().separable.derivative(v, step)

    def _ready(self) -> ProxPlan:
        if not self._planned:
            self.refresh()
        return self._plan

    def _replan(self) -> None:
        self._planned = False
        reader = Reader(self._layout)
        # Infinite bounds are ordinary data; the readers refuse any NaN that comes of them.
        with np.errstate(all="ignore"):
            for item in self._stale:
                item.read(reader)
            plan = make_plan(self._layout.size, self._items, reader, self._factors)
            self._plan: ProxPlan = plan
            self._formula: ClosedForm = ClosedForm(plan.profile, plan.forms)
            self._emptiness: str = plan.emptiness()
        self._rest: FlatProx | None = (
            self._fallback_for(plan.rest, plan.coordinates) if plan.rest else None
        )
        for name in ("reason", "groups"):
            self.__dict__.pop(name, None)
        self._stale, self._planned = {}, True

    def _fallback_for(self, items: list[Item], coordinates: Indices) -> FlatProx:
        """Kept from plan to plan, so that it compiles once."""
        key = tuple(items)
        if key not in self._fallbacks:
            if len(self._fallbacks) == _KEPT_FALLBACKS:
                del self._fallbacks[next(iter(self._fallbacks))]
            g = total([item.source for item in items if item.role == "term"])
            constraints = tuple(item.source for item in items if item.role == "constraint")
            whole = coordinates.size == self._layout.size
            self._fallbacks[key] = ConicProx(
                self._layout, g, constraints, None if whole else coordinates
            )
        return self._fallbacks[key]

    def _checked(self) -> ClosedForm:
        self._ready()
        if self._emptiness:
            raise EmptySetError(self._emptiness)
        return self._formula

    def _rest_of(self, v: Array, step: Step) -> tuple[Array, Step]:
        return v[self._plan.coordinates], step_at(step, self._plan.coordinates)
