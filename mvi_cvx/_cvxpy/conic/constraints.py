"""Rules for constraints: the cone of each, and the way from its rows to its `.dual_value`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.atom_data import for_constraint, relation_of
from mvi_cvx._cvxpy.atoms import means
from mvi_cvx._cvxpy.atoms.form import RowBlock
from mvi_cvx._cvxpy.atoms.groups import cone_groups, positions
from mvi_cvx._cvxpy.numeric import dense
from mvi_cvx._cvxpy.text import describe
from mvi_cvx._errors import ModelError
from mvi_cvx._types import Array, Indices

# CVXPY's tolerance for the sum of a power cone's exponents.
_SUM_TOLERANCE = 1e-6


class Dual(NamedTuple):
    """One array of a constraint's dual value: some rows' multipliers, times weights."""

    block: RowBlock
    rows: Indices
    weights: Array | float = 1.0
    #: If not 0, each row has a second one this much further on, whose multiplier is added.
    second: int = 0

    def of(self, y: Array) -> Array:
        rows = self.block.start + self.rows
        return self.weights * (y[rows] + y[rows + self.second] if self.second else y[rows])


def rule_for(constraint: Any) -> Callable[[Any, Any], list[Dual]] | None:
    if relation_of(constraint):
        return _two_sided if is_two_sided(constraint) else _linear
    return for_constraint(_CONES, constraint)


def is_two_sided(constraint: Any) -> bool:
    """Whether it is abs(e) <= r, for affine e and r."""
    if type(constraint) is not cp.constraints.Inequality:
        return False
    left, right = constraint.args
    is_abs = type(left) is cp.abs and left.shape == constraint.shape and left.args[0].is_affine()
    return is_abs and (right.size == 1 or right.shape == left.shape) and right.is_affine()


def _two_sided(constraint: Any, lower: Any) -> list[Dual]:
    """-r <= e <= r. An unknown for abs(e) would be free wherever the constraint is slack."""
    inner, limit = lower(constraint.args[0].args[0]), lower(constraint.args[1])
    block = lower.form.nonneg(graph.join([limit - inner, limit + inner]))
    return [Dual(block, positions(constraint.expr), second=constraint.size)]


def _linear(constraint: Any, lower: Any) -> list[Dual]:
    relation = relation_of(constraint)
    assert relation is not None
    if len(constraint.args) == 2 and all(a.shape == constraint.shape for a in constraint.args):
        slack = lower(constraint.args[1]) - lower(constraint.args[0])
    else:
        slack = float(-relation.sign) * lower(constraint.expr)
    block = lower.form.zero(slack) if relation.is_equation else lower.form.nonneg(slack)
    return [Dual(block, positions(constraint.expr))]


def _second_order(constraint: Any, lower: Any) -> list[Dual]:
    top, body = constraint.args
    groups = cone_groups(body, constraint.axis)
    block = lower.form.second_order([lower(top)], lower(body), groups)
    rows = np.arange(block.node.size).reshape(len(groups), -1)
    vectors = rows[:, 1:].T if constraint.axis == 0 else rows[:, 1:]
    return [Dual(block, rows[:, 0]), Dual(block, vectors if body.ndim else rows[0, 1])]


def _semidefinite(constraint: Any, lower: Any) -> list[Dual]:
    shape = constraint.args[0].shape
    block = lower.form.semidefinite(lower(constraint.args[0]), shape[-1])
    i, j = np.indices(shape[-2:])
    high, low = np.maximum(i, j), np.minimum(i, j)
    starts = np.arange(0, block.node.size, block.node.size // len(block.sizes))
    rows = starts.reshape(*shape[:-2], 1, 1) + high * (high + 1) // 2 + low
    return [Dual(block, rows, np.where(i == j, 1.0, np.sqrt(0.5)))]


def _triples(block: RowBlock, constraint: Any) -> list[Dual]:
    return [Dual(block, 3 * positions(constraint.args[0]) + k) for k in range(3)]


def _exponential(constraint: Any, lower: Any) -> list[Dual]:
    return _triples(lower.form.exponential(*map(lower, constraint.args)), constraint)


def _power(constraint: Any, lower: Any) -> list[Dual]:
    exponents = dense(lower.read(constraint.alpha)).ravel()
    if not ((exponents > 0) & (exponents < 1)).all():
        raise ModelError(f"The exponents of {describe(constraint)} must lie between 0 and 1.")
    return _triples(lower.form.power(*map(lower, constraint.args), exponents), constraint)


def _general_power(constraint: Any, lower: Any) -> list[Dual]:
    factors, bound = constraint.args
    groups = cone_groups(factors, constraint.axis)
    weights = dense(lower.read(constraint.alpha)).ravel()[groups]
    if (weights <= 0).any() or np.abs(weights.sum(axis=1) - 1).max() > _SUM_TOLERANCE:
        raise ModelError(f"The exponents of {describe(constraint)} must be positive and sum to 1.")
    node = lower(factors)
    if doubled := groups.shape[1] == 1:  # The mean of a number and itself.
        node, groups, weights = graph.join([node, node]), np.array([[0, 1]]), np.full((1, 2), 0.5)
    block, rows = means.below_by_power_cones(
        lower.form, lower(bound), means.Mean(node, groups, weights)
    )
    of_factors = rows[positions(factors)]
    squeezed = np.squeeze(of_factors) if of_factors.shape[-1] == 1 else of_factors
    return [Dual(block, squeezed, 1.0 + doubled), Dual(block, rows[node.size :])]


_CONES = {
    cp.SOC: _second_order,
    cp.PSD: _semidefinite,
    cp.ExpCone: _exponential,
    cp.PowCone3D: _power,
    cp.PowConeND: _general_power,
}
