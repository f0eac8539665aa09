"""CVXPY expressions as affine maps of x and of the nonlinear atoms in them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.upper_tri import upper_tri
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom

from mvi_cvx._cvxpy.reading.affine import AffineMap, Entries, added, chained
from mvi_cvx._layout import Layout
from mvi_cvx._prox.closed_form.arrays import has_repeats, is_uniform
from mvi_cvx._prox.closed_form.pieces import NoClosedForm
from mvi_cvx._types import Array, Indices

# Atoms that only rearrange entries: applied to entry numbers, they tell where each one goes.
_SELECTIONS = frozenset(
    {index, special_index, transpose, reshape, Promote, broadcast_to, diag_mat, upper_tri}
    | {Hstack, Vstack, Concatenate}
)
_MINUS_ONE = np.array([-1.0])


class Use(NamedTuple):
    """Entry entries[k] of a nonlinear atom is added to row rows[k], times weights[k]."""

    atom: Any
    rows: Indices
    entries: Indices
    weights: Array


class Reader:
    """Reads expressions at the parameters' current values; make a new one when they change."""

    def __init__(self, layout: Layout) -> None:
        self._size = layout.size
        self._starts = {
            variable.id: where.start
            for variable, where in zip(layout.variables, layout.slices, strict=True)
        }
        self._counting = np.arange(0)
        # Each entry holds its expression too, so that the id cannot be reused.
        self._known: dict[int, tuple[Any, AffineMap]] = {}
        self._atoms: list[tuple[Any, int]] = []
        self._next_column = layout.size

    def split(self, expression: Any) -> tuple[AffineMap, list[Use]]:
        """The affine part of `expression`, and the nonlinear atoms added to it."""
        self._atoms, self._next_column = [], self._size
        whole = self._read(expression)
        if not self._atoms:
            return whole, []
        rows, columns, values = whole.triplets
        order = np.argsort(columns, kind="stable")
        ends = np.searchsorted(columns[order], [start for _, start in self._atoms]).tolist()
        plain, *parts = (order[a:b] for a, b in zip([0, *ends], [*ends, None], strict=True))
        uses = [
            Use(atom, rows[part], columns[part] - start, values[part])
            for (atom, start), part in zip(self._atoms, parts, strict=True)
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

    def support(self, expression: Any) -> Iterator[Indices]:
        """The columns that `expression` mentions. An auxiliary variable counts as -1 - its id."""
        pending, seen = [expression], set()
        while pending:
            node = pending.pop()
            if id(node) in seen:
                continue
            seen.add(id(node))
            base = node
            while type(base) in _SELECTIONS and len(base.args) == 1:
                base = base.args[0]
            if not isinstance(base, cp.Variable):
                # A perspective or a partial minimum keeps variables outside its arguments.
                plain = isinstance(base, Atom | cp.Constraint) and type(base) is not cp.perspective
                pending.extend(base.args if plain else base.variables())
            elif base.id in self._starts:
                yield self._read(node).columns
            else:
                yield np.array([-1 - base.id])

    def _read(self, expression: Any) -> AffineMap:
        known = self._known.get(id(expression))
        if known is not None:
            return known[1]
        atoms = len(self._atoms)
        result = self._convert(expression)
        if len(self._atoms) == atoms:
            self._known[id(expression)] = expression, result
        return result

    def _convert(self, node: Any) -> AffineMap:
        kind, shape = type(node), node.shape
        if isinstance(node, cp.Variable):
            if node.id not in self._starts:
                raise NoClosedForm(f"it holds the auxiliary variable {node.name()}")
            return AffineMap.identity(shape, self._starts[node.id])
        if node.is_constant():
            return AffineMap.constant(dense(node))
        if kind is AddExpression:
            return added([self._read(arg).broadcast(shape) for arg in node.args])
        if kind is NegExpression:
            return self._read(node.args[0]).scaled(_MINUS_ONE)
        if kind in _SELECTIONS:
            return self._selection(node)
        if kind in (multiply, MulExpression, DivExpression):
            return self._product(node)
        if isinstance(node, Wrap):
            return self._read(node.args[0])
        if kind in (Sum, Trace, diag_vec):
            source, into = _sum_pattern(node)
            return self._read(node.args[0]).combined(shape, into, source, np.ones(source.size))
        self._atoms.append((node, self._next_column))
        outputs = AffineMap.identity(shape, self._next_column)
        self._next_column += outputs.size
        return outputs

    def _selection(self, node: Any) -> AffineMap:
        whole = chained([self._read(arg) for arg in node.args])
        if self._counting.size < whole.size:
            self._counting = np.arange(whole.size)
        numbers, start = [], 0
        for arg in node.args:
            numbers.append(self._counting[start : start + arg.size].reshape(arg.shape))
            start += arg.size
        return whole.picked(np.asarray(node.numeric(numbers), dtype=np.intp).reshape(node.shape))

    def _product(self, node: Any) -> AffineMap:
        left, right = node.args
        on_left = left.is_constant() and type(node) is not DivExpression
        factor, varying = (left, right) if on_left else (right, left)
        if not factor.is_constant():
            raise NoClosedForm("it multiplies variables")
        operand = self._read(varying)
        if type(node) is MulExpression and left.ndim and right.ndim:
            return operand.combined(node.shape, *_product_pattern(factor, varying, on_left))
        value = dense(factor)
        if value.size > 1 and value.shape != node.shape:
            value = np.broadcast_to(value, node.shape)
        value = value.ravel()
        return operand.broadcast(node.shape).scaled(
            1 / value if type(node) is DivExpression else value
        )


def dense(constant: Any) -> Array:
    """The value of a constant expression or an array, as floats in its own shape."""
    value = constant.value if isinstance(constant, cp.Expression) else constant
    value = np.asarray(value.toarray() if sp.issparse(value) else value)
    if value.dtype.kind == "c":
        raise NoClosedForm("its data are complex")
    return value.astype(float).reshape(np.shape(constant))


def fixed(expression: Any, shape: tuple[int, ...] = ()) -> Array:
    """An atom's constant argument, flat and spread over `shape`."""
    if not expression.is_constant():
        raise NoClosedForm("it has a variable where a closed form needs a constant")
    value = dense(expression)
    if not np.isfinite(value).all():
        raise NoClosedForm("its data are not finite")
    return (
        np.broadcast_to(value, shape).ravel()
        if value.size > 1
        else np.full(shape, value.item()).ravel()
    )


def output_entries(atom: Any) -> Indices:
    """For each entry of a reducing or entrywise atom's argument, the output entry that it feeds."""
    argument = atom.args[0]
    if atom.size == 1:
        return np.zeros(argument.size, dtype=np.intp)
    if atom.size == argument.size:
        return np.arange(atom.size)
    kept = list(argument.shape)
    for axis in np.atleast_1d(atom.axis):
        kept[axis] = 1
    return np.broadcast_to(np.arange(atom.size).reshape(kept), argument.shape).ravel()


def _sum_pattern(node: Any) -> tuple[Indices, Indices]:
    """Which entries of the argument are added into which entries of `node`."""
    argument = node.args[0]
    numbers = np.arange(argument.size)
    if type(node) is Sum:
        return numbers, output_entries(node)
    if type(node) is diag_vec:
        return numbers, np.diagonal(np.arange(node.size).reshape(node.shape), node.k)
    diagonals = np.diagonal(numbers.reshape(argument.shape), axis1=-2, axis2=-1)
    return diagonals.ravel(), np.arange(node.size).repeat(argument.shape[-1])


def _product_pattern(factor: Any, varying: Any, on_left: bool) -> tuple[Indices, Indices, Array]:
    """A matrix product as the arguments of `AffineMap.combined`."""
    if factor.ndim > 2 or varying.ndim > 2:
        raise NoClosedForm("it multiplies stacks of matrices")
    inner = varying.shape[0 if on_left else -1]
    shape = (factor.size // inner, inner) if on_left else (inner, factor.size // inner)
    matrix = factor.value
    if sp.issparse(matrix):
        matrix = sp.coo_array(matrix).reshape(shape)
        i, j, weights = matrix.row.astype(np.intp), matrix.col.astype(np.intp), matrix.data
    else:
        matrix = np.reshape(matrix, shape)
        i, j = np.nonzero(matrix)
        weights = matrix[i, j]
    weights = dense(weights)
    copies = varying.size // inner
    if copies == 1:
        return (i, j, weights) if on_left else (j, i, weights)
    copy = np.arange(copies)[:, None]
    if on_left:
        into, source = i * copies + copy, j * copies + copy
    else:
        into, source = copy * shape[1] + j, copy * inner + i
    return into.ravel(), source.ravel(), np.tile(weights, copies)
