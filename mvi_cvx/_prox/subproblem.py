"""The prox subproblem as a KKT system, and its solution without a warm start.

    minimise  z'P z / 2 + c'z + |x - v|² / (2 step)   subject to  b - A z ∈ K,   where x = E z

An interior-point method, Clarabel's or ours, gives a rough answer, and semismooth Newton steps
polish it. The scaling is first fitted to the data, and if need be again to that answer.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from mvi_cvx._errors import EmptySetError, ProxError, TooLargeError
from mvi_cvx._kkt.centring import centred_scaling
from mvi_cvx._kkt.clarabel_solver import solve_program
from mvi_cvx._kkt.data import ProblemData
from mvi_cvx._kkt.feasibility import require_feasible
from mvi_cvx._kkt.interior import interior_steps
from mvi_cvx._kkt.newton import ACCURATE, NEARLY_ACCURATE, Newton
from mvi_cvx._kkt.polishing import with_polish_points
from mvi_cvx._kkt.program import ConeProgram
from mvi_cvx._kkt.scaled import PrimalDual, ScaledProgram
from mvi_cvx._kkt.scaling import fit_scaling
from mvi_cvx._kkt.system import AffineSystem, KKTPoint, Scales
from mvi_cvx._linalg import norm_inf
from mvi_cvx._linalg.low_rank import matrix_sum
from mvi_cvx._rounding import EPSILON, FEW_OPERATIONS
from mvi_cvx._types import Array, Step


@dataclass(frozen=True)
class _ColdSolveSettings:
    """Norms are max norms. The unit of x is the x that is 1 in the scaled program."""

    max_scalings: int = 5
    #: With curved cones, a scaling is fitted again if the scaled max(|x|, |v|) is below this,
    min_scaled_size: float = 1e-4
    max_scaled_size: float = 30.0  #: or if the scaled |x| is above this.
    #: The scale of a row of F on x is capped at |v| / step + this * |c|.
    slope_noise: float = 1e-6
    #: Where the answer is 0, the primal scale is this * |v|,
    scale_of_v: float = 1e-3
    scale_of_slope: float = 1e-7  #: but at least this * step * |c - v / step|.
    #: On a polyhedron this KKT error is enough, as another scaling seldom gains the last digits.
    polyhedral_error: float = 1e-10
    min_unit_ratio: float = 1e-9  #: A new unit of x is at least this * the old one.
    #: The answer in it is taken if it is within this * max(|x|, `resolution` * the old unit) of x.
    agreement: float = 1e-2
    resolution: float = 1e-6
    #: The central path has ended once halving the gap moves x by less than this * max(|x|, |v|),
    #: twice in a row, at a gap of rounding size.
    last_move: float = 1e-10
    #: Our interior-point steps, which use BLAS, go before Clarabel's if A has this many nonzeros,
    min_dense_entries: int = 20_000
    min_density: float = 0.2  #: and this density.
    first_polish: float = 1e-8  #: The KKT error at which an interior-point run is first polished.


_SETTINGS = _ColdSolveSettings()
MIN_SCALED_SIZE = _SETTINGS.min_scaled_size


class ProxSystem(AffineSystem):
    """F(z) = P z + c + (x - v) / step, for one step. `aim` sets v."""

    def __init__(self, scaled: ScaledProgram, step: Step) -> None:
        self.step = step
        data = scaled.data
        curvature = data.lift(np.ones(data.columns.size) / step)
        self._curvature = curvature * scaled.dual_scale * scaled.scaling.columns
        self._entries_of_x = np.flatnonzero(curvature)
        diagonal = sp.diags_array(self._curvature, format="csr") if sp.issparse(scaled.P) else None
        H = matrix_sum(scaled.P, np.diag(self._curvature) if diagonal is None else diagonal)
        super().__init__(scaled, H, scaled.c)
        self.newton = Newton()
        self._size_of_v = self._norm_of_v = 0.0
        self._noise_of_g = _SETTINGS.slope_noise * norm_inf(data.program.c) * scaled.dual_scale
        self._per_length = np.where(curvature > 0, curvature * scaled.dual_scale, np.inf)

    def shift(self, v: Array) -> Array:
        """The part of q that is linear in v."""
        return -self.scaled.dual_scale * self.scaled.data.lift(v / self.step)

    def aim(self, v: Array) -> None:
        shift, self._norm_of_v = self.shift(v), norm_inf(v)
        self.q = self.scaled.c + shift
        if self._entries_of_x.size:
            # Where the answer is 0, errors are relative to v, or failing that to the slope of g.
            curvature = self._curvature[self._entries_of_x]
            self._size_of_v = norm_inf(shift[self._entries_of_x] / curvature)
            least = max(
                _SETTINGS.scale_of_v * self._size_of_v,
                _SETTINGS.scale_of_slope * norm_inf(self.q) / curvature.max(),
            )
            self.least_primal = min(max(least, AffineSystem.least_primal), 1.0)

    def min_row_scales(self, scales: Scales) -> Array:
        """On x, no more than the F that moves it by the data's size, whatever the scaling."""
        least, size = super().min_row_scales(scales), self._norm_of_v
        return np.minimum(least, size * self._per_length + self._noise_of_g) if size else least

    def suits(self, z: Array, least: float = MIN_SCALED_SIZE) -> bool:
        """Whether x and v are near enough to the size of the constants, in this scaling.

        The error of a curved cone is relative to its largest entry. That says little when x is
        tiny beside its constants, or so large that its square swamps them.
        """
        if not (self.scaled.cones.curved and self.scaled.b.any()):
            return True
        moved = z - self.scaled.scaling.centre / self.scaled.scaling.columns
        is_near = norm_inf(moved[self._entries_of_x]) < _SETTINGS.max_scaled_size
        return is_near and not 0 < self.extent(z) < least

    def extent(self, z: Array) -> float:
        """The scaled size of x and v."""
        return max(norm_inf(z[self._entries_of_x]), self._size_of_v)

    def size_of_data(self, x: Array) -> float:
        return max(norm_inf(x), self._norm_of_v)

    def program(self) -> ConeProgram:
        return ConeProgram(
            self.H, self.q, self.scaled.rows.csr, self.scaled.b, self.scaled.cones.sizes
        )


