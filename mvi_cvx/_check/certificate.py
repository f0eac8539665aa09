"""The check behind "solved".

It reads the point and the problem alone: no step, tolerance or unit of the method or the user
enters. The gauge measures the error; the rest of this file keeps a point that has run far off,
where every force is large or every difference small, from passing.
"""

from contextlib import suppress

import numpy as np

from mvi_cvx._check.asymptotes import AsymptoteTest, with_faded_forces
from mvi_cvx._check.gauge import Gauge, Verdict
from mvi_cvx._errors import ProxError, UndefinedError
from mvi_cvx._linalg import norm_inf
from mvi_cvx._solve.oracle import Model
from mvi_cvx._types import Array

# T of an entry this close to zero may be all rounding, with nothing in x to measure that by.
_ROUNDING_LENGTH = 1e-15
# An error that only a converged second-order method, or rounding, reaches.
_EXACT = 1e-12
# Beyond this multiple of C's right sides, they are lost in the tolerance.
_FARTHEST = 1e8


class Certificate:
    def __init__(self, model: Model, tol: float, start: Array) -> None:
        self._model, self._tol = model, tol
        self._gauge = Gauge(model, tol)
        self._on_asymptote = AsymptoteTest(self._gauge, tol)
        self._inner: tuple[Array, Array] | None = None
        #: The size of the first iterates. It only suggests points to check, never passes one.
        self.reach = norm_inf(start)
        #: Whether a point was refused only for lying on an asymptote.
        self.saw_asymptote = False

    def check(self, x: Array, Tx: Array, settled: bool = False) -> Verdict:
        """The verdict on x, or on x with its negligible entries set to 0 if that one passes.

        `settled` says that the method can do no better, so rounding may be allowed for.
        """
        if settled and not self._gauge.is_exact:
            verdict = self._judge(x, Tx, probes=1)
            if verdict.error <= self._tol:
                return verdict
        verdict = self._judge(x, Tx)
        if verdict.error <= self._tol or verdict.error == np.inf:
            return verdict
        # An entry that converges to 0 has no relative accuracy until it is exactly 0.
        negligible = (x != 0) & (np.abs(x) <= self._tol * max(self.reach, norm_inf(x)))
        failing = negligible & (verdict.errors > self._tol)
        for zeros in [negligible] if (failing == negligible).all() else [failing, negligible]:
            if zeros.any():
                with suppress(UndefinedError):
                    point = np.where(zeros, 0.0, x)
                    snapped = self._judge(point, self._model.T(point))
                    if snapped.error <= self._tol:
                        return snapped
        least = _ROUNDING_LENGTH / max(self._tol, 1e-9)
        return self._judge(x, Tx, least) if settled and np.abs(x).min() < least else verdict

    def _judge(self, x: Array, Tx: Array, least: float = 0.0, probes: int = 3) -> Verdict:
        moving = self._gauge.swing(x, Tx, np.maximum(np.abs(x), least), probes)
        if not self._model.operator.affine and x.any():
            restored = with_faded_forces(self._model.T, x, Tx, moving, self._inner_force(x))
            Tx, moving = restored, np.where(restored == Tx, moving, 0.0)
        forces = np.abs(Tx) + moving
        verdict = self._gauge.measure(x, Tx, forces, least)
        if verdict.error <= self._tol:
            verdict = self._capped(verdict, Tx, moving)
        if verdict.error <= self._tol and self._is_lost_in_rounding(verdict):
            return verdict._replace(error=np.inf)
        if verdict.error <= self._tol and self._on_asymptote(verdict, forces, moving):
            self.saw_asymptote = True
            return verdict._replace(error=np.inf)
        return verdict

    def _capped(self, verdict: Verdict, Tx: Array, moving: Array) -> Verdict:
        """The verdict with forces no larger than the data's, which do not grow with x."""
        x, tol = verdict.x, self._tol
        sizes = np.maximum(np.abs(x), 1e-300)
        # Ten times the data's forces, or more where rounding alone would exceed the tolerance.
        allowance = max(10.0, 1e-9 / tol)
        reference = np.abs(Tx) + np.abs(self._inner_force(x))

        def cap(lengths: Array) -> Array:
            return allowance * np.maximum(reference, norm_inf(reference * x) / lengths) + 1e-300

        for last in (False, True):
            excess = norm_inf((moving / cap(sizes))[x != 0])
            if excess <= 1 or max(verdict.error, _EXACT) * excess <= tol:
                return verdict
            # Work is no measure where the data act on entries at 0, as a source on no current.
            if verdict.error <= _EXACT and norm_inf(moving) <= 1e3 * allowance * norm_inf(
                reference
            ):
                return verdict
            if last:
                break
            # g and C may carry x from the origin, and the forces that this raises are data too.
            anchor = verdict.prox(np.zeros(x.size), verdict.step)
            if self._model.has_origin and not (anchor.any() or self._inner_force(x).any()):
                return verdict  # The origin is a solution, so there is nothing to run off from.
            reference = reference + moving * min(1.0, norm_inf(anchor) / norm_inf(x))
        verdict = self._gauge.measure(x, Tx, np.abs(Tx) + moving, cap=cap)
        # T x is known only to the rounding of its terms, however small it came out.
        return verdict._replace(error=max(verdict.error, 1e-16 * excess))

    def _is_lost_in_rounding(self, verdict: Verdict) -> bool:
        """Whether x is so far out on a ray of solutions that C's right sides no longer count."""
        x, conic = verdict.x, self._model.conic
        if conic is None or verdict.prox is not conic:
            return False
        snapshot = conic.model.snapshot
        A, b = snapshot.program.A, snapshot.program.b
        if not 0 < _FARTHEST * norm_inf(b) < norm_inf(A.data) * norm_inf(x):
            return False
        if norm_inf((abs(A) @ snapshot.lift(np.abs(x)))[b != 0]) < _FARTHEST * norm_inf(b):
            return False
        # Forces of that size can hold x there, but then x / 2 is clearly worse.
        try:
            return norm_inf(self._gauge.at(x / 2).image - x / 2) < 1e-3 * norm_inf(x)
        except (ProxError, UndefinedError):
            return True

    def _inner_force(self, x: Array) -> Array:
        """T at the origin or, where it has none there, on the way to it."""
        if self._inner is None or (self._inner[0] is not x and not self._model.has_origin):
            for share in (0.0, 0.5, 0.9) if self._model.has_origin else (0.5, 0.9):
                with suppress(UndefinedError):
                    self._inner = x, self._model.T(share * x)
                    break
                self._model.has_origin = False
            else:
                self._inner = x, np.zeros(x.size)
        return self._inner[1]
