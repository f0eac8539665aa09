"""Rules for constraints: the cone of each, and the way from its rows to its `.dual_value`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvi_cvx._cvxpy.conic import means
from mvi_cvx._cvxpy.conic.form import RowBlock
from mvi_cvx._cvxpy.expression import graph
from mvi_cvx._cvxpy.expression.lanes import positions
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

    def of(self, y: Array) -> Array:
        return self.weights * y[self.block.start + self.rows]


def _linear(cone: str, sign: float) -> Callable[[Any, Any], list[Dual]]:
    def rule(constraint: Any, lower: Any) -> list[Dual]:
        if len(constraint.args) == 2 and all(a.shape == constraint.shape for a in constraint.args):
            slack = lower(constraint.args[1]) - lower(constraint.args[0])
        else:
            slack = sign * lower(constraint.expr)
        return [Dual(getattr(lower.form, cone)(slack), positions(constraint.expr))]

    return rule


def _second_order(constraint: Any, lower: Any) -> list[Dual]:
    top, body = constraint.args
    lanes = cone_lanes(body, constraint.axis)
    block = lower.form.second_order([lower(top)], lower(body), lanes)
    rows = np.arange(block.node.size).reshape(len(lanes), -1)
    vectors = rows[:, 1:].T if constraint.axis == 0 else rows[:, 1:]
    return [Dual(block, rows[:, 0]), Dual(block, vectors if body.ndim else rows[0, 1])]


def cone_lanes(vectors: Any, axis: int) -> Indices:
    """The positions in a second-order or power cone's array, with a row for each cone."""
    index = np.atleast_1d(positions(vectors))
    return np.moveaxis(index, axis, -1).reshape(-1, index.shape[axis])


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
    exponents = dense(lower.form.read(constraint.alpha)).ravel()
    if not ((exponents > 0) & (exponents < 1)).all():
        raise ModelError(f"The exponents of {describe(constraint)} must lie between 0 and 1.")
    return _triples(lower.form.power(*map(lower, constraint.args), exponents), constraint)


def _general_power(constraint: Any, lower: Any) -> list[Dual]:
    factors, bound = constraint.args
    lanes = cone_lanes(factors, constraint.axis)
    weights = dense(lower.form.read(constraint.alpha)).ravel()[lanes]
    if (weights <= 0).any() or np.abs(weights.sum(axis=1) - 1).max() > _SUM_TOLERANCE:
        raise ModelError(f"The exponents of {describe(constraint)} must be positive and sum to 1.")
    node = lower(factors)
    if doubled := lanes.shape[1] == 1:  # The mean of a number and itself.
        node, lanes, weights = graph.join([node, node]), np.array([[0, 1]]), np.full((1, 2), 0.5)
    block, rows = means.below_by_power_cones(
        lower.form, lower(bound), means.Mean(node, lanes, weights)
    )
    of_factors = rows[positions(factors)]
    squeezed = np.squeeze(of_factors) if of_factors.shape[-1] == 1 else of_factors
    return [Dual(block, squeezed, 1.0 + doubled), Dual(block, rows[node.size :])]


RULES: dict[str, Callable[[Any, Any], list[Dual]]] = {
    "Equality": _linear("zero", -1.0),
    "Zero": _linear("zero", -1.0),
    "Inequality": _linear("nonneg", -1.0),
    "NonPos": _linear("nonneg", -1.0),
    "NonNeg": _linear("nonneg", 1.0),
    "SOC": _second_order,
    "PSD": _semidefinite,
    "ExpCone": _exponential,
    "PowCone3D": _power,
    "PowConeND": _general_power,
}
