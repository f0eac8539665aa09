"""How far each entry of a constraint is from holding, relative to that entry's terms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvi_cvx._cvxpy.as_written.evaluator import Measured
from mvi_cvx._cvxpy.conic.constraints import cone_lanes
from mvi_cvx._cvxpy.numeric import constant_value, dense
from mvi_cvx._cvxpy.walk import constraint_kind
from mvi_cvx._types import Array, Mask

#: The relative moves by which a point is tried against a cone that has no formula for a distance.
_LADDER = np.logspace(-16, 0, 33)


def slack_of(constraint: Any, args: list[Measured]) -> Measured | None:
    """For an equality or an inequality: what is zero, or at least zero, where it holds."""
    kind = constraint_kind(type(constraint))
    if kind in ("Equality", "Inequality"):
        left, right = args
        return Measured(
            dense(right.value) - dense(left.value), dense(left.size) + dense(right.size)
        )
    if kind in ("Zero", "NonPos", "NonNeg"):
        value = dense(args[0].value)
        return Measured(value if kind == "NonNeg" else -value, dense(args[0].size))
    return None


def violations_of(constraint: Any, args: list[Measured]) -> Array:
    """One for each entry, or for each cone. Those that hold have 0."""
    kind = constraint_kind(type(constraint))
    if (slack := slack_of(constraint, args)) is not None:
        excess = np.abs(slack.value) if kind in ("Equality", "Zero") else -slack.value
        return _relative(excess, slack.size)
    if kind not in _CONES:  # Such a cone is defined by an approximation, not by a formula.
        return np.zeros(1)
    return _CONES[kind](constraint, *(Measured(*map(dense, arg)) for arg in args))


def _relative(excess: Array, size: Array) -> Array:
    ratio = np.ravel(np.where(excess <= 0, 0.0, excess / size))
    return np.where(np.isnan(ratio), np.inf, ratio)


def _second_order(constraint: Any, top: Measured, body: Measured) -> Array:
    lanes = cone_lanes(constraint.args[1], constraint.axis)
    length, size = (np.linalg.norm(np.ravel(part)[lanes], axis=1) for part in body)
    return _relative(length - top.value, size + top.size)


def _semidefinite(constraint: Any, matrix: Measured) -> Array:
    if not np.isfinite(matrix.value).all():
        return np.full(1, np.inf)
    least = np.linalg.eigvalsh((matrix.value + matrix.value.mT) / 2)[..., 0]
    return _relative(-least, np.linalg.norm(matrix.size, axis=(-2, -1)))


def _least_move(holds: Callable[[float], Mask]) -> Array:
    """For each cone, the first move inwards after which it holds."""
    moves = np.where(np.ravel(holds(0.0)), 0.0, np.inf)
    for move in _LADDER:
        if np.isfinite(moves).all():
            break
        moves = np.minimum(moves, np.where(np.ravel(holds(move)), move, np.inf))
    return moves


def _exponential(constraint: Any, x: Measured, y: Measured, z: Measured) -> Array:
    size = x.size + y.size + z.size

    def holds(move: float) -> Mask:
        a, b, c = x.value - move * size, y.value + move * size, z.value + move * size
        return np.where(b > 0, a <= b * np.log(c / b), (b == 0) & (a <= 0) & (c >= 0))

    return _least_move(holds)


def _below_mean(factors: Measured, weights: Array, bound: Measured) -> Array:
    size = factors.size.sum(axis=1) + np.ravel(bound.size)

    def holds(move: float) -> Mask:
        raised = factors.value + move * size[:, None]
        mean = np.prod(raised**weights, axis=1)
        return (raised >= 0).all(axis=1) & (np.abs(np.ravel(bound.value)) <= mean)

    return _least_move(holds)


def _power(constraint: Any, x: Measured, y: Measured, z: Measured) -> Array:
    alpha = np.ravel(dense(constant_value(constraint.alpha)))
    pairs = (np.column_stack([np.ravel(a), np.ravel(b)]) for a, b in zip(x, y, strict=True))
    return _below_mean(Measured(*pairs), np.column_stack([alpha, 1 - alpha]), z)


def _general_power(constraint: Any, factors: Measured, bound: Measured) -> Array:
    lanes = cone_lanes(constraint.args[0], constraint.axis)
    weights = np.ravel(dense(constant_value(constraint.alpha)))[lanes]
    weights = weights / weights.sum(axis=1, keepdims=True)
    return _below_mean(Measured(*(np.ravel(part)[lanes] for part in factors)), weights, bound)


_CONES: dict[str, Callable[..., Array]] = {
    "SOC": _second_order,
    "PSD": _semidefinite,
    "ExpCone": _exponential,
    "PowCone3D": _power,
    "PowConeND": _general_power,
}
