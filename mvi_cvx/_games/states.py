"""The states as a function of the choices."""

import numpy as np

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._linalg.low_rank import rescaled
from mvi_cvx._linalg.pivoted import explicit, pivoted_lu, row_scales
from mvi_cvx._types import Array, Matrix

# Enough for secant steps to cross many orders of magnitude.
_STEPS = 80
# A Newton step this small, relative to the states, leaves only rounding.
_SETTLED = 1e-13
# Where rounding stops the steps from shrinking, they must at least be this small.
_ACCEPTABLE = 1e-10
# A step this short that still does not help shows that there is no root nearby.
_SHORTEST = 1e-6
# The condition number from which equations cannot be told from singular ones.
_SINGULAR = 1e13


class States:
    """The entries `where` of a flat vector, which the `equations` fix."""

    def __init__(self, equations: Node, where: slice, width: int) -> None:
        self.equations, self._where, self.width = CompiledGraph([equations], width), where, width
        self._node = equations

    def are_linear_in(self, inputs: int) -> bool:
        return graph.degree(self._node, inputs) <= 1

    def are_fixed(self, point: Array) -> bool:
        """Whether the equations' Jacobian in the states is regular at the point."""
        matrix = self._slopes(point)
        ones = np.ones(matrix.shape[0])
        with np.errstate(all="ignore"):
            matrix = rescaled(matrix, row_scales(matrix), ones)
            matrix = rescaled(matrix, ones, row_scales(matrix.T))
            try:
                image = pivoted_lu(matrix).solve(np.random.default_rng(0).normal(size=len(ones)))
            except np.linalg.LinAlgError:
                return False
        return bool(np.abs(image).max() < _SINGULAR)

    def derivative(self, point: Array, entries: slice) -> Array:
        """How the states move with some other entries."""
        jacobian = self.equations.jacobian(point)
        moved = jacobian[:, entries]
        moved = moved if isinstance(moved, np.ndarray) else moved.toarray()
        return -pivoted_lu(explicit(jacobian[:, self._where])).solve(moved)

    def settled(self, points: Array) -> Array:
        """The columns with their states solved for, from where they stand; NaN on failure.

        All share the Jacobian of the first, and each has a step length of its own from the secant
        rule. A single point takes Newton's steps.
        """
        points, where = points.copy(), self._where
        lengths, errors = np.ones(points.shape[1]), np.full(points.shape[1], np.inf)
        open_ = np.arange(points.shape[1])
        with np.errstate(all="ignore"):
            for count in range(_STEPS):
                if not count or (points.shape[1] == 1 and lengths[0] >= 0.5):
                    try:
                        solve = pivoted_lu(self._slopes(points[:, 0])).solve
                    except np.linalg.LinAlgError:
                        break
                    steps, lengths[:] = -solve(self.equations.value(points)), 1.0
                sizes = np.abs(points[where]).max(axis=0)
                errors = np.abs(steps).max(axis=0) / np.where(sizes > 0, sizes, 1.0)
                open_ = np.flatnonzero((errors > _SETTLED) & (lengths > _SHORTEST))
                if not open_.size:
                    break
                trial, before = points[:, open_], steps[:, open_]
                trial[where] += lengths[open_] * before
                after = -solve(self.equations.value(trial))
                better = np.linalg.norm(after, axis=0) < np.linalg.norm(before, axis=0)
                change = before - after
                secant = (before * change).sum(axis=0) / (change * change).sum(axis=0)
                points[:, open_[better]], steps[:, open_[better]] = (
                    trial[:, better],
                    after[:, better],
                )
                lengths[open_] *= np.where(better, np.clip(secant, 0.1, 10.0), 0.25)
        points[where, ~(errors <= _ACCEPTABLE)] = np.nan
        return points

    def _slopes(self, point: Array) -> Matrix:
        return explicit(self.equations.jacobian(point)[:, self._where])
