"""Rules that lower CVXPY's structural, elementwise and reducing atoms, by class name."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from mvi_cvx._cvxpy.atom_data import geo_mean_weights
from mvi_cvx._cvxpy.expression import graph
from mvi_cvx._cvxpy.expression.combinations import combination_in
from mvi_cvx._cvxpy.expression.graph import Node, Operand, apply
from mvi_cvx._cvxpy.expression.lanes import (
    lane_numbers,
    lane_sums,
    lanes_of,
    positions,
    running_lanes,
)
from mvi_cvx._types import Array, Indices

# CVXPY's floor and ceil round to four decimals first.
_HALF_A_DECIMAL = 5e-5

#: Takes the atom and the Lowering.
Rule: TypeAlias = Callable[[Any, Any], Node]
Binary: TypeAlias = Callable[[Node, Node], Node]


def _rearranged(atom: Any, lower: Any) -> Node:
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


def _elementwise(formula: Callable[..., Node]) -> Rule:
    return lambda atom, lower: graph.spread(formula(*broadcast_args(atom, lower)), atom.size)


def _added(atom: Any, lower: Any) -> Node:
    if found := combination_in(atom):
        return lower.add([found.lowered(lower), *broadcast_args(atom, lower, found.others)])
    return graph.spread(lower.add(broadcast_args(atom, lower)), atom.size)


def _named(op: str) -> Rule:
    return _elementwise(lambda *args: apply(op, *args))


def maximum(a: Operand, b: Operand) -> Node:
    return apply("maximum", a, b)


def minimum(a: Node, b: Node) -> Node:
    return -maximum(-a, -b)


def _power(atom: Any, lower: Any) -> Node:
    base, exponent = lower(atom.args[0]), lower(atom.p)
    if exponent.number is None or (exponent.number < 0 and exponent.number.is_integer()):
        # A negative power, such as inv_pos, is for positive numbers only. Odd powers are not.
        base = apply("require", base, base * (1.0 - apply("at_least", exponent, 0.0)))
    return base**exponent


def _huber(atom: Any, lower: Any) -> Node:
    x, width = lower(atom.args[0]), lower(atom.M)
    clipped = minimum(maximum(x, -width), width)
    return clipped * (2.0 * x - clipped)


def _floor(x: Node) -> Node:
    return apply("floor", x + _HALF_A_DECIMAL)


def _fold(combine: Binary, x: Node, lanes: Indices) -> Node:
    """Combine each lane's entries in pairs, until one is left."""
    while (length := lanes.shape[1]) > 1:
        half = length // 2
        pairs = combine(x[lanes[:, :half]], x[lanes[:, half : 2 * half]])
        odd = lanes[:, 2 * half :]
        x = graph.join([pairs, x[odd]]) if odd.size else pairs
        leftover = pairs.size + np.arange(odd.size).reshape(odd.shape)
        lanes = np.hstack([np.arange(pairs.size).reshape(-1, half), leftover])
    return x[lanes]


def _reduction(formula: Callable[[Any, Node, Indices], Node]) -> Rule:
    return lambda atom, lower: formula(atom, lower(atom.args[0]), lanes_of(atom))


def _running(combine: Binary) -> Rule:
    """A cumulative atom, in a number of steps that is logarithmic in its length."""

    def rule(atom: Any, lower: Any) -> Node:
        x, lanes, reach = lower(atom.args[0]), running_lanes(atom), 1
        while reach < lanes.shape[-1]:
            later = lanes[..., reach:].ravel()
            order = np.arange(x.size)
            order[later] = x.size + np.arange(later.size)
            x = graph.take([x, combine(x[lanes[..., :-reach]], x[later])], order)
            reach *= 2
        return x

    return rule


def _log_sum_exp(atom: Any, x: Node, lanes: Indices) -> Node:
    shift = apply("frozen", _fold(maximum, x, lanes))
    return apply("log", lane_sums(apply("exp", x - shift[lane_numbers(lanes)]), lanes)) + shift


def _pnorm(atom: Any, x: Node, lanes: Indices) -> Node:
    p = float(atom.original_p)
    if p < 1:
        return lane_sums(apply("require", x, x) ** p, lanes) ** (1 / p)
    powers = x * x if p == 2 else apply("norm_power", apply("abs", x), p)
    return apply("norm_power", lane_sums(powers, lanes), 1 / p)


def _geo_mean(atom: Any, x: Node, lanes: Indices) -> Node:
    weights = geo_mean_weights(atom)
    kept = lanes[:, weights > 0]
    exponents = np.tile(weights[weights > 0], len(lanes))
    factors = x[kept] ** graph.constant(exponents)
    return _fold(Node.__mul__, factors, np.arange(kept.size).reshape(kept.shape))


