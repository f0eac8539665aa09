"""Whether iterates that have grown large are diverging.

Growth alone shows nothing: the solution of a debt at 8% over 500 periods is 1e17 times its data. It
only prompts these tests.

- Instability. The residual has grown as much as the iterates, so the method is moving away from
  any solution.
- A ray of descent, with its certificate (`_kkt/rays.py`). Interior-point runs search for it, so
  that it is found under every method.
- No change of sign along the iterates' direction, as for T(x) = -1 / (1 + x), which has no such
  certificate. At a series of points that reaches the limits of floating point, T stays bounded and
  a forward-backward step moves further out. This is a heuristic. It rests on Minty's lemma: for a
  monotone T, a solution x* has <T(u) + ∂g(u), u - x*> >= 0 at every u.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import inf

import numpy as np

from mvi_cvx._errors import ProxError, TooLargeError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._model import Model
from mvi_cvx._rounding import DECOMPOSITION
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._solve.auto.finish import ConicFinish
from mvi_cvx._solve.auto.structure import Structure
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.termination import Cause, Termination
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _DivergenceSettings:
    growth_factor: float = 1e14  #: Test each time that |x| has grown by this factor.
    #: The method is unstable if |x| and the residual have both grown by this factor. On the way to
    #: the solution of x[t + 1] = a x[t] + b with a > 1, they may rise by as much as its size.
    unstable: float = 1e30
    growth_at_stall: float = 10.0  #: When the method stalls, test if |x| > this * the first |x|.
    #: On a monotone T it is unstable if by then |x| and the residual have grown by this factor,
    unstable_at_stall: float = 1e3
    recent_fraction: float = 0.25  #: and |x| has doubled within this last fraction of the iterates.
    #: A function T is tested for being affine at these sizes, in units of the ray.
    affinity_sizes: tuple[float, ...] = (1e-2, 1.0, 1e2, 1e4, 1e8)
    interior_runs: int = 2  #: In each search for a ray.
    #: Entry i moves if it gained this fraction of |x[i]| since the last doubling of |x| but one.
    moving_fraction: float = 0.1
    sample_ratio: float = 30.0  #: Each sample along the direction is this many times further out,
    farthest: float = 1e120  #: up to this |u|, whose square must still be far from overflow.
    bounded_factor: float = 2.0  #: T is bounded if |T(u)| <= this * |T(x)| at each.


_SETTINGS = _DivergenceSettings()


class DivergenceWatch:
    """Sees the first-order iterates of one attempt. Its methods may raise `RayError`."""

    def __init__(self, model: Model, start: Array) -> None:
        self._model, self._x = model, start
        #: The max norms of the first iterate that was not zero, and of the last.
        self.first_size = self.size = 0.0
        self._first_residual = self._residual = 0.0
        self._count, self._doubled_at, self._next_test = 0, 0, inf
        #: The last two iterates that were twice as large as the one kept before them.
        self._doublings = start, start

    @property
    def is_unstable(self) -> bool:
        return self._both_grew_by(_SETTINGS.unstable)

    def observe(self, x: Array, residual: float) -> Termination | None:
        self._x, self.size, self._residual = x, norm_inf(x), residual
        self._count += 1
        if not self.size < inf:
            return self.unbounded()
        if not self.first_size:
            self.first_size, self._next_test = self.size, _SETTINGS.growth_factor * self.size
        if not 0 < self._first_residual < inf:
            self._first_residual = residual
        if self.size >= 2 * norm_inf(self._doublings[1]):
            self._doublings, self._doubled_at = (self._doublings[1], x), self._count
        if self.is_unstable:
            return self.unbounded()
        if self.size > self._next_test:
            self._next_test = _SETTINGS.growth_factor * self.size
            return self._test()
        return None

    def at_stall(self, may_be_monotone: bool = True) -> Termination | None:
        """If T is not monotone, the residual may also rise for long on the way to a solution."""
        is_growing = self._count - self._doubled_at < _SETTINGS.recent_fraction * self._count
        if may_be_monotone and is_growing and self._both_grew_by(_SETTINGS.unstable_at_stall):
            return self.unbounded()
        return self._test() if self.size > _SETTINGS.growth_at_stall * self.first_size else None

    def unbounded(self) -> Termination:
        """The ending for iterates that are diverging, or have overflowed."""
        return Termination(Cause.GROWTH, direction=self._x - self._doublings[0])

    def along(self, ray: Array) -> Termination:
        """The ending for a ray of descent. It settles the matter only if T is affine."""
        is_taken_as_affine = self._model.operator.affine or self._seems_affine(ray)
        return Termination(Cause.RAY if is_taken_as_affine else Cause.SAMPLED_RAY, direction=ray)

    def _seems_affine(self, ray: Array) -> bool:
        """Whether T(u) + T(v) = 2 T((u + v) / 2), to rounding in each row, at random points."""
        rng, T = np.random.default_rng(0), self._model.T
        with suppress(UndefinedError):
            for size in _SETTINGS.affinity_sizes:
                u, v = size * norm_inf(ray) * rng.standard_normal((2, ray.size))
                ends, middle = np.array([T(u), T(v)]), T((u + v) / 2)
                scale = np.abs([*ends, T(-u), T(-v)]).sum(axis=0)
                if (np.abs(ends.sum(axis=0) - 2 * middle) > DECOMPOSITION * scale).any():
                    return False
            return True
        return False

    def _both_grew_by(self, factor: float) -> bool:
        residual_grew = factor * self._first_residual < self._residual < inf
        return residual_grew and self.size > factor * self.first_size

    def _test(self) -> Termination | None:
        has_certificates = False
        with suppress(UndefinedError, ProxError, TooLargeError, OverflowError):
            has_certificates = self._search_for_ray()
        with suppress(UndefinedError, ProxError, OverflowError):
            if self._has_no_sign_change(ends_at_rounding=not has_certificates):
                return self.unbounded()
        return None

    def _search_for_ray(self) -> bool:
        """Whether the model has the cones and the Jacobian that a certificate needs."""
        oracle, conic = CountingOracle(self._model), self._model.conic
        if conic is None or not Structure(oracle, self._x).has_matrix(self._x):
            return False
        for _ in ConicFinish(conic).cold(oracle, self._x, _SETTINGS.interior_runs):
            pass
        return True

    def _has_no_sign_change(self, ends_at_rounding: bool) -> bool:
        """With `ends_at_rounding`, the samples may end where T's own rounding hides its sign."""
        model, x, earlier = self._model, self._x, self._doublings[0]
        moving = np.abs(x) - np.abs(earlier) > _SETTINGS.moving_fraction * np.abs(x)
        if not moving.any():
            return False
        u, Tx, move = x, model.T(x), np.where(moving, x - earlier, 0.0)
        # Near a solution, too, rounding hides T's sign. But there T has fallen on the way.
        ends_at_rounding = ends_at_rounding and norm_inf(Tx - model.T(earlier)) < norm_inf(Tx)
        rounding = DECOMPOSITION * np.random.default_rng(0).uniform(-1, 1, x.size)
        while (size := norm_inf(u)) < _SETTINGS.farthest:
            time_left()
            Tu = model.T(u)
            may_end = ends_at_rounding and u is not x
            if may_end and norm_inf(model.T(u + rounding * u) - Tu) > norm_inf(Tx):
                return True
            if norm_inf(Tu) > _SETTINGS.bounded_factor * norm_inf(Tx):
                return False
            # Long enough for T to move u by |u|; or else for a slope of 1 / |u| in g, as of a log.
            step = size / slope if (slope := norm_inf(Tu[moving])) else size**2
            if not (np.sign(u) * (model.prox(u - step * Tu, step) - u) > 0)[moving].all():
                return False
            move = _SETTINGS.sample_ratio * move
            u = x + move
        return True
