"""Computation graphs over flat vectors."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.elementwise import ELEMENTWISE
from mvi_cvx._types import Array, Indices, Matrix

Operand: TypeAlias = "Node | float"

# From this many arguments, a node looks up those that depend on an input, and does not scan them.
_WIDE = 16


class Data(Protocol):
    """An expression without variables, and its value when it was last read."""

    expression: Any
    parameters: list[Any]
    value: Matrix

    @property
    def fingerprint(self) -> Hashable:
        """Equal for data that always agree."""

    def read(self) -> None: ...

    def entries(self) -> Array: ...


class Product(NamedTuple):
    """A matrix of data, or its transpose, times the argument read as `columns` columns."""

    source: Data
    transposed: bool
    columns: int

    def matrix(self) -> Any:
        value = self.source.value
        return value.T if self.transposed else value


class Opaque(NamedTuple):
    """A function of a whole vector. With neither form of its Jacobian, that is zero."""

    function: Callable[[Array], Any]
    #: Takes the function's node, and gives a node of the Jacobian's entries, row-major.
    slope: "Callable[[Node], Node] | None"
    #: Takes the argument's value, and gives a dense or sparse matrix.
    jacobian: Callable[[Array], Matrix] | None

    def jacobian_at(self, argument: Array, height: int) -> Matrix:
        """Where there is none, each row holds a NaN."""
        assert self.jacobian is not None
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(argument).all():
                return self.jacobian(argument)
        return sp.eye_array(1, argument.size, format="csr")[np.zeros(height, np.intp)] * np.nan


class Node:
    """A vector computed from others.

    `op` is a key of ELEMENTWISE or one of these, with its `data`:
    "input" (where it starts in the flat vector), "constant" (an array), "source" (Data),
    "take" (indices into the arguments end to end), "sum" (the entry to which each of those adds),
    "product" (a Product) and "opaque" (an Opaque).
    """

    __slots__ = ("_by_input", "args", "data", "depth", "inputs", "number", "op", "size")
    __array_ufunc__ = None

    def __init__(self, op: str, args: Sequence["Node"], size: int, data: Any = None) -> None:
        self.op, self.args, self.size, self.data = op, args, size, data
        #: The value of every entry, where that is one known number.
        self.number: float | None = None
        depth = inputs = 0
        for arg in args:
            inputs |= arg.inputs
            if arg.depth >= depth:
                depth = arg.depth + 1
        self.depth: int = depth
        #: One bit for each input on which the node depends.
        self.inputs: int = inputs
        self._by_input: dict[int, list[tuple[int, int, Node]]] | None = None

    def args_on(self, inputs: int) -> list[tuple[int, int, "Node"]]:
        """The arguments that depend on `inputs`, each after its position and its first entry.

        Each of a game's many players asks this of the total of all their choices.
        """
        if len(self.args) >= _WIDE and (wanted := inputs & self.inputs).bit_count() < _WIDE:
            if self._by_input is None:
                self._by_input = defaultdict(list)
                for entry in self._scan(-1):
                    for bit in _bits(entry[2].inputs):
                        self._by_input[bit].append(entry)
            found = {entry[0]: entry for bit in _bits(wanted) for entry in self._by_input[bit]}
            return [found[position] for position in sorted(found)]
        return self._scan(inputs)

    def _scan(self, inputs: int) -> list[tuple[int, int, "Node"]]:
        found, start = [], 0
        for position, arg in enumerate(self.args):
            if arg.inputs & inputs:
                found.append((position, start, arg))
            start += arg.size
        return found

    def __add__(self, other: Operand) -> "Node":
        return apply("add", self, other)

    def __mul__(self, other: Operand) -> "Node":
        # Most signs and many partial derivatives are 1.
        if type(other) is float and other == 1.0:
            return self
        return apply("multiply", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Node":
        return self * -1.0

    def __sub__(self, other: Operand) -> "Node":
        return self + -other

    def __rsub__(self, other: float) -> "Node":
        return -self + other

    def __truediv__(self, other: Operand) -> "Node":
        return apply("divide", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("divide", other, self)

    def __pow__(self, exponent: Operand) -> "Node":
        return apply("power", self, exponent)

    def __getitem__(self, indices: Any) -> "Node":
        return take([self], indices)


def _bits(inputs: int) -> Iterator[int]:
    while inputs:
        yield (bit := inputs.bit_length() - 1)
        inputs ^= 1 << bit


def variable(start: int, size: int, bit: int) -> Node:
    node = Node("input", (), size, start)
    node.inputs = 1 << bit
    return node


def constant(value: Any) -> Node:
    entries = np.asarray(value, dtype=float).ravel()
    node = Node("constant", (), entries.size, entries)
    if entries.size == 1:
        node.number = entries.item()
    return node


def spread(operand: Operand, size: int) -> Node:
    """`operand` with `size` entries: as it is, or its one entry repeated."""
    node = operand if isinstance(operand, Node) else constant(operand)
    return node if node.size == size else take([node], np.zeros(size, np.intp))


def apply(op: str, *operands: Operand) -> Node:
    """An elementwise operation. Operands of one entry are repeated."""
    args = [each if isinstance(each, Node) else constant(each) for each in operands]
    first, last = args[0], args[-1]
    size = last.size if first.size == 1 else first.size
    if first.number is not None and last.number is not None:
        if op == "multiply":  # Which raises no warning, as NumPy's would.
            return spread(first.number * last.number, size)
        with np.errstate(all="ignore"):
            return spread(constant(ELEMENTWISE[op](*(arg.number for arg in args))), size)
    neutral = 0.0 if op == "add" else 1.0
    if last.number == neutral and op in ("add", "multiply", "divide", "power"):
        return spread(first, size)
    if first.number == neutral and op in ("add", "multiply"):
        return spread(last, size)
    if op == "power" and last.number == 0:
        return spread(1.0, size)
    if first.size != last.size:
        args = [spread(arg, size) for arg in args]
    return Node(op, args, size)


def take(parts: Sequence[Node], indices: Any) -> Node:
    """Entries of the parts, counted end to end."""
    indices = np.asarray(indices, dtype=np.intp).ravel()
    node = Node("take", parts, indices.size, indices)
    if len(parts) == 1:
        if indices.size == parts[0].size == 1:
            return parts[0]
        node.number = parts[0].number
    return node


def join(parts: Sequence[Node]) -> Node:
    if not parts:
        return constant([])
    return parts[0] if len(parts) == 1 else take(parts, np.arange(sum(p.size for p in parts)))


def scatter(parts: Sequence[Node], targets: Indices, size: int) -> Node:
    """Entry i is the sum of those entries of the parts, end to end, whose target is i."""
    if size == len(targets) == len(parts) == 1:
        return parts[0]
    return Node("sum", parts, size, targets)


def total(node: Node) -> Node:
    return scatter([node], np.zeros(node.size, np.intp), 1)


def add_all(parts: Sequence[Node]) -> Node:
    """The sum of nodes of one size, or of one entry."""
    if len(parts) <= 3:
        return sum(parts[1:], parts[0])
    size = max(part.size for part in parts)
    targets = np.arange(size * len(parts)) % size
    return scatter([spread(part, size) for part in parts], targets, size)


def product(data: Product, node: Node) -> Node:
    rows = data.source.expression.shape[data.transposed]
    return Node("product", (node,), rows * data.columns, data)


def opaque(
    function: Callable[[Array], Any],
    node: Node,
    size: int,
    slope: Callable[[Node], Node] | None = None,
    jacobian: Callable[[Array], Matrix] | None = None,
) -> Node:
    return Node("opaque", (node,), size, Opaque(function, slope, jacobian))


def ordered(outputs: Iterable[Node], inputs: int | None = None) -> list[Node]:
    """The nodes behind `outputs`, arguments first; only those that depend on `inputs`, if given."""
    found = [node for node in dict.fromkeys(outputs) if inputs is None or node.inputs & inputs]
    seen = set(found)
    for node in found:
        args = node.args if inputs is None or len(node.args) < _WIDE else _depending(node, inputs)
        for arg in args:
            if arg not in seen and (inputs is None or arg.inputs & inputs):
                seen.add(arg)
                found.append(arg)
    found.sort(key=attrgetter("depth"))
    return found


def _depending(node: Node, inputs: int) -> list[Node]:
    return [arg for _, _, arg in node.args_on(inputs)]


def substitute(output: Node, replacements: dict[Node, Node]) -> Node:
    """`output` with some of its input nodes replaced."""
    new = dict(replacements)
    for node in ordered([output], mask(replacements)):
        if node.args:
            args = [new.get(arg, arg) for arg in node.args]
            new[node] = Node(node.op, args, node.size, node.data)
    return new.get(output, output)


def mask(nodes: Iterable[Node]) -> int:
    bits = 0
    for node in nodes:
        bits |= node.inputs
    return bits


def degree(output: Node, inputs: int) -> float:
    """A bound on the degree of `output` as a polynomial in `inputs`; inf if it is none."""
    degrees: dict[Node, float] = {}
    for node in ordered([output], inputs):
        args = node.args if len(node.args) < _WIDE else _depending(node, inputs)
        of_args = [degrees.get(arg, 0) for arg in args]
        exponent = node.args[1].number if node.op == "power" else None
        if node.op == "input":
            degrees[node] = 1
        elif node.op in ("add", "take", "sum", "product"):
            degrees[node] = max(of_args)
        elif node.op == "multiply" or (node.op == "divide" and not of_args[1]):
            degrees[node] = sum(of_args)
        elif exponent is not None and exponent > 0 and exponent.is_integer():
            degrees[node] = of_args[0] * exponent
        else:
            return np.inf
    return degrees.get(output, 0)
