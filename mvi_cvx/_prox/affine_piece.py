"""One affine piece of the prox of a small quadratic program, as in parametric programming.

While the active set stays the same, the prox, the active multipliers and the inactive slacks are
affine in v. One product gives them all, and the answer is exact if their signs are right.
"""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._kkt.system import KKTPoint
from mvi_cvx._linalg import norm_inf
from mvi_cvx._prox.subproblem import ProxSystem
from mvi_cvx._rounding import LONG_SUM
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _PieceSettings:
    max_entries: int = (
        20_000  #: With more in its matrix, a product is no quicker than a Newton step.
    )
    #: A piece that was built at v₀ serves while |v|² >= this * |v₀|². Nearer to 0, the rounding
    #: errors of the answer at v₀ would dominate.
    min_squared_ratio: float = 1e-4
    columns_per_call: int = 3  #: So many of its columns cost as much as a Newton call.


_SETTINGS = _PieceSettings()


class AffinePiece:
    """The prox as an affine map, valid while its multipliers and slacks keep their signs."""

    def __init__(self, origin: Array, value: Array, slope: Array) -> None:
        self._origin, self._value, self._slope = origin, value, slope
        self._size = origin.size
        self._least = _SETTINGS.min_squared_ratio * float(origin @ origin)

    def __call__(self, v: Array) -> Array | None:
        if not self._least <= v.dot(v) < np.inf:
            return None
        value = self._slope.dot(v - self._origin)
        value += self._value
        return value[: self._size] if value[self._size :].min() >= 0 else None


def piece_cost(system: ProxSystem) -> float:
    """About how many Newton calls building a piece costs; inf if there can be none."""
    scaled, size = system.scaled, system.scaled.data.columns.size
    if scaled.cones.curved or size * (size + scaled.b.size) > _SETTINGS.max_entries:
        return np.inf
    return size / _SETTINGS.columns_per_call


def build_piece(system: ProxSystem, trial: KKTPoint, v: Array) -> AffinePiece | None:
    """The piece around a solved v, if the kept factorisation gives its slope exactly."""
    kept, scaled = system.newton.kept, system.scaled
    if kept is None or not kept.factor.is_stable:
        return None
    factor, active, rows = kept.factor, kept.active, scaled.cones.inequalities
    scales = system.scales(trial.z, trial.dual)
    if np.any(
        np.where(active, trial.s[rows] / scales.primal, trial.y[rows] / scales.dual) > LONG_SUM
    ):
        return None
    columns = []
    for unit in np.eye(v.size):
        dz, dy, _, misfit = factor.solve(
            -system.shift(unit), np.zeros(scaled.b.size), refinements=2
        )
        if misfit > LONG_SUM * max(1.0, norm_inf(dz)):
            return None
        signed = np.where(active, dy[rows], -(scaled.A @ dz)[rows])
        columns.append(np.concatenate([scaled.point(dz), signed, [0.0]]))
    # At a degenerate point, rounding may give a zero the wrong sign.
    terms = (scaled.abs_A @ np.abs(trial.z) + scaled.abs_b)[rows]
    signed = np.where(
        active, trial.y[rows] + LONG_SUM * scales.dual, trial.s[rows] + LONG_SUM * terms
    )
    value = np.concatenate([scaled.answer(trial.pair), signed, [0.0]])
    return AffinePiece(v.copy(), value, np.column_stack(columns))
