"""Solves an MVI through the KKT system of its cone program, to the accuracy of the check.

A cold solve is an interior-point run (`_kkt/interior.py`) that semismooth Newton steps
(`_kkt/newton.py`) polish. From a point that is near a solution, the Newton steps run alone.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import partial
from weakref import WeakSet

import numpy as np

from mvi_cvx._check.conic import ConicCertificate
from mvi_cvx._errors import ProxError, UndefinedError
from mvi_cvx._kkt.chordal import decomposition_of
from mvi_cvx._kkt.feasibility import require_feasible
from mvi_cvx._kkt.interior import interior_steps
from mvi_cvx._kkt.newton import ACCURATE, NEARLY_ACCURATE, Newton
from mvi_cvx._kkt.polishing import better, with_polish_points
from mvi_cvx._kkt.rays import CertificateSearch
from mvi_cvx._kkt.scaled import PrimalDual, ScaledProgram
from mvi_cvx._kkt.system import KKTPoint
from mvi_cvx._linalg import norm_inf
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._rounding import LINEAR_SOLVE
from mvi_cvx._solve.auto.domain_boundary import boundary_solutions
from mvi_cvx._solve.auto.equilibrium import MVISystem, inner_start, recentred, scaled_system_at
from mvi_cvx._solve.auto.far_solutions import InteriorRun, rescaled_runs
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.auto.refinement import refinements
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _FinishSettings:
    """An error is that of a `KKTPoint`: its largest relative residual, or its relative gap."""

    # Polishing by Newton steps
    first_polish: float = 2e-6  #: The error of an interior point from which they are first tried.
    trial_idle_steps: int = 2  #: Newton steps without progress in such a polish on a polyhedron,
    curved_trial_idle_steps: int = 1  #: and on curved cones.
    max_trial_polishes: int = 2  #: After so many failed polishes, a run goes on without them.
    idle_steps: int = 6  #: Newton steps without progress, unless the polish is a trial.
    #: A Newton step to this error is recorded only once, as the point that goes to the check.
    unrecorded_error: float = ACCURATE / 30

    # Interior points that go to the check unpolished
    path_end_error: float = NEARLY_ACCURATE  #: On the way, if the error is below this and
    converged_step: float = 1e-7  #: |dx| < this × |x| in a step that halved μ.
    acceptable_error: float = 1e-8  #: At the end of a run. With a larger error, C may be empty.

    # Further runs
    rough_error: float = 1e-3  #: A run that gets below this scales the next run by its |z|.
    bound_push: float = 0.1  #: A nonlinear T starts this far inside its bounds, in scaled units.


_SETTINGS = _FinishSettings()


class ConicFinish:
    """Keeps its last solution and factorisation, to start the next solve from."""

    def __init__(self, conic: ConicProx) -> None:
        self._conic, self._newton = conic, Newton()
        #: The last point offered to the check, passed or not, with its system: the next warm start.
        self.solved: tuple[MVISystem, PrimalDual] | None = None
        self._known_feasible: object = None
        #: Systems that `recentred` has replaced. Their points are no longer offered.
        self._superseded: WeakSet[MVISystem] = WeakSet()

    @property
    def _is_decomposed(self) -> bool:
        """Then one Newton step on the whole cones costs more than a cold solve on their cliques."""
        return decomposition_of(self._conic.model.data) is not None

    def warm(self, oracle: CountingOracle) -> Iterator[Candidate]:
        """Newton steps from the last solution."""
        if self.solved is None or self._is_decomposed:
            return
        previous, pair = self.solved
        scaled = previous.scaled.moved_to(self._conic.model.data)
        if scaled is None:
            return
        try:
            J = previous.J
            if previous.affine:
                x = scaled.point(pair.z)
                J = jacobian_at(oracle, x, x)  # T x is not read for an affine T.
            system = MVISystem(scaled, oracle, J, previous)
            yield from self.refine(system, pair)
        except UndefinedError:
            return

    def from_iterate(self, oracle: CountingOracle, x: Array, step: float) -> Iterator[Candidate]:
        """Newton steps from an iterate of the loop, with the multipliers of its prox."""
        if self._is_decomposed:
            return
        try:
            scaled, pair = self._conic.solution(x - step * oracle.T(x), step)
            system = scaled_system_at(oracle, scaled.data, x)
            yield from self.refine(system, system.scaled.scale(scaled.unscale(pair)))
        except (UndefinedError, ProxError):
            return

    def refine(self, system: MVISystem, pair: PrimalDual) -> Iterator[Candidate]:
        """Newton steps from a point that is near a solution, but has not passed the check."""
        return self._newton_steps(system, pair, _SETTINGS.idle_steps)

    def cold(self, oracle: CountingOracle, x: Array, attempts: int) -> Iterator[Candidate]:
        """Up to so many interior-point runs, each scaled by what the last one found."""
        data, is_affine = self._conic.model.data, oracle.model.operator.affine
        if decomposition := decomposition_of(data):
            data = decomposition.data
        sizes = None
        for attempt in range(attempts):
            try:
                system = scaled_system_at(oracle, data, x, sizes)
                z = data.embed(x, np.zeros(data.width)) / system.scaled.scaling.columns
                if not is_affine:
                    z = inner_start(system, z, _SETTINGS.bound_push)
                best, last = yield from self._interior_run(system, z, stay_inside=not is_affine)
            except (UndefinedError, ProxError):
                return
            if best is None or best.error > _SETTINGS.acceptable_error:
                self._require_feasible()
            sizes = None
            if best is not None and best.error < _SETTINGS.rough_error:
                yield from self._corrections(system, best.pair, z)
                if decomposition:
                    yield from self.refine(*self._on_whole_cones(system, best.pair))
                sizes = system.scaled.sizes(best.z)
            elif best is not None and (centred := recentred(system, best.pair)):
                yield from self._corrections(*centred)
            if is_affine and attempt == 0:
                scaled_by = partial(scaled_system_at, oracle, data, x)
                yield from rescaled_runs(system, last, scaled_by, self._plain_run)
            if sizes is None:
                return  # Nothing has been learnt that another run could use.

    def _plain_run(self, system: MVISystem) -> InteriorRun:
        start = np.zeros(system.scaled.data.width)
        return (yield from self._interior_run(system, start, stay_inside=False))[1]

    def _interior_run(
        self, system: MVISystem, z: Array, stay_inside: bool
    ) -> Generator[Candidate, None, tuple[KKTPoint | None, KKTPoint | None]]:
        """Yields the iterates and their polishes, and returns the best iterate and the last."""
        scaled, watch = system.scaled, system.oracle.monotonicity
        max_idle = (
            _SETTINGS.curved_trial_idle_steps if scaled.cones.curved else _SETTINGS.trial_idle_steps
        )
        search = CertificateSearch(system, self._require_feasible, lambda: watch.violation is None)
        path = interior_steps(system, z, stay_inside)
        best = last = None
        polishes = 0
        for point, is_due in with_polish_points(path, _SETTINGS.first_polish):
            if point is best:  # The run has ended. Cliques are polished later, as whole cones.
                if not self._is_decomposed:
                    yield from self.refine(system, best.pair)
                break
            yield self.candidate(system, point, "interior-point")
            search.observe(point)
            if is_due and polishes < _SETTINGS.max_trial_polishes:
                polishes += 1
                yield from self._newton_steps(system, point.pair, max_idle, is_trial=True)
            # Where the polish fails, as on most degenerate curved cones, the path itself converges.
            if last is not None and _has_converged(scaled, last, point):
                # On cliques, more digits would take Newton steps on the whole cones.
                yield from self._offers(system, point, "interior-point", not self._is_decomposed)
            best, last = better(best, point), point
        if best is not None and best.error < _SETTINGS.acceptable_error:
            yield from self._offers(system, best, "interior-point")
        return best, last

    def _newton_steps(
        self, system: MVISystem, start: PrimalDual, max_idle: int, is_trial: bool = False
    ) -> Iterator[Candidate]:
        for point in boundary_solutions(system, start):
            yield self.offer(system, point, "newton")
        best = None
        for count, point in enumerate(self._newton.steps(system, start, max_idle, is_trial)):
            if best is None or point.error < best.error:
                best = point
            if count and point.error > _SETTINGS.unrecorded_error:
                yield self.candidate(system, point, "newton")
        if best is not None and best.error < NEARLY_ACCURATE:
            if system.scaled.data is self._conic.model.data:
                self._conic.suggest(system.scaled, best)
            yield from self._offers(system, best, "newton")
        self._newton.kept = None  # The solve goes on, and may need the memory.

    def _corrections(
        self, system: MVISystem, pair: PrimalDual, start: Array | None = None
    ) -> Iterator[Candidate]:
        for point in refinements(system, pair, start):
            if system in self._superseded:
                return
            yield from self._offers(system, point, "newton")

    def _offers(
        self, system: MVISystem, point: KKTPoint, stage: str, can_improve: bool = False
    ) -> Iterator[Candidate]:
        """The point; or its corrections in a better scaling, if the origin has misled this one."""
        if system in self._superseded:
            return
        if (centred := recentred(system, point.pair)) is not None:
            for candidate in self._corrections(*centred):
                self._superseded.add(system)
                yield candidate
        if system not in self._superseded:
            yield self.offer(system, point, stage)._replace(can_improve=can_improve)

    def offer(self, system: MVISystem, point: KKTPoint, stage: str) -> Candidate:
        """A point for the check. Raises `EmptySetError` if C turns out to be empty."""
        scaled = system.scaled
        # A C that is empty by less than tol would pass the check, but leaves a primal residual.
        if norm_inf(point.primal) > NEARLY_ACCURATE:
            row_scales = scaled.cones.largest(scaled.abs_A @ np.abs(point.z) + scaled.abs_b)
            if (np.abs(point.primal) > NEARLY_ACCURATE + LINEAR_SOLVE * row_scales).any():
                self._require_feasible()
        self.solved = self._on_whole_cones(system, point.pair)
        certificate = partial(self._certificate, *self.solved)
        candidate = self.candidate(system, point, stage)
        return candidate._replace(
            inside=True, converged=True, certificate=certificate, refinable=not self._is_decomposed
        )

    def candidate(self, system: MVISystem, point: KKTPoint, stage: str) -> Candidate:
        """An iterate, with its KKT residual in the user's units standing in for the residual."""
        scaled = system.scaled
        root_of_mu = np.sqrt(abs(point.s @ point.y) / max(scaled.cones.degree, 1))
        primal = max(norm_inf(point.primal), 0.0 if stage == "newton" else root_of_mu)
        residual = max(norm_inf(point.dual / scaled.dual_scale), scaled.longest_unit * primal)
        certificate = partial(self._certificate, system, point.pair)
        x = scaled.point(point.z)
        return Candidate(
            x, stage, residual=float(residual), converged=False, certificate=certificate
        )

    def _certificate(self, system: MVISystem, pair: PrimalDual) -> ConicCertificate:
        system, pair = self._on_whole_cones(system, pair)
        return ConicCertificate(self._conic, system.scaled, pair)

    def _on_whole_cones(self, system: MVISystem, pair: PrimalDual) -> tuple[MVISystem, PrimalDual]:
        """A point of a chordal decomposition as one of the model's own program."""
        data, scaled = self._conic.model.data, system.scaled
        decomposition = decomposition_of(data)
        if decomposition is None or scaled.data is not decomposition.data:
            return system, pair
        whole = scaled_system_at(system.oracle, data, scaled.point(pair.z))
        z, y = whole.scaled.scale(decomposition.restored(scaled.unscale(pair)))
        return whole, PrimalDual(z, data.cones.split(y)[0])

    def _require_feasible(self) -> None:
        data = self._conic.model.data
        if self._known_feasible is not data:
            require_feasible(data)
        self._known_feasible = data


def _has_converged(scaled: ScaledProgram, last: KKTPoint, point: KKTPoint) -> bool:
    """Whether x has stopped moving while μ still falls."""
    if not point.error < _SETTINGS.path_end_error:
        return False
    gap, size = point.s @ point.y, norm_inf(point.z * scaled.weights)
    step = norm_inf((point.z - last.z)[scaled.data.copies > 0])
    return bool(2 * gap < last.s @ last.y and step < _SETTINGS.converged_step * size)
