"""The prox subproblem as a KKT system, and solving it without a warm start."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from mvi_cvx._errors import ProxError, TooLargeError
from mvi_cvx._kkt.clarabel_solver import solve_program
from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._kkt.feasibility import require_feasible
from mvi_cvx._kkt.interior import interior_steps
from mvi_cvx._kkt.newton import ACCURATE, LAST_RESORT, Newton
from mvi_cvx._kkt.path import with_polish_points
from mvi_cvx._kkt.program import ConeProgram
from mvi_cvx._kkt.scaled import PrimalDual, ScaledProgram
from mvi_cvx._kkt.scaling import fit_scaling
from mvi_cvx._kkt.system import AffineSystem, KKTPoint, Scales
from mvi_cvx._linalg import EPS, norm_inf
from mvi_cvx._linalg.low_rank import matrix_sum
from mvi_cvx._types import Array, Step

# Scalings that a cold solve may try.
_RESCALINGS = 5
#: Outside this range of scaled sizes, a scaling is fitted again.
SMALLEST, _LARGEST = 1e-4, 30.0
# Where v gives no scale, this share of g's slopes counts as noise.
_NOISE_OF_G = 1e-6
# An answer at 0 is measured against these shares of v, and of the move that g alone would cause.
_SHARE_OF_V, _SHARE_OF_G = 1e-3, 1e-7
# On a polyhedron another scaling seldom gains the last digits, and none are at stake.
_ENOUGH = 1e-10
# A closer scaling is fitted to no less than the first share of the old unit. Its answer must agree
# with the old one to the second share of x, or of the third share of that unit.
_CLOSEST, _AGREEMENT, _RESOLVED = 1e-9, 1e-2, 1e-6
# The central path has ended once x moves by less than this share.
_STILL = 1e-10
# Clarabel's sparse factorisation loses to BLAS from this many entries, at this density.
_MANY_ENTRIES, _DENSE = 20_000, 0.2
# The error at which an interior-point run is first polished.
_FIRST_POLISH = 1e-8


class ProxSystem(AffineSystem):
    """F(z) = P z + c + (x - v) / step, for one step. `aim` sets v."""

    def __init__(self, scaled: ScaledProgram, step: Step) -> None:
        self.step = step
        data = scaled.data
        curvature = data.lift(np.ones(data.columns.size) / step)
        self._curvature = curvature * scaled.dual_scale * scaled.scaling.columns
        self._held = np.flatnonzero(curvature)
        diagonal = sp.diags_array(self._curvature, format="csr") if sp.issparse(scaled.P) else None
        H = matrix_sum(scaled.P, np.diag(self._curvature) if diagonal is None else diagonal)
        super().__init__(scaled, H, scaled.c)
        self.newton = Newton()
        self._size_of_v = self._norm_of_v = 0.0
        self._noise_of_g = _NOISE_OF_G * norm_inf(data.program.c) * scaled.dual_scale
        self._per_length = np.where(curvature > 0, curvature * scaled.dual_scale, np.inf)

    def shift(self, v: Array) -> Array:
        """The part of q that is linear in v."""
        return -self.scaled.dual_scale * self.scaled.data.lift(v / self.step)

    def aim(self, v: Array) -> None:
        shift, self._norm_of_v = self.shift(v), norm_inf(v)
        self.q = self.scaled.c + shift
        if self._held.size:
            # Where the answer is 0, errors are relative to v, or failing that to the slope of g.
            curvature = self._curvature[self._held]
            self._size_of_v = norm_inf(shift[self._held] / curvature)
            least = max(
                _SHARE_OF_V * self._size_of_v, _SHARE_OF_G * norm_inf(self.q) / curvature.max()
            )
            self.least_primal = min(max(least, AffineSystem.least_primal), 1.0)

    def min_row_scales(self, scales: Scales) -> Array:
        """On x, no more than the F that moves it by the data's size, whatever the scaling."""
        least, size = super().min_row_scales(scales), self._norm_of_v
        return np.minimum(least, size * self._per_length + self._noise_of_g) if size else least

    def suits(self, z: Array, least: float = SMALLEST) -> bool:
        """Whether x and v are near enough to the size of the constants, in this scaling.

        The error of a curved cone is relative to its largest entry. That says little when x is
        tiny beside its constants, or so large that its square swamps them.
        """
        if not (self.scaled.cones.curved and self.scaled.b.any()):
            return True
        return norm_inf(z[self._held]) < _LARGEST and not 0 < self.extent(z) < least

    def extent(self, z: Array) -> float:
        """The scaled size of x and v."""
        return max(norm_inf(z[self._held]), self._size_of_v)

    def size_of_data(self, x: Array) -> float:
        return max(norm_inf(x), self._norm_of_v)

    def program(self) -> ConeProgram:
        return ConeProgram(
            self.H, self.q, self.scaled.rows.csr, self.scaled.b, self.scaled.cones.sizes
        )


