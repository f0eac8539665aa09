"""Certificates that a KKT system has no solution, read from the steps of an interior-point run.

The system is H z + q + A'y = 0 with b - A z in K, y in K* and the two orthogonal. By Farkas' lemma
it has no solution if there is

- a y in K* with A'y = 0 and b'y < 0: then C is empty (see `feasibility.py`); or
- a ray of descent: d with s = -A d in K, and w in K* with H'd = A'w and q'd + b'w < 0. Then z + d
  is in C whenever z is, and d'(H z + q) <= q'd + b'w < 0 there, so no z is a solution.

The second is the certificate of dual infeasibility, and d a direction of recession. Each holds for
data within rounding of the given ones, entry by entry; for a differenced H, within its noise.

On such a system the steps of y, or of z and y, tend to these directions. A step that is near one in
norm is only a candidate. `farkas.py` refines it and tests it entry by entry.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
import scipy.sparse as sp

from mvi_cvx._errors import RayError, UndefinedError
from mvi_cvx._kkt.farkas import Alternative
from mvi_cvx._kkt.feasibility import emptiness_weights, empty_set
from mvi_cvx._kkt.membership import Membership
from mvi_cvx._kkt.system import KKTPoint, KKTSystem
from mvi_cvx._linalg import norm_inf
from mvi_cvx._linalg.low_rank import SparsePlusLowRank
from mvi_cvx._rounding import LINEAR_SOLVE
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _RaySettings:
    #: A step is examined if z grew and |dual| > this * its last value; likewise for y and |primal|.
    slow_decrease: float = 0.5
    #: Without inequalities a run may have one step only, of which the ray is only a part. That step
    #: is a candidate as it stands, if it ends at |z| > this, in scaled units.
    long_only_step: float = 100.0
    #: A step v is a candidate if |G v| < this * |v| in the max norm,
    candidate_residual: float = 1e-3
    #: and |G v| < this * -c'v. A gentle descent has a small -c'v even when the run ends.
    candidate_margin: float = 0.1
    #: After a candidate fails, the next one's relative residual must be below this times its own.
    retry_factor: float = 0.1
    #: A ray needs -(q'd + b'w) > this * (|q|'|d| + |b|'|w|). Less would pass for rounding at the
    #: default tol.
    least_margin: float = 1e-8
    #: A nonlinear F is sampled at z + t d for these t, in scaled units. Where H d cancels,
    #: rounding leaves the far samples able to show only a slope that grows with t.
    distances: tuple[float, ...] = tuple(10.0**power for power in range(2, 100, 4))
    slope_factor: float = 2.0  #: At each, d'F must be within this factor of d'F(z).


_SETTINGS = _RaySettings()


class CertificateSearch:
    """Watches one interior-point run."""

    def __init__(
        self,
        system: KKTSystem,
        require_feasible: Callable[[], None],
        may_be_monotone: Callable[[], bool],
    ) -> None:
        """An empty C is the better explanation, so `require_feasible` is called before a ray is
        reported. Samples of a nonlinear F count only while it `may_be_monotone`."""
        self._system, self._scaled = system, system.scaled
        self._require_feasible, self._may_be_monotone = require_feasible, may_be_monotone
        self._last: KKTPoint | None = None
        self._is_only_step = False
        #: For each kind of certificate, the relative residual of the last candidate that failed.
        self._failed_at: dict[str, float] = {}

    def observe(self, point: KKTPoint) -> None:
        """Raises `EmptySetError` or `RayError` if the step to this point yields a certificate."""
        last, self._last = self._last, point
        self._is_only_step = last is None and not self._scaled.cones.degree
        if last is not None and _is_diverging(last, point):
            dz, dy = point.z - last.z, point.y - last.y
        elif self._is_only_step and norm_inf(point.z) > _SETTINGS.long_only_step:
            dz, dy = point.z, point.y
        else:
            return
        scaled, dy = self._scaled, self._scaled.cones.split(dy)[0]
        is_candidate = self._is_candidate("empty", dy, norm_inf(scaled.At @ dy), -(scaled.b @ dy))
        if is_candidate and (weights := emptiness_weights(scaled, dy)) is not None:
            raise empty_set(weights)
        if (ray := self._ray(point.z, dz, dy)) is not None:
            self._require_feasible()
            raise RayError(scaled.point(ray))

    def _is_candidate(self, kind: str, step: Array, residual: float, margin: float) -> bool:
        size = min(
            norm_inf(step), margin * _SETTINGS.candidate_margin / _SETTINGS.candidate_residual
        )
        if not 0 < size < inf:
            return False
        if self._is_only_step:
            return True
        limit = _SETTINGS.retry_factor * self._failed_at.get(kind, inf)
        if is_candidate := residual / size < min(_SETTINGS.candidate_residual, limit):
            self._failed_at[kind] = residual / size
        return is_candidate

    def _ray(self, z: Array, dz: Array, dy: Array) -> Array | None:
        system, scaled = self._system, self._scaled
        if not (system.affine or self._may_be_monotone()):
            return None
        H = system.jacobian(z)
        q = system.F(0 * z) if system.affine else system.F(z) - H @ z
        outside, s, _ = scaled.cones.split(scaled.A @ dz)
        for kind, w in ("ray", 0 * dy), ("ray and multipliers", dy):
            residual = max(norm_inf(outside), norm_inf(H.T @ dz - scaled.At @ w))
            if self._is_candidate(kind, dz, residual, -(q @ dz + scaled.b @ w)):
                d = self._refined_ray(H, q, dz, s, w)
                if d is not None and (system.affine or self._keeps_descending(H, z, d)):
                    return d
        return None

    @cached_property
    def _membership(self) -> Membership:
        return Membership(self._scaled.data.program.A, self._scaled.cones)

    def _refined_ray(self, H: Matrix, q: Array, d: Array, s: Array, w: Array) -> Array | None:
        """The unknowns are (s, w, d, t). For H = S + L R, t = L'd keeps the equations sparse."""
        scaled, membership = self._scaled, self._membership
        rotation, (m, n) = membership.rotation, scaled.rows.csr.shape
        A, b = rotation @ scaled.rows.csr, rotation @ scaled.b
        if isinstance(H, SparsePlusLowRank):
            S, L, R = map(sp.csr_array, (H.sparse, H.left, H.right))
        else:
            S, L, R = sp.csr_array(H), sp.csr_array((n, 0)), sp.csr_array((0, n))
        rank = R.shape[0]
        blocks = [
            [sp.eye_array(m), None, A, None],
            [None, -A.T, S.T, R.T],
            [None, None, L.T, -sp.eye_array(rank)],
        ]

        def moved_inside(v: Array) -> Array:
            s, w = (
                membership.moved_inside(v[:m], False),
                membership.moved_inside(v[m : 2 * m], True),
            )
            return np.concatenate([s, w, v[2 * m :]])

        def directions(v: Array) -> Matrix:
            parts = membership.directions(v[:m]), membership.directions(v[m : 2 * m])
            return sp.block_diag([*parts, sp.diags_array(np.sqrt(abs(v[2 * m :])))], format="csr")

        noise = max(LINEAR_SOLVE, self._system.jacobian_noise)
        v = Alternative(
            G=sp.block_array(blocks, format="csr"),
            c=np.concatenate([np.zeros(m), b, q, np.zeros(rank)]),
            moved_inside=moved_inside,
            directions=directions if scaled.cones.curved else None,
            least_margin=_SETTINGS.least_margin,
            tolerance=np.repeat([LINEAR_SOLVE, noise], [m, n + rank]),
        ).certificate_near(np.concatenate([rotation @ s, rotation @ w, d, L.T @ d]))
        if v is None or not (d := v[2 * m : 2 * m + n]).any():
            return None
        return d / norm_inf(d)

    def _keeps_descending(self, H: Matrix, z: Array, d: Array) -> bool:
        """Whether a nonlinear F follows its linearisation along the ray: d'F(z + t d) stays near
        d'F(z) < 0, apart from the rounding error of the terms t |d|'|H||d|."""
        slope = self._system.F(z) @ d
        least, most = slope * _SETTINGS.slope_factor, slope / _SETTINGS.slope_factor
        rounding = LINEAR_SOLVE * (np.abs(d) @ (abs(H) @ np.abs(d)))
        try:
            return bool(slope < 0) and all(
                least - t * rounding < self._system.F(z + t * d) @ d < most + t * rounding
                for t in _SETTINGS.distances
            )
        except UndefinedError:
            return False


def _is_diverging(last: KKTPoint, point: KKTPoint) -> bool:
    dual_stays = norm_inf(point.dual) > _SETTINGS.slow_decrease * norm_inf(last.dual)
    primal_stays = norm_inf(point.primal) > _SETTINGS.slow_decrease * norm_inf(last.primal)
    z_grew, y_grew = norm_inf(point.z) > norm_inf(last.z), norm_inf(point.y) > norm_inf(last.y)
    return (z_grew and dual_stays) or (y_grew and primal_stays)
