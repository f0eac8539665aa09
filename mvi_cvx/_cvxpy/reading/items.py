"""The model as a list of items: each goes whole to a closed form, or whole to the conic path."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import SOC

from mvi_cvx._cvxpy.atoms.closed_forms import linear, unknown
from mvi_cvx._cvxpy.atoms.table import rules_of
from mvi_cvx._cvxpy.curvature import prepare
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.numeric import constant_value, dense
from mvi_cvx._cvxpy.parameters import parameters_of
from mvi_cvx._cvxpy.reading import sets
from mvi_cvx._cvxpy.reading.reader import Reader
from mvi_cvx._cvxpy.structure import is_symmetric
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._cvxpy.walk import children, leaves_among, walk
from mvi_cvx._prox.closed_form.arrays import totals
from mvi_cvx._prox.closed_form.pieces import NoClosedForm, Piece
from mvi_cvx._types import Array


@dataclass(eq=False)
class Item:
    """A term of g, a constraint, or a variable's attributes."""

    source: Any
    extract: Callable[[Reader], Iterator[Piece]]
    #: "term", "constraint", "matrix" (symmetric, PSD, NSD) or "entries" (any other attribute).
    role: str
    first_slot: int = 0
    #: Its position among the constraints; -1 if it is not one.
    position: int = -1
    pieces: list[Piece] = field(default_factory=list)
    #: Why it could not be read; empty if it could.
    obstacle: str = ""

    def read(self, reader: Reader) -> None:
        try:
            self.pieces = [piece for piece in self.extract(reader) if _says_something(piece)]
            self.obstacle = ""
        except NoClosedForm as obstacle:
            self.pieces, self.obstacle = [], str(obstacle)

    @property
    def constraint_id(self) -> int:
        return self.source.id

    def dual_value(self, multipliers: Array) -> Any:
        """A constraint's part of the flat vector of all multipliers, shaped as CVXPY shapes it."""
        constraint, own = self.source, multipliers[self.first_slot :]
        if type(constraint) is SOC:
            height, vectors = constraint.args
            shape = (vectors.size, 1) if vectors.ndim == 1 else vectors.shape
            body = own[height.size : height.size + vectors.size].reshape(shape)
            return [own[: height.size].copy(), body.copy()]
        shape = constraint.shape
        return own[: constraint.size].reshape(shape).copy() if shape else own[0]

    def __str__(self) -> str:
        if self.role in ("matrix", "entries"):
            return f"the attributes of {self.source.name()}"
        return describe(self.source)


def itemise(layout: VariableLayout, g: Any, constraints: Sequence[Any]) -> tuple[list[Item], int]:
    """The items, not yet read, and the number of multiplier slots."""
    terms = [] if g is None else _summands(g)
    items = [Item(term, partial(_read_term, term=term), "term") for term in terms]
    slots = 0
    for position, constraint in {id(c): (k, c) for k, c in enumerate(constraints)}.values():
        extract = partial(sets.read_constraint, constraint=constraint, first_slot=slots)
        items.append(Item(constraint, extract, "constraint", slots, position))
        slots += sum(dual.size for dual in constraint.dual_variables)
    for variable, where in zip(layout.variables, layout.slices, strict=True):
        if not any(variable.attributes.values()):
            continue
        place = {"variable": variable, "start": where.start}
        items.append(Item(variable, partial(sets.read_entry_attributes, **place), "entries"))
        if is_symmetric(variable):
            items.append(Item(variable, partial(sets.read_matrix_attribute, **place), "matrix"))
    return items, slots


def _read_term(reader: Reader, term: Any) -> Iterator[Piece]:
    affine, uses = reader.split(term)
    if affine.columns.size:
        yield linear(affine.columns, affine.values)
    for atom, _, entries, weights in uses:
        if (read := rules_of(atom).closed_form) is None:
            raise unknown(atom)
        yield from read(reader, atom, totals(entries, weights, atom.size))


def expressions_of(items: Iterable[Item]) -> list[Any]:
    """Those that reading the items starts from."""
    found = []
    for item in items:
        if item.role == "term":
            found.append(item.source)
        elif item.role == "constraint":
            found += sets.expressions_of(item.source)
    return found


def total(terms: Sequence[Any]) -> Any:
    """The sum of some terms, in time linear in their number; None for none."""
    terms = [Sum(term) if term.shape else term for term in terms]
    return AddExpression(terms) if len(terms) > 1 else next(iter(terms), None)


def parts_of(items: Sequence[Item]) -> tuple[Any, tuple[cp.Constraint, ...]]:
    """The g and the constraints that some items make up."""
    g = total([item.source for item in items if item.role == "term"])
    return g, tuple(item.source for item in items if item.role == "constraint")


def _says_something(piece: Piece) -> bool:
    return piece.columns.size > 0 or piece is sets.IMPOSSIBLE


def _summands(g: Any) -> list[Any]:
    """The terms that add up to g, each once, with the constant factors above it multiplied in."""
    nodes, sums = walk([g], below=_scalar_operands), set()
    for node in nodes:
        below = _scalar_operands(node)
        if type(node) is AddExpression or any(id(each) in sums for each in below):
            sums.add(id(node))
    factors: dict[int, Any] = {id(g): 1.0}
    for node in reversed(nodes):
        if id(node) in sums and id(node) in factors:
            factor = _times_own_factor(factors[id(node)], node)
            for each in _scalar_operands(node):
                factors[id(each)] = factors[id(each)] + factor if id(each) in factors else factor
    found = [(factors[id(n)], n) for n in nodes if id(n) in factors and id(n) not in sums]
    if symbolic := [factor for factor, _ in found if not isinstance(factor, float)]:
        prepare(symbolic)
    return [
        term if isinstance(factor, float) and factor == 1 else multiply(factor, term)
        for factor, term in found
        if not term.is_constant()
    ]


def _scalar_operands(node: Any) -> list[Any]:
    """The varying terms of a sum, or the one that a constant multiplies."""
    if type(node) is Sum:
        return node.args if node.args[0].size == 1 else []
    if type(node) not in (AddExpression, NegExpression, multiply, DivExpression):
        return []
    varying = [arg for arg in node.args if not arg.is_constant()]
    return varying if type(node) is AddExpression or len(varying) == 1 else []


def _times_own_factor(factor: Any, node: Any) -> Any:
    """A number for as long as no parameter is met."""
    if type(node) is NegExpression:
        return -factor
    if type(node) not in (multiply, DivExpression):
        return factor
    own = next(arg for arg in node.args if arg.is_constant())
    if isinstance(factor, float) and not parameters_of([own]):
        value = np.float64(dense(constant_value(own)).item())
        return float(factor * value if type(node) is multiply else factor / value)
    return type(node)(factor if isinstance(factor, cp.Expression) else cp.Constant(factor), own)


def readers_of_parameters(items: Sequence[Item]) -> list[tuple[Any, list[Item]]]:
    """Each parameter with the items that hold it, from one walk over them all."""
    nodes = walk([item.source for item in items])
    parameters = leaves_among(nodes).parameters
    found: dict[int, tuple[Any, list[Item]]] = {p.id: (p, []) for p in parameters}
    held: dict[int, frozenset[int]] = {}
    for node in nodes if parameters else ():
        own = frozenset([node.id] if isinstance(node, cp.Parameter) else [])
        held[id(node)] = own.union(*(held[id(each)] for each in children(node)))
    for item in items if parameters else ():
        for key in held[id(item.source)]:
            found[key][1].append(item)
    return list(found.values())
