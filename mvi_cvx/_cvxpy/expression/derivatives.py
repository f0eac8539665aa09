"""Gradients by reverse-mode automatic differentiation.

They are further graphs, so that they can be differentiated again.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.graph import Node, Operand, apply
from mvi_cvx._linalg import as_array
from mvi_cvx._types import Array, Indices, Matrix

# About the cube root of the machine epsilon, where a central difference errs least.
_CENTRAL_STEP = 1e-5


def _power_slope(x: Node, p: Node) -> Node:
    """p x^(p - 1). Where p = 0 the exponent is raised to 0, since 0 · 0⁻¹ would be NaN."""
    lowering = apply("abs", apply("sign", p))
    if p.inputs:  # The derivative of this in p needs the true exponent wherever x is not 0.
        lowering = apply("maximum", lowering, apply("abs", apply("sign", x)))
    return p * x ** (p - lowering)


def _inverse_of_positive(x: Node) -> Node:
    """1/x, undefined wherever log x is: a gradient must not outlive its function."""
    return 1.0 / apply("require", x, x)


#: For each argument, the partial derivative given the result and the arguments. None means zero.
_PARTIALS: dict[str, tuple[Callable[..., Operand] | None, ...]] = {
    "add": (lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    "multiply": (lambda y, a, b: b, lambda y, a, b: a),
    "divide": (lambda y, a, b: 1.0 / b, lambda y, a, b: y / -b),
    "power": (lambda y, x, p: _power_slope(x, p), lambda y, x, p: apply("power_log", x, p)),
    "power_log": (
        lambda y, x, p: p * apply("power_log", x, p - 1.0) + x ** (p - 1.0),
        lambda y, x, p: apply("power_log", x, p * 0.5) ** 2.0,
    ),
    "norm_power": (lambda y, x, p: p * apply("norm_power", x, p - 1.0), None),
    "require": (lambda y, x, sign: apply("require", 1.0, sign), None),
    "frozen": (None,),
    "at_least": (None, None),
    "sign": (None,),
    "floor": (None,),
    "abs": (lambda y, x: apply("sign", x),),
    "maximum": (
        lambda y, a, b: apply("at_least", a, b),
        lambda y, a, b: 1.0 - apply("at_least", a, b),
    ),
    "exp": (lambda y, x: y,),
    "log": (lambda y, x: _inverse_of_positive(x),),
    "log1p": (lambda y, x: _inverse_of_positive(x + 1.0),),
    "entr": (lambda y, x: -1.0 - apply("log", x),),
    "rel_entr": (
        lambda y, a, b: apply("log", a) - apply("log", b) + 1.0,
        lambda y, a, b: -a * _inverse_of_positive(b),
    ),
    "logistic": (lambda y, x: apply("expit", x),),
    "expit": (lambda y, x: y * apply("expit", -x),),
    "normcdf": (lambda y, x: apply("exp", x * x * -0.5) / np.sqrt(2 * np.pi),),
    "sin": (lambda y, x: apply("cos", x),),
    "cos": (lambda y, x: -apply("sin", x),),
    "tan": (lambda y, x: y * y + 1.0,),
    "sinh": (lambda y, x: apply("cosh", x),),
    "cosh": (lambda y, x: apply("sinh", x),),
    "tanh": (lambda y, x: apply("cosh", x) ** -2.0,),
    "asinh": (lambda y, x: (x * x + 1.0) ** -0.5,),
    "atanh": (lambda y, x: _inverse_of_positive(1.0 - x * x),),
}


def partial(node: Node, position: int) -> Node | None:
    """The derivative of an elementwise node in one argument; None where it is zero."""
    rule = _PARTIALS[node.op][position]
    if rule is None or not node.args[position].inputs:
        return None
    return graph.spread(rule(node, *node.args), node.size)


def gradient(output: Node, inputs: Sequence[Node]) -> list[Node]:
    """The gradient of the sum of `output`'s entries in each of the input nodes."""
    active = graph.mask(inputs)
    # What each node's users pass back, with the entries that it belongs to (None: all, in order).
    contributions: dict[Node, list[tuple[Node, Indices | None]]] = defaultdict(list)
    contributions[output].append((graph.spread(1.0, output.size), None))
    for node in reversed(graph.ordered([output], active)):
        if node.args and node in contributions:
            adjoint = _collect(contributions.pop(node), node.size)
            for arg, contribution, entries in _pass_back(node, adjoint, active):
                contributions[arg].append((contribution, entries))
    return [_collect(contributions[node], node.size) for node in inputs]


def _collect(contributions: list[tuple[Node, Indices | None]], size: int) -> Node:
    if len(contributions) == 1 and contributions[0][1] is None:
        return contributions[0][0]
    parts = [contribution for contribution, entries in contributions if entries is None]
    scattered = [
        (contribution, entries) for contribution, entries in contributions if entries is not None
    ]
    if scattered:
        targets = np.concatenate([entries for _, entries in scattered])
        parts.append(graph.scatter([contribution for contribution, _ in scattered], targets, size))
    return graph.add_all(parts) if parts else graph.spread(0.0, size)


def _pass_back(node: Node, adjoint: Node, active: int) -> list[tuple[Node, Node, Indices | None]]:
    first = node.args[0]
    if node.op == "product":
        transpose = node.data._replace(transposed=not node.data.transposed)
        return [(first, graph.product(transpose, adjoint), None)]
    if node.op == "opaque":
        if node.data.jacobian is not None:
            return [(first, _times_transposed_jacobian(node, adjoint), None)]
        if node.data.slope is None:
            return []
        rows, columns = np.divmod(np.arange(node.size * first.size), first.size)
        return [(first, node.data.slope(node) * adjoint[rows], columns)]
    if node.op == "add":
        return [(arg, adjoint, None) for arg in node.args if arg.inputs & active]
    passed: list[tuple[Node, Node, Indices | None]] = []
    for position, start, arg in node.args_on(active):
        end = start + arg.size
        if node.op == "sum":
            passed.append((arg, adjoint[node.data[start:end]], None))
        elif node.op == "take":
            used = np.flatnonzero((node.data >= start) & (node.data < end))
            passed.append((arg, adjoint[used], node.data[used] - start))
        elif (slope := partial(node, position)) is not None:
            passed.append((arg, adjoint * slope, None))
    return passed


def _times_transposed_jacobian(node: Node, adjoint: Node) -> Node:
    """J(x)' adjoint, for a J that a function gives. Its derivative in x is by differences."""
    size = node.args[0].size

    def transposed(x: Array) -> Matrix:
        return node.data.jacobian_at(x, node.size).T

    def jacobian(both: Array) -> Array:
        x, weights = both[:size], both[size:]
        step = _CENTRAL_STEP * (np.abs(x).max() or 1.0)
        changes = [(transposed(x + h) - transposed(x - h)) @ weights for h in step * np.eye(size)]
        return np.hstack([np.transpose(changes) / (2 * step), as_array(transposed(x))])

    both = graph.join([node.args[0], adjoint])
    return graph.opaque(lambda v: transposed(v[:size]) @ v[size:], both, size, jacobian=jacobian)
