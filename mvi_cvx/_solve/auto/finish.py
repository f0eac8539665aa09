"""The second-order stages on the compiled cones: interior-point steps, then Newton steps."""

from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from mvi_cvx._check.conic import ConicCertificate
from mvi_cvx._errors import ProxError, UndefinedError
from mvi_cvx._kkt.feasibility import require_feasible
from mvi_cvx._kkt.interior import interior_steps
from mvi_cvx._kkt.newton import ACCURATE, LAST_RESORT, Newton
from mvi_cvx._kkt.path import better, with_polish_points, with_smaller_multipliers
from mvi_cvx._kkt.rays import CertificateSearch
from mvi_cvx._kkt.scaled import PrimalDual, ScaledProgram
from mvi_cvx._kkt.system import KKTPoint
from mvi_cvx._linalg import norm_inf
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._solve.auto.equilibrium import MVISystem, equilibrium_at, inner_start
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.auto.refinement import refinements
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.start import defined_point
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array

# The relative error at which Newton steps are first tried.
_FIRST_POLISH = 2e-6
# With this many entries to a column a Newton step costs two interior-point steps, so it waits.
_DENSE_COLUMNS, _FIRST_DENSE_POLISH = 100, 1e-7
# Newton steps that may gain nothing: on the way, from the last solution, and as a last resort.
_BRIEF, _WARM, _THOROUGH = 2, 4, 6
# A run that gets below the first error shows the solution's sizes; below the second, an answer.
_ROUGH, _PASSABLE = 1e-3, 1e-8
# A step that halves the gap and moves x by this share leaves it about as far from the solution.
_CLOSED = 1e-7
# Newton steps are not tried from a larger error.
_POLISHABLE = 0.1
# A nonlinear T is first read this far inside the bounds. Totals of such margins are about 1.
_INSIDE = 0.1
# The share of its terms that a solved row may be off by, beyond its scaled data's share.
_ROUNDING = 1e-13
# Polishes on the way. A run that has needed more is degenerate, and is better off going on.
_TRIES = 2
# A run that does not get that far starts again this much wider.
_WIDER = 300.0
# The path may have ended from this error. Below the second, a Newton step needs no record.
_PATH_END, _UNRECORDED = 10 * ACCURATE, ACCURATE / 30
# On polyhedra, the mean gap at which x is as good as closed in on the solutions.
_CLOSED_GAP = _CLOSED**2 / 10


