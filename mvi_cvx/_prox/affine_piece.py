"""The affine piece of a small polyhedral prox: one product answers a call."""

import numpy as np

from mvi_cvx._kkt.system import KKTPoint
from mvi_cvx._linalg import norm_inf
from mvi_cvx._prox.subproblem import ProxSystem
from mvi_cvx._types import Array

# With more entries, a piece's product is no quicker than a Newton step.
_LARGEST = 20_000
# Signs may fail by this much, relative to the data: rounding at a degenerate point.
_SLACK = 1e-14
# A piece serves down to this share of its origin's squared norm.
_NEAREST = 1e-4


class AffinePiece:
    """The prox as an affine map, valid while its multipliers and slacks keep their signs."""

    def __init__(self, origin: Array, value: Array, slope: Array) -> None:
        self._origin, self._value, self._slope = origin, value, slope
        self._size = origin.size
        self._least = _NEAREST * float(origin @ origin)

    def __call__(self, v: Array) -> Array | None:
        # Far below the origin's size, the origin's rounding errors would dominate.
        if not self._least <= v.dot(v) < np.inf:
            return None
        value = self._slope.dot(v - self._origin)
        value += self._value
        return value[: self._size] if value[self._size :].min() >= 0 else None


def piece_cost(system: ProxSystem) -> float:
    """About how many Newton calls building a piece costs; inf if there can be none."""
    scaled, size = system.scaled, system.scaled.data.columns.size
    if scaled.cones.curved or size * (size + scaled.b.size) > _LARGEST:
        return np.inf
    return size / 3


def build_piece(system: ProxSystem, trial: KKTPoint, v: Array) -> AffinePiece | None:
    """The piece around a solved v, if the kept factorisation gives its slope exactly."""
    kept, scaled = system.newton.kept, system.scaled
    if kept is None or not kept.factor.is_stable:
        return None
    factor, active, rows = kept.factor, kept.active, scaled.cones.inequalities
    scales = system.scales(trial.z, trial.dual)
    if np.any(
        np.where(active, trial.s[rows] / scales.primal, trial.y[rows] / scales.dual) > _SLACK
    ):
        return None
    columns = []
    for unit in np.eye(v.size):
        dz, dy, _, misfit = factor.solve(
            -system.shift(unit), np.zeros(scaled.b.size), refinements=2
        )
        if misfit > _SLACK * max(1.0, norm_inf(dz)):
            return None
        signed = np.where(active, dy[rows], -(scaled.A @ dz)[rows])
        columns.append(np.concatenate([scaled.point(dz), signed, [0.0]]))
    terms = (scaled.abs_A @ np.abs(trial.z) + scaled.abs_b)[rows]
    signed = np.where(active, trial.y[rows] + _SLACK * scales.dual, trial.s[rows] + _SLACK * terms)
    value = np.concatenate([scaled.answer(trial.pair), signed, [0.0]])
    return AffinePiece(v.copy(), value, np.column_stack(columns))