def solve_cold(data: ProblemData, v: Array, step: Step) -> tuple[ProxSystem, KKTPoint]:
    """Scale, solve roughly, polish; while that is not accurate, rescale to the rough answer."""
    P, c, A, b, _ = data.program
    curvature = data.lift(np.ones(v.size) / step)
    # Entries of v that are lost in rounding beside the others must not steer the scaling.
    visible = np.where(np.abs(v) > EPSILON * norm_inf(v), v, 0.0) if np.ndim(step) == 0 else v
    H, q = matrix_sum(P, sp.diags_array(curvature, format="csr")), c - data.lift(visible / step)

    def attempt(sizes: Array | None) -> tuple[ProxSystem, KKTPoint | None]:
        system = ProxSystem(ScaledProgram(data, fit_scaling(A, b, data.cones, H, q, sizes)), step)
        system.aim(v)
        return system, _polished(system)

    sizes, fallback, least = None, None, np.inf
    for count in range(_SETTINGS.max_scalings):
        system, best = attempt(sizes)
        if best is not None and centred_scaling(system.scaled, best.pair, lambda z: (H, H @ z + q)):
            with suppress(EmptySetError, ProxError):
                return _solved_about(system.scaled.point(best.z), data, v, step)
        if best is not None and best.error <= (
            ACCURATE if data.cones.curved else _SETTINGS.polyhedral_error
        ):
            return (
                (system, best)
                if system.suits(best.z)
                else _rescaled_to_answer(system, best, attempt)
            )
        if count == 0:
            require_feasible(data)
        if count and (limit := _interior_limit(system)) is not None:
            return system, limit
        if best is None:
            break
        if best.error < least:
            fallback, least = (system, best), best.error
        sizes = system.scaled.sizes(best.z)
    if fallback is not None and least <= NEARLY_ACCURATE:
        return fallback
    raise ProxError(
        f"The prox subproblem was not solved accurately (relative error {least:.1e}). C may be "
        "nearly empty or have no interior, or g may be unbounded below in an auxiliary variable."
    )