class ConicFinish:
    """Keeps its last solution and factorisation, to start the next solve from."""

    def __init__(self, conic: ConicProx) -> None:
        self._conic, self._newton = conic, Newton()
        #: The last point that was offered to the check, with its system.
        self.solved: tuple[MVISystem, PrimalDual] | None = None
        self._feasible: object = None

    def warm(self, oracle: CountingOracle) -> Iterator[Candidate]:
        """Newton steps from the last solution."""
        if self.solved is None:
            return
        previous, pair = self.solved
        scaled = previous.scaled.moved_to(self._conic.model.snapshot)
        if scaled is None:
            return
        try:
            J = previous.J
            if previous.affine:
                x = scaled.point(pair.z)
                J = jacobian_at(oracle, x, x)
            yield from self._newton_steps(MVISystem(scaled, oracle, J, previous), pair, _WARM)
        except UndefinedError:
            return

    def from_iterate(self, oracle: CountingOracle, x: Array, step: float) -> Iterator[Candidate]:
        """Newton steps from an iterate of the loop, with the multipliers of its prox."""
        try:
            scaled, pair = self._conic.solution(x - step * oracle.T(x), step)
            system = equilibrium_at(oracle, scaled.snapshot, x)
            yield from self._newton_steps(
                system, system.scaled.scale(scaled.unscale(pair)), _THOROUGH
            )
        except (UndefinedError, ProxError):
            return

    def refine(self, system: MVISystem, pair: PrimalDual) -> Iterator[Candidate]:
        """Newton steps from another stage's solution, which has not passed the check."""
        return self._newton_steps(system, pair, _THOROUGH)

    def cold(self, oracle: CountingOracle, x: Array, attempts: int) -> Iterator[Candidate]:
        """Interior-point runs, each scaled by what the last one found."""
        snapshot, affine = self._conic.model.snapshot, oracle.model.operator.affine
        sizes, spread = None, 1.0
        for attempt in range(attempts):
            try:
                if attempt == 1 and not affine:
                    x = defined_point(oracle, x)
                system = equilibrium_at(oracle, snapshot, x, sizes)
                if attempt == 3:
                    system.jacobian_noise = 0.0  # It may have been hiding a stiff T.
                z = snapshot.embed(x, np.zeros(snapshot.width)) / system.scaled.scaling.columns
                inside = not affine and attempt != 2
                if inside:
                    z = inner_start(system, z, spread * _INSIDE)
                best = yield from self._interior(system, z, spread, inside)
            except (UndefinedError, ProxError):
                return
            if best is None or best.error > _PASSABLE:
                self._require_feasible()
            if best is not None and best.error < _ROUGH:
                for point in refinements(system, best):
                    yield self.offer(system, point, "newton")
            if best is not None and best.error < _ROUGH:
                sizes = system.scaled.sizes(best.z)
            else:
                spread *= _WIDER

    def _interior(
        self, system: MVISystem, z: Array, spread: float, inside: bool
    ) -> Generator[Candidate, None, KKTPoint | None]:
        best = last = None
        tries = iter(range(_TRIES))
        scaled, rows = system.scaled, system.scaled.rows
        first = _FIRST_DENSE_POLISH if rows.csr.nnz > _DENSE_COLUMNS * rows.width else _FIRST_POLISH
        watch = system.oracle.monotonicity
        search = CertificateSearch(system, self._require_feasible, lambda: watch.violation is None)
        for point, due in with_polish_points(interior_steps(system, z, spread, inside), first):
            if point is best:
                yield from self._polish(system, point, _THOROUGH)
                break
            yield self._candidate(system, point, "interior-point")
            search.observe(point)
            if due and next(tries, None) is not None:
                yield from self._polish(system, point, _BRIEF - bool(scaled.cones.curved))
            # Where the polish fails, as on most degenerate curved cones, the path itself ends well.
            if last is not None and point.error < _PATH_END and _has_closed(scaled, last, point):
                yield self.offer(system, point, "interior-point")._replace(can_improve=True)
            best, last = better(best, point), point
        if best is not None and best.error < _PASSABLE:
            yield self.offer(system, best, "interior-point")
        return best

    def _polish(self, system: MVISystem, point: KKTPoint, patience: int) -> Iterator[Candidate]:
        if point.error < _POLISHABLE:
            if (smaller := with_smaller_multipliers(system, point)) is not None:
                yield from self._newton_steps(system, smaller, patience)
            yield from self._newton_steps(system, point.pair, patience)

    def _newton_steps(
        self, system: MVISystem, start: PrimalDual, patience: int
    ) -> Iterator[Candidate]:
        best = None
        for count, point in enumerate(self._newton.steps(system, start, patience)):
            if best is None or point.error < best.error:
                best = point
            if count and point.error > _UNRECORDED:
                yield self._candidate(system, point, "newton")
        if best is not None and best.error < LAST_RESORT:
            self._conic.suggest(system.scaled, best)
            yield self.offer(system, best, "newton")
        self._newton.kept = None  # The solve goes on, and may need the memory.

    def offer(self, system: MVISystem, point: KKTPoint, stage: str) -> Candidate:
        """A point for the check."""
        scaled = system.scaled
        terms = scaled.abs_A @ np.abs(point.z) + scaled.abs_b
        # C may be empty by less than tol, and then the residual stays above rounding.
        if (np.abs(point.primal) > LAST_RESORT + _ROUNDING * scaled.cones.largest(terms)).any():
            self._require_feasible()
        self.solved = system, point.pair
        return self._candidate(system, point, stage)._replace(inside=True, settled=True)

    def _candidate(self, system: MVISystem, point: KKTPoint, stage: str) -> Candidate:
        """With the KKT residual, in the user's units, standing in for the residual."""
        scaled = system.scaled
        gap = np.sqrt(abs(point.s @ point.y) / max(scaled.cones.degree, 1))
        primal = max(norm_inf(point.primal), 0.0 if stage == "newton" else gap)
        residual = max(norm_inf(point.dual / scaled.dual_scale), scaled.longest_unit * primal)
        certificate = partial(ConicCertificate, self._conic, scaled, point.pair)
        x = scaled.point(point.z)
        return Candidate(x, stage, residual=float(residual), settled=False, certificate=certificate)

    def _require_feasible(self) -> None:
        snapshot = self._conic.model.snapshot
        if self._feasible is not snapshot:
            require_feasible(snapshot)
        self._feasible = snapshot


def _has_closed(scaled: ScaledProgram, last: KKTPoint, point: KKTPoint) -> bool:
    """Whether x has stopped moving, or on polyhedra, moves only among the solutions."""
    gap, size = point.s @ point.y, norm_inf(point.z * scaled.weights)
    if not scaled.cones.curved and gap < scaled.cones.degree * _CLOSED_GAP * size**2:
        return True
    moved = norm_inf((point.z - last.z) * scaled.weights)
    return bool(2 * gap < last.s @ last.y and moved < _CLOSED * size)
