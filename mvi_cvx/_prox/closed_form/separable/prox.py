"""The prox of the entrywise terms within their bounds."""

from dataclasses import replace
from typing import Any

import numpy as np

from mvi_cvx._prox.closed_form.arrays import subset, totals
from mvi_cvx._prox.closed_form.pieces import NO_SLOT
from mvi_cvx._prox.closed_form.separable.barriers import Barrier, Entropy, Logarithm
from mvi_cvx._prox.closed_form.separable.profile import Profile
from mvi_cvx._prox.closed_form.separable.table import SlopeTable, tabulate
from mvi_cvx._types import Array, Indices, Step


class Separable:
    """In one dimension, the prox within bounds is the prox without them, clipped."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        lower = np.where(profile.delegated, -np.inf, profile.lower)
        upper = np.where(profile.delegated, np.inf, profile.upper)
        self._lower = lower if (lower > -np.inf).any() else None
        self._upper = upper if (upper < np.inf).any() else None
        self._tables = _tables(profile)

    def __call__(self, v: Array, step: Step) -> Array:
        u = self._unclipped(v, step)
        if self._lower is not None:
            u = np.maximum(u, self._lower)
        if self._upper is not None:
            u = np.minimum(u, self._upper)
        return v.copy() if u is v else u

    def derivative(self, v: Array, step: Step) -> Array:
        if len(self._tables) == 1:
            u, derivative = self._tables[0][1].linearised(v, step)
        else:
            u, derivative = np.empty(v.size), np.empty(v.size)
            for where, table in self._tables:
                u[where], derivative[where] = table.linearised(v[where], step_at(step, where))
        if self._lower is not None:
            derivative *= u > self._lower
        if self._upper is not None:
            derivative *= u < self._upper
        return derivative

    def normal(self, v: Array, step: Step) -> Array:
        """The normal to the bounds at the prox of `v`: positive on an upper bound."""
        free, u = self._unclipped(v, step), self(v, step)
        normal = (v - u) / step
        for where, table in self._tables:
            normal[where] -= table.slope(u[where])
        return np.where(
            free > u, np.maximum(normal, 0), np.where(free < u, np.minimum(normal, 0), 0)
        )

    def bound_multipliers(self, normal: Array, slots: int) -> Array:
        """`normal` shared equally among the constraints that state each binding bound."""
        profile, bounds = self._profile, self._profile.bounds
        if bounds is None:
            return np.zeros(slots)
        columns = bounds.columns
        binding = (bounds.slots != NO_SLOT) & np.where(
            bounds.upper,
            (normal[columns] > 0) & (bounds.value <= profile.upper[columns]),
            (normal[columns] < 0) & (bounds.value >= profile.lower[columns]),
        )
        columns = columns[binding]
        with np.errstate(divide="ignore"):  # x² <= 0 has no finite multiplier.
            shares = normal[columns] / (np.bincount(columns)[columns] * bounds.gain[binding])
        return totals(bounds.slots[binding], shares, slots)

    def _unclipped(self, v: Array, step: Step) -> Array:
        if len(self._tables) == 1:
            return self._tables[0][1].prox(v, step)
        u = np.empty(v.size)
        for where, table in self._tables:
            u[where] = table.prox(v[where], step_at(step, where))
        return u


def step_at(step: Step, where: Indices | slice) -> Step:
    return step[where] if isinstance(step, np.ndarray) else step


def _tables(profile: Profile) -> list[tuple[Any, SlopeTable]]:
    """One table for the entries that have the same barrier and about as many knots."""
    knots = np.zeros(profile.size, dtype=np.intp)
    for piece, each in ((profile.kinks, 1), (profile.hubers, 2)):
        if piece is not None:
            knots += each * np.bincount(piece.columns, minlength=profile.size)
    if profile.barriers is None and knots.max() <= 2:
        table = tabulate(profile.curvature, profile.slope, profile.kinks, profile.hubers, None)
        return [(slice(None), table)]
    family = 3 * np.ceil(np.log2(np.maximum(knots, 2)))
    if profile.barriers is not None:
        family[profile.barriers.columns] += 1 + profile.barriers.entropy
    tables = []
    for label in np.unique(family):
        chosen = family == label
        where, position = np.flatnonzero(chosen), chosen.cumsum() - 1
        kinks, hubers, barriers = (
            _within(piece, chosen, position)
            for piece in (profile.kinks, profile.hubers, profile.barriers)
        )
        barrier: Barrier | None = None
        if barriers is not None:
            kind = Entropy if barriers.entropy[0] else Logarithm
            barrier = kind(subset(barriers, np.argsort(barriers.columns)))
        table = tabulate(profile.curvature[where], profile.slope[where], kinks, hubers, barrier)
        tables.append((where, table))
    return tables


def _within(piece: Any, chosen: Any, position: Indices) -> Any:
    if piece is None or not (kept := chosen[piece.columns]).any():
        return None
    piece = subset(piece, kept)
    return replace(piece, columns=position[piece.columns])
