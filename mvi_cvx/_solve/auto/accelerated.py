"""The RIPCM loop with scaled variables, a step that can grow, and Anderson acceleration."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._solve.auto.jacobians import jacobian_at, natural_steps
from mvi_cvx._solve.oracle import Oracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array
from mvi_cvx.methods._contraction import Contraction, contraction_step

STAGE = "ripcm+anderson"
_GAMMA = 1.6
# An extrapolated point must improve on the worst of this many iterates before it.
_WINDOW = 30
_MEMORY = 40
# Steps that differ less than this are not worth a metric of their own.
_UNEVEN = 300.0


class _Scaled:
    """The problem in the variables x / root."""

    def __init__(self, oracle: Oracle, root: Array | None) -> None:
        self._oracle, self._metric = oracle, None if root is None else root**2
        self.root = 1.0 if root is None else root
        self.last_point = self._last = np.empty(0)

    def T(self, u: Array) -> Array:
        return self.root * self._oracle.T(self._point(u))

    def prox(self, v: Array, step: float) -> Array:
        steps = step if self._metric is None else step * self._metric
        self.last_point = self._oracle.prox(self.root * v, steps)
        self._last = self.last_point / self.root
        return self._last

    def retreat(self, u: Array) -> tuple[Array, Array]:
        x, Tx = self._oracle.retreat(self.root * u)
        return x / self.root, self.root * Tx

    def lipschitz(self, u: Array) -> float:
        return self._oracle.lipschitz(u) if self._metric is None else 1.0

    def _point(self, u: Array) -> Array:
        # Scaling back would round the prox's output off its bounds.
        return self.last_point if u is self._last else self.root * u


class _Anderson:
    """Extrapolates a fixed-point iteration w -> z from its last steps."""

    def __init__(self, size: int) -> None:
        self._depth = min(_MEMORY, size + 1, 10 + 1_000_000 // size)
        self._moves, self._images = np.empty((2, self._depth, size))
        self._gram = np.empty((self._depth, self._depth))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def __call__(self, w: Array, z: Array) -> Array | None:
        move, last = z - w, self._last
        self._last = move, z
        if last is None:
            return None
        slot, self._count = self._count % self._depth, self._count + 1
        used = min(self._count, self._depth)
        change = move - last[0]
        length = float(np.linalg.norm(change)) or 1.0
        self._moves[slot], self._images[slot] = change / length, (z - last[1]) / length
        moves = self._moves[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = moves @ moves[slot]
        _, weights, failed = lapack.dposv(
            self._gram[:used, :used] + 1e-10 * np.eye(used), moves @ move
        )
        jump = weights @ self._images[:used]
        # Where the iteration only drifts, the fit would jump to infinity.
        return None if failed or not jump @ jump < 1e12 * (move @ move) else z - jump


def accelerated_steps(oracle: Oracle, x: Array) -> Iterator[Candidate]:
    x, Tx = oracle.retreat(x)
    scaled = _Scaled(oracle, _metric_root(oracle, x, Tx))
    anderson = _Anderson(x.size)
    plain = x / scaled.root
    step, guess = 0.7 / scaled.lipschitz(x), None
    gaps: deque[float] = deque(maxlen=_WINDOW)
    roomy = pause = rejected = 0
    while True:
        taken = None
        if guess is not None:
            taken = _from_guess(scaled, guess, step, (1 - 1e-3) * max(gaps))
            rejected = 0 if taken else rejected + 1
            if taken is None:
                anderson.forget()
                pause = 2 ** min(rejected, 5) - 2
        taken = taken or contraction_step(scaled, plain, step, _GAMMA)
        residual = norm_inf(taken.d / (taken.step * scaled.root))
        yield Candidate(scaled.last_point, STAGE, taken.step, residual, inside=True)
        roomy = roomy + 1 if taken.local_step > 3 * step and _may_grow(taken) else 0
        if taken.step < step or step > 0.95 * taken.local_step:
            step = min(taken.step, max(0.7 * taken.local_step, 0.01 * step))
            plain, guess = taken.z if taken.step < taken.local_step else taken.w, None
            anderson.forget()
            continue
        gaps.append(_gap(taken))
        pause = max(pause - 1, 0)
        # Unlike z, w - d is piecewise affine in w for an affine T, which is what Anderson fits.
        plain, guess = taken.z, None if pause else anderson(taken.w, taken.w - taken.d)
        # A new step empties Anderson's memory, so grow it only on repeated evidence.
        if roomy >= (2 if taken.local_step > 30 * step else 8):
            step, guess, roomy = min(0.5 * taken.local_step, 4 * step), None, 0
            anderson.forget()


def _from_guess(scaled: _Scaled, guess: Array, step: float, gap: float) -> Contraction | None:
    """The step from an extrapolated point, kept only if its gap is below that bound."""
    try:
        taken = contraction_step(scaled, guess, step, _GAMMA, scaled.T(guess))
    except UndefinedError:
        return None
    return taken if taken.step == step and _gap(taken) < gap else None


def _gap(taken: Contraction) -> float:
    return float(np.linalg.norm(taken.w - taken.y)) / taken.step


def _may_grow(taken: Contraction) -> bool:
    """Not once the forward step would round away the digits of x."""
    reach = taken.step * norm_inf(taken.Tw)
    return reach < 1e4 * max(norm_inf(taken.y), norm_inf(taken.w)) and bool(taken.d.any())


def _metric_root(oracle: Oracle, x: Array, Tx: Array) -> Array | None:
    prox = oracle.model.prox
    if prox.kind == "user":
        return None
    steps = prox.admissible(natural_steps(jacobian_at(oracle, x, Tx, as_matrix=False), x, Tx))
    low, high = steps.min(), steps.max()
    return np.sqrt(steps) if np.isfinite(high) and high > _UNEVEN * low > 0 else None
