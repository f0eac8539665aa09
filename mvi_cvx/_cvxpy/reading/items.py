"""The model as a list of items: each goes whole to a closed form, or whole to the conic path."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import SOC

from mvi_cvx._cvxpy.reading import sets
from mvi_cvx._cvxpy.reading.reader import Reader
from mvi_cvx._cvxpy.reading.terms import read_term
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._layout import Layout
from mvi_cvx._prox.closed_form.pieces import NoClosedForm, Piece
from mvi_cvx._types import Array, Indices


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
        except RecursionError:
            self.pieces, self.obstacle = [], "it is nested too deeply"

    def support(self, reader: Reader) -> Indices:
        """The columns that it mentions, whatever the parameters' values."""
        return np.concatenate([np.empty(0, dtype=np.intp), *reader.support(self.source)])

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


def itemise(layout: Layout, g: Any, constraints: Sequence[Any]) -> tuple[list[Item], int]:
    """The items, not yet read, and the number of multiplier slots."""
    terms = [] if g is None else _summands(g)
    items = [Item(term, partial(read_term, term=term), "term") for term in terms]
    slots = 0
    for position, constraint in {c.id: (k, c) for k, c in enumerate(constraints)}.values():
        extract = partial(sets.read_constraint, constraint=constraint, first_slot=slots)
        items.append(Item(constraint, extract, "constraint", slots, position))
        slots += sum(dual.size for dual in constraint.dual_variables)
    for variable, where in zip(layout.variables, layout.slices, strict=True):
        if not any(variable.attributes.values()):
            continue
        place = {"variable": variable, "start": where.start}
        items.append(Item(variable, partial(sets.read_entry_attributes, **place), "entries"))
        if sets.has_matrix_attribute(variable):
            items.append(Item(variable, partial(sets.read_matrix_attribute, **place), "matrix"))
    return items, slots


def total(terms: Sequence[Any]) -> Any:
    """The sum of some terms, in time linear in their number; None for none."""
    terms = [Sum(term) if term.shape else term for term in terms]
    return AddExpression(terms) if len(terms) > 1 else next(iter(terms), None)


def _says_something(piece: Piece) -> bool:
    return piece.columns.size > 0 or piece is sets.IMPOSSIBLE


def _summands(g: Any) -> list[Any]:
    """The terms that add up to g, with constant factors multiplied in."""
    terms, pending = [], [g]
    while pending:
        term = pending.pop()
        if type(term) is AddExpression:
            pending.extend(reversed(term.args))
        elif type(term) is Sum and term.args[0].size == 1:
            pending.append(term.args[0])
        elif len(parts := _distributed(term)) > 1:
            terms.extend(parts)
        elif not term.is_constant():
            terms.append(term)
    return terms


def _distributed(term: Any) -> list[Any]:
    if type(term) not in (NegExpression, multiply, DivExpression):
        return [term]
    varying = [arg for arg in term.args if not arg.is_constant()]
    if len(varying) != 1:
        return [term]
    parts = _summands(varying[0])
    if len(parts) < 2:
        return [term]
    return [term.copy([part if arg is varying[0] else arg for arg in term.args]) for part in parts]
