"""Semismooth Newton steps on x = prox(x - Λ T x), for a prox that acts entry by entry.

For bounds this is the primal-dual active-set method (Hintermüller, Ito and Kunisch). Λ is the
diagonal scaling of `natural_steps`, and r = prox(x - Λ T x) - x is the natural residual. For an
affine T every step is taken in full. Otherwise a backtracking line search reduces the merit |r /
√Λ|. The linear systems are factorised without pivoting, which suits a monotone T; `josephy` does
pivot.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import TINY, norm_inf
from mvi_cvx._linalg.low_rank import is_matrix_free
from mvi_cvx._rounding import LINEAR_SOLVE
from mvi_cvx._solve.auto.jacobians import jacobian_at, natural_steps
from mvi_cvx._solve.auto.reduced import ReducedSolver
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array, Matrix

STAGE = "newton"


@dataclass(frozen=True)
class _SeparableSettings:
    """The error is the largest |r| / (|x| + |x - Λ T x| + Λ |J||x|), over the n entries."""

    max_steps: int = 200  #: In one run.
    #: A step is idle unless the merit falls below this * its least, or fewer entries switch than
    #: ever before.
    progress: float = 0.95
    max_idle_steps: int = 6  #: A run ends after so many in a row,
    #: or once the merit exceeds this * the first, which shows a singular Jacobian.
    max_merit_growth: float = 1e8
    accurate: float = 1e-9  #: Below this error, a run has converged once the merit stops halving.
    stale_steps: float = 100.0  #: It then starts again if Λ would now be this many times longer.
    cut: float = 0.4  #: The line search tries the lengths cut^k,
    max_cuts: int = 12  #: for k below this.
    #: With the steps this * Λ, the prox stops an entry at the first kink that it meets.
    kink_step: float = 1e4
    #: From this n, forward-backward sweeps run between the Newton steps,
    min_sweep_size: int = 2_000
    sweep_divisor: int = 3  #: √n / this of them, which cost about as much as one factorisation.
    switch_decay: int = 3  #: They run if the switches exceed that, or the fewest so far / this.
    max_sweep_growth: float = 3.0  #: Sweeps are given up if they multiply the merit by this.
    #: Above this n, |J||x| for a dense J is estimated from Λ, and not formed.
    max_dense_terms: int = 50
    #: From a start with a lower residual, the last Jacobian serves.
    predicted_residual: float = 1e-8


_SETTINGS = _SeparableSettings()


class _Point(NamedTuple):
    x: Array
    Tx: Array
    v: Array  #: x - Λ T x
    image: Array  #: prox(v)
    merit: float


class SeparableNewton:
    """Keeps its steps Λ, its Jacobian and its factorisation from one solve to the next."""

    def __init__(self) -> None:
        self._solver = ReducedSolver()
        self._steps: Array | None = None
        self._J: Matrix = None

    def candidates(
        self, oracle: CountingOracle, x: Array, warm: bool = False
    ) -> Iterator[Candidate]:
        try:
            yield from self._iterate(oracle, x, warm)
        except (np.linalg.LinAlgError, UndefinedError, OverflowError):
            return

    def _finish_prediction(
        self, oracle: CountingOracle, x: Array, Tx: Array
    ) -> Iterator[Candidate]:
        """A start that is nearly the solution needs no new Jacobian, and no further T."""
        steps, J = self._steps, self._J
        if steps is None or J is None:
            return
        v = x - steps * Tx
        r = oracle.prox(v, steps) - x
        residual = norm_inf(r / np.minimum(steps, 1.0))
        if (
            residual < _SETTINGS.predicted_residual
            and (np.abs(r) <= _SETTINGS.accurate * np.abs(x)).all()
        ):
            derivative = oracle.model.prox.derivative(v, steps)
            if derivative is not None:
                move = self._solver.solve(J, derivative, steps, r)
                image = oracle.prox(v + move - steps * (J @ move), steps)
                yield Candidate(image, STAGE, residual=residual, inside=True, converged=True)

    def _iterate(self, oracle: CountingOracle, x: Array, warm: bool) -> Iterator[Candidate]:
        affine = oracle.model.operator.affine
        Tx = oracle.T(x)
        if warm:
            yield from self._finish_prediction(oracle, x, Tx)
        J = jacobian_at(oracle, x, Tx)
        if not warm or self._steps is None:
            self._steps = natural_steps(J, x, Tx)
        steps = self._steps
        here = _point(oracle, x, Tx, steps)
        first, best, idle = here.merit, here.merit, 0
        derivative, fewest, sweeps = None, inf, _Sweeps(oracle, J, steps)
        for _ in range(_SETTINGS.max_steps):
            before = derivative
            derivative, r = _linearised(oracle, here, steps, before if affine else None)
            switches = 0 if before is None else np.count_nonzero((before > 0) != (derivative > 0))
            is_slow = switches > min(sweeps.length, fewest / _SETTINGS.switch_decay)
            if is_slow and sweeps.length and (swept := sweeps(here)) is not None:
                here, (derivative, r) = swept, _linearised(oracle, swept, steps, None)
            self._J = None if is_matrix_free(J) else J
            if here.merit:
                move = self._solver.solve(J, derivative, steps, r)
                here = _search(oracle, here, move, steps, inf if affine else here.merit)
            r = np.abs(here.x - here.image)
            # Rounding in a row of T is relative to its terms, which Λ puts in units of x.
            lengths = np.abs(here.x) + np.abs(here.v) + _scaled_terms(J, here.x, steps)
            error = norm_inf(r / np.maximum(lengths, TINY))
            has_halved = here.merit < best / 2
            # The merit can rise for many steps while the active set converges.
            switches_fell = 0 < switches < fewest
            idle = 0 if here.merit < _SETTINGS.progress * best or switches_fell else idle + 1
            best, fewest = min(best, here.merit), switches if switches_fell else fewest
            # A solution at 0 has no relative error, so the merit is also set against the first.
            is_exact = error < LINEAR_SOLVE or here.merit < LINEAR_SOLVE * first
            converged = is_exact or (error < _SETTINGS.accurate and not has_halved)
            residual = norm_inf(r / np.minimum(steps, 1.0))
            yield Candidate(
                here.image,
                STAGE,
                residual=residual,
                inside=True,
                converged=converged,
                can_improve=True,
            )
            has_diverged = here.merit > _SETTINGS.max_merit_growth * first
            if has_diverged or idle >= (1 if converged else _SETTINGS.max_idle_steps):
                return
            if not affine:
                J = jacobian_at(oracle, here.x, here.Tx)
                if converged and _has_flattened(J, here, steps):
                    yield from self._iterate(oracle, here.x, warm=False)
                    return


class _Sweeps:
    """Forward-backward steps with momentum, between the Newton steps of a large sparse model.

    A Newton step moves a free boundary by one layer of a mesh, and so does a far cheaper sweep.
    The momentum is Nesterov's k / (k + 3). It is unstable if J is not symmetric, so k restarts at 0
    whenever the residual rises, as in O'Donoghue and Candès's adaptive restart.
    """

    def __init__(self, oracle: CountingOracle, J: Matrix, steps: Array) -> None:
        self._oracle, self._J, self._steps = oracle, J, steps
        is_worthwhile = (
            oracle.model.operator.affine
            and sp.issparse(J)
            and steps.size >= _SETTINGS.min_sweep_size
        )
        self.length = int(sqrt(steps.size) / _SETTINGS.sweep_divisor) if is_worthwhile else 0

    def __call__(self, here: _Point) -> _Point | None:
        """None, now and from now on, if the steps do not contract: J is too far from symmetric."""
        oracle, root = self._oracle, np.sqrt(self._steps)
        steps = root / (abs(self._J) @ root + TINY)  # By Gershgorin, |eig(diag(steps) J)| <= 1.
        steps = np.minimum(steps, self._steps)
        x = ahead = here.image
        k, last_residual = 0, inf
        for _ in range(self.length):
            x, last = oracle.prox(ahead - steps * oracle.T(ahead), steps), x
            residual = (x - ahead) @ ((x - ahead) / steps)
            k = 0 if residual > last_residual else k + 1
            ahead, last_residual = x + k / (k + 3) * (x - last), residual
        there = _point(oracle, x, oracle.T(x), self._steps)
        if there.merit < _SETTINGS.max_sweep_growth * here.merit:
            return there
        self.length = 0
        return None


def _linearised(
    oracle: CountingOracle, here: _Point, steps: Array, last: Array | None
) -> tuple[Array, Array]:
    """The prox's derivative, and the residual that a step is to remove.

    An entry that the `last` step took for free stops at the first kink that it has crossed. If it
    could jump over a narrow one, as in friction, the steps would cycle.
    """
    prox, r = oracle.model.prox, here.image - here.x
    derivative = prox.derivative(here.v, steps)
    if derivative is None:
        raise UndefinedError("The prox has no derivative.")
    if last is None:
        return derivative, r
    moving = (last == 1) & (derivative == 1) & (np.abs(r) > _SETTINGS.accurate * np.abs(here.x))
    if not moving.any():
        return derivative, r
    long = _SETTINGS.kink_step * steps
    v = here.x - long * here.Tx
    stopped = moving & (prox.derivative(v, long) == 0)
    return derivative * ~stopped, np.where(stopped, oracle.prox(v, long) - here.x, r)


def _has_flattened(J: Matrix, here: _Point, steps: Array) -> bool:
    """Whether Λ, which was fitted at the start, is now so short that x - Λ T x loses T's digits."""
    return bool((natural_steps(J, here.x, here.Tx) > _SETTINGS.stale_steps * steps).any())


