"""Further solutions of a KKT system, by deflated Newton steps; and paths within a continuum.

Deflation (Farrell, Birkisson and Funke) multiplies the residual by

    m(x) = the product over the known solutions r of (1 + 1 / |x - r|²),

so that Newton's method cannot converge to those again. Its step is the ordinary Newton step d,
times 1 / (1 - d'∇log m).
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.newton import Newton
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._linalg import norm_inf
from mvi_cvx._sensitivity.linearised import ActiveSet, LinearisedKKT
from mvi_cvx._sensitivity.point import SolutionPoint
from mvi_cvx._solve.auto.equilibrium import MVISystem
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _DeflationSettings:
    max_steps: int = 30  #: Deflated steps from one start.
    solution_error: float = 1e-9  #: A point with this KKT error is a solution.
    #: K's null vector, of order 1, moves x if it has an entry above this.
    null_tolerance: float = 1e-4
    #: A continuum is followed in steps of `first_step` to `max_step` times the size of z,
    first_step: float = 1e-2
    max_step: float = 0.3
    max_path_steps: int = 80  #: at most so many,
    min_progress: float = 0.05  #: each of which must advance by this * its length.


_SETTINGS = _DeflationSettings()


def deflated_newton(
    system: MVISystem, pair: PrimalDual, known: Array, units: Array
) -> Array | None:
    """x at a solution other than the rows of `known`, which hold its first entries; or None."""
    shown, point = slice(known.shape[1]), system.scaled.point
    with suppress(UndefinedError):
        for _ in range(_SETTINGS.max_steps):
            here, *later = islice(Newton().steps(system, pair), 2)
            if here.error <= _SETTINGS.solution_error:
                return system.scaled.answer(Newton().solve(system, here.pair).pair)
            if not later:
                break
            dz, dy = later[0].z - here.z, later[0].y - here.y
            gaps = (point(here.z)[shown] - known) / units[shown]
            squares = (gaps**2).sum(axis=1)
            slope = -2 * (gaps @ (point(dz) / units)[shown] / (squares * (1 + squares))).sum()
            if not np.isfinite(length := 1 / (1 - slope)):
                break
            pair = PrimalDual(here.z + length * dz, here.y + length * dy)
    return None


def is_isolated(point: SolutionPoint, shown: int) -> bool | None:
    """Whether no nearby solution differs in the first `shown` entries of x.

    True if no null vector of K moves them and no constraint is weakly active. False if a step along
    such a null vector, corrected by Newton's method, has reached another solution. Else None.
    """
    active_set = ActiveSet(point)
    pieces, width = active_set.pieces(), point.pair.z.size
    try:
        null = LinearisedKKT(active_set, pieces[0], False).null_vector()
    except np.linalg.LinAlgError:
        return None
    moved = point.scaled.data.point(null[:width])[:shown]
    if norm_inf(moved) <= _SETTINGS.null_tolerance:
        return True if len(pieces) == 1 else None
    null *= _SETTINGS.first_step * point.primal_size / norm_inf(moved)
    for sign in (1.0, -1.0):
        step = PrimalDual(sign * null[:width], sign * active_set.ratio * null[width:])
        if (end := _corrected(point.system, point.pair, step)) is not None:
            distance = norm_inf(point.scaled.data.point(end.z - point.pair.z)[:shown])
            if distance >= _SETTINGS.min_progress * _SETTINGS.first_step * point.primal_size:
                return False
    return None


def are_connected(point: SolutionPoint, other: SolutionPoint) -> bool:
    """Whether short steps toward `other`, each corrected by Newton's method, arrive there."""
    goal = point.scaled.scale(other.scaled.unscale(other.pair))
    here, size = point.pair, max(point.primal_size, norm_inf(goal.z * point.scaled.weights))
    length = _SETTINGS.first_step * size
    for _ in range(_SETTINGS.max_path_steps):
        distance = float(np.linalg.norm(goal.z - here.z))
        if distance <= _SETTINGS.first_step * size:
            return True
        part = min(length / distance, 1.0)
        step = PrimalDual(part * (goal.z - here.z), part * (goal.y - here.y))
        end = _corrected(point.system, here, step)
        gain = 0.0 if end is None else distance - np.linalg.norm(goal.z - end.z)
        if end is not None and gain >= _SETTINGS.min_progress * part * distance:
            here, length = end, min(2 * length, _SETTINGS.max_step * size)
        elif length > _SETTINGS.first_step * size:
            length /= 2
        else:
            break
    return False


def _corrected(system: MVISystem, pair: PrimalDual, step: PrimalDual) -> PrimalDual | None:
    """The solution next to pair + step, if there is one within the step's length."""
    start = PrimalDual(pair.z + step.z, pair.y + step.y)
    with suppress(UndefinedError):
        end = Newton().solve(system, start)
        is_near = np.linalg.norm(end.z - start.z) <= np.linalg.norm(step.z)
        if end.error <= _SETTINGS.solution_error and is_near:
            return end.pair
    return None
