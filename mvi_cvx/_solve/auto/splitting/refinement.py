"""The splitting's linear solves, by iterative refinement from the last answer.

Where part of the matrix is known only by its products, the factorised part preconditions a minimal
residual iteration.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mvi_cvx._linalg import minimal_residual
from mvi_cvx._types import Array, Matrix
from mvi_cvx.methods._steps import norm

#: (top, bottom) to (z, y).
GraphSolver = Callable[[Array, Array], tuple[Array, Array]]
Product = Callable[[Array], Array]


@dataclass(frozen=True)
class _InnerSolveSettings:
    #: The iteration ends at a residual of this * |Δz|, small enough not to disturb Anderson's fit,
    accuracy: float = 0.03
    max_products: int = 30  #: or after so many products. About half as many are usual.


_SETTINGS = _InnerSolveSettings()


class Refinement:
    """Solves for the change from the last answer, so its error vanishes as the loop converges.

    `solve` is for `system`, (h, K, A, s). `extra` multiplies by a further part of K. `solve` is
    then a preconditioner, and residuals are measured times `unit`. The first answer is sought from
    `z`.
    """

    def __init__(
        self,
        solve: GraphSolver,
        system: tuple[Array, Matrix | None, Matrix, Array],
        extra: Product | None,
        unit: Array,
        z: Array,
    ) -> None:
        self._solve, self._extra, self._unit = solve, extra, unit
        self._h, self._K, self._A, self._s = system
        self._A_T, width = self._A.T, self._h.size
        #: z, y and the product of z by `extra`, end to end.
        self._last = np.concatenate([z, np.zeros(self._s.size), [] if extra is None else extra(z)])
        self._ends = [width, width + self._s.size]

    def __call__(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        z, y, product = self._parts(self._last)
        top = top - self._h * z
        if y.size:
            top, bottom = top - self._A_T @ y, bottom - self._A @ z + self._s * y
        if self._K is not None:
            top -= self._K @ z
        if self._extra is None:
            change = np.concatenate(self._solve(top, bottom))
        else:
            change = self._step(top - product, bottom)
            move, _, product = self._parts(change)
            goal = _SETTINGS.accuracy * norm(move / self._unit)
            residual = -self._unit * product
            change = minimal_residual(
                self._correct, change, residual, goal, _SETTINGS.max_products
            )[0]
        self._last = self._last + change
        return self._parts(self._last)[:2]

    def _step(self, top: Array, bottom: Array) -> Array:
        assert self._extra is not None
        z, y = self._solve(top, bottom)
        return np.concatenate([z, y, self._extra(z)])

    def _correct(self, residual: Array) -> tuple[Array, Array]:
        step = self._step(residual / self._unit, np.zeros(self._s.size))
        return step, residual + self._unit * self._parts(step)[2]

    def _parts(self, whole: Array) -> tuple[Array, Array, Array]:
        first, second = self._ends
        return whole[:first], whole[first:second], whole[second:]
