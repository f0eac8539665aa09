"""Reading an atom's argument as a new unknown, so that any affine argument will do."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mvi_cvx._cvxpy.atoms.closed_forms import Entries
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.reading.items import Item
from mvi_cvx._cvxpy.reading.reader import AffineMap, Reader
from mvi_cvx._prox.closed_form.split.slacks import Slacks


class SlackReader(Reader):
    def __init__(self, layout: VariableLayout, expressions: Sequence[Any]) -> None:
        super().__init__(layout, expressions)
        self._lifting: tuple[Item, Slacks] | None = None

    def read(self, item: Item, slacks: Slacks) -> None:
        """Read an item as it stands, or else with slacks for its arguments."""
        item.read(self)
        if item.obstacle:
            self._lifting, before = (item, slacks), len(slacks.parts)
            item.read(self)
            self._lifting = None
            if item.obstacle:
                slacks.keep_first(before)

    def entrywise(self, affine: AffineMap) -> Entries | None:
        if self._lifting is None or not affine.columns.size:
            return affine.entries()
        item, slacks = self._lifting
        columns = slacks.add(*affine[:3], 0.0 - affine.offset, item.position)
        return Entries(columns, np.ones(columns.size), np.zeros(columns.size))
