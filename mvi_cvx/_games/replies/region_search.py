"""The search for better choices by a player with several numbers to choose: a multistart method.

The loss is sampled along rays from the present choice: along axes, along the directions of least
curvature, and at random. Local descents then start where the loss falls along a ray, and at the
ends of the random rays. A plateau's edge on a ray is searched as in `grid_search`.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvi_cvx._errors import ProxError
from mvi_cvx._games.loss import undefined_as_worst
from mvi_cvx._games.replies.descent import constrained_descent, proximal_descents
from mvi_cvx._games.replies.grid_search import is_zero, refined_minima
from mvi_cvx._games.replies.reply import Reply
from mvi_cvx._public_prox import Prox
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Mask


@dataclass(frozen=True)
class _MultistartSettings:
    """An entry's unit is the width of its bounds, or if it has none the largest entry's size."""

    #: For (a, b, n), a ray is sampled at n fractions of its length, geometric from a to b,
    near_fractions: tuple[float, float, int] = (1e-9, 0.045, 100)
    even_fractions: int = 32  #: and at so many more, evenly from b to 1.
    #: Graph entries that the rays may evaluate, and half that for descents. An expensive loss
    #: is sampled at fewer fractions, but at least at `few_fractions`.
    max_entries: int = 2_000_000
    few_fractions: tuple[float, ...] = (1e-3, 0.03, 0.1, 0.3, 1.0)
    #: The number of random rays, and their lengths in units, in turn.
    random_rays: int = 32
    random_lengths: tuple[float, ...] = (1.0, 3.0, 0.3, 30.0, 1.0, 10.0, 1e3, 1e6)
    #: The lengths of the other rays, in units, in a direction without bounds.
    open_lengths: tuple[float, ...] = (10.0, 1e4)
    max_axes: int = 128  #: Of more axes than this, a random sample gets rays.
    #: So many eigenvectors of the Hessian get a ray, up to this size. It is differenced over
    #: `difference_step` units.
    eigenvectors: int = 3
    max_hessian_order: int = 400
    difference_step: float = 1e-6
    #: A ray starts on a plateau if the loss is constant, to rounding, on this fraction of it.
    plateau_fraction: float = 1e-3
    #: For (m, n), descents start at the m lowest points at which the loss falls along a ray, and at
    #: the ends of n random rays. SLSQP gets fewer, as each step costs a dense factorisation.
    proximal_starts: tuple[int, int] = (5, 16)
    slsqp_starts: tuple[int, int] = (3, 5)


_SETTINGS = _MultistartSettings()


class RegionSearch:
    def __init__(self, reply: Reply) -> None:
        self._reply = reply
        largest, widths = np.abs(reply.here).max(), reply.high - reply.low
        self._bounded = np.isfinite(widths)
        self._units = np.where(self._bounded, widths, 1.0 if is_zero(largest) else largest)

    def trials(self) -> Array:
        """Choices within the player's convex constraints, as columns."""
        reply = self._reply
        here = self._projected(reply.here[:, None])
        ends = self._projected(here + self._moves())
        ends = ends[:, np.isfinite(ends).all(axis=0)]
        if ends.shape[1] < _SETTINGS.random_rays:
            raise ProxError("Too many projections on the player's feasible set failed.")
        moves, rays = (ends - here)[:, :, None], np.arange(ends.shape[1])
        fractions = _fractions(_SETTINGS.max_entries // (reply.evaluation_size * rays.size))
        points = here[:, :, None] + moves * fractions
        losses, is_defined = self._losses(points)
        # A dip is a sample that is lower than the one before it on its ray.
        falls = losses[:, 1:] < losses[:, :-1] - DECOMPOSITION * np.abs(losses[:, :-1])
        dips = np.where(falls, losses[:, 1:], np.inf)
        deepest = np.argsort(dips.min(axis=1))[: falls.any(axis=1).sum()]
        in_dips = points[:, deepest, dips.argmin(axis=1)[deepest] + 1]
        farthest = points[:, rays, len(fractions) - 1 - is_defined[:, ::-1].argmax(axis=1)]
        lowest = points[:, rays, losses.argmin(axis=1)]
        edges = self._plateau_edges(here, moves, fractions, losses)
        return np.hstack([here, lowest, edges, self._descents(in_dips, farthest)])

    def _losses(self, points: Array) -> tuple[Array, Mask]:
        """At points (entry, ray, fraction): inf if infeasible or undefined; and where defined."""
        time_left()
        parts, feasible = self._reply.parts(points.reshape(self._reply.size, -1))
        losses = undefined_as_worst(parts.sum(axis=0)).reshape(points.shape[1:])
        return np.where(feasible.reshape(losses.shape), losses, np.inf), np.isfinite(losses)

    def _plateau_edges(self, here: Array, moves: Array, fractions: Array, losses: Array) -> Array:
        """The lowest point near the edge, for each ray that rises from a plateau."""
        present = self._losses(here[:, :, None])[0]
        is_level = np.abs(losses - present) <= DECOMPOSITION * np.abs(present)
        edges = fractions[is_level.argmin(axis=1) - 1]
        rays = np.flatnonzero(is_level[:, 0] & ~is_level.all(axis=1))
        rays = rays[edges[rays] >= _SETTINGS.plateau_fraction]
        if not rays.size:
            return here[:, :0]
        found = refined_minima(
            lambda at: self._losses(here[:, :, None] + moves[:, rays] * at)[0],
            np.tile(fractions, (rays.size, 1)),
            edges[rays, None],
        )
        return here + (moves[:, rays] * found)[:, :, 0]

    def _descents(self, in_dips: Array, farthest: Array) -> Array:
        """The last columns of `farthest` belong to the random rays."""
        reply = self._reply
        if reply.is_projectable:
            dips, randoms = _SETTINGS.proximal_starts
            starts = np.hstack([in_dips[:, :dips], farthest[:, -randoms:]])
            budget = _SETTINGS.max_entries // (2 * reply.evaluation_size)
            return proximal_descents(reply, self._prox_of, starts, budget)
        dips, randoms = _SETTINGS.slsqp_starts
        starts = np.hstack([in_dips[:, :dips], farthest[:, -_SETTINGS.random_rays :][:, :randoms]])
        units = np.where(self._units > 0, np.minimum(self._units, np.abs(starts).max() or 1.0), 1.0)
        ends = [constrained_descent(reply, start, units) for start in starts.T]
        return self._projected(np.column_stack(ends))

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
        axes = [
            1.0 * (np.arange(size) == axis) for axis in rng.permutation(size)[: _SETTINGS.max_axes]
        ]
        moves = [
            side * np.where(bounded, units, reach * units) * each
            for each in (np.ones(size), *axes, *self._least_curved())
            for side in (1, -1)
            for reach in ((1.0,) if bounded[each != 0].all() else _SETTINGS.open_lengths)
        ]
        lengths = np.resize(_SETTINGS.random_lengths, _SETTINGS.random_rays)
        return np.column_stack(
            [*moves, *(each * units * rng.normal(size=size) for each in lengths)]
        )

    def _least_curved(self) -> list[Array]:
        reply = self._reply
        if not reply.is_projectable or reply.size > _SETTINGS.max_hessian_order:
            return []
        steps = np.hstack(
            [np.zeros((reply.size, 1)), np.diag(_SETTINGS.difference_step * self._units)]
        )
        slopes = reply.losses_and_slopes(reply.here[:, None] + steps)[1]
        hessian = self._units[:, None] * (slopes[:, 1:] - slopes[:, :1])
        if not np.isfinite(hessian).all():
            return []
        return list(np.linalg.eigh(hessian + hessian.T)[1].T[: _SETTINGS.eigenvectors])


def _fractions(count: int) -> Array:
    """About `count` fractions of a ray, or all if there are fewer."""
    few = np.array(_SETTINGS.few_fractions)
    if count <= few.size:
        return few
    near = np.geomspace(*_SETTINGS.near_fractions)
    every = np.concatenate([near, np.linspace(near[-1], 1, _SETTINGS.even_fractions + 1)[1:]])
    return np.union1d(every[:: -(every.size // -count)], few)
