"""The paper's contraction step in scaled variables, with Anderson extrapolation for inertia."""

from collections import deque
from collections.abc import Iterator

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
# An extrapolated point must improve, by a margin, on the worst of this many iterates before it.
_WINDOW, _MARGIN = 30, 1e-3
# After k rejections in a row extrapolation pauses for 2^k - 2 steps, with k at most this.
_LONGEST_PAUSE = 5
# Anderson's memory: as deep as this many numbers allow, within these limits.
_NUMBERS, _SHALLOWEST, _DEEPEST = 1_000_000, 10, 40
# Steps that differ less than this are not worth a metric of their own.
_UNEVEN = 300.0
# A step is cut when it reaches the first share of the longest that contracts, to the second share.
_TOO_LONG, _CUT = 0.95, 0.7
# A long step can end where T is far steeper than it is near x, so one cut is limited.
_DEEPEST_CUT = 0.01
# A new step empties Anderson's memory, so it grows only on repeated evidence: when it could have
# been this many times longer for this many steps in a row. It then grows at most fourfold,
_EVIDENCE = ((3, 8), (30, 2))
# and to this share of the longest.
_GROWTH, _GROWN = 4.0, 0.5
# Past this multiple of x, a forward step rounds away digits of x that the answer needs.
_REACH = 1e4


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
    scaled = ScaledOracle(oracle, _metric_root(oracle, x, Tx))
    anderson = Anderson(x.size, min(_SHALLOWEST + _NUMBERS // x.size, _DEEPEST))
    plain = x / scaled.root
    step, guess = _CUT / scaled.lipschitz(x), None
    gaps: deque[float] = deque(maxlen=_WINDOW)
    roomy = pause = rejected = 0
    while True:
        taken = None
        if guess is not None:
            taken = _from_guess(scaled, guess, step, (1 - _MARGIN) * max(gaps))
            rejected = 0 if taken else rejected + 1
            if taken is None:
                anderson.forget()
                pause = 2 ** min(rejected, _LONGEST_PAUSE) - 2
        taken = taken or contraction_step(scaled, plain, step, RIPCM.gamma)
        yield scaled.candidate(STAGE, taken.step)
        room = taken.local_step / step
        roomy = roomy + 1 if room > _EVIDENCE[0][0] and _may_grow(taken) else 0
        if taken.step < step or _TOO_LONG * room < 1:
            step = min(taken.step, max(_CUT * taken.local_step, _DEEPEST_CUT * step))
            plain, guess = taken.z if taken.step < taken.local_step else taken.w, None
            anderson.forget()
            continue
        gaps.append(_gap(taken))
        pause = max(pause - 1, 0)
        # Unlike z, w - d is piecewise affine in w for an affine T, which is what Anderson fits.
        plain, guess = taken.z, None if pause else anderson(taken.w, taken.w - taken.d)
        if any(room > times and roomy >= count for times, count in _EVIDENCE):
            step, guess, roomy = min(_GROWN * taken.local_step, _GROWTH * step), None, 0
            anderson.forget()


def _from_guess(scaled: ScaledOracle, guess: Array, step: float, gap: float) -> Contraction | None:
    """The step from an extrapolated point, kept only if its gap is below that bound."""
    try:
        taken = contraction_step(scaled, guess, step, RIPCM.gamma, scaled.T(guess))
    except UndefinedError:
        return None
    return taken if taken.step == step and _gap(taken) < gap else None


def _gap(taken: Contraction) -> float:
    return float(np.linalg.norm(taken.w - taken.y)) / taken.step


def _may_grow(taken: Contraction) -> bool:
    reach = taken.step * norm_inf(taken.Tw)
    return reach < _REACH * max(norm_inf(taken.y), norm_inf(taken.w)) and bool(taken.d.any())


def _metric_root(oracle: CountingOracle, x: Array, Tx: Array) -> Array | None:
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
    return np.sqrt(steps) if np.isfinite(high) and high > _UNEVEN * low > 0 else None
