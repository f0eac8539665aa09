"""Anderson acceleration (type II) of a fixed-point iteration."""

import numpy as np
from scipy.linalg import lapack

from mvi_cvx._types import Array

# Added to the Gram matrix of unit vectors, which is singular once they are dependent.
_REGULARISATION = 1e-10
# Where the iteration only drifts, the fit would jump to infinity: refuse this many steps' length.
_LONGEST_JUMP = 1e6


class Anderson:
    """Extrapolates an iteration w -> z from its last `depth` steps."""

    def __init__(self, size: int, depth: int) -> None:
        self._depth = depth = min(depth, size + 1)
        self._moves, self._images = np.empty((2, depth, size))
        self._gram = np.empty((depth, depth))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def __call__(self, w: Array, z: Array) -> Array | None:
        """The next point to try; None if the steps so far suggest none."""
        move, last = z - w, self._last
        self._last = move, z
        if last is None:
            return None
        slot, self._count = self._count % self._depth, self._count + 1
        used = min(self._count, self._depth)
        change = move - last[0]
        scale = 1 / (float(np.sqrt(change @ change)) or 1.0)
        np.multiply(change, scale, out=self._moves[slot])
        np.multiply(z - last[1], scale, out=self._images[slot])
        moves = self._moves[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = moves @ moves[slot]
        gram = self._gram[:used, :used] + _REGULARISATION * np.eye(used)
        _, weights, failed = lapack.dposv(gram, moves @ move)
        jump = weights @ self._images[:used]
        return None if failed or not jump @ jump < _LONGEST_JUMP**2 * (move @ move) else z - jump