def solve_cold(
    data: ProblemData, v: Array, step: Step, central: bool = False
) -> tuple[ProxSystem, KKTPoint]:
    """Scale, solve roughly, polish; while that falls short, rescale to the rough answer.

    `central` asks for multipliers from the relative interior of their set.
    """
    P, c, A, b, _ = data.program
    curvature = data.lift(np.ones(v.size) / step)
    # Entries of v that are lost in rounding beside the others must not steer the scaling.
    visible = np.where(np.abs(v) > EPS * norm_inf(v), v, 0.0) if np.ndim(step) == 0 else v
    H, q = matrix_sum(P, sp.diags_array(curvature, format="csr")), c - data.lift(visible / step)

    def attempt(sizes: Array | None) -> tuple[ProxSystem, KKTPoint | None]:
        system = ProxSystem(ScaledProgram(data, fit_scaling(A, b, data.cones, H, q, sizes)), step)
        system.aim(v)
        return system, _polished(system, central)

    sizes, fallback, least = None, None, np.inf
    for count in range(_RESCALINGS):
        system, best = attempt(sizes)
        if best is not None and best.error <= (ACCURATE if data.cones.curved else _ENOUGH):
            return (system, best) if system.suits(best.z) else _looked_closer(system, best, attempt)
        if count == 0:
            require_feasible(data)
        if count and (limit := _interior_limit(system)) is not None:
            return system, limit
        if best is None:
            break
        if best.error < least:
            fallback, least = (system, best), best.error
        sizes = system.scaled.sizes(best.z)
    if fallback is not None and least <= LAST_RESORT:
        return fallback
    raise ProxError(
        f"The prox subproblem was not solved accurately (relative error {least:.1e}). C may be "
        "nearly empty or have no interior, or g may be unbounded below in an auxiliary variable."
    )


def _looked_closer(
    system: ProxSystem,
    trial: KKTPoint,
    attempt: Callable[[Array], tuple[ProxSystem, KKTPoint | None]],
) -> tuple[ProxSystem, KKTPoint]:
    """The answer in a scaling fitted to x, if that can be had; the first one otherwise."""
    scaled, held = system.scaled, system.scaled.data.copies > 0
    x, unit = scaled.point(trial.z), norm_inf(scaled.point(np.ones(trial.z.size)))
    if norm_inf(trial.z[held]) > 1:
        closer, better = attempt(scaled.sizes(trial.z * held))
    else:
        closer, better = attempt(np.where(held, max(system.size_of_data(x), _CLOSEST * unit), 0.0))
    if better is None or better.error > ACCURATE or not closer.suits(better.z, 0.0):
        return system, trial
    agree = norm_inf(closer.scaled.point(better.z) - x) < _AGREEMENT * max(
        norm_inf(x), _RESOLVED * unit
    )
    return (closer, better) if agree else (system, trial)


def _polished(system: ProxSystem, central: bool) -> KKTPoint | None:
    """The first rough answer that Newton steps make accurate, or else the best of them."""
    best = None
    for rough in _rough_answers(system, not central and _suits_clarabel(system.scaled)):
        trial = system.newton.solve(system, rough)
        if best is None or trial.error < best.error:
            best = trial
        if trial.error <= ACCURATE:
            break
    return best


def _interior_limit(system: ProxSystem) -> KKTPoint | None:
    """Where Newton steps fail, as along a cone's edges: the central path, followed to its end."""
    scaled, last, settled = system.scaled, None, 0
    for trial in interior_steps(system, np.zeros(system.q.size)):
        if last is not None and trial.s @ trial.y > 0.5 * (last.s @ last.y):
            continue
        x = scaled.point(trial.z)
        moved = np.inf if last is None else norm_inf(x - scaled.point(last.z))
        still = moved <= _STILL * system.size_of_data(x)
        scales = system.scales(trial.z, trial.dual, trial.y)
        error = max(trial.error, system.error(trial.z, trial.y, trial.dual, trial.primal, scales))
        closed = trial.s @ trial.y <= EPS * scaled.cones.degree * scales.dual * scales.primal
        settled = settled + 1 if still and closed and error <= LAST_RESORT else 0
        if settled == 2:
            return trial
        last = trial
    return None


def _suits_clarabel(scaled: ScaledProgram) -> bool:
    return scaled.rows.csr.nnz < max(_MANY_ENTRIES, _DENSE * scaled.rows.height * scaled.rows.width)


def _rough_answers(system: ProxSystem, clarabel_first: bool) -> Iterator[PrimalDual]:
    if not system.scaled.cones.degree:
        yield PrimalDual(np.zeros(system.q.size), np.zeros(system.scaled.b.size))
    sources = (_from_clarabel, _from_interior)
    for source in sources if clarabel_first else sources[::-1]:
        yield from source(system)


def _from_clarabel(system: ProxSystem) -> Iterator[PrimalDual]:
    try:
        answer = solve_program(system.program())
    except TooLargeError:
        return  # Our own steps may need less.
    if answer.infeasible:
        require_feasible(system.scaled.data)
    if not (answer.infeasible or answer.unbounded) and np.isfinite(answer.z @ answer.z):
        yield PrimalDual(answer.z, answer.y)


def _from_interior(system: ProxSystem) -> Iterator[PrimalDual]:
    for trial, due in with_polish_points(
        interior_steps(system, np.zeros(system.q.size)), _FIRST_POLISH
    ):
        if due:
            yield trial.pair
