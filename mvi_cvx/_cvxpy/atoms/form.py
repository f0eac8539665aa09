"""A cone program under construction: its unknowns, and the affine nodes that lie in cones."""

from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.graph import Data, Node, Operand
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import UnsupportedError
from mvi_cvx._kkt.program import ConeSizes
from mvi_cvx._prox.cone_source import ATTRIBUTES
from mvi_cvx._types import Array, Indices

Cone: TypeAlias = Literal["zero", "nonneg", "second_order", "semidefinite", "exponential", "power"]


@dataclass(eq=False)
class RowBlock:
    """Consecutive rows that lie in cones of one kind."""

    node: Node
    #: What `ConeSizes` lists for these cones: their orders, or their exponents.
    sizes: tuple[Any, ...]
    #: The index of the constraint that it was made for, or a mark; and the atom, if any.
    owner: int
    atom: cp.Expression | None
    #: Its first row, once the program has been laid out.
    start: int = 0


class Square(NamedTuple):
    """`result` stands in g for the squares of `base`'s entries, or for base' matrix base."""

    result: Node
    base: Node
    matrix: Data | None
    atom: cp.Expression | None


class Form:
    def __init__(self) -> None:
        self.width = 0
        self.blocks: dict[Cone, list[RowBlock]] = {cone: [] for cone in get_args(Cone)}
        self.squares: list[Square] = []
        #: Each block that equates two triangles, and the whole matrix.
        self.symmetries: list[tuple[RowBlock, Node]] = []
        #: The parameters whose values went into the form itself, so that a change outdates it.
        self.built_in: list[cp.Parameter] = []
        #: What the next blocks are made for.
        self.owner, self.atom = ATTRIBUTES, None

    def unknowns(self, count: int) -> Node:
        self.width += count
        return graph.variable(self.width - count, count, 0)

    def square(self, base: Node, matrix: Data | None = None) -> Node:
        """Squares that stay in the objective. Their stand-in takes no column of the program."""
        result = graph.variable(0, base.size if matrix is None else 1, 0)
        self.squares.append(Square(result, base, matrix, self.atom))
        return result

    def zero(self, node: Node) -> RowBlock:
        return self._add("zero", node)

    def nonneg(self, node: Node) -> RowBlock:
        return self._add("nonneg", node)

    def second_order(self, heads: list[Node], body: Node, groups: Indices) -> RowBlock:
        """A cone for each row of `groups`: an entry of each head, then those entries of `body`."""
        count = len(groups)
        tops = np.arange(len(heads) * count).reshape(-1, count).T
        parts = [*(graph.spread(head, count) for head in heads), body]
        node = graph.take(parts, np.hstack([tops, groups + tops.size]))
        return self._add("second_order", node, (node.size // count,) * count)

    def rotated(self, p: Node, q: Operand, body: Node, groups: Indices | None = None) -> RowBlock:
        """p q is at least the sum of squares of each group, or each entry's square; p, q >= 0."""
        groups = np.arange(body.size)[:, None] if groups is None else groups
        return self.second_order([p + q, q - p], 2.0 * body, groups)

    def semidefinite(self, matrices: Node, order: int) -> RowBlock:
        """The symmetric part of each matrix, as its lower triangle with √2 off the diagonal."""
        lower, upper = _triangles(matrices, order, 0)
        i, j = np.tril_indices(order)
        weights = np.tile(np.where(i == j, 0.5, np.sqrt(0.5)), len(lower))
        node = (matrices[lower] + matrices[upper]) * graph.constant(weights)
        return self._add("semidefinite", node, (order,) * len(lower))

    def symmetric(self, matrices: Node, order: int) -> None:
        lower, upper = _triangles(matrices, order, -1)
        if lower.size:
            self.symmetries.append((self.zero(matrices[lower] - matrices[upper]), matrices))

    def exponential(self, x: Operand, y: Operand, z: Operand) -> RowBlock:
        """y exp(x / y) <= z, entry by entry."""
        return self._add("exponential", _interleaved(x, y, z))

    def power(self, x: Operand, y: Operand, z: Operand, exponents: Array | float) -> RowBlock:
        """x^a y^(1 - a) >= |z| and x, y >= 0, entry by entry."""
        node = _interleaved(x, y, z)
        return self._add("power", node, tuple(np.broadcast_to(exponents, node.size // 3).tolist()))

    def all_blocks(self) -> list[RowBlock]:
        """In the order of the program's rows."""
        return list(chain(*self.blocks.values()))

    def sizes(self, further_equalities: int) -> ConeSizes:
        rows = {cone: sum(each.node.size for each in own) for cone, own in self.blocks.items()}
        listed = {
            cone: tuple(chain.from_iterable(each.sizes for each in own))
            for cone, own in self.blocks.items()
        }
        return ConeSizes(
            further_equalities + rows["zero"],
            rows["nonneg"],
            listed["second_order"],
            listed["semidefinite"],
            rows["exponential"] // 3,
            listed["power"],
        )

    def _add(self, cone: Cone, node: Node, sizes: tuple[Any, ...] = ()) -> RowBlock:
        block = RowBlock(node, sizes, self.owner, self.atom)
        self.blocks[cone].append(block)
        return block


def no_cones(part: Any) -> UnsupportedError:
    return UnsupportedError(f"{describe(part)} has no conic form in this package.")


def _triangles(matrices: Node, order: int, diagonal: int) -> tuple[Indices, Indices]:
    """For each matrix, the positions of its lower triangle and of their mirror images."""
    i, j = np.tril_indices(order, diagonal)
    starts = np.arange(0, matrices.size, order * order)[:, None]
    return starts + i * order + j, starts + j * order + i


def _interleaved(*operands: Operand) -> Node:
    size = max(each.size for each in operands if isinstance(each, Node))
    parts = [graph.spread(each, size) for each in operands]
    return graph.take(parts, np.arange(len(parts) * size).reshape(-1, size).T)
