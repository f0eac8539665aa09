"""The search for better choices by one player: along rays, and then downhill from some points."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from mvi_cvx._errors import ProxError
from mvi_cvx._games.loss import undefined_as_worst
from mvi_cvx._games.replies.descent import constrained_descent, proximal_descents
from mvi_cvx._games.replies.line_search import TINY
from mvi_cvx._games.replies.reply import Reply
from mvi_cvx._public_prox import Prox
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array

# Where a ray is sampled: over many orders of magnitude near its start, and then evenly.
_FRACTIONS = np.concatenate([np.geomspace(1e-9, 0.045, 100), np.linspace(0.05, 1, 32)])
# The numbers that rays, and descents, may compute. A payoff that is dear gets a thinner sample...
_WORK = 2_000_000
# ... but at least this one.
_FEW_FRACTIONS = np.array([1e-3, 0.03, 0.1, 0.3, 1.0])
# The lengths of the random rays, and of the others in unbounded directions, in units of the choice.
_RADII = np.resize([1.0, 3.0, 0.3, 30.0, 1.0, 10.0, 1e3, 1e6], 32)
_REACHES = (10.0, 1e4)
# How many axes get a ray, and how many directions of least curvature, up to which size.
_AXES, _LEAST_CURVED, _EIGEN_SIZE = 128, 3, 400
# The relative step of the differences that give the curvature.
_DIFFERENCE = 1e-6
# How many descents start in a dip of a ray, and how many at the end of a random one.
_DIPS, _RANDOM_STARTS = 5, 16
# The same for SLSQP, whose steps each cost a dense factorisation.
_CONSTRAINED_DIPS, _CONSTRAINED_STARTS = 3, 5
# A fall by this share of the loss is more than rounding.
_FALL = 1e-12


class RegionSearch:
    def __init__(self, reply: Reply) -> None:
        self._reply = reply
        largest, widths = np.abs(reply.here).max(), reply.high - reply.low
        self._bounded = np.isfinite(widths)
        self._units = np.where(self._bounded, widths, largest if largest > TINY else 1.0)

    def trials(self) -> Array:
        """Choices within the player's convex constraints, as columns."""
        reply = self._reply
        here = self._projected(reply.here[:, None])
        ends = self._projected(here + self._moves())
        ends = ends[:, np.isfinite(ends).all(axis=0)]
        if ends.shape[1] < len(_RADII):
            raise ProxError("Most projections on the player's feasible set failed.")
        count = _WORK // (reply.work * ends.shape[1])
        fractions = _FRACTIONS[:: -(len(_FRACTIONS) // -max(count, 1))]
        fractions = (
            np.union1d(fractions, _FEW_FRACTIONS) if count > len(_FEW_FRACTIONS) else _FEW_FRACTIONS
        )
        points = here[:, :, None] + (ends - here)[:, :, None] * fractions
        time_left()
        parts, feasible = reply.parts(points.reshape(reply.size, -1))
        defined = undefined_as_worst(parts.sum(axis=0)).reshape(points.shape[1:])
        losses = np.where(feasible.reshape(defined.shape), defined, np.inf)
        rays = np.arange(len(losses))
        # A ray that dips passes another valley. The last rays are random, and may end in one.
        falling = losses[:, 1:] < losses[:, :-1] - _FALL * np.abs(losses[:, :-1])
        dips = np.where(falling, losses[:, 1:], np.inf)
        deepest = np.argsort(dips.min(axis=1))[: falling.any(axis=1).sum()]
        in_dips = points[:, deepest, dips.argmin(axis=1)[deepest] + 1]
        farthest = points[
            :, rays, len(fractions) - 1 - np.isfinite(defined)[:, ::-1].argmax(axis=1)
        ]
        if reply.is_projectable:
            starts = np.hstack([in_dips[:, :_DIPS], farthest[:, -_RANDOM_STARTS:]])
            floors = proximal_descents(reply, self._prox_of, starts, _WORK // (2 * reply.work))
        else:
            first = len(rays) - len(_RADII)
            starts = np.hstack(
                [in_dips[:, :_CONSTRAINED_DIPS], farthest[:, first:][:, :_CONSTRAINED_STARTS]]
            )
            units = np.where(
                self._units > 0, np.minimum(self._units, np.abs(starts).max() or 1.0), 1.0
            )
            floors = self._projected(
                np.column_stack([constrained_descent(reply, s, units) for s in starts.T])
            )
        return np.hstack([here, points[:, rays, losses.argmin(axis=1)], floors])

    @cached_property
    def _projection(self) -> Prox:
        return Prox(list(self._reply.layout.variables), None, self._reply.constraints)

    @cached_property
    def _prox(self) -> Prox:
        return Prox(list(self._reply.layout.variables), self._reply.g, self._reply.constraints)

    def _projected(self, points: Array) -> Array:
        if self._reply.is_box:
            return np.clip(points, self._reply.low[:, None], self._reply.high[:, None])
        return self._applied(self._projection, points, np.ones(points.shape[1]))

    def _prox_of(self, points: Array, steps: Array) -> Array:
        if self._reply.g is None:
            return self._projected(points)
        return self._applied(self._prox, points, steps)

    def _applied(self, prox: Prox, points: Array, steps: Array) -> Array:
        """NaN where it fails."""
        layout, images = self._reply.layout, np.full(points.shape, np.nan)
        for column in np.flatnonzero(np.isfinite(points).all(axis=0) & np.isfinite(steps)):
            time_left()
            with suppress(ProxError):
                image = prox(layout.split(points[:, column]), float(steps[column]))
                images[:, column] = layout.flatten(image, "The prox")
        return images

    def _moves(self) -> Array:
        size, units, bounded = self._reply.size, self._units, self._bounded
        rng = np.random.default_rng(0)
        axes = [1.0 * (np.arange(size) == axis) for axis in rng.permutation(size)[:_AXES]]
        moves = [
            side * np.where(bounded, units, reach * units) * each
            for each in (np.ones(size), *axes, *self._least_curved())
            for side in (1, -1)
            for reach in ((1.0,) if bounded[each != 0].all() else _REACHES)
        ]
        return np.column_stack([*moves, *(r * units * rng.normal(size=size) for r in _RADII)])

    def _least_curved(self) -> list[Array]:
        reply = self._reply
        if not reply.is_projectable or reply.size > _EIGEN_SIZE:
            return []
        steps = np.hstack([np.zeros((reply.size, 1)), np.diag(_DIFFERENCE * self._units)])
        slopes = reply.losses_and_slopes(reply.here[:, None] + steps)[1]
        hessian = self._units[:, None] * (slopes[:, 1:] - slopes[:, :1])
        if not np.isfinite(hessian).all():
            return []
        return list(np.linalg.eigh(hessian + hessian.T)[1].T[:_LEAST_CURVED])
