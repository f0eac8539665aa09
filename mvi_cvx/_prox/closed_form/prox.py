"""The prox that runs a plan, and plans again when a parameter changes."""

from collections.abc import Set
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mvi_cvx._errors import EmptySetError
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._prox.closed_form.formula import ClosedForm
from mvi_cvx._prox.closed_form.plan import ProxPlan
from mvi_cvx._prox.closed_form.separable.prox import step_at
from mvi_cvx._types import Array, Indices, Step


class PlanSource(Protocol):
    #: The number of entries of x, and of multipliers.
    size: int
    slots: int

    def refresh(self, changed: Set[int]) -> bool:
        """Note the ids of the parameters that have changed. True if the plan is out of date."""

    def plan(self) -> tuple[ProxPlan, FlatProx | None]:
        """The plan at the parameters' values, and the prox of the items that it leaves."""


class PlannedProx(FlatProx):
    """Closed forms on the blocks that have one, and another prox on the rest."""

    def __init__(self, source: PlanSource) -> None:
        # Parameters may get their values later, so the first plan is made on demand.
        self._source, self._planned = source, False

    @property
    def recognises_nothing(self) -> bool:
        return self._ready().coordinates.size == self._source.size

    @property
    def decomposes(self) -> bool:  # type: ignore[override]
        """Whether a closed form takes an eigenvalue or singular value decomposition."""
        self._ready()
        return bool(self._formula.spectral)

    @property
    def kind(self) -> str:  # type: ignore[override]
        self._ready()
        return "closed_form" if self._rest is None else self._rest.kind

    @cached_property
    def reason(self) -> str:  # type: ignore[override]
        return self._ready().reason()

    @cached_property
    def groups(self) -> Indices:  # type: ignore[override]
        labels = np.arange(self._source.size)
        for form in self._ready().forms:
            labels[form.columns] = form.columns[:, :1]
        if self._rest is not None:
            labels[self._plan.coordinates] = self._source.size + self._rest.groups
        return np.unique(labels, return_inverse=True)[1]

    def refresh(self, changed: Set[int]) -> None:
        if self._source.refresh(changed) or not self._planned:
            self._replan()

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
        flat = formula.multipliers(v, step, self._source.slots)
        return found | {item.constraint_id: item.dual_value(flat) for item in constraints}

    def conic_part(self) -> tuple[Any, Indices] | None:
        coordinates = self._ready().coordinates
        part = None if self._rest is None else self._rest.conic_part()
        return None if part is None else (part[0], coordinates)

    def auxiliary(self, v: Array, step: Step) -> dict[int, Array]:
        self._ready()
        return {} if self._rest is None else self._rest.auxiliary(*self._rest_of(v, step))

    def derivative(self, v: Array, step: Step) -> Array | None:
        if self._ready().forms or self._rest is not None:
            return None
        return self._checked().separable.derivative(v, step)

    def _ready(self) -> ProxPlan:
        if not self._planned:
            self._replan()
        return self._plan

    def _replan(self) -> None:
        self._planned = False
        # Infinite bounds are ordinary data; the readers refuse any NaN that comes of them.
        with np.errstate(all="ignore"):
            plan, rest = self._source.plan()
            self._plan: ProxPlan = plan
            self._rest: FlatProx | None = rest
            self._formula: ClosedForm = ClosedForm(plan.profile, plan.forms)
            self._emptiness: str = plan.emptiness()
        for name in ("reason", "groups"):
            self.__dict__.pop(name, None)
        self._planned = True

    def _checked(self) -> ClosedForm:
        self._ready()
        if self._emptiness:
            raise EmptySetError(self._emptiness)
        return self._formula

    def _rest_of(self, v: Array, step: Step) -> tuple[Array, Step]:
        return v[self._plan.coordinates], step_at(step, self._plan.coordinates)