def _scaled_terms(J: Matrix, x: Array, steps: Array) -> Array | float:
    """Λ |J||x|, or a bound on it that follows from the equilibration."""
    if is_matrix_free(J) or (isinstance(J, np.ndarray) and x.size > _SETTINGS.max_dense_terms):
        return np.sqrt(steps) * norm_inf(x / np.sqrt(steps))
    return steps * (abs(J) @ np.abs(x))


def _point(oracle: CountingOracle, x: Array, Tx: Array, steps: Array) -> _Point:
    v = x - steps * Tx
    image = oracle.prox(v, steps)
    return _Point(x, Tx, v, image, float(np.sqrt(((x - image) ** 2 / steps).sum())))


def _search(
    oracle: CountingOracle, here: _Point, move: Array, steps: Array, max_merit: float
) -> _Point:
    """The longest of a few steps at which T is defined and the merit is below `max_merit`.

    If there is none, it is the shortest at which T is defined.
    """
    there = None
    for length in _SETTINGS.cut ** np.arange(_SETTINGS.max_cuts):
        x = here.x + length * move
        try:
            try:
                Tx = oracle.T(x)
            except UndefinedError:
                x = oracle.prox(x, LINEAR_SOLVE * steps)
                Tx = oracle.T(x)
        except UndefinedError:
            continue
        there = _point(oracle, x, Tx, steps)
        if there.merit < max_merit:
            break
    if there is None:
        raise UndefinedError("T is undefined all along the Newton step.")
    return there