def _rescaled_to_answer(
    system: ProxSystem,
    trial: KKTPoint,
    attempt: Callable[[Array], tuple[ProxSystem, KKTPoint | None]],
) -> tuple[ProxSystem, KKTPoint]:
    """The answer in a scaling fitted to x, if that is accurate; the first one otherwise."""
    scaled, is_of_x = system.scaled, system.scaled.data.copies > 0
    x, unit = scaled.point(trial.z), norm_inf(scaled.point(np.ones(trial.z.size)))
    if norm_inf(trial.z[is_of_x]) > 1:
        closer, better = attempt(scaled.sizes(trial.z * is_of_x))
    else:
        closer, better = attempt(
            np.where(is_of_x, max(system.size_of_data(x), _SETTINGS.min_unit_ratio * unit), 0.0)
        )
    if better is None or better.error > ACCURATE or not closer.suits(better.z, 0.0):
        return system, trial
    agree = norm_inf(closer.scaled.point(better.z) - x) < _SETTINGS.agreement * max(
        norm_inf(x), _SETTINGS.resolution * unit
    )
    return (closer, better) if agree else (system, trial)


def _solved_about(x: Array, data: ProblemData, v: Array, step: Step) -> tuple[ProxSystem, KKTPoint]:
    """A cold solve with the origin moved to x. Its scaling is kept for the original program."""
    (P, c, A, b, _), centre = data.program, data.embed(x, np.zeros(data.width))
    constants = b - A @ centre
    # Rounding in the constants of dependent rows would leave no feasible point.
    constants *= np.abs(constants) > FEW_OPERATIONS * (abs(A) @ np.abs(centre))
    moved, point = solve_cold(data.with_vectors(c + P @ centre, constants), v - x, step)
    system = ProxSystem(ScaledProgram(data, moved.scaled.scaling._replace(centre=centre)), step)
    system.aim(v)
    return system, point._replace(z=point.z + centre / moved.scaled.scaling.columns)


def _polished(system: ProxSystem) -> KKTPoint | None:
    """The first rough answer that Newton steps make accurate, or else the best of them."""
    best = None
    for rough in _rough_answers(system):
        trial = system.newton.solve(system, rough)
        if best is None or trial.error < best.error:
            best = trial
        if trial.error <= ACCURATE:
            break
    return best


def _interior_limit(system: ProxSystem) -> KKTPoint | None:
    """Where Newton steps fail, as along a cone's edges: the central path, followed to its end."""
    scaled, last, converged_steps = system.scaled, None, 0
    for trial in interior_steps(system, np.zeros(system.q.size)):
        if last is not None and trial.s @ trial.y > 0.5 * (last.s @ last.y):
            continue
        x = scaled.point(trial.z)
        moved = np.inf if last is None else norm_inf(x - scaled.point(last.z))
        has_stopped = moved <= _SETTINGS.last_move * system.size_of_data(x)
        scales = system.scales(trial.z, trial.dual, trial.y)
        error = max(trial.error, system.error(trial.z, trial.y, trial.dual, trial.primal, scales))
        has_no_gap = (
            trial.s @ trial.y <= EPSILON * scaled.cones.degree * scales.dual * scales.primal
        )
        converged_steps = (
            converged_steps + 1 if has_stopped and has_no_gap and error <= NEARLY_ACCURATE else 0
        )
        if converged_steps == 2:
            return trial
        last = trial
    return None


def _suits_clarabel(scaled: ScaledProgram) -> bool:
    return scaled.rows.csr.nnz < max(
        _SETTINGS.min_dense_entries, _SETTINGS.min_density * scaled.rows.height * scaled.rows.width
    )


def _rough_answers(system: ProxSystem) -> Iterator[PrimalDual]:
    if not system.scaled.cones.degree:
        yield PrimalDual(np.zeros(system.q.size), np.zeros(system.scaled.b.size))
    sources = (_from_clarabel, _from_interior)
    for source in sources if _suits_clarabel(system.scaled) else sources[::-1]:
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
        interior_steps(system, np.zeros(system.q.size)), _SETTINGS.first_polish
    ):
        if due:
            yield trial.pair
