"""The projection and contraction method, diagonally scaled, with safeguarded Anderson steps.

A step from w takes y = prox(w - λ T w) and d = w - y - λ (T w - T y), as in `methods/_contraction`.
It contracts if λ is below the local step |w - y| / |T w - T y|. Anderson's extrapolation of
w -> w - d takes the place of RIPCM's inertia, and λ may grow as well as shrink.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator.differences import difference_operator
from mvi_cvx._solve.auto.anderson import Anderson
from mvi_cvx._solve.auto.jacobians import cheap_jacobian_at, jacobian_at, natural_steps
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array
from mvi_cvx.methods import RIPCM
from mvi_cvx.methods._contraction import Contraction, contraction_step

STAGE = "pcm+anderson"


@dataclass(frozen=True)
class _ExtrapolationSettings:
    """A step's residual is |w - y| / λ, and its ratio is the local step over λ."""

    #: An extrapolated point is kept if its residual is below the largest of so many last ones,
    window: int = 30
    margin: float = 1e-3  #: times 1 - this.
    min_depth: int = 10  #: Anderson's depth is min(this + memory / n, max_depth).
    memory: int = 1_000_000  #: In numbers.
    max_depth: int = 40  #: More makes the fit ill-conditioned.
    #: The variables are scaled only if their natural steps differ by this factor.
    min_step_ratio: float = 300.0
    max_step_fraction: float = 0.95  #: λ is cut when it exceeds this * the local step,
    cut_fraction: float = 0.7  #: to this * the local step,
    #: but at least this * λ: a long step can end where T is far steeper than near w.
    deepest_cut: float = 0.01
    min_ratio: float = 3.0  #: A new λ empties Anderson's memory, so it grows only at this ratio
    growth_delay: int = 8  #: in so many steps in a row,
    grown_fraction: float = 0.5  #: to this * the local step,
    max_growth: float = 4.0  #: but at most this * λ.
    #: It does not grow once λ |T w| > this * |w|, where w - λ T w loses digits of w.
    max_forward_step: float = 1e4


_SETTINGS = _ExtrapolationSettings()


class ScaledOracle:
    """The problem in the variables x / root. It keeps its last prox, to measure a residual."""

    def __init__(self, oracle: CountingOracle, root: Array | None) -> None:
        self._oracle, self._metric = oracle, None if root is None else root**2
        self.root = 1.0 if root is None else root
        self._argument = self._point = self._output = np.empty(0)

    def T(self, u: Array) -> Array:
        # Scaling back would round the prox's output off its bounds.
        x = self._point if u is self._output else self._unscaled(u)
        return self._unscaled(self._oracle.T(x))

    def prox(self, v: Array, step: float) -> Array:
        steps = step if self._metric is None else step * self._metric
        self._argument, self._point = v, self._oracle.prox(self._unscaled(v), steps)
        self._output = self._point if self._metric is None else self._point / self.root
        return self._output

    def retreat(self, u: Array) -> tuple[Array, Array]:
        x, Tx = self._oracle.retreat(self._unscaled(u))
        return x if self._metric is None else x / self.root, self._unscaled(Tx)

    def lipschitz(self, u: Array) -> float:
        return self._oracle.lipschitz(u) if self._metric is None else 1.0

    def candidate(self, stage: str, step: float) -> Candidate:
        """The last prox's output, with the size of T there plus the subgradient that it found."""
        subgradient = (self._argument - self._output) / (step * self.root)
        residual = norm_inf(self._oracle.value(self._point) + subgradient)
        return Candidate(self._point, stage, step, residual, inside=True)

    def _unscaled(self, vector: Array) -> Array:
        return vector if self._metric is None else self.root * vector


def extrapolated_steps(oracle: CountingOracle, x: Array) -> Iterator[Candidate]:
    x, Tx = oracle.retreat(x)
    scaled = ScaledOracle(oracle, _root_of_steps(oracle, x, Tx))
    depth = min(_SETTINGS.min_depth + _SETTINGS.memory // x.size, _SETTINGS.max_depth)
    anderson = Anderson(x.size, depth)
    plain = x / scaled.root
    step, extrapolated = _SETTINGS.cut_fraction / scaled.lipschitz(x), None
    residuals: deque[float] = deque(maxlen=_SETTINGS.window)
    short_steps = 0
    while True:
        taken = None
        if extrapolated is not None:
            taken = _from_extrapolated(
                scaled, extrapolated, step, (1 - _SETTINGS.margin) * max(residuals)
            )
            if taken is None:
                anderson.forget()
        taken = taken or contraction_step(scaled, plain, step, RIPCM.gamma)
        yield scaled.candidate(STAGE, taken.step)
        local = taken.local_step
        short_steps = (
            short_steps + 1 if local > _SETTINGS.min_ratio * step and _may_grow(taken) else 0
        )
        if taken.step < step or step > _SETTINGS.max_step_fraction * local:
            cut = max(_SETTINGS.cut_fraction * local, _SETTINGS.deepest_cut * step)
            step = min(taken.step, cut)
            plain, extrapolated = taken.z if taken.step < local else taken.w, None
            anderson.forget()
            continue
        residuals.append(_residual(taken))
        # Unlike z, w - d is piecewise affine in w for an affine T, which is what Anderson fits.
        plain, extrapolated = taken.z, anderson(taken.w, taken.w - taken.d)
        if short_steps >= _SETTINGS.growth_delay:
            step = min(_SETTINGS.grown_fraction * local, _SETTINGS.max_growth * step)
            extrapolated, short_steps = None, 0
            anderson.forget()


def _from_extrapolated(
    scaled: ScaledOracle, extrapolated: Array, step: float, bound: float
) -> Contraction | None:
    """The step from an extrapolated point, kept only if its residual is below that bound."""
    try:
        taken = contraction_step(scaled, extrapolated, step, RIPCM.gamma, scaled.T(extrapolated))
    except UndefinedError:
        return None
    return taken if taken.step == step and _residual(taken) < bound else None


def _residual(taken: Contraction) -> float:
    return float(np.linalg.norm(taken.w - taken.y)) / taken.step


def _may_grow(taken: Contraction) -> bool:
    """Whether a longer step could still move y, and would lose no digits of w."""
    forward_step, size = taken.step * norm_inf(taken.Tw), max(norm_inf(taken.y), norm_inf(taken.w))
    return bool(taken.d.any()) and forward_step < _SETTINGS.max_forward_step * size


def _root_of_steps(oracle: CountingOracle, x: Array, Tx: Array) -> Array | None:
    """√Λ for `natural_steps`; None if the prox takes only one step, or Λ is nearly uniform."""
    prox = oracle.model.prox
    if prox.kind in ("user", "cvxpy"):
        return None
    operator = oracle.model.operator
    # A black box is only probed: its matrix would cost more calls than many solves take.
    if operator.may_difference or operator.may_be_matrix_free:
        J = jacobian_at(oracle, x, Tx, as_matrix=False)
    elif (J := cheap_jacobian_at(oracle, x, Tx)) is None:
        J = difference_operator(oracle.T, x, Tx)
    steps = prox.admissible(natural_steps(J, x, Tx))
    low, high = steps.min(), steps.max()
    return (
        np.sqrt(steps) if np.isfinite(high) and high > _SETTINGS.min_step_ratio * low > 0 else None
    )
