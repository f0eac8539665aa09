"""Reading an atom's argument as a new unknown, so that any affine argument will do."""

from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.reading.affine import AffineMap, Entries
from mvi_cvx._cvxpy.reading.items import Item
from mvi_cvx._cvxpy.reading.reader import Reader
from mvi_cvx._prox.closed_form.split.slacks import Slacks


class SlackReader(Reader):
    def __init__(self, layout: VariableLayout, slacks: Slacks) -> None:
        super().__init__(layout)
        self._slacks = slacks
        self._lifting: Item | None = None

    def read(self, item: Item) -> None:
        """Read an item as it stands, or else with slacks for its arguments."""
        item.read(self)
        if item.obstacle:
            self._lifting, before = item, len(self._slacks.parts)
            item.read(self)
            self._lifting = None
            if item.obstacle:
                self._slacks.keep_first(before)

    def entrywise(self, affine: AffineMap) -> Entries | None:
        if self._lifting is None or not affine.columns.size:
            return affine.entries()
        columns = self._slacks.add(*affine.triplets, 0.0 - affine.offset, self._lifting.position)
        return AffineMap.identity((affine.size,), columns[0]).entries()
