"""Predictor-corrector path following, around turning points.

Each step factorises once, for Newton's step towards the path and for the tangent, and takes the
longest combination of them that stays near the path. If F is not monotone, t may have to rise for
a while. It rises wherever the determinant's sign differs from that at the start.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.system import KKTPoint, KKTSystem
from mvi_cvx._solve.homotopy.equations import HomotopyEquations, PathDirections, PathPoint, Start
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _PathFollowingSettings:
    max_steps: int = 150
    #: Progress: t < this * its value at the last progress.
    progress_factor: float = 0.1
    #: A step changes t by at most this * t,
    max_fraction_of_t: float = 0.95
    #: and z[j] by at most this * (|z[j]| + u[j]).
    max_relative_move: float = 2.0
    #: The lengths that are tried are this to the powers 0, 1, ...
    backtracking_factor: float = 0.7
    backtracks: int = 14
    #: Newton's method is tried once |dz[j] / d log t| <= this * (|z[j]| + u[j]) for every j,
    converged_rate: float = 0.01
    #: and again whenever t has fallen to this times its value at the last try.
    retry_factor: float = 0.03
    #: A path is given up unless min_t < t < max_t and every |z[j]| <= max_growth * u[j].
    min_t: float = 1e-24
    max_t: float = 2.0
    max_growth: float = 1e14


_SETTINGS = _PathFollowingSettings()


class Path:
    """Iterating it follows the path from a start, at which F must be defined."""

    def __init__(self, system: KKTSystem, start: Start, patience: int) -> None:
        """It is given up after `patience` steps without progress in t."""
        self._patience = patience
        self._system, self._equations = system, HomotopyEquations(system, start)
        self._inequalities = system.scaled.cones.inequalities
        #: The last point so far, and the unit of each unknown.
        self.reached, self.units = self._equations.first, start.units

    @property
    def has_turned_back(self) -> bool:
        return self.reached.t > 1

    def __iter__(self) -> Iterator[tuple[KKTPoint, bool]]:
        """Each point, and whether to try Newton's method from it, as near the path's end."""
        here, equations = self._equations.first, self._equations
        F, first_sign, tried_at = self._system.F(here.z), 0, np.inf
        t_then, progress_at = here.t, 0
        for count in range(1, _SETTINGS.max_steps + 1):
            try:
                directions = equations.directions(here, F)
            except (np.linalg.LinAlgError, UndefinedError):
                return
            first_sign = first_sign or directions.determinant_sign
            found = self._step(here, F, directions, -directions.determinant_sign * first_sign)
            self.reached = here if found is None else found[0]
            if here.t < _SETTINGS.progress_factor * t_then:
                t_then, progress_at = here.t, count
            has_stalled = count >= min(progress_at + self._patience, _SETTINGS.max_steps)
            is_last = found is None or has_stalled or self._is_out_of_range(self.reached)
            rate = np.abs(directions.tangent.z / (np.abs(here.z) + self.units)).max()
            is_due = rate < _SETTINGS.converged_rate and here.t < _SETTINGS.retry_factor * tried_at
            tried_at = here.t if is_due else tried_at
            dual, primal = equations.residuals(here, F)
            yield KKTPoint(here.z, here.y, here.s, dual, primal, np.inf), is_due or is_last
            if found is None or is_last:
                return
            here, F = found

    def _is_out_of_range(self, point: PathPoint) -> bool:
        growth = np.abs(point.z / self.units).max()
        return not (_SETTINGS.min_t < point.t < _SETTINGS.max_t and growth <= _SETTINGS.max_growth)

    def _relative(self, here: PathPoint, move: PathPoint) -> Array:
        """The change of each coordinate, as a fraction of its size."""
        rows, sizes = self._inequalities, np.abs(here.z) + self._equations.units
        parts = move.z / sizes, move.s[rows] / here.s[rows], move.y[rows] / here.y[rows]
        return np.concatenate([*parts, [move.t / here.t]])

    def _step(
        self, here: PathPoint, F: Array, directions: PathDirections, sign: int
    ) -> tuple[PathPoint, Array] | None:
        """The longest step along the path that stays near it, or else one towards it.

        `sign` is -1 if t is to fall, and 1 if it is to rise. Pure corrector steps shrink by the
        square of the backtracking factor, so that the shortest is about 1e-4.
        """
        equations, (corrector, tangent, _, row_scales) = self._equations, directions
        c, v = self._relative(here, corrector), self._relative(here, tangent)
        # Near a turning point both directions are long, and only their difference is of use. So
        # the corrector is made orthogonal to the tangent, as in pseudo-arclength continuation.
        corrector = corrector.plus(-float(c @ v / (v @ v)), tangent)
        max_rate = np.abs(v[: here.z.size]).max()
        longest = sign * min(_SETTINGS.max_fraction_of_t, _SETTINGS.max_relative_move / max_rate)
        lengths = _SETTINGS.backtracking_factor ** np.arange(_SETTINGS.backtracks)
        corrected = here.plus(1.0, corrector)
        present = max(1.0, equations.distance(here, F, row_scales))
        for point, allowed in chain(
            ((corrected.plus(longest * length, tangent), 1.0) for length in lengths),
            ((here.plus(length**2, corrector), present) for length in lengths),
        ):
            if equations.is_interior(here, point):
                try:
                    there = self._system.F(point.z)
                except UndefinedError:
                    continue
                if equations.distance(point, there, row_scales) < allowed:
                    return point, there
        return None
