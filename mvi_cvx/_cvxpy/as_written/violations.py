"""How far each entry of a constraint is from holding, relative to that entry's terms."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from mvi_cvx._cvxpy.as_written.evaluator import Measured
from mvi_cvx._cvxpy.atom_data import for_constraint, relation_of
from mvi_cvx._cvxpy.atoms.groups import cone_groups
from mvi_cvx._cvxpy.numeric import constant_value, dense
from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array, Indices, Mask

#: The relative moves by which a point is tried against a cone that has no formula for a distance.
_LADDER = np.logspace(-16, 0, 33)


class Violations:
    """Judges constraints from the values of `expressions`, end to end."""

    def __init__(self, constraints: Sequence[Any]) -> None:
        self._constraints = constraints
        stated = [(i, each) for i, each in enumerate(constraints) if each.size]
        # Any other cone is defined by an approximation, not by a formula.
        self._cones = [(i, rule) for i, each in stated if (rule := for_constraint(_CONES, each))]
        self._linear = [i for i, each in stated if relation_of(each)]
        self.expressions = [constraints[i].expr for i in self._linear]
        self._lengths = np.array([each.size for each in self.expressions], dtype=np.intp)
        self._starts = np.cumsum(self._lengths) - self._lengths
        rules = np.reshape([relation_of(constraints[i]) or () for i in self._linear], (-1, 2))
        self._signs, self._two_sided = np.repeat(rules, self._lengths, axis=0).T
        self.expressions += [arg for i, _ in self._cones for arg in constraints[i].args]

    def of(self, outputs: Measured) -> tuple[Array, Indices, Measured]:
        """Each constraint's worst violation and its entry or cone; the slacks of the linear kinds.

        A negative size marks an expression with no formula, which violates nothing.
        """
        worst, entries = np.zeros(len(self._constraints)), np.zeros(len(self._constraints), np.intp)
        end = self._signs.size
        slack, size = -self._signs * outputs.value[:end], outputs.size[:end]
        if end:
            errors = _relative(np.where(self._two_sided, np.abs(slack), -slack), size)
            worst[self._linear] = largest = np.maximum.reduceat(errors, self._starts)
            places = np.where(errors == largest.repeat(self._lengths), np.arange(end), end)
            entries[self._linear] = np.minimum.reduceat(places, self._starts) - self._starts
        for index, formula in self._cones:
            constraint, args = self._constraints[index], []
            for arg in constraint.args:
                where = slice(end, end := end + arg.size)
                args.append(Measured(*(part[where].reshape(arg.shape) for part in outputs)))
            if not any((arg.size < 0).any() for arg in args):
                errors = formula(constraint, *args)
                worst[index], entries[index] = errors.max(), errors.argmax()
        return worst, entries, Measured(slack, size)


def _relative(excess: Array, size: Array) -> Array:
    """An excess of a few ε is none: it may be all that a row holds, as in 0 x = 0.1 + 0.2 - 0.3."""
    ratio = np.ravel(np.where(excess <= FEW_OPERATIONS, 0.0, excess / size))
    return np.where(np.isnan(ratio), np.inf, ratio)


def _second_order(constraint: Any, top: Measured, body: Measured) -> Array:
    groups = cone_groups(constraint.args[1], constraint.axis)
    length, size = (np.linalg.norm(np.ravel(part)[groups], axis=1) for part in body)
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
    groups = cone_groups(constraint.args[0], constraint.axis)
    weights = np.ravel(dense(constant_value(constraint.alpha)))[groups]
    weights = weights / weights.sum(axis=1, keepdims=True)
    return _below_mean(Measured(*(np.ravel(part)[groups] for part in factors)), weights, bound)


_CONES: dict[type, Callable[..., Array]] = {
    cp.SOC: _second_order,
    cp.PSD: _semidefinite,
    cp.ExpCone: _exponential,
    cp.PowCone3D: _power,
    cp.PowConeND: _general_power,
}
