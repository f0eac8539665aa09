"""Iterative refinement of a KKT point that the check has not accepted.

The steps that found z are accurate relative to its distance from the origin, which may be far
larger than the detail that matters. So the origin is moved to z, and the correction d solves

    F(z) + F'(z) d + A'y = 0,    (b - A z) - A d in K,    y in the dual cone, complementary.

Its data are the slacks and the net forces, and it is scaled by those. For a nonlinear F this is a
Josephy-Newton step.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import inf

import numpy as np
import scipy.sparse as sp

from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._kkt.interior import interior_steps
from mvi_cvx._kkt.multipliers import small_multipliers
from mvi_cvx._kkt.newton import ACCURATE, Newton
from mvi_cvx._kkt.polishing import better, with_polish_points
from mvi_cvx._kkt.program import ConeProgram
from mvi_cvx._kkt.scaled import PrimalDual, ScaledProgram
from mvi_cvx._kkt.scaling import fit_scaling
from mvi_cvx._kkt.system import AffineSystem, KKTPoint, KKTSystem
from mvi_cvx._linalg import norm_inf
from mvi_cvx._rounding import FEW_OPERATIONS, LONG_SUM
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _CorrectionSettings:
    #: Corrections, each from the last. Far from its zero, each takes a third off x in x³.
    max_rounds: int = 60
    contraction: float = 0.8  #: Each must be at most this times the one before the last.
    nonzero: float = 1e-10  #: A slack or force steers the scaling if above this times its terms.
    first_polish: float = 1e-8  #: The error of an interior point at which Newton steps start.
    usable: float = 1e-6  #: A correction with a larger error ends the refinement.


_SETTINGS = _CorrectionSettings()


def refinements(
    system: KKTSystem, point: PrimalDual, start: Array | None = None
) -> Iterator[KKTPoint]:
    """Ever better points, in the coordinates of `system`.

    A run that a large block has led astray leaves a nonlinear F far from where its linearisation
    holds. So the corrections are then tried from the run's `start` too.
    """
    yield from _corrections(system, point)
    if start is not None and not system.affine:
        yield from _corrections(system, PrimalDual(start, 0 * point.y))


def _corrections(system: KKTSystem, point: PrimalDual) -> Iterator[KKTPoint]:
    with suppress(UndefinedError):
        moves = [inf, inf]
        for _ in range(_SETTINGS.max_rounds):
            if (corrected := _corrected(system, point)) is None:
                return
            yield corrected
            move = np.abs(corrected.z - point.z)
            moves.append(norm_inf(move * (move > LONG_SUM * np.abs(point.z))))
            if not 0 < moves[-1] < _SETTINGS.contraction * moves[-3]:
                return
            point = corrected.pair


def _corrected(system: KKTSystem, point: PrimalDual) -> KKTPoint | None:
    shifted = _shifted(system, point.z)
    start = shifted.scaled.scale(PrimalDual(0 * point.z, small_multipliers(system, point)))
    newton = Newton()
    best = newton.solve(shifted, start)
    if best.error > ACCURATE:
        path = interior_steps(shifted, start.z)
        for rough, is_due in with_polish_points(path, _SETTINGS.first_polish):
            if is_due and (polished := newton.solve(shifted, rough.pair)).error <= ACCURATE:
                best = polished
                break
            best = better(best, rough)
    if not best.error <= _SETTINGS.usable:
        return None
    (d, y), scaled = shifted.scaled.unscale(best.pair), system.scaled
    z = point.z + d
    slack = scaled.b - scaled.A @ z
    s = scaled.cones.split(-slack)[1]
    return KKTPoint(z, y, s, system.F(z) + scaled.At @ y, s - slack, best.error)


def _shifted(system: KKTSystem, z: Array) -> AffineSystem:
    """The system of the correction."""
    scaled, F, H = system.scaled, system.F(z), system.jacobian(z)
    A, cones, slack = scaled.rows.csr, scaled.cones, scaled.b - scaled.A @ z
    row_terms = scaled.abs_A @ np.abs(z) + scaled.abs_b
    # Rounding in the slacks of dependent rows would leave no feasible correction.
    slack *= np.abs(slack) > FEW_OPERATIONS * row_terms
    slacks = slack * (np.abs(slack) > _SETTINGS.nonzero * row_terms)
    forces = F * (np.abs(F) > _SETTINGS.nonzero * system.terms(z, F))
    program = ConeProgram(sp.csr_array((z.size, z.size)), F, A, slack, cones.sizes)
    data = ProblemData(program, scaled.data.columns, cones)
    moved = ScaledProgram(data, fit_scaling(A, slacks, cones, H, forces))
    return _CorrectionSystem(moved, moved.scaled_matrix(H), moved.c)


class _CorrectionSystem(AffineSystem):
    least_primal = 1.0  # d tends to 0, and is measured against the slacks, which are scaled to 1.
    has_row_ratios = True  # With one ratio, a big-M row looks inactive: its multiplier is 1 / M.
