"""CVXPY expressions as affine maps of x and of the nonlinear atoms in them."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.reading.affine import AffineMap, Entries, added, chained
from mvi_cvx._cvxpy.reading.constants import Constants
from mvi_cvx._cvxpy.reading.patterns import product_pattern, sum_pattern
from mvi_cvx._cvxpy.walk import children, kind_of, walk
from mvi_cvx._prox.closed_form.arrays import distinct, has_repeats, is_uniform
from mvi_cvx._prox.closed_form.pieces import NoClosedForm
from mvi_cvx._types import Array, Indices

# Atoms that only rearrange entries: applied to entry numbers, they tell where each one goes.
_SELECTIONS = frozenset(
    {"index", "special_index", "transpose", "reshape", "Promote", "broadcast_to", "diag_mat"}
    | {"upper_tri", "Hstack", "Vstack", "Concatenate"}
)
_PRODUCTS = frozenset({"multiply", "MulExpression", "DivExpression"})
_SUMS = frozenset({"Sum", "Trace", "diag_vec"})
_WRAPS = frozenset(
    f"{name}_wrap" for name in ("psd", "nsd", "nonneg", "nonpos", "symmetric", "skew_symmetric")
) | {"hermitian_wrap"}
_AFFINE = _SELECTIONS | _PRODUCTS | _SUMS | _WRAPS | {"AddExpression", "NegExpression"}
_MINUS_ONE = np.array([-1.0])
_NO_COLUMNS = np.empty(0, dtype=np.intp)


class Use(NamedTuple):
    """Entry entries[k] of a nonlinear atom is added to row rows[k], times weights[k]."""

    atom: Any
    rows: Indices
    entries: Indices
    weights: Array


class Reader:
    """Reads expressions at the parameters' current values; make a new one when they change."""

    def __init__(self, layout: VariableLayout) -> None:
        self._size = layout.size
        self._starts = {
            variable.id: where.start
            for variable, where in zip(layout.variables, layout.slices, strict=True)
        }
        self.constants = Constants()
        self._counting = np.arange(0)
        # By id(). The roots are kept too, so that no id can be used again.
        self._affine: dict[int, AffineMap] = {}
        self._supports: dict[int, Indices] = {}
        self._roots: list[Any] = []

    def split(self, expression: Any) -> tuple[AffineMap, list[Use]]:
        """The affine part of `expression`, and the nonlinear atoms added to it."""
        whole, atoms = self._read(expression)
        if not atoms:
            return whole, []
        rows, columns, values = whole.triplets
        order = np.argsort(columns, kind="stable")
        ends = np.searchsorted(columns[order], [start for _, start in atoms]).tolist()
        plain, *parts = (order[a:b] for a, b in zip([0, *ends], [*ends, None], strict=True))
        uses = [
            Use(atom, rows[part], columns[part] - start, values[part])
            for (atom, start), part in zip(atoms, parts, strict=True)
        ]
        affine = AffineMap(whole.shape, rows[plain], columns[plain], values[plain], whole.offset)
        return affine, uses

    def affine(self, expression: Any) -> AffineMap:
        """An atom's argument."""
        affine, uses = self.split(expression)
        if uses:
            raise NoClosedForm("it nests one nonlinear function in another")
        if not np.isfinite(affine.offset).all():
            raise NoClosedForm("its data are not finite")
        return affine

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
        self._roots.append(part)
        known = self._supports
        for node in walk([part], known, _mentioned):
            if below := _mentioned(node):
                found = [known[id(each)] for each in below if known[id(each)].size] or [_NO_COLUMNS]
                known[id(node)] = found[0] if len(found) == 1 else distinct(np.concatenate(found))
            elif (variable := _selected(node)) is None:
                known[id(node)] = _NO_COLUMNS
            elif variable.id in self._starts:
                known[id(node)] = self._read(node)[0].columns
            else:
                known[id(node)] = np.array([-1 - variable.id])
        return known[id(part)]

    def _read(self, expression: Any) -> tuple[AffineMap, list[tuple[Any, int]]]:
        """Each nonlinear atom gets columns after those of x, and is listed with the first."""
        self._roots.append(expression)
        known, atoms, column = self._affine, [], self._size
        nonlinear: dict[int, AffineMap] = {}
        for node in walk([expression], known, _operands):
            operands = [id(each) for each in _operands(node)]
            if operands:
                maps = [known.get(key) or nonlinear[key] for key in operands]
                is_affine = all(key in known for key in operands)
                (known if is_affine else nonlinear)[id(node)] = self._apply(node, maps)
            elif isinstance(node, cp.Variable):
                if node.id not in self._starts:
                    raise NoClosedForm(f"it holds the auxiliary variable {node.name()}")
                known[id(node)] = AffineMap.identity(node.shape, self._starts[node.id])
            elif node.is_constant():
                known[id(node)] = AffineMap.constant(self.constants.dense(node))
            else:
                nonlinear[id(node)] = AffineMap.identity(node.shape, column)
                atoms.append((node, column))
                column += node.size
        return known.get(id(expression)) or nonlinear[id(expression)], atoms

    def _apply(self, node: Any, maps: list[AffineMap]) -> AffineMap:
        kind = kind_of(type(node))
        if kind == "AddExpression":
            return added([each.broadcast(node.shape) for each in maps])
        if kind == "NegExpression":
            return maps[0].scaled(_MINUS_ONE)
        if kind in _SELECTIONS:
            return self._selection(node, chained(maps))
        if kind in _PRODUCTS:
            return self._product(node, maps[0])
        if kind in _SUMS:
            source, into = sum_pattern(node)
            return maps[0].combined(node.shape, into, source, np.ones(source.size))
        return maps[0]

    def _selection(self, node: Any, whole: AffineMap) -> AffineMap:
        if self._counting.size < whole.size:
            self._counting = np.arange(whole.size)
        numbers, start = [], 0
        for arg in node.args:
            numbers.append(self._counting[start : start + arg.size].reshape(arg.shape))
            start += arg.size
        return whole.picked(np.asarray(node.numeric(numbers), dtype=np.intp).reshape(node.shape))

    def _product(self, node: Any, operand: AffineMap) -> AffineMap:
        left, right = node.args
        kind, on_left = kind_of(type(node)), left.is_constant()
        factor, varying = (left, right) if on_left else (right, left)
        if not factor.is_constant() or (on_left and kind == "DivExpression"):
            raise NoClosedForm("it multiplies variables")
        if kind == "MulExpression" and left.ndim and right.ndim:
            into, source, weights = product_pattern(self.constants.value(factor), varying, on_left)
            return operand.combined(node.shape, into, source, weights.astype(float))
        value = self.constants.dense(factor)
        if value.size > 1 and value.shape != node.shape:
            value = np.broadcast_to(value, node.shape)
        value = value.ravel()
        return operand.broadcast(node.shape).scaled(1 / value if kind == "DivExpression" else value)


def _operands(node: Any) -> list[Any]:
    """What an affine atom acts on. A constant factor is data, and may be large and sparse."""
    kind = kind_of(type(node))
    if kind not in _AFFINE or node.is_constant():
        return []
    return [arg for arg in node.args if not arg.is_constant()] if kind in _PRODUCTS else node.args


def _selected(node: Any) -> Any:
    """The variable of which `node` picks some entries, if it does just that."""
    while kind_of(type(node)) in _SELECTIONS and len(node.args) == 1:
        node = node.args[0]
    return node if isinstance(node, cp.Variable) else None


def _mentioned(node: Any) -> Any:
    return () if _selected(node) is not None else children(node)
