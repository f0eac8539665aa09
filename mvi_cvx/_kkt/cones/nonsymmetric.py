"""What the exponential and power cones have in common: they are not self-scaled.

Their interior-point scaling is the barrier's Hessian with a quasi-Newton (secant) update, and their
projection is a root of one scalar equation, found by a safeguarded Newton method.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvi_cvx._kkt.cones.base import (
    Batch,
    Block,
    Linearisation,
    Vectors,
    columns,
    dot,
    norm,
    normalised,
    stack,
)
from mvi_cvx._linalg import TINY
from mvi_cvx._rounding import FEW_OPERATIONS
from mvi_cvx._types import Array, Mask

#: The cyclic shifts of a cross product.
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


@dataclass(frozen=True)
class _NonsymmetricSettings:
    #: |3 y / s'y - centre| < this, in the barrier's norm. Beyond 1, the radius of the Dikin
    #: ellipsoid, even a centring step can fail to bring y back.
    neighbourhood: float = 0.9
    min_gap: float = 1e-3  #: Each cone has s'y / 3 > this × μ.
    complex_step: float = 1e-30  #: h in the derivative Im f(s + i h ds) / h.

    max_step: float = 1.1  #: The step to the boundary is sought below this,
    min_step: float = 1e-10  #: giving up below this,
    bisections: int = 5  #: by halving and then so many bisections, which is to within 3%.

    root_steps: int = 100  #: For a root inside brackets.
    newton_tolerance: float = 1e-10  #: It is found after a Newton step this short.
    nearby_steps: int = 5  #: For a root near the last one,
    nearby_tolerance: float = 3e-8  #: which is found after a step this short: the error squares.


_SETTINGS = _NonsymmetricSettings()


class Nonsymmetric(Batch):
    degree = rank = 3

    @abstractmethod
    def _barrier(self, s: Array) -> tuple[Array, Array]:
        """Minus the barrier's gradient, and V of shape (c, k, 3) with V'V its Hessian."""

    @abstractmethod
    def _inside(self, s: Array, y: Array) -> Mask:
        """Whether s is strictly inside the cone and y strictly inside its dual."""

    def linearise(self, s: Array, y: Array) -> Linearisation:
        """The BFGS update of the barrier's Hessian B for which inv(W'W) s = y:

        inv(W'W) = (s'y / 3) (B - B s s'B / s'B s) + y y' / s'y = V'V
        """
        centre, root = self._barrier(s)
        gap = dot(s, y)[:, None]

        def block(delta: Array | float) -> Block:
            along = normalised(Vectors(root).project(s))
            across = root - along[:, :, None] * Vectors(root).combine(along)[:, None]
            across *= np.sqrt(gap / 3)[:, None]
            V = _Triangle(stack(*across.transpose(1, 0, 2), y / np.sqrt(gap))).rows()
            # G = V' inv(I + δ V V') V, and the middle factor is triangular once more.
            identity = np.broadcast_to(np.eye(3)[:, None], (3, *s.shape))
            middle = _Triangle(stack(*(np.sqrt(delta) * V.transpose(2, 0, 1)), *identity))
            directions = stack(*map(middle.forward, V.transpose(2, 0, 1))).mT
            return Block(0.0, Vectors(normalised(directions)), dot(directions, directions))

        def correction(ds: Array, dy: Array) -> Array:
            # Dahl and Andersen's -B'[ds, inv(B) dy] / 2, with the derivative B' by a complex step.
            hessian = _Triangle(root)
            solved = hessian.backward(hessian.forward(dy))
            moved = Vectors(self._barrier(s + 1j * _SETTINGS.complex_step * ds)[1])
            return -moved.combine(moved.project(solved)).imag / (2 * _SETTINGS.complex_step)

        return Linearisation(block, centre, correction)

    def max_step(self, s: Array, ds: Array, y: Array, dy: Array) -> float:
        def inside(step: float) -> bool:
            return bool(self._inside(s + step * ds, y + step * dy).all())

        low, high = _SETTINGS.max_step, _SETTINGS.max_step
        while low > _SETTINGS.min_step and not inside(low):
            low, high = low / 2, low
        for _ in range(_SETTINGS.bisections if low < high else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if inside(middle) else (low, middle)
        return low

    def is_centred(self, s: Array, y: Array, mu: float) -> bool:
        own_mu = dot(s, y) / 3
        if own_mu.min() < _SETTINGS.min_gap * mu or not self._inside(s, y).all():
            return False
        centre, root = self._barrier(s)
        offset = _Triangle(root).forward(y / own_mu[:, None] - centre)
        return bool(norm(offset).max() < _SETTINGS.neighbourhood)


class _Triangle:
    """For each V of shape (k, 3), the upper triangle R with R'R = V'V, by Gram-Schmidt.

    Forming V'V would lose the small eigenvalues, and LAPACK takes the cones one at a time.
    """

    def __init__(self, V: Array) -> None:
        first, second, third = V.transpose(2, 0, 1)
        self._a = np.maximum(norm(first), TINY)
        first = first / self._a[:, None]
        self._b, self._c = dot(first, second), dot(first, third)
        second, third = second - self._b[:, None] * first, third - self._c[:, None] * first
        self._d = np.maximum(norm(second), TINY)
        self._e = dot(second, third) / self._d
        self._f = np.maximum(norm(third - (self._e / self._d)[:, None] * second), TINY)

    def rows(self) -> Array:
        top, middle = columns(self._a, self._b, self._c), columns(0.0, self._d, self._e)
        return stack(top, middle, columns(0.0, 0.0, self._f))

    def forward(self, v: Array) -> Array:
        """inv(R') v."""
        first = v[:, 0] / self._a
        second = (v[:, 1] - self._b * first) / self._d
        return columns(first, second, (v[:, 2] - self._c * first - self._e * second) / self._f)

    def backward(self, v: Array) -> Array:
        """inv(R) v."""
        third = v[:, 2] / self._f
        second = (v[:, 1] - self._e * third) / self._d
        return columns((v[:, 0] - self._b * second - self._c * third) / self._a, second, third)


def increasing_root(
    function: Callable[[Array], tuple[Array, Array]],
    guess: Array,
    low: Array,
    high: Array,
    noise: float = 0.0,
) -> Array:
    """Newton's method, safeguarded by bisection. `function` gives values and derivatives.

    A point with |value| < `noise` counts as a root.
    """
    point = np.minimum(np.maximum(guess, low), high)
    ends = low, high
    for _ in range(_SETTINGS.root_steps):
        value, derivative = function(point)
        low, high = np.where(value <= 0, point, low), np.where(value >= 0, point, high)
        # A root can lie within rounding of an end, so a step past one tries the end itself.
        trial = np.minimum(np.maximum(point - value / derivative, ends[0]), ends[1])
        is_newton = (trial >= low) & (trial <= high) & (derivative > 0)
        if not is_newton.all():
            # Bisection is in arcsinh, since brackets can span many orders of magnitude.
            trial = np.where(is_newton, trial, np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2))
        found = np.abs(value) < noise
        trial = np.where(found, point, trial)
        moved = np.abs(trial - point) / (1 + np.abs(point))
        point = trial
        if (
            (moved <= np.where(is_newton, _SETTINGS.newton_tolerance, FEW_OPERATIONS / 2)) | found
        ).all():
            break
    return point


