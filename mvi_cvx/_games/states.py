"""The states as an implicit function of the choices, by Newton's method on their equations.

The search for better replies needs them at many trial choices. Those share one factorisation (the
chord method), and each has a step length of its own from the secant rule.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mvi_cvx._cvxpy import graph
from mvi_cvx._cvxpy.expression import CompiledGraph
from mvi_cvx._cvxpy.graph import Node
from mvi_cvx._linalg.low_rank import rescaled
from mvi_cvx._linalg.pivoted import explicit, pivoted_lu, row_scales
from mvi_cvx._rounding import LINEAR_SOLVE
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._solve.auto.square import transversal
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _StateSettings:
    """A point's error is max |Newton step| / max |states|. Steps go on until that is rounding."""

    max_steps: int = 80  #: Enough for secant steps to cross many orders of magnitude.
    max_error: float = 1e-10  #: States that end with a larger error are not found.
    secant_range: tuple[float, float] = (0.1, 10.0)  #: A step length changes by such a factor,
    backtracking_factor: float = 0.25  #: or by this, if the step did not lower the error.
    min_length: float = 1e-6  #: If so short a step does not help, there is no root nearby.
    newton_length: float = 0.5  #: A single point is factorised again after a step this long.
    #: A Jacobi step leaves out larger residuals, which come from periods that are not yet exact.
    max_residual: float = 1e15
    max_condition: float = 1e13  #: Singular: max |inv(J) r| exceeds this, for a random r.


_SETTINGS = _StateSettings()


class States:
    """The entries `where` of a flat vector, which the `equations` fix."""

    def __init__(self, equations: Node, where: slice, width: int) -> None:
        self.equations, self._where, self.width = CompiledGraph([equations], width), where, width
        self._node = equations

    def are_linear_in(self, inputs: int) -> bool:
        return graph.degree(self._node, inputs) <= 1

    def are_fixed(self, point: Array) -> bool:
        """Whether the equations' Jacobian in the states is regular at the point.

        It is if the diagonal blocks of its block triangular form are. A long recurrence with growth
        is regular by that test, although its condition number is exponential in its length.
        """
        matrix = self._slopes(point)
        return _is_well_conditioned(matrix) or _is_well_conditioned(_diagonal_blocks(matrix)[0])

    def derivative(self, point: Array, entries: slice) -> Array:
        """How the states move with some other entries."""
        jacobian = self.equations.jacobian(point)
        moved = jacobian[:, entries]
        moved = moved if isinstance(moved, np.ndarray) else moved.toarray()
        return -pivoted_lu(explicit(jacobian[:, self._where])).solve(moved)

    def at(self, point: Array) -> Array:
        """The point with its states solved for; NaN on failure."""
        found = self.solved(point[:, None])[:, 0]
        if np.isnan(found[self._where]).any():
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                found = self.solved(self._simulated(point)[:, None])[:, 0]
        return found

    def _simulated(self, point: Array) -> Array:
        """Block Jacobi steps on the diagonal blocks of the equations' block triangular form.

        Step k makes period k of a recurrence exact. Newton's method instead multiplies the slopes
        of all periods at a wrong guess, which overflows over a long horizon with growth.
        """
        blocks, count = _diagonal_blocks(self._slopes(point))
        point, solve = point.copy(), pivoted_lu(blocks).solve
        for _ in range(count if count > 1 else 0):
            time_left()
            residuals = self.equations.value(point)
            step = solve(np.where(np.abs(residuals) < _SETTINGS.max_residual, residuals, 0.0))
            point[self._where] -= step
            if (np.abs(step) <= LINEAR_SOLVE * np.abs(point[self._where])).all():
                break
        return point

    def solved(self, points: Array) -> Array:
        """The columns with their states solved for, from where they stand; NaN on failure."""
        points, where = points.copy(), self._where
        lengths, errors = np.ones(points.shape[1]), np.full(points.shape[1], np.inf)
        unsolved = np.arange(points.shape[1])
        with np.errstate(all="ignore"):
            for count in range(_SETTINGS.max_steps):
                if not count or (points.shape[1] == 1 and lengths[0] >= _SETTINGS.newton_length):
                    try:
                        solve = pivoted_lu(self._slopes(points[:, 0])).solve
                    except np.linalg.LinAlgError:
                        break
                    steps, lengths[:] = -solve(self.equations.value(points)), 1.0
                sizes = np.abs(points[where]).max(axis=0)
                errors = np.abs(steps).max(axis=0) / np.where(sizes > 0, sizes, 1.0)
                unsolved = np.flatnonzero(
                    (errors > LINEAR_SOLVE) & (lengths > _SETTINGS.min_length)
                )
                if not unsolved.size:
                    break
                trial, before = points[:, unsolved], steps[:, unsolved]
                trial[where] += lengths[unsolved] * before
                after = -solve(self.equations.value(trial))
                better = np.linalg.norm(after, axis=0) < np.linalg.norm(before, axis=0)
                change = before - after
                secant = (before * change).sum(axis=0) / (change * change).sum(axis=0)
                points[:, unsolved[better]], steps[:, unsolved[better]] = (
                    trial[:, better],
                    after[:, better],
                )
                lengths[unsolved] *= np.where(
                    better, np.clip(secant, *_SETTINGS.secant_range), _SETTINGS.backtracking_factor
                )
        points[where, ~(errors <= _SETTINGS.max_error)] = np.nan
        return points

    def _slopes(self, point: Array) -> Matrix:
        return explicit(self.equations.jacobian(point)[:, self._where])


def _is_well_conditioned(matrix: Matrix) -> bool:
    ones = np.ones(matrix.shape[0])
    with np.errstate(all="ignore"):
        matrix = rescaled(matrix, row_scales(matrix), ones)
        matrix = rescaled(matrix, ones, row_scales(matrix.T))
        try:
            image = pivoted_lu(matrix).solve(np.random.default_rng(0).normal(size=len(ones)))
        except np.linalg.LinAlgError:
            return False
    return bool(np.abs(image).max() < _SETTINGS.max_condition)


def _diagonal_blocks(matrix: Matrix) -> tuple[Matrix, int]:
    """The entries in the diagonal blocks of the Dulmage-Mendelsohn form, and the blocks' number.

    A structurally singular matrix counts as one block.
    """
    sparse = sp.csr_array(matrix, copy=True)
    sparse.eliminate_zeros()
    try:
        rows = transversal(sparse)
    except np.linalg.LinAlgError:
        return matrix, 1
    count, block = connected_components(sparse[rows], connection="strong")
    entries = sparse.tocoo()
    kept = block[np.argsort(rows)][entries.row] == block[entries.col]
    places = entries.row[kept], entries.col[kept]
    return sp.csr_array((entries.data[kept], places), sparse.shape), count
