"""Rules for the piecewise linear and the exponential atoms.

A rule returns an affine node that its cones hold above a convex atom, or below a concave one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvi_cvx._cvxpy.conic.form import Form
from mvi_cvx._cvxpy.expression import graph
from mvi_cvx._cvxpy.expression.atoms import Rule, broadcast_args
from mvi_cvx._cvxpy.expression.graph import Node, Operand
from mvi_cvx._cvxpy.expression.lanes import lane_numbers, lane_sums, lanes_of, running_lanes
from mvi_cvx._cvxpy.walk import kind_of
from mvi_cvx._types import Indices


def _above(form: Form, size: int, *nodes: Node) -> Node:
    top = form.unknowns(size)
    for node in nodes:
        form.nonneg(top - node)
    return top


def absolute(form: Form, x: Node) -> Node:
    return _above(form, x.size, x, -x)


def is_nonnegative(expression: Any) -> bool:
    """Only where that is beyond doubt: CVXPY's `is_nonneg` is also true of log_det."""
    kind = kind_of(type(expression))
    return kind in ("abs", "norm1", "norm_inf", "Pnorm") or (
        kind == "Variable" and expression.is_nonneg()
    )


def absolute_argument(atom: Any, lower: Any) -> Node:
    """No unknown is needed where the sign is known, as in a sum of norms."""
    argument = atom.args[0]
    return lower(argument) if is_nonnegative(argument) else absolute(lower.form, lower(argument))


def _largest(form: Form, lanes: Indices, *nodes: Node) -> Node:
    top = form.unknowns(len(lanes))
    repeated = top[lane_numbers(lanes)]
    for node in nodes:
        form.nonneg(repeated - node)
    return top


def _sum_largest(atom: Any, form: Form, x: Node, lanes: Indices) -> Node:
    if atom.k >= lanes.shape[1]:
        return lane_sums(x, lanes)
    threshold = form.unknowns(len(lanes))
    excess = _above(form, x.size, x - threshold[lane_numbers(lanes)], graph.constant(0.0))
    return lane_sums(excess, lanes) + float(atom.k) * threshold


def _cumsum(atom: Any, lower: Any) -> Node:
    """The sums are unknowns, for their formulas would fill a triangle."""
    x, lanes = lower(atom.args[0]), running_lanes(atom)
    sums, before = lower.form.unknowns(x.size), np.full(x.size, x.size)
    before[lanes[..., 1:]] = lanes[..., :-1]
    lower.form.zero(sums - graph.take([sums, graph.constant(0.0)], before) - x)
    return sums


def _cummax(atom: Any, lower: Any) -> Node:
    x, lanes = lower(atom.args[0]), running_lanes(atom)
    top = _above(lower.form, x.size, x)
    if lanes.shape[-1] > 1:
        lower.form.nonneg(top[lanes[..., 1:]] - top[lanes[..., :-1]])
    return top


def _exp(form: Form, x: Node) -> Node:
    form.exponential(x, 1.0, top := form.unknowns(x.size))
    return top


def _weighted_log(form: Form, weight: Operand, x: Operand) -> Node:
    """Below weight · log(x / weight)."""
    size = max(each.size for each in (weight, x) if isinstance(each, Node))
    form.exponential(bottom := form.unknowns(size), weight, x)
    return bottom


def _logistic(form: Form, x: Node) -> Node:
    top = form.unknowns(x.size)
    form.nonneg(1.0 - _exp(form, -top) - _exp(form, x - top))
    return top


def _log_sum_exp(atom: Any, form: Form, x: Node, lanes: Indices) -> Node:
    top = form.unknowns(len(lanes))
    form.nonneg(1.0 - lane_sums(_exp(form, x - top[lane_numbers(lanes)]), lanes))
    return top


def _entrywise(formula: Callable[..., Node]) -> Rule:
    def rule(atom: Any, lower: Any) -> Node:
        return formula(
            lower.form, *(graph.spread(x, atom.size) for x in broadcast_args(atom, lower))
        )

    return rule


def _reducing(formula: Callable[[Any, Form, Node, Indices], Node]) -> Rule:
    return lambda atom, lower: formula(atom, lower.form, lower(atom.args[0]), lanes_of(atom))


RULES: dict[str, Rule] = {
    "abs": absolute_argument,
    "norm1": lambda atom, lower: lane_sums(absolute_argument(atom, lower), lanes_of(atom)),
    "maximum": _entrywise(lambda form, *xs: _above(form, xs[0].size, *xs)),
    "minimum": _entrywise(lambda form, *xs: -_above(form, xs[0].size, *(-x for x in xs))),
    "max": _reducing(lambda atom, form, x, lanes: _largest(form, lanes, x)),
    "min": _reducing(lambda atom, form, x, lanes: -_largest(form, lanes, -x)),
    "norm_inf": _reducing(lambda atom, form, x, lanes: _largest(form, lanes, x, -x)),
    "sum_largest": _reducing(_sum_largest),
    "cumsum": _cumsum,
    "cummax": _cummax,
    "exp": _entrywise(_exp),
    "log": _entrywise(lambda form, x: _weighted_log(form, 1.0, x)),
    "log1p": _entrywise(lambda form, x: _weighted_log(form, 1.0, x + 1.0)),
    "entr": _entrywise(lambda form, x: _weighted_log(form, x, 1.0)),
    "rel_entr": _entrywise(lambda form, x, y: -_weighted_log(form, x, y)),
    "kl_div": _entrywise(lambda form, x, y: y - x - _weighted_log(form, x, y)),
    "logistic": _entrywise(_logistic),
    "log_sum_exp": _reducing(_log_sum_exp),
}
