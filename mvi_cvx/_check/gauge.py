"""One prox step, measured in a point's own units.

Each entry of x has a length (its own size) and a force (the size of the terms of T there). The
step is length / force, and an entry's error is how far the step moves it, in lengths. An error e
means: a point within e lengths of x balances a force within e forces of T x.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator.differences import row_scales
from mvi_cvx._prox.base import FlatProx
from mvi_cvx._solve.oracle import Model
from mvi_cvx._types import Array, Indices, Mask

# Entries that g or C couple share rounding errors, so none counts as less than this share of
# the largest in its group.
_FLOOR = 1e-3
# A group counts as near 0 below this share of the data's lengths.
_NEAR_ZERO = 1e-4
# Sizes this far apart within a group suggest different units.
_MIXED_UNITS = 1e8


class Verdict(NamedTuple):
    """x with its error, and the prox call that measured it: `image = prox(v, step)`."""

    x: Array
    errors: Array
    error: float
    prox: FlatProx
    v: Array
    step: Array
    image: Array


class Gauge:
    def __init__(self, model: Model, tol: float) -> None:
        self.model, self._tol = model, tol
        self.is_exact = model.operator.affine and not model.operator.may_be_matrix_free

    def swing(self, x: Array, Tx: Array, sizes: Array, probes: int = 3) -> Array:
        """|J| sizes: the part of the forces that moves with x. Fewer probes can only find less."""
        if self.is_exact:
            return abs(self.model.operator.jacobian(x)) @ sizes
        return row_scales(self.model.T, x, Tx, sizes, probes)

    def at(self, x: Array) -> Verdict:
        Tx = self.model.T(x)
        return self.measure(x, Tx, np.abs(Tx) + self.swing(x, Tx, np.abs(x)))

    def measure(
        self,
        x: Array,
        Tx: Array,
        forces: Array,
        least: float = 0.0,
        cap: Callable[[Array], Array] | None = None,
    ) -> Verdict:
        """No entry counts as shorter than `least`. `cap` gives the largest forces for lengths."""
        conic, sizes = self.model.conic, np.abs(x)
        prox, units = self._prox_and_units(x, forces)
        groups, work = prox.groups, group_max(sizes * forces, prox.groups)
        extent = _extent(sizes, groups, units)
        at_zero, reach = extent == 0, max(norm_inf(x), 1.0)
        lengths = np.maximum(np.maximum(sizes, _floor(extent, work, forces)), least)
        lengths[at_zero] = reach
        # A bound takes up the force on its entry, such as a prohibitive cost, and passes none on.
        pinned = self._on_bounds(x, lengths) if prox is conic else x == 0
        strength = _extent(np.where(pinned, 0.0, forces), groups, 1 / units)
        if not strength.all():
            strength = np.where(strength > 0, strength, _extent(forces, groups, 1 / units))
        forces = np.maximum(forces, _floor(strength, work, sizes))
        if cap is not None:
            forces = np.minimum(forces, np.abs(Tx) + cap(lengths))
        verdict = self._step(prox, x, Tx, lengths, forces, strength == 0)
        failing = verdict.errors > self._tol
        if failing.any():
            doubtful = extent[failing].max() <= _NEAR_ZERO * reach
        else:
            doubtful = verdict.errors[at_zero].any()
        if conic is None or not doubtful:
            return verdict
        # A group at or near 0 has no length of its own: take one from the data of g and C.
        given = _NEAR_ZERO * conic.measures.lengths
        wider = np.where(at_zero & (given > 0), given, np.maximum(lengths, given))
        if (wider == lengths).all():
            return verdict
        return self._step(prox, x, Tx, wider, forces, strength == 0)

    def _on_bounds(self, x: Array, lengths: Array) -> Mask:
        lower, upper = self.model.conic.model.snapshot.box if self.model.conic else (np.inf, np.inf)
        return np.minimum(np.abs(x - lower), np.abs(x - upper)) <= self._tol * lengths

    def _prox_and_units(self, x: Array, forces: Array) -> tuple[FlatProx, Array]:
        sizes = np.abs(x)
        prox, conic, same = self.model.prox, self.model.conic, np.ones(sizes.size)
        if conic is None or prox.groups.max() + 1 == sizes.size:
            return prox, same
        if prox is conic:
            # Units take a fit of their own, which entries of like size can do without.
            alike = not any(_spreads(values, prox.groups, 1e6) for values in (sizes, forces))
            return prox, same if alike and x.any() else conic.measures.units
        # A closed form takes one step for a block, which cannot suit entries in different units.
        for values in (sizes, forces):
            if _spreads(values, prox.groups, _MIXED_UNITS):
                units = conic.measures.units
                pinned = values is forces and self._on_bounds(x, sizes)[(forces * sizes).argmax()]
                if pinned or np.any(units * 1e3 < group_max(units, prox.groups)):
                    return conic, units
        return prox, same

    def _step(
        self, prox: FlatProx, x: Array, Tx: Array, lengths: Array, forces: Array, idle: Mask
    ) -> Verdict:
        if idle.any():
            forces = np.where(idle, self._force_of_g(lengths), forces)
        wanted = lengths / forces
        step = prox.admissible(np.minimum(np.maximum(wanted, 1e-140), 1e140))
        v = x - step * Tx
        image = prox(v, step)
        # Where the step is shorter than wanted, the force is the stricter of the two measures.
        errors = np.abs(x - image) / (lengths * np.minimum(1.0, step / wanted))
        # A step so short that it rounds away must not pass for standing still.
        errors = np.maximum(errors, np.where(step < 1e-8 * wanted, 1e-16 * wanted / step, 0.0))
        error = float(errors.max())
        return Verdict(x, errors, error if error == error else np.inf, prox, v, step, image)

    def _force_of_g(self, lengths: Array) -> Array:
        """For groups on which T vanishes. Too small a force only makes the check stricter."""
        if self.model.conic is None:
            return 1e-8 * lengths
        measures = self.model.conic.measures
        linear, quadratic = measures.slopes, measures.curvatures * lengths
        both = (linear > 0) & (quadratic > 0)
        force = np.where(both, np.minimum(linear, quadratic), linear + quadratic)
        return np.where(force > 0, force, lengths)


def group_max(values: Array, groups: Indices) -> Array:
    """For each entry, the largest value in its group."""
    count = groups.max() + 1
    if count == groups.size:
        return values
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest[groups]


def _spreads(values: Array, groups: Indices, ratio: float) -> bool:
    """Whether some group's nonzero values differ by more than `ratio`."""
    return bool(np.any((values > 0) & (values * ratio < group_max(values, groups))))


def _extent(values: Array, groups: Indices, units: Array) -> Array:
    """The size of each entry's group, in the entry's units."""
    return np.minimum(units * group_max(values / units, groups), group_max(values, groups))


def _floor(extent: Array, work: Array, partners: Array) -> Array:
    """The least length or force, given the forces or lengths that it multiplies into work.

    It is lower for an entry that would otherwise do more work than any in its group really does.
    """
    balanced = work / np.maximum(partners, 1e-300)
    return _FLOOR * np.minimum(extent, np.maximum(balanced, 0.01 * extent))
