"""The formulas of structural, entrywise and reducing atoms, as graphs."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atom_data import geo_mean_weights, norm_order
from mvi_cvx._cvxpy.atoms.combinations import combination_in
from mvi_cvx._cvxpy.atoms.groups import (
    group_numbers,
    group_sums,
    output_entries,
    positions,
    reduction_groups,
    running_groups,
)
from mvi_cvx._cvxpy.atoms.rules import Rule
from mvi_cvx._cvxpy.graph import Node, apply
from mvi_cvx._types import Array, Indices

# CVXPY's floor and ceil round to four decimals first.
_HALF_A_DECIMAL = 5e-5

Binary: TypeAlias = Callable[[Node, Node], Node]


def rearranged(atom: Any, lower: Any) -> Node:
    """An atom that only moves entries: CVXPY shows where to, when given their numbers."""
    parts, numbers, start = [lower(arg) for arg in atom.args], [], 1
    counting = lower.counting(1 + sum(part.size for part in parts))
    for arg, part in zip(atom.args, parts, strict=True):
        numbers.append(counting[start : (start := start + part.size)].reshape(arg.shape))
    indices = np.asarray(atom.numeric(numbers)).astype(np.intp).ravel() - 1
    if indices.min() < 0:
        parts.append(graph.constant(0.0))
        indices[indices < 0] = start - 1
    return graph.take(parts, indices)


def broadcast_args(atom: Any, lower: Any, args: list[Any] | None = None) -> list[Node]:
    args = atom.args if args is None else args
    nodes, sizes = map(lower, args), (1, atom.size)
    return [
        node if node.size in sizes else node[np.broadcast_to(positions(arg), atom.shape)]
        for node, arg in zip(nodes, args, strict=True)
    ]


def entrywise(formula: Callable[..., Node]) -> Rule:
    return lambda atom, lower: graph.spread(formula(*broadcast_args(atom, lower)), atom.size)


def added(atom: Any, lower: Any) -> Node:
    if found := combination_in(atom):
        return lower.add([found.lowered(lower), *broadcast_args(atom, lower, found.others)])
    return graph.spread(lower.add(broadcast_args(atom, lower)), atom.size)


def primitive(op: str) -> Rule:
    """An atom that is one of the graph's own entrywise operations."""
    return entrywise(lambda *args: apply(op, *args))


def summands(atom: Any, lower: Any) -> Sequence[Any]:
    return [*found.scalars, *found.others] if (found := combination_in(atom)) else atom.args


def maximum(*operands: Node) -> Node:
    return reduce(lambda a, b: apply("maximum", a, b), operands)


def minimum(*operands: Node) -> Node:
    return -maximum(*(-each for each in operands))


def power(atom: Any, lower: Any) -> Node:
    base, exponent = lower(atom.args[0]), lower(atom.p)
    if exponent.number is None or (exponent.number < 0 and exponent.number.is_integer()):
        # A negative power, such as inv_pos, is for positive numbers only. Odd powers are not.
        base = apply("require", base, base * (1.0 - apply("at_least", exponent, 0.0)))
    return base**exponent


def huber(atom: Any, lower: Any) -> Node:
    x, width = lower(atom.args[0]), lower(atom.M)
    clipped = minimum(maximum(x, -width), width)
    return clipped * (2.0 * x - clipped)


def floor(x: Node) -> Node:
    return apply("floor", x + _HALF_A_DECIMAL)


def _fold(combine: Binary, x: Node, groups: Indices) -> Node:
    """Combine each group's entries in pairs, until one is left."""
    while (length := groups.shape[1]) > 1:
        half = length // 2
        pairs = combine(x[groups[:, :half]], x[groups[:, half : 2 * half]])
        odd = groups[:, 2 * half :]
        x = graph.join([pairs, x[odd]]) if odd.size else pairs
        leftover = pairs.size + np.arange(odd.size).reshape(odd.shape)
        groups = np.hstack([np.arange(pairs.size).reshape(-1, half), leftover])
    return x[groups]


