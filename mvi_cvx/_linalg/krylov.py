"""Iterative refinement of an approximate solve, by generalised conjugate residuals (GCR)."""

from collections.abc import Callable
from math import sqrt

from mvi_cvx._types import Array

#: From a residual, an approximate correction and the matrix times that correction.
Correction = Callable[[Array], tuple[Array, Array]]

#: The steps end once this many in a row have together failed to halve the residual.
_MAX_IDLE_STEPS = 3


def minimal_residual(
    correct: Correction, solution: Array, residual: Array, goal: float, limit: int
) -> tuple[Array, Array]:
    """GMRES's iterates, for any preconditioner.

    Returns the solution and its residual, once the residual's 2-norm is below `goal`. Steps that
    gain little are dropped: on a singular matrix they would be long ones along its null space.
    """
    directions: list[Array] = []
    images: list[Array] = []
    best, least, idle = (solution, residual), sqrt(residual @ residual), 0
    while least > goal and len(images) < limit and idle < _MAX_IDLE_STEPS:
        direction, image = correct(residual)
        for earlier, seen in zip(directions, images, strict=True):
            overlap = seen @ image
            direction, image = direction - overlap * earlier, image - overlap * seen
        length = sqrt(image @ image)
        if not length > 0:
            break
        directions.append(direction / length)
        images.append(image / length)
        coefficient = images[-1] @ residual
        solution, residual = (
            solution + coefficient * directions[-1],
            residual - coefficient * images[-1],
        )
        size, idle = sqrt(residual @ residual), idle + 1
        if size < least / 2 or size <= goal:
            best, least, idle = (solution, residual), size, 0
    return best
