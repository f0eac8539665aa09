"""What the exponential and power cones share: three rows, a barrier, and a scalar root."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from mvi_cvx._kkt.cones.base import (
    Batch,
    Block,
    Linearisation,
    Stiffness,
    dot,
    norm,
    normalised,
)
from mvi_cvx._types import Array, Indices, Mask

_COMPLEX_STEP = 1e-30
_NEIGHBOURHOOD = 1.2
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


class Nonsymmetric(Batch):
    degree = 3

    @abstractmethod
    def _barrier(self, s: Array) -> tuple[Array, Array]:
        """Minus the barrier's gradient, and V of shape (c, k, 3) with V'V its Hessian."""

    @abstractmethod
    def _inside(self, s: Array, y: Array) -> Mask:
        """Whether s is strictly inside the cone and y strictly inside its dual."""

    def linearise(self, s: Array, y: Array) -> Linearisation:
        """The barrier's Hessian, with the quasi-Newton update that makes G s = y."""
        centre, root = self._barrier(s)
        gap = dot(s, y)[:, None]

        def springs(stiffness: Stiffness) -> None:
            along = normalised(dot(root, s[:, None]))
            across = root - along[:, :, None] * (along[:, None] @ root)
            factor = np.hstack([across * np.sqrt(gap / 3)[:, None], (y / np.sqrt(gap))[:, None]])
            _, stretch, directions = np.linalg.svd(factor, full_matrices=False)
            stiffness.blocks.append(Block(self.rows, directions, stretch**-2))

        def correction(ds: Array, dy: Array) -> Array:
            # The barrier's third derivative along ds, by a complex step.
            _, stretch, directions = np.linalg.svd(root, full_matrices=False)
            shadow = dot(directions.mT, (dot(directions, dy[:, None]) / stretch**2)[:, None])
            moved = self._barrier(s + 1j * _COMPLEX_STEP * ds)[1]
            change = (moved.mT @ (moved @ shadow[:, :, None]))[:, :, 0]
            return -change.imag / (2 * _COMPLEX_STEP)

        return Linearisation(springs, centre, correction)

    def max_step(self, s: Array, ds: Array, y: Array, dy: Array) -> float:
        def inside(step: float) -> bool:
            return bool(self._inside(s + step * ds, y + step * dy).all())

        low, high = 1.1, 1.1
        while low > 1e-10 and not inside(low):
            low, high = low / 2, low
        for _ in range(5 if low < high else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if inside(middle) else (low, middle)
        return low

    def is_centred(self, s: Array, y: Array, mu: float) -> bool:
        gap = dot(s, y) / 3
        if gap.min() < 1e-3 * mu or not self._inside(s, y).all():
            return False
        centre, root = self._barrier(s)
        _, stretch, directions = np.linalg.svd(root, full_matrices=False)
        offset = dot(directions, (y / gap[:, None] - centre)[:, None]) / stretch
        return bool(norm(offset).max() < _NEIGHBOURHOOD)


def increasing_root(
    function: Callable[[Array], tuple[Array, Array]],
    guess: Array,
    low: Array,
    high: Array,
    noise: float = 0.0,
) -> Array:
    """Newton's method inside brackets. `function` gives values and slopes."""
    point = np.minimum(np.maximum(guess, low), high)
    ends = low, high
    for _ in range(100):
        value, slope = function(point)
        low, high = np.where(value <= 0, point, low), np.where(value >= 0, point, high)
        # A root can lie within rounding of an end, so a step past one tries the end itself.
        trial = np.minimum(np.maximum(point - value / slope, ends[0]), ends[1])
        newton = (trial >= low) & (trial <= high) & (slope > 0)
        if not newton.all():
            # Brackets can span many orders of magnitude.
            trial = np.where(newton, trial, np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2))
        found = np.abs(value) < noise
        trial = np.where(found, point, trial)
        moved = np.abs(trial - point) / (1 + np.abs(point))
        point = trial
        if ((moved <= np.where(newton, 1e-10, 1e-15)) | found).all():
            break
    return point


def nearby_root(function: Callable[[Array], tuple[Array, Array]], guess: Array) -> Array | None:
    """A few plain Newton steps, which is all that a call close to the last one needs."""
    for _ in range(5):
        value, slope = function(guess)
        move = value / slope
        guess, moved = guess - move, np.abs(move).max()
        if not 3e-8 < moved < 1:
            return guess if moved < 1 else None
    return None


def edge_springs(rows: Indices, ray: Array, normal: Array, bend: Array, softness: Array) -> Block:
    """At a smooth boundary point: rigid along the normal, and a spring along `bend`.

    The spring is turned into the tangent plane. Left nearly parallel to the normal, as it is
    towards the cone's edges, it would be lost in the regularisation.
    """
    normal = normalised(normal)
    across = normalised(normal[:, _NEXT] * ray[:, _LAST] - normal[:, _LAST] * ray[:, _NEXT])
    compliance = softness / dot(bend, across) ** 2
    compliance = columns(0.0, np.where(np.isnan(compliance), 1.0, compliance))
    return Block(rows, np.stack([normal, across], axis=1), compliance)


def columns(*parts: Array | float) -> Array:
    """Stack along a new last axis; the first array part sets the shape."""
    for first in parts:
        if isinstance(first, np.ndarray):
            break
    else:
        raise TypeError("columns needs at least one array.")
    stacked = np.empty((*first.shape, len(parts)), dtype=first.dtype)
    for index, part in enumerate(parts):
        stacked[..., index] = part
    return stacked
