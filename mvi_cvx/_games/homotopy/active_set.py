"""Newton steps on the equations that are left once the active bounds are known."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvi_cvx._games.homotopy.complementarity import Complementarity
from mvi_cvx._linalg.least_squares import LeastNorm
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._linalg.pivoted import explicit
from mvi_cvx._types import Array, Mask, Matrix

#: The relative error at which a point is worth handing to the check.
SOLVED = 1e-10
# Newton's method has nothing more to gain from here.
_ROUNDING = 1e-15
# Each step must shrink the error by this factor, or the guess of the active set was wrong.
_CONTRACTION = 0.6
_STEPS = 20
# Directions weaker than this share of the error, or than the least damping, count as free, so
# that a continuum of solutions is no obstacle.
_DAMPING, _LEAST_DAMPING = 1e-2, 1e-9
# How many times its first size an entry may count for.
_GROWTH = 100.0
# An entry near zero is measured against this share of its unit.
_LEAST_SIZE = 1e-4
# A row this large, relative to its terms, holds its entry at a bound.
_PRESSED = 1e-8


class ActiveSetPoint(NamedTuple):
    z: Array
    #: Relative to the terms of each row. It is infinite on the path, where it is not measured.
    error: float
    #: The max norm of z - clip(z - F(z)).
    residual: float
    stage: str

    @property
    def is_last(self) -> bool:
        return self.error <= _ROUNDING


def natural_residual(problem: Complementarity, z: Array, value: Array) -> float:
    return float(np.abs(z - np.clip(z - value, problem.low, problem.high)).max())


def block_sizes(problem: Complementarity, z: Array) -> Array:
    """For each entry, the largest of its variable."""
    starts = [where.start for where in problem.slices]
    largest = np.maximum.reduceat(np.abs(z), starts)
    return np.repeat(np.where(largest > 0, largest, 1.0), np.diff([*starts, len(z)]))


def newton_from(problem: Complementarity, z: Array, guessed: int = 0) -> Iterator[ActiveSetPoint]:
    """From a point that is likely to be nearly right, but for its last `guessed` entries."""
    units = block_sizes(problem, z)
    units[len(z) - guessed :] /= _LEAST_SIZE
    value = problem.value(z)
    pressed = np.abs(value) > _PRESSED * (abs(_finite(problem.jacobian(z))) @ np.abs(z))
    return newton_steps(
        problem, z, pressed & (z <= problem.low), pressed & (z >= problem.high), units
    )


def newton_steps(
    problem: Complementarity, z: Array, at_low: Mask, at_high: Mask, units: Array
) -> Iterator[ActiveSetPoint]:
    """Levenberg-Marquardt steps, for as long as they converge. The active set follows the signs."""
    low, high, before = problem.low, problem.high, np.inf
    # Entries that run off must not excuse the error that they leave.
    largest = _GROWTH * (np.abs(z) + units)
    for count in range(_STEPS):
        z = np.where(at_low, low, np.where(at_high, high, np.clip(z, low, high)))
        value, jacobian = problem.value(z), problem.jacobian(z)
        held = ((z <= low) & (value >= 0)) | ((z >= high) & (value <= 0))
        if not np.isfinite(value[~held]).all():
            return
        jacobian = _finite(jacobian)
        terms = abs(jacobian) @ np.minimum(np.abs(z) + _LEAST_SIZE * units, largest) + np.abs(value)
        error = float((np.abs(value) / np.where(terms > 0, terms, 1.0))[~held].max(initial=0.0))
        if count > 1 and not error < _CONTRACTION * before:
            return
        yield ActiveSetPoint(z, error, natural_residual(problem, z, value), "active-set")
        free, before = ~(held & (at_low | at_high)), error
        damping = max(_LEAST_DAMPING, _DAMPING * error)
        try:
            z = z - LeastNorm(explicit(jacobian), free, np.abs(z) + units, damping).solve(value)
        except np.linalg.LinAlgError:
            return
        at_low, at_high = z <= low, z >= high


def _finite(matrix: Matrix) -> Matrix:
    """A root has an infinite slope at its bound, which matters only if the entry moves."""
    if isinstance(matrix, SparsePlusLowRank):
        return SparsePlusLowRank(*map(_finite, (matrix.sparse, matrix.left, matrix.right)))
    matrix = matrix.copy()
    np.nan_to_num(matrix if isinstance(matrix, np.ndarray) else matrix.data, False, 0.0, 0.0, 0.0)
    return matrix