def _sum_largest(atom: Any, x: Node, lanes: Indices) -> Node:
    by_rank = np.clip(float(atom.k) - np.arange(lanes.shape[1]), 0, 1)

    def weights(values: Array) -> Array:
        result = np.empty(values.size)
        result[np.take_along_axis(lanes, np.argsort(-values[lanes]), axis=1)] = by_rank
        return result

    return lane_sums(x * graph.opaque(weights, x, x.size), lanes)


def _dotsort(atom: Any, lower: Any) -> Node:
    x, given = map(lower, atom.args)
    size = x.size
    padded = graph.join([x, given, graph.constant(np.zeros(size - given.size))])

    def weights(both: Array) -> Array:
        return np.sort(both[size:])[np.argsort(np.argsort(both[:size]))]

    return graph.total(x * graph.opaque(weights, padded, size))


def _quad_over_lin(atom: Any, lower: Any) -> Node:
    x, y = map(lower, atom.args)
    squares = graph.total(x * x) if atom.size == 1 else lane_sums(x * x, lanes_of(atom))
    return squares / apply("require", y, y)


def _length(atom: Any, lower: Any) -> Node:
    return graph.opaque(lambda x: atom.numeric([x]), lower(atom.args[0]), 1)


def _dist_ratio(atom: Any, lower: Any) -> Node:
    x, a, b = map(lower, atom.args)
    return apply("norm_power", graph.total((x - a) ** 2.0) / graph.total((x - b) ** 2.0), 0.5)


def _perspective(atom: Any, lower: Any) -> Node:
    scale = lower(atom.args[0])
    scale = apply("require", scale, scale)
    scaled = {variable.id: lower(variable) / scale for variable in atom.args[1:]}
    return type(lower)(scaled)(atom.f) * scale


_MOVING = (
    "index special_index reshape transpose broadcast_to Hstack Vstack Concatenate "
    "diag_vec diag_mat upper_tri"
)
_UNCHANGING = (
    "conj real nonneg_wrap nonpos_wrap psd_wrap nsd_wrap symmetric_wrap hermitian_wrap "
    "skew_symmetric_wrap"
)
_SAME_NAME = "abs exp log log1p entr rel_entr logistic normcdf sin cos tan sinh tanh asinh atanh"

#: The atoms that are linear in each argument.
LINEAR_RULES: dict[str, Rule] = {
    **dict.fromkeys(_MOVING.split(), _rearranged),
    **dict.fromkeys(_UNCHANGING.split(), _elementwise(lambda x: x)),
    "Promote": _elementwise(lambda x: x),
    "AddExpression": _added,
    "NegExpression": _elementwise(Node.__neg__),
    "multiply": _named("multiply"),
    "DivExpression": _named("divide"),
    "imag": _elementwise(lambda x: graph.constant(0.0)),
    "Sum": _reduction(lambda atom, x, lanes: lane_sums(x, lanes)),
}

RULES: dict[str, Rule] = {
    **LINEAR_RULES,
    **{name: _named(name) for name in _SAME_NAME.split()},
    "Power": _power,
    "ExactPower": _named("power"),
    "huber": _huber,
    "maximum": _elementwise(lambda *args: reduce(maximum, args)),
    "minimum": _elementwise(lambda *args: reduce(minimum, args)),
    "kl_div": _elementwise(lambda x, y: apply("rel_entr", x, y) - x + y),
    "xexp": _elementwise(lambda x: x * apply("exp", x)),
    "one_minus_pos": _elementwise(lambda x: 1.0 - x),
    "sign": _elementwise(lambda x: 1.0 - 2.0 * apply("at_least", 0.0, x)),
    "floor": _elementwise(_floor),
    "ceil": _elementwise(lambda x: -_floor(-x)),
    "Prod": _reduction(lambda atom, x, lanes: _fold(Node.__mul__, x, lanes)),
    "max": _reduction(lambda atom, x, lanes: _fold(maximum, x, lanes)),
    "min": _reduction(lambda atom, x, lanes: -_fold(maximum, -x, lanes)),
    "norm1": _reduction(lambda atom, x, lanes: lane_sums(apply("abs", x), lanes)),
    "norm_inf": _reduction(lambda atom, x, lanes: _fold(maximum, apply("abs", x), lanes)),
    "Pnorm": _reduction(_pnorm),
    "GeoMean": _reduction(_geo_mean),
    "log_sum_exp": _reduction(_log_sum_exp),
    "sum_largest": _reduction(_sum_largest),
    "cumsum": _running(Node.__add__),
    "cumprod": _running(Node.__mul__),
    "cummax": _running(maximum),
    "quad_over_lin": _quad_over_lin,
    "dotsort": _dotsort,
    "length": _length,
    "dist_ratio": _dist_ratio,
    "perspective": _perspective,
}
