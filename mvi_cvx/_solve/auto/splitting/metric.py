"""One iteration of the splitting: a forward-backward step in a primal-dual metric.

With F(u) = f(z) + h(w), and T = K + R for a matrix K, the problem is

    0 ∈ ∂F(u) + R u + y,    y ∈ B u = K u + the normal cone of {w = A z - b}.

Take the metric |u|²/S - 2 u'y + S (1 + κ²) y², for steps S. A step from (u, y) that is explicit in
R and implicit in all else is then

    v  = u - S y
    u⁺ = prox of S F at v - S R u
    r  = 2 u⁺ - v + κ² S y
    y⁺ = (r - ū) / ((1 + κ²) S),    where ū solves ū + (1 + κ²) S B ū ∋ r

and ū takes one linear solve. In the coordinates p = (v / √S, κ √S y) the metric is Euclid's, so
RIPCM's contraction step applies as it stands, with R for the paper's T and a step of 1. An affine T
goes whole into the linear solve. Then R is constant, κ is 0, and a step is Douglas and Rachford's.
"""

import numpy as np

from mvi_cvx._prox.closed_form.split.iterate import SplitIterate
from mvi_cvx._prox.closed_form.split.splitting import Splitting
from mvi_cvx._solve.auto.splitting.graph import GraphSystem
from mvi_cvx._solve.auto.splitting.linear_part import LinearPart
from mvi_cvx._types import Array
from mvi_cvx.methods._steps import Trial


class Metric:
    """`steps` is S. κ is `kappa` on x and 0 on the rest of u. The linear solves start from `u`."""

    def __init__(
        self,
        splitting: Splitting,
        graph: GraphSystem,
        T: LinearPart,
        steps: Array,
        kappa: float,
        u: Array,
    ) -> None:
        self._splitting, self._T, self.steps, self.kappa = splitting, T, steps, kappa
        size, width = splitting.size, splitting.width
        self._root = np.sqrt(steps)
        self._x_root = self._root[:size]
        self._long_steps = steps.copy()
        self._long_steps[:size] *= 1 + kappa**2
        self._inverse = 1 / self._long_steps[:width]
        product = None if kappa or T.is_exact else T.remainder_product
        self._solve = graph.factor(
            self._inverse + T.diagonal, T.matrix, steps[width:], product, u[:width]
        )
        self._offset = np.zeros(steps.size)  #: S R, where R is constant.
        if not kappa:
            self._offset[:size] = steps[:size] * T.remainder(np.zeros(size))

    def point(self, u: Array, y: Array) -> Array:
        """The coordinates p. Their second part has the entries of x alone, and none if κ = 0."""
        first = u / self._root - self._root * y
        if not self.kappa:
            return first
        return np.concatenate([first, self.kappa * self._x_root * y[: self._x_root.size]])

    def trial(self, point: Array) -> tuple[Trial, SplitIterate, Array]:
        """A forward-backward step of length 1 from `point`, the iterate on its way, and its y."""
        splitting, size, width = self._splitting, self._splitting.size, self._splitting.width
        v = self._root * point[: self.steps.size]
        argument = v - self._offset
        before = after = np.zeros(1)
        if self.kappa:
            shift = self._x_root * point[self.steps.size :]  # κ S y
            R = self._T.remainder(v[:size] + shift / self.kappa)
            argument[:size] -= self.steps[:size] * R
            v[:size] -= self.kappa * shift
        u = splitting.prox(argument, self.steps)
        reflected = 2 * u - v
        z, rows = self._solve(reflected[:width] * self._inverse, splitting.b + reflected[width:])
        feasible = np.concatenate([z, reflected[width:] + self.steps[width:] * rows])
        y = (reflected - feasible) / self._long_steps
        if self.kappa:
            before, after = self._forward(R), self._forward(self._T.remainder(u[:size]))
        iterate = SplitIterate(splitting, argument, self.steps, u, feasible, rows)
        return Trial(point, before, self.point(u, y), after, 1.0), iterate, y

    def _forward(self, R: Array) -> Array:
        """R in the coordinates p: (√S R, √S R / κ)."""
        whole, size = np.zeros(self.steps.size + R.size), R.size
        whole[:size] = self._x_root * R
        whole[-size:] = whole[:size] / self.kappa
        return whole
