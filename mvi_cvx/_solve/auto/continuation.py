"""The homotopy as a stage: paths from one start after another, each finished by Newton's method.

It needs neither a monotone T nor a good start, only the entries of T's Jacobian. The weights of a
path are fixed at its start, and suit it less the further it goes. So a path that does not end at a
solution is followed by others, each from a start of the sizes that the last has reached.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from mvi_cvx._errors import TooLargeError, UndefinedError
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import KKTPoint
from mvi_cvx._rounding import LINEAR_SOLVE
from mvi_cvx._solve.auto.equilibrium import MVISystem, scaled_system_at
from mvi_cvx._solve.auto.finish import ConicFinish
from mvi_cvx._solve.auto.refinement import refinements
from mvi_cvx._solve.auto.structure import Structure
from mvi_cvx._solve.homotopy.completion import completed
from mvi_cvx._solve.homotopy.equations import Start
from mvi_cvx._solve.homotopy.path import Path
from mvi_cvx._solve.homotopy.starts import Starts
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _ContinuationSettings:
    #: The patience of the first path from a start, and of those from the sizes that it reaches.
    first_patience: int = 25
    restart_patience: tuple[int, ...] = (25, 150)
    #: A path that turns back past its start is followed again with W = this * ω / u². Since W then
    #: dominates F', the start is the only point of the path at t = 1, and it cannot turn back.
    strong_proximal: float = 3.0
    #: Random starts are tried while their number * the unknowns is at most this.
    random_unknowns: int = 20_000
    #: A point's unknown entries are estimated, by dense least squares, up to this size.
    max_completed_unknowns: int = 500
    #: The curved cones' scaling matrices are written out, if they have at most this many entries.
    max_cone_entries: int = 4_000_000


_SETTINGS = _ContinuationSettings()

_Beginning = Callable[[], tuple[MVISystem, Start]]


class Homotopy:
    """Each method is a finite stage, which yields nothing if the model does not suit it."""

    def __init__(
        self,
        oracle: CountingOracle,
        finish: ConicFinish,
        consistent: Callable[[Array], Array] | None = None,
    ) -> None:
        """`consistent` is as in `Starts`."""
        assert oracle.model.conic is not None
        self._oracle, self._finish = oracle, finish
        self._data = oracle.model.conic.model.data
        self._starts = Starts(oracle.T, self._data.box, self._system_at, consistent)

    def cold(self, signs_first: bool = False) -> Iterator[Candidate]:
        """From the starts that need no guess and no random numbers."""
        stages = self._paths(self._starts.fitted), self.by_signs()
        for stage in reversed(stages) if signs_first else stages:
            yield from stage

    def by_signs(self) -> Iterator[Candidate]:
        """From where the signs of T lead, which suits a T whose rows decay exponentially."""
        if not self._oracle.model.operator.affine:
            yield from self._paths(self._starts.by_signs, restart=False)

    def near(self, given: Array) -> Iterator[Candidate]:
        """From a given point, in which NaN marks an unknown entry."""
        data = self._data
        if np.isnan(given).any() and data.width <= _SETTINGS.max_completed_unknowns:
            with suppress(UndefinedError, TooLargeError):
                system, start = self._starts.near(given)
                z = data.embed(given, np.nan * start.z) / system.scaled.scaling.columns
                pair = completed(system, np.where(np.isnan(z), start.z, z), np.isnan(z))
                yield from self._newton_steps(system, pair, start.units)
        yield from self._paths(partial(self._starts.near, given))

    def random(self, seeds: range) -> Iterator[Candidate]:
        for seed in seeds[: max(1, _SETTINGS.random_unknowns // self._data.width)]:
            yield from self._paths(partial(self._starts.random, seed))

    def _system_at(self, x: Array, sizes: Array | None) -> MVISystem:
        if not Structure(self._oracle, x).has_matrix(x):
            raise TooLargeError("The homotopy needs the entries of T's Jacobian.")
        if sizes is not None:
            sizes = self._data.embed(sizes, np.zeros(self._data.width))
        return scaled_system_at(self._oracle, self._data, x, sizes)

    def _paths(self, beginning: _Beginning, restart: bool = True) -> Iterator[Candidate]:
        entries = sum(each.rows.size * each.rows.shape[1] for each in self._data.cones.curved)
        if entries > _SETTINGS.max_cone_entries:
            return
        with suppress(UndefinedError, TooLargeError):
            system, start = beginning()
            yield from self._follow(system, path := Path(system, start, _SETTINGS.first_patience))
            if path.has_turned_back:
                start = start._replace(proximal=_SETTINGS.strong_proximal / start.barrier)
                yield from self._follow(
                    system, path := Path(system, start, _SETTINGS.restart_patience[-1])
                )
            for patience in _SETTINGS.restart_patience if restart else ():
                system, start = self._starts.after(system, path.reached.z, path.units)
                yield from self._follow(system, path := Path(system, start, patience))

    def _follow(self, system: MVISystem, path: Path) -> Iterator[Candidate]:
        for point, is_near_end in path:
            yield self._finish.candidate(system, point, "homotopy")
            if is_near_end:
                yield from self._newton_steps(system, point.pair, path.units)

    def _newton_steps(
        self, system: MVISystem, pair: PrimalDual, units: Array
    ) -> Iterator[Candidate]:
        """If they converge to a point that fails the check, that point is corrected."""
        finish, earlier = self._finish, self._finish.solved
        yield from finish.refine(system, pair)
        if finish.solved is None or finish.solved is earlier:
            return
        # A row whose terms all vanish at the solution passes only where they are exactly zero.
        scaled, (z, y) = system.scaled, finish.solved[1]
        z = np.where(np.abs(z) > LINEAR_SOLVE * units, z, 0.0)
        slack = scaled.b - scaled.A @ z
        s = scaled.cones.split(-slack)[1]
        point = KKTPoint(z, y, s, system.F(z) + scaled.At @ y, s - slack, 0.0)
        for each in chain([point], refinements(system, point.pair)):
            yield finish.offer(system, each, "newton")