def _reduction(formula: Callable[[Any, Node, Indices], Node]) -> Rule:
    """The rule for a formula in the atom, its argument and its reduction groups."""
    return lambda atom, lower: formula(atom, lower(atom.args[0]), reduction_groups(atom))


def folded(combine: Binary) -> Rule:
    return _reduction(lambda atom, x, groups: _fold(combine, x, groups))


def summed(atom: Any, lower: Any) -> Node:
    return graph.scatter([lower(atom.args[0])], output_entries(atom), atom.size)


smallest = _reduction(lambda atom, x, groups: -_fold(maximum, -x, groups))
norm1 = _reduction(lambda atom, x, groups: group_sums(apply("abs", x), groups))
norm_inf = _reduction(lambda atom, x, groups: _fold(maximum, apply("abs", x), groups))


def cumulative(combine: Binary) -> Rule:
    """A cumulative atom, in a number of steps that is logarithmic in its length."""

    def rule(atom: Any, lower: Any) -> Node:
        x, groups, reach = lower(atom.args[0]), running_groups(atom), 1
        while reach < groups.shape[-1]:
            later = groups[..., reach:].ravel()
            order = np.arange(x.size)
            order[later] = x.size + np.arange(later.size)
            x = graph.take([x, combine(x[groups[..., :-reach]], x[later])], order)
            reach *= 2
        return x

    return rule


@_reduction
def log_sum_exp(atom: Any, x: Node, groups: Indices) -> Node:
    shift = apply("frozen", _fold(maximum, x, groups))
    return apply("log", group_sums(apply("exp", x - shift[group_numbers(groups)]), groups)) + shift


@_reduction
def pnorm(atom: Any, x: Node, groups: Indices) -> Node:
    p = norm_order(atom)
    if p < 1:
        return group_sums(apply("require", x, x) ** p, groups) ** (1 / p)
    powers = x * x if p == 2 else apply("norm_power", apply("abs", x), p)
    return apply("norm_power", group_sums(powers, groups), 1 / p)


@_reduction
def geo_mean(atom: Any, x: Node, groups: Indices) -> Node:
    weights = geo_mean_weights(atom)
    kept = groups[:, weights > 0]
    exponents = np.tile(weights[weights > 0], len(groups))
    factors = x[kept] ** graph.constant(exponents)
    return _fold(Node.__mul__, factors, np.arange(kept.size).reshape(kept.shape))


@_reduction
def sum_largest(atom: Any, x: Node, groups: Indices) -> Node:
    by_rank = np.clip(float(atom.k) - np.arange(groups.shape[1]), 0, 1)

    def weights(values: Array) -> Array:
        result = np.empty(values.size)
        result[np.take_along_axis(groups, np.argsort(-values[groups]), axis=1)] = by_rank
        return result

    return group_sums(x * graph.opaque(weights, x, x.size), groups)


def dotsort(atom: Any, lower: Any) -> Node:
    x, given = map(lower, atom.args)
    size = x.size
    padded = graph.join([x, given, graph.constant(np.zeros(size - given.size))])

    def weights(both: Array) -> Array:
        return np.sort(both[size:])[np.argsort(np.argsort(both[:size]))]

    return graph.total(x * graph.opaque(weights, padded, size))


def quad_over_lin(atom: Any, lower: Any) -> Node:
    x, y = map(lower, atom.args)
    squares = graph.total(x * x) if atom.size == 1 else group_sums(x * x, reduction_groups(atom))
    return squares / apply("require", y, y)


def length(atom: Any, lower: Any) -> Node:
    return graph.opaque(lambda x: atom.numeric([x]), lower(atom.args[0]), 1)


def dist_ratio(atom: Any, lower: Any) -> Node:
    x, a, b = map(lower, atom.args)
    return apply("norm_power", graph.total((x - a) ** 2.0) / graph.total((x - b) ** 2.0), 0.5)


def perspective(atom: Any, lower: Any) -> Node:
    scale = lower(atom.args[0])
    scale = apply("require", scale, scale)
    scaled = {variable.id: lower(variable) / scale for variable in atom.args[1:]}
    return type(lower)(scaled)(atom.f) * scale