def nearby_root(function: Callable[[Array], tuple[Array, Array]], guess: Array) -> Array | None:
    """A few plain Newton steps, which is all that a call close to the last one needs."""
    for _ in range(_SETTINGS.nearby_steps):
        value, derivative = function(guess)
        move = value / derivative
        guess, moved = guess - move, np.abs(move).max()
        if not _SETTINGS.nearby_tolerance < moved < 1:
            return guess if moved < 1 else None
    return None


class BoundaryGeometry(NamedTuple):
    """Of projections s on the curved boundary f(s) = 0 of a cone f >= 0, with y = λ ∇f(s).

    f is homogeneous, so its Hessian has rank one: -λ ∇²f = curvature curvature' / radius.
    """

    ray: Array  #: Along s.
    normal: Array  #: Along y.
    curvature: Array
    radius: Array


def split_block(
    active: Mask,
    curved: Mask | slice,
    geometry: Callable[[], BoundaryGeometry] | None,
    delta: Array | float,
) -> Block:
    """The derivative of a split, whose cones have `active` rows or are on the `curved` boundary.

    There W'W is 0 along the normal, infinite along the ray, and radius / (curvature'q)² along the
    unit vector q that is orthogonal to both. Towards the cone's faces `curvature` is nearly
    parallel to the normal, so as a direction in place of q it would be lost in the regularisation.
    """
    directions, w = np.zeros((3, 3, len(active))).T, np.full(active.shape, np.inf, order="F")
    if geometry is not None:
        ray, normal, curvature, radius = geometry()
        normal = normalised(normal)
        q = normalised(normal[:, _NEXT] * ray[:, _LAST] - normal[:, _LAST] * ray[:, _NEXT])
        along_q = radius / dot(curvature, q) ** 2
        directions[curved, 0], directions[curved, 1] = normal, q
        w[curved, 0], w[curved, 1] = 0.0, np.where(np.isnan(along_q), 1.0, along_q)
    return Block(active / delta, Vectors(directions), 1 / (w + delta))
