"""CVXPY expressions as affine maps of x and of the nonlinear atoms in them.

Each nonlinear atom's entries count as further unknowns after x. The expressions and the atoms'
arguments are then all affine, and one `AffineGraph` gives the coefficients of them all.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atoms.closed_forms import Entries
from mvi_cvx._cvxpy.atoms.formulas import rearranged
from mvi_cvx._cvxpy.atoms.groups import positions
from mvi_cvx._cvxpy.atoms.rules import Rule
from mvi_cvx._cvxpy.atoms.table import linear_rule, rules_of
from mvi_cvx._cvxpy.expression.affine import AffineGraph
from mvi_cvx._cvxpy.expression.lowering import Lowering
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.reading.constants import Constants
from mvi_cvx._cvxpy.walk import children, walk
from mvi_cvx._errors import ModelError, TooLargeError, UnsupportedError
from mvi_cvx._prox.closed_form.arrays import distinct, has_repeats, is_uniform, ranges
from mvi_cvx._prox.closed_form.pieces import NoClosedForm
from mvi_cvx._runtime.collector import uncollected
from mvi_cvx._types import Array, Indices, Mask

# A map has no closed form if multiplying out its totals would take this many entries.
_MAX_FILL = 1_000_000
# The bits, among a node's `inputs`, of x and of the nonlinear atoms.
_X_BIT, _ATOM_BIT = 0, 1
_FAULTS: dict[type, str] = {UnsupportedError: "complex", TooLargeError: "too large"}
_NO_COLUMNS = np.empty(0, dtype=np.intp)


class AffineMap(NamedTuple):
    """Entry r is offset[r] plus the sum of values * u[columns] where rows is r.

    The triplets are sorted, and have no repeats.
    """

    rows: Indices
    columns: Indices
    values: Array
    offset: Array

    @property
    def size(self) -> int:
        return self.offset.size

    def scaled(self, factors: Array) -> "AffineMap":
        """Each row times its factor."""
        values = self.values * factors[self.rows]
        scaled = AffineMap(self.rows, self.columns, values, self.offset * factors)
        return scaled if values.all() else scaled.only(values != 0)

    def only(self, triplets: Mask | Indices) -> "AffineMap":
        rows, columns, values, offset = self
        return AffineMap(rows[triplets], columns[triplets], values[triplets], offset)

    def entries(self) -> Entries | None:
        """The map entry by entry, unless a row mixes several columns."""
        if (self.rows[1:] == self.rows[:-1]).any():
            return None
        if self.rows.size == self.size:
            return Entries(self.columns, self.values, self.offset)
        entries = Entries(np.zeros(self.size, dtype=np.intp), np.zeros(self.size), self.offset)
        entries.columns[self.rows], entries.scale[self.rows] = self.columns, self.values
        return entries


class Use(NamedTuple):
    """Entry entries[k] of a nonlinear atom is added to row rows[k], times weights[k]."""

    atom: Any
    rows: Indices
    entries: Indices
    weights: Array


class _LinearLowering(Lowering):
    """Gives each nonlinear atom columns of its own, and does not look inside it."""

    def __init__(self, layout: VariableLayout) -> None:
        places = zip(layout.variables, layout.slices, strict=True)
        super().__init__({x.id: graph.variable(at.start, x.size, _X_BIT) for x, at in places})
        self.width = layout.size
        self.atoms: dict[Node, Any] = {}
        #: The arguments that the atoms' closed forms may ask for.
        self.arguments: list[Any] = []

    def varies(self, expression: cp.Expression) -> bool:
        return not expression.is_constant()

    def rule(self, atom: cp.Expression) -> Rule:
        return linear_rule(atom) or self._nonlinear

    def _is_data(self, expression: cp.Expression) -> bool:
        # CVXPY knows the answer already, and counts x**0 as constant too.
        return expression.is_constant() and (
            not linear_rule(expression) or super()._is_data(expression)
        )

    def _needed(self, atom: cp.Expression) -> Sequence[cp.Expression]:
        return super()._needed(atom) if linear_rule(atom) else ()

    def _nonlinear(self, atom: Any, _: Lowering) -> Node:
        node = graph.variable(self.width, atom.size, _ATOM_BIT)
        self.atoms[node], self.width = atom, self.width + atom.size
        if rules_of(atom).closed_form or rules_of(atom).sublevel_set:
            self.arguments += atom.args
        return node

    def _variable(self, variable: cp.Variable) -> Node:
        raise NoClosedForm(f"it holds the auxiliary variable {variable.name()}")


class Reader:
    """Reads some expressions, and the arguments of the atoms in them, as of the last `refresh`."""

    @uncollected()
    def __init__(self, layout: VariableLayout, expressions: Sequence[Any]) -> None:
        self._size, self._lower = layout.size, _LinearLowering(layout)
        #: By id(): an expression's node and its first row, or why it cannot be read.
        self._places: dict[int, tuple[Node, int] | str] = {}
        self._supports: dict[int, Indices] = {}
        outputs, height, pending = [], 0, self._lower.arguments
        pending += expressions
        for expression in pending:  # Lowering an atom appends its arguments.
            if id(expression) in self._places or expression.is_constant():
                continue
            try:
                node = self._lower(expression)
            except NoClosedForm as obstacle:
                self._places[id(expression)] = str(obstacle)
            except ModelError as error:
                self._places[id(expression)] = f"its data are {_FAULTS.get(type(error), 'NaN')}"
            else:
                self._places[id(expression)] = node, height
                if node.op != "input":
                    outputs.append(node)
                    height += node.size
        self._graph = AffineGraph(outputs, self._lower.width) if outputs else None

    def refresh(self) -> None:
        self.constants = Constants()
        if self._graph is not None and self._graph.refresh():
            self._matrix, totals = self._graph.matrix(_MAX_FILL)
            self._is_sound = totals is None and np.isfinite(self._matrix.data).all()

    def split(self, expression: Any, sign: int = 1) -> tuple[AffineMap, list[Use]]:
        """The affine part of `sign * expression`, and the nonlinear atoms added to it."""
        whole, node = self._map_of(expression)
        if sign < 0:
            whole = whole._replace(values=-whole.values, offset=-whole.offset)
        if not (atoms := self._atoms_in(node)):
            return whole, []
        order = np.argsort(whole.columns, kind="stable")
        ends = np.searchsorted(whole.columns[order], [atom.data for atom in atoms]).tolist()
        uses = []
        for atom, start, end in zip(atoms, ends, [*ends[1:], None], strict=True):
            rows, columns, values, _ = whole.only(order[start:end])
            uses.append(Use(self._lower.atoms[atom], rows, columns - atom.data, values))
        return whole.only(whole.columns < self._size), uses

    def affine(self, expression: Any, shape: tuple[int, ...] | None = None) -> AffineMap:
        """An atom's argument, broadcast to `shape`."""
        affine, node = self._map_of(expression)
        if self._atoms_in(node):
            raise NoClosedForm("it nests one nonlinear function in another")
        if not np.isfinite(affine.offset).all():
            raise NoClosedForm("its data are not finite")
        if shape is None or shape == expression.shape:
            return affine
        picks = np.broadcast_to(positions(expression), shape).ravel()
        counts = np.bincount(affine.rows, minlength=affine.size)
        taken = affine.only(ranges((counts.cumsum() - counts)[picks], counts[picks]))
        rows = np.arange(picks.size).repeat(counts[picks])
        return taken._replace(rows=rows, offset=affine.offset[picks])

    def entries(self, expression: Any) -> Entries:
        """An atom's argument, which must be distinct entries of x, scaled and shifted."""
        entries = self.entrywise(self.affine(expression))
        if entries is None:
            raise NoClosedForm("its argument mixes entries of x")
        if has_repeats(entries.columns[entries.scale != 0]):
            raise NoClosedForm("it repeats an index")
        return entries

    def entrywise(self, affine: AffineMap) -> Entries | None:
        """The map entry by entry, unless a row mixes several entries of x."""
        return affine.entries()

    def matrix(self, expression: Any) -> tuple[Indices, float, Array]:
        """A matrix argument as scale (u[columns] - centre): columns, scale and centre."""
        columns, scale, offset = self.entries(expression)
        if expression.ndim != 2 or not scale.all() or not is_uniform(scale):
            raise NoClosedForm("its matrix is not a multiple of entries of x plus a constant")
        shape = expression.shape
        return columns.reshape(shape), float(scale[0]), (0.0 - offset / scale).reshape(shape)

    def support(self, part: Any) -> Indices:
        """The columns that `part` mentions. An auxiliary variable counts as -1 - its id."""
        known = self._supports
        for node in walk([part], known, _mentioned):
            if below := _mentioned(node):
                found = [known[id(each)] for each in below if known[id(each)].size] or [_NO_COLUMNS]
                known[id(node)] = found[0] if len(found) == 1 else distinct(np.concatenate(found))
            elif (variable := _selected(node)) is None:
                known[id(node)] = _NO_COLUMNS
            elif variable.id in self._lower.variables:
                known[id(node)] = _picked_columns(self._lower(node))
            else:
                known[id(node)] = np.array([-1 - variable.id])
        return known[id(part)]

    def _map_of(self, expression: Any) -> tuple[AffineMap, Node | None]:
        if (place := self._places.get(id(expression))) is None:
            offset = self.constants.dense(expression).ravel()
            return AffineMap(_NO_COLUMNS, _NO_COLUMNS, np.empty(0), offset), None
        if isinstance(place, str):
            raise NoClosedForm(place)
        node, first = place
        rows = np.arange(node.size)
        if node.op == "input":
            return AffineMap(rows, rows + node.data, np.ones(node.size), np.zeros(node.size)), node
        assert self._graph is not None
        starts = self._matrix.indptr[first : first + node.size + 1]
        own = slice(starts[0], starts[-1])
        columns, values = self._matrix.indices[own].astype(np.intp), self._matrix.data[own].copy()
        if not self._is_sound and (columns >= self._lower.width).any():
            raise NoClosedForm("it multiplies out to a large dense matrix")
        if not self._is_sound and not np.isfinite(values).all():
            raise NoClosedForm("its coefficients are not finite")
        offset = self._graph.offset[first : first + node.size].copy()
        return AffineMap(rows.repeat(starts[1:] - starts[:-1]), columns, values, offset), node

    def _atoms_in(self, node: Node | None) -> list[Node]:
        """Even those of weight zero, which keep their domains."""
        if node is None or not node.inputs >> _ATOM_BIT:
            return []
        found = graph.ordered([node], 1 << _ATOM_BIT)
        return sorted((each for each in found if each.op == "input"), key=lambda each: each.data)


def _selected(node: Any) -> Any:
    """The variable of which `node` picks some entries, if it does just that."""
    while rules_of(node).formula is rearranged and len(node.args) == 1:
        node = node.args[0]
    return node if isinstance(node, cp.Variable) else None


def _picked_columns(node: Node) -> Indices:
    entries = np.arange(node.size)
    while node.op == "take":
        entries, node = node.data[entries], node.args[0]
        entries = entries[entries < node.size]  # The rest are zeros, off a diagonal.
    return node.data + entries


def _mentioned(node: Any) -> Any:
    return () if _selected(node) is not None else children(node)
