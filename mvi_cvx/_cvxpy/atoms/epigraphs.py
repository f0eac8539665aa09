"""Epigraphs, as cones, of all atoms but the powers.

A rule returns an affine node that its cones hold above a convex atom, or below a concave one.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atom_data import PNORMS
from mvi_cvx._cvxpy.atoms.form import Form
from mvi_cvx._cvxpy.atoms.formulas import broadcast_args
from mvi_cvx._cvxpy.atoms.groups import group_numbers, group_sums, reduction_groups, running_groups
from mvi_cvx._cvxpy.atoms.rules import Rule
from mvi_cvx._cvxpy.graph import Node, Operand
from mvi_cvx._types import Indices

# No cone states the matrix logarithm. With these nodes and square roots, its rational approximation
# is good to 1e-8 for eigenvalues in ratios up to 1,000. More roots make the cones ill-conditioned.
_NODES, _SQUARE_ROOTS = 12, 2


def _entrywise(formula: Callable[..., Node]) -> Rule:
    """The rule for a formula in the form and the broadcast arguments."""

    def rule(atom: Any, lower: Any) -> Node:
        args = [graph.spread(x, atom.size) for x in broadcast_args(atom, lower)]
        return formula(lower.form, *args)

    return rule


def _reduction(formula: Callable[[Any, Form, Node, Indices], Node]) -> Rule:
    """The rule for a formula in the atom, the form, the argument and the reduction groups."""
    return lambda atom, lower: formula(
        atom, lower.form, lower(atom.args[0]), reduction_groups(atom)
    )


def _above(form: Form, size: int, *nodes: Node) -> Node:
    top = form.unknowns(size)
    for node in nodes:
        form.nonneg(top - node)
    return top


def absolute(form: Form, x: Node) -> Node:
    return _above(form, x.size, x, -x)


def is_nonnegative(expression: Any) -> bool:
    """Only where that is beyond doubt: CVXPY's `is_nonneg` is also true of log_det."""
    if type(expression) is cp.Variable:
        return bool(expression.is_nonneg())
    return type(expression) in (cp.abs, cp.norm1, cp.norm_inf, *PNORMS)


def absolute_argument(atom: Any, lower: Any) -> Node:
    """No unknown is needed where the sign is known, as in a sum of norms."""
    argument = atom.args[0]
    return lower(argument) if is_nonnegative(argument) else absolute(lower.form, lower(argument))


def norm1(atom: Any, lower: Any) -> Node:
    return group_sums(absolute_argument(atom, lower), reduction_groups(atom))


def _largest(form: Form, groups: Indices, *nodes: Node) -> Node:
    top = form.unknowns(len(groups))
    repeated = top[group_numbers(groups)]
    for node in nodes:
        form.nonneg(repeated - node)
    return top


@_reduction
def sum_largest(atom: Any, form: Form, x: Node, groups: Indices) -> Node:
    if atom.k >= groups.shape[1]:
        return group_sums(x, groups)
    threshold = form.unknowns(len(groups))
    excess = _above(form, x.size, x - threshold[group_numbers(groups)], graph.constant(0.0))
    return group_sums(excess, groups) + float(atom.k) * threshold


def cumsum(atom: Any, lower: Any) -> Node:
    """The sums are unknowns, for their formulas would fill a triangle."""
    x, groups = lower(atom.args[0]), running_groups(atom)
    sums, before = lower.form.unknowns(x.size), np.full(x.size, x.size)
    before[groups[..., 1:]] = groups[..., :-1]
    lower.form.zero(sums - graph.take([sums, graph.constant(0.0)], before) - x)
    return sums


def cummax(atom: Any, lower: Any) -> Node:
    x, groups = lower(atom.args[0]), running_groups(atom)
    top = _above(lower.form, x.size, x)
    if groups.shape[-1] > 1:
        lower.form.nonneg(top[groups[..., 1:]] - top[groups[..., :-1]])
    return top


def _exp(form: Form, x: Node) -> Node:
    form.exponential(x, 1.0, top := form.unknowns(x.size))
    return top


def _weighted_log(form: Form, weight: Operand, x: Operand) -> Node:
    """Below weight · log(x / weight)."""
    size = max(each.size for each in (weight, x) if isinstance(each, Node))
    form.exponential(bottom := form.unknowns(size), weight, x)
    return bottom


@_entrywise
def logistic(form: Form, x: Node) -> Node:
    top = form.unknowns(x.size)
    form.nonneg(1.0 - _exp(form, -top) - _exp(form, x - top))
    return top


@_reduction
def log_sum_exp(atom: Any, form: Form, x: Node, groups: Indices) -> Node:
    top = form.unknowns(len(groups))
    form.nonneg(1.0 - group_sums(_exp(form, x - top[group_numbers(groups)]), groups))
    return top


maximum = _entrywise(lambda form, *xs: _above(form, xs[0].size, *xs))
minimum = _entrywise(lambda form, *xs: -_above(form, xs[0].size, *(-x for x in xs)))
largest = _reduction(lambda atom, form, x, groups: _largest(form, groups, x))
smallest = _reduction(lambda atom, form, x, groups: -_largest(form, groups, -x))
norm_inf = _reduction(lambda atom, form, x, groups: _largest(form, groups, x, -x))
exp = _entrywise(_exp)
log = _entrywise(lambda form, x: _weighted_log(form, 1.0, x))
log1p = _entrywise(lambda form, x: _weighted_log(form, 1.0, x + 1.0))
entr = _entrywise(lambda form, x: _weighted_log(form, x, 1.0))
rel_entr = _entrywise(lambda form, x, y: -_weighted_log(form, x, y))
kl_div = _entrywise(lambda form, x, y: y - x - _weighted_log(form, x, y))


def largest_eigenvalues(atom: Any, lower: Any) -> Node:
    matrix = atom.args[0]
    if atom.k < matrix.shape[-1]:
        return lower.reformulated(atom, (0,))
    lower.form.symmetric(lower(matrix), matrix.shape[-1])
    return lower(cp.trace(matrix))


def tr_inv(atom: Any, lower: Any) -> Node:
    """One cone of twice the order, where CVXPY takes one for each row."""
    return lower(cp.matrix_frac(np.eye(atom.args[0].shape[0]), atom.args[0]))


def quantum_rel_entr(atom: Any, lower: Any) -> Node:
    quadrature = max(atom.quad_approx[0], _NODES), _SQUARE_ROOTS
    return lower.reformulated(atom, (0, 1), quad_approx=quadrature)


def perspective(atom: Any, lower: Any) -> Node:
    """f's own cones, with every constant in them multiplied by the scale."""
    form, scale = lower.form, lower(atom.args[0])
    before = {cone: len(blocks) for cone, blocks in form.blocks.items()}

    def homogeneous(node: Node) -> Node:
        inputs = [each for each in graph.ordered([node]) if each.op == "input"]
        offset = graph.substitute(node, {each: graph.spread(0.0, each.size) for each in inputs})
        return node + (scale - 1.0) * offset

    result = homogeneous(type(lower)(lower.variables, form)(atom.f))
    for cone, blocks in form.blocks.items():
        for block in blocks[before[cone] :]:
            block.node = homogeneous(block.node)
    return result


def indicator(atom: Any, lower: Any) -> Node:
    for constraint in atom.args:
        lower.constrain(constraint)
    return graph.constant(0.0)


def partial_problem(atom: Any, lower: Any) -> Node:
    for constraint in atom.args[0].constraints:
        lower.constrain(constraint)
    return lower(atom.args[0].objective.expr)
