"""Anderson acceleration (type II) of a fixed-point iteration w -> z.

With the residuals f = z - w, and the differences ΔF and ΔZ of the last few f and z as columns, the
next point is z - ΔZ c for the c that minimises |f - ΔF c|. It is found from the normal equations.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mvi_cvx._types import Array


@dataclass(frozen=True)
class _AndersonSettings:
    regularisation: float = 1e-10  #: Added to the diagonal of ΔF'ΔF, whose columns have length 1.
    #: No point is proposed if |ΔZ c| > this * |f|, as when the iteration only translates.
    max_jump: float = 1e6


_SETTINGS = _AndersonSettings()


class Anderson:
    """Extrapolates an iteration w -> z from its last `depth` steps."""

    def __init__(self, size: int, depth: int) -> None:
        self._depth = depth = min(depth, size + 1)
        #: The columns of ΔF and ΔZ, each pair divided by the length of the first.
        self._dF, self._dZ = np.empty((2, depth, size))
        self._gram = np.empty((depth, depth))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def __call__(self, w: Array, z: Array) -> Array | None:
        """The next point to try; None if the steps so far suggest none."""
        f, last = z - w, self._last
        self._last = f, z
        if last is None:
            return None
        slot, self._count = self._count % self._depth, self._count + 1
        used = min(self._count, self._depth)
        change = f - last[0]
        scale = 1 / (float(np.sqrt(change @ change)) or 1.0)
        np.multiply(change, scale, out=self._dF[slot])
        np.multiply(z - last[1], scale, out=self._dZ[slot])
        dF = self._dF[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = dF @ dF[slot]
        gram = self._gram[:used, :used] + _SETTINGS.regularisation * np.eye(used)
        _, weights, failed = lapack.dposv(gram, dF @ f)
        jump = weights @ self._dZ[:used]
        return None if failed or not jump @ jump < _SETTINGS.max_jump**2 * (f @ f) else z - jump
