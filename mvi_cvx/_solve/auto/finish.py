"""The second-order finish on the compiled cones: interior-point steps, then Newton steps."""

from collections.abc import Generator, Iterator

import numpy as np

from mvi_cvx._errors import ProxError, UndefinedError
from mvi_cvx._kkt.interior import interior_steps
from mvi_cvx._kkt.newton import ACCURATE, LAST_RESORT, KKTPoint, Newton
from mvi_cvx._kkt.path import with_polish_points
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._linalg import norm_inf
from mvi_cvx._prox.conic import ConicProx
from mvi_cvx._solve.auto.equilibrium import MVISystem, equilibrium_at
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.oracle import Oracle
from mvi_cvx._solve.start import defined_point
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array

_FIRST_POLISH = 2e-6
# With many dense rows a Newton step costs two interior-point steps, so it should succeed at once.
_FIRST_DENSE_POLISH = 1e-7


class ConicFinish:
    """Keeps its last solution and factorisation, to start the next solve from."""

    def __init__(self, conic: ConicProx) -> None:
        self._conic, self._newton = conic, Newton()
        self._solved: tuple[MVISystem, PrimalDual] | None = None

    def warm(self, oracle: Oracle) -> Iterator[Candidate]:
        """Newton steps from the last solution."""
        if self._solved is None:
            return
        previous, pair = self._solved
        scaled = previous.scaled.moved_to(self._conic.model.snapshot)
        if scaled is None:
            return
        try:
            J = previous.J
            if previous.affine:
                x = scaled.point(pair.z)
                J = jacobian_at(oracle, x, x)
            yield from self._polish(MVISystem(scaled, oracle, J, previous), pair, patience=4)
        except UndefinedError:
            return

    def from_iterate(self, oracle: Oracle, x: Array, step: float) -> Iterator[Candidate]:
        """Newton steps from an iterate of the loop, with the multipliers of its prox."""
        try:
            scaled, pair = self._conic.solution(x - step * oracle.T(x), step)
            system = equilibrium_at(oracle, scaled.snapshot, x)
            yield from self._polish(system, system.scaled.scale(scaled.unscale(pair)), patience=6)
        except (UndefinedError, ProxError):
            return

    def cold(self, oracle: Oracle, x: Array, attempts: int) -> Iterator[Candidate]:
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
                inside = not affine and bool(x.any()) and attempt != 2
                last = yield from self._interior(system, z, spread, inside)
            except (UndefinedError, ProxError):
                return
            if last is not None and last.error < 1e-3:
                sizes = system.scaled.sizes(last.z)
            else:
                spread *= 300

    def _interior(
        self, system: MVISystem, z: Array, spread: float, inside: bool
    ) -> Generator[Candidate, None, KKTPoint | None]:
        best = None
        rows = system.scaled.rows
        first = _FIRST_DENSE_POLISH if rows.csr.nnz > 100 * rows.width else _FIRST_POLISH
        for trial, due in with_polish_points(interior_steps(system, z, spread, inside), first):
            is_last = trial is best
            if not is_last:
                yield _candidate(system, trial, "interior-point")
            if best is None or trial.error < max(best.error, 1e-13):
                best = trial
            if due and trial.error < 0.1:
                yield from self._polish(system, trial.pair, patience=6 if is_last else 2)
        if best is not None and best.error < 1e-8:
            yield _candidate(system, best, "interior-point")._replace(settled=True)
        return best

    def _polish(self, system: MVISystem, start: PrimalDual, patience: int) -> Iterator[Candidate]:
        best = None
        for count, trial in enumerate(self._newton.steps(system, start, patience)):
            if best is None or trial.error < best.error:
                best = trial
            if count and trial.error > ACCURATE / 30:
                yield _candidate(system, trial, "newton")
        if best is not None and best.error < LAST_RESORT:
            self._solved = system, best.pair
            self._conic.suggest(system.scaled, best)
            x = system.scaled.answer(best.pair)
            inside = self._conic is system.oracle.model.prox
            yield _candidate(system, best, "newton")._replace(x=x, inside=inside, settled=True)


def _candidate(system: MVISystem, trial: KKTPoint, stage: str) -> Candidate:
    """With the KKT residual, in the user's units, standing in for the residual."""
    scaled = system.scaled
    lengths = norm_inf(scaled.point(np.ones(trial.z.size)))
    gap = np.sqrt(abs(trial.s @ trial.y) / max(scaled.cones.degree, 1)) if stage != "newton" else 0
    residual = max(
        norm_inf(trial.dual / scaled.dual_scale), lengths * max(norm_inf(trial.primal), gap)
    )
    return Candidate(scaled.point(trial.z), stage, residual=float(residual), settled=False)
