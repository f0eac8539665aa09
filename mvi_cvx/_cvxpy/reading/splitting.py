"""Reading a model for the primal-dual splitting, with a slack for each argument that needs one."""

from collections.abc import Sequence, Set
from typing import Any

import numpy as np

from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.model import ConicModel
from mvi_cvx._cvxpy.reading.items import Item, expressions_of, itemise, parts_of
from mvi_cvx._cvxpy.reading.slacks import SlackReader
from mvi_cvx._prox.closed_form.coupled.form import FactorCache
from mvi_cvx._prox.closed_form.split.build import assemble, embedding_of
from mvi_cvx._prox.closed_form.split.separate import Inseparable
from mvi_cvx._prox.closed_form.split.slacks import Slacks
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._types import Array


class SplittingBuilder:
    """Does nothing until it is asked for the splitting."""

    def __init__(self, layout: VariableLayout, g: Any, constraints: Sequence[Any]) -> None:
        self._own, self._g, self._constraints = layout, g, constraints
        self._items: list[Item] | None = None
        self._splitting: Splitting | None = None
        self._compiled: tuple[list[Item], ConicModel] | None = None
        self._factors, self._stale = FactorCache(), True

    def refresh(self, changed: Set[int]) -> None:
        self._stale |= bool(changed)
        if self._compiled is not None:
            self._compiled[1].refresh(changed)

    def splitting(self) -> Splitting | None:
        """At the parameters' current values. None where C is plainly empty."""
        if self._items is None:
            parts = [*self._constraints, *([] if self._g is None else [self._g])]
            self._layout = VariableLayout([*self._own.variables, *self._own.others_in(parts)])
            self._items, self._slots = itemise(self._layout, self._g, self._constraints)
            self._reader = SlackReader(self._layout, expressions_of(self._items))
        if self._stale or self._splitting is None:
            previous, self._splitting, self._stale = self._splitting, None, False
            # Infinite bounds are ordinary data; the readers refuse any NaN that comes of them.
            with np.errstate(all="ignore"):
                self._splitting = new = self._build(self._items)
            if new and previous and new.A.shape == previous.A.shape:
                new.warm_start = previous.warm_start
        return self._splitting

    def _build(self, items: list[Item]) -> Splitting | None:
        rest: list[Item] = []
        self._reader.refresh()
        while True:
            embedding = embedding_of(self._model_of(rest).data) if rest else None
            slacks = Slacks(self._layout.size if embedding is None else embedding.shape[1])
            left = set(rest)
            closed = [item for item in items if item not in left]
            for item in closed:
                self._reader.read(item, slacks)
            failed = [item for item in closed if item.obstacle]
            if any(item.role not in ("term", "constraint") for item in failed):
                return None
            if not failed:
                try:
                    return assemble(
                        closed,
                        rest,
                        self._model_of(rest) if rest else None,
                        embedding,
                        slacks,
                        layout=self._layout,
                        size=self._own.size,
                        slots=self._slots,
                        factors=self._factors,
                        auxiliary=self._auxiliary,
                    )
                except Inseparable as error:
                    failed = [closed[k] for k in sorted(error.items) if k >= 0]
                    failed = [item for item in failed if item.role in ("term", "constraint")]
            if not failed:
                return None
            rest = [*rest, *failed]

    def _model_of(self, rest: list[Item]) -> ConicModel:
        """Kept from build to build, so that it compiles once."""
        if self._compiled is None or self._compiled[0] != rest:
            self._compiled = rest, ConicModel(self._layout, *parts_of(rest))
        return self._compiled[1]

    def _auxiliary(self, z: Array) -> dict[int, Array]:
        pairs = list(zip(self._layout.variables, self._layout.split(z), strict=True))
        return {variable.id: value for variable, value in pairs[len(self._own.variables) :]}
