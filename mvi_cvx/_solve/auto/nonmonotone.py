"""The stages that do not need a monotone T, and which of them one solve has tried.

An affine T on a polyhedron gets Lemke's method. A nonlinear T gets Newton's method, with full and
then with damped steps, from the start, from the variables' earlier values, and from all ones. The
last resort for both is the homotopy.

From a start that the user gave, Newton's method goes first.

The default's first attempt calls on these between its own stages. If it fails, as by diverging,
what it has left untried runs in further attempts.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from sys import maxsize

import numpy as np

from mvi_cvx._errors import TooLargeError, UndefinedError
from mvi_cvx._operator.sparsity import column_offsets
from mvi_cvx._solve.auto.complementarity import PolyhedralKKT, SeparableModel
from mvi_cvx._solve.auto.continuation import Homotopy
from mvi_cvx._solve.auto.equilibrium import scaled_system_at
from mvi_cvx._solve.auto.finish import ConicFinish
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.auto.josephy import josephy_newton
from mvi_cvx._solve.auto.pivoting import Pivoting, VertexSearch
from mvi_cvx._solve.auto.structure import Structure
from mvi_cvx._solve.monotonicity import MonotonicityWatch
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.schedule import Schedule
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _NonmonotoneSettings:
    """The order of a polyhedron is its unknowns plus its rows. A pivot costs about its square."""

    order_to_pivot_first: int = 1_000  #: Up to this order, pivots may precede the other stages;
    order_to_pivot: int = 2_000  #: up to this, they run between them, and when solving again;
    order_to_pivot_last: int = 6_000  #: and up to this, once all else has failed.
    pivots: int = 3_000  #: The pivots in round k are this * growth^k.
    probes: int = 6  #: The random d along which T is tested for monotonicity.
    probe_error: float = 1e-4  #: It fails if d'J d < -this * |d|'|J d|.
    #: A black box's Jacobian is differenced in full if a few columns suggest nnz <= this.
    max_entries: int = 5_000_000
    random_paths: int = 3  #: The homotopy's random starts, after those that it fits.


_SETTINGS = _NonmonotoneSettings()

Stage = Iterator[Candidate]


class NonmonotoneStages:
    """Each method is a finite stage, which yields nothing if the model does not suit it."""

    def __init__(
        self,
        finish: ConicFinish | None,
        pivoting: Pivoting | None,
        values: Array | None,
        is_start_given: bool,
    ) -> None:
        """`pivoting` is None unless T is affine. `values` are the variables' before the solve."""
        self._finish, self._pivoting, self._is_start_given = finish, pivoting, is_start_given
        self._values = values
        self._search: VertexSearch | None = None
        self._newton_runs: set[tuple[bytes, bool]] = set()
        self._has_run_homotopy = False
        #: The first attempt's evidence; None if that found no point at which T is defined.
        self.watch: MonotonicityWatch | None = None

    def further_attempts(self, max_iter: int) -> Schedule:
        """They are finite, but for pivoting on a bounded polyhedron, and so cannot stall."""
        last = Schedule("auto", self._last_resort, max_iter, patience=maxsize, reads_start=False)
        stage = self._pivots_to_the_end if self._pivoting else self.other_starts
        return Schedule("auto", stage, max_iter, patience=maxsize, fallback=lambda: last)

    def should_pivot_first(self, model: Structure) -> bool:
        """Whether T is affine and not monotone, on a polyhedron that is not large."""
        order = _SETTINGS.order_to_pivot_first
        is_indefinite = self._pivoting is not None and model.is_indefinite(order // 2)
        return is_indefinite and model.is_polyhedral(order)

    def after_newton(self, oracle: CountingOracle, model: Structure, x: Array) -> Stage:
        """What precedes interior-point steps once the separable Newton steps have failed.

        Those factorise without pivoting, which fails if the equations are listed in another order.
        """
        if self._is_start_given:
            yield from self.newton(oracle, x)
        elif self.should_pivot_first(model):
            yield from self.pivots(oracle, model)

    def pivots(self, oracle: CountingOracle, model: Structure, factor: int = 1) -> Stage:
        """Goes on with the paths from vertices."""
        if self._pivoting and model.is_polyhedral(_SETTINGS.order_to_pivot):
            self._search = self._search or self._pivoting.search(oracle)
            yield from self._search.run(oracle, factor * _SETTINGS.pivots)

    def pivots_from_last_active_set(self, oracle: CountingOracle, model: Structure) -> Stage:
        if self._pivoting and model.is_polyhedral(_SETTINGS.order_to_pivot):
            yield from self._pivoting.from_last_active_set(oracle)

    def newton(self, oracle: CountingOracle, start: Array, damped: bool = False) -> Stage:
        """Josephy's method for an entrywise prox, and on a polyhedron for a T that is not monotone.

        Any other model gets semismooth Newton steps on its KKT system, which do not pivot.
        """
        if (start.tobytes(), damped) in self._newton_runs:
            return
        self._newton_runs.add((start.tobytes(), damped))
        model = Structure(oracle, start)
        with suppress(UndefinedError, TooLargeError):
            x = oracle.retreat(oracle.project(start) if model.is_separable else start)[0]
            if not model.has_second_order_stages():
                return
            if model.is_separable:
                yield from josephy_newton(SeparableModel(oracle, x), damped)
            elif self._finish and oracle.model.conic and model.has_matrix(x):
                if model.is_polyhedral(maxsize) and _is_not_monotone(oracle, x):
                    system = scaled_system_at(oracle, oracle.model.conic.model.data, x)
                    yield from josephy_newton(PolyhedralKKT(system, self._finish, x), damped)
                if not damped:
                    yield from self._finish.from_iterate(oracle, x, 1 / oracle.lipschitz(x))

    def newton_unless_monotone(self, oracle: CountingOracle, start: Array) -> Stage:
        """For a given start on a large model, where the loop is quicker if T is monotone."""
        with suppress(UndefinedError):
            if _is_not_monotone(oracle, start):
                _learn_pattern(oracle, start)
                yield from self.newton(oracle, start)

    def other_starts(self, oracle: CountingOracle, x: Array) -> Stage:
        if oracle.model.operator.affine:  # It is its own linearisation, at any start.
            if Structure(oracle, x).is_separable:
                yield from self.newton(oracle, x)
            return
        values = [self._values] if self._values is not None and self._values.any() else []
        for start in (x, *values, np.ones(x.size)):
            yield from self.newton(oracle, start)
            yield from self.newton(oracle, start, damped=True)

    def homotopy(self, oracle: CountingOracle, x: Array) -> Stage:
        if self._finish and not self._has_run_homotopy:
            self._has_run_homotopy = True
            paths = Homotopy(oracle, self._finish)
            if self._is_start_given:
                yield from paths.near(x)
            yield from paths.cold()

    def _pivots_to_the_end(self, oracle: CountingOracle, x: Array) -> Stage:
        if self._pivoting and Structure(oracle, x).is_polyhedral(_SETTINGS.order_to_pivot_last):
            search = self._search or self._pivoting.search(oracle)
            yield from search.run(oracle, _SETTINGS.pivots)
            if not search.is_exhausted and search.is_bounded:
                yield from search.run(oracle)

    def _last_resort(self, oracle: CountingOracle, x: Array) -> Stage:
        """The homotopy, unless T seems monotone: it could then find nothing new."""
        model = Structure(oracle, x)
        may_help = self.watch is None or self.watch.violation is not None
        with suppress(UndefinedError):
            may_help = may_help or model.is_indefinite(_SETTINGS.order_to_pivot)
        if self._finish and may_help and model.has_second_order_stages():
            yield from self.homotopy(oracle, x)
            yield from Homotopy(oracle, self._finish).random(range(_SETTINGS.random_paths))


def _is_not_monotone(oracle: CountingOracle, x: Array) -> bool:
    """By the iterates so far, by d'J d < 0 for a random d, or by a Cholesky factorisation."""
    if oracle.monotonicity.violation is not None:
        return True
    J, rng = jacobian_at(oracle, x, oracle.T(x), as_matrix=False), np.random.default_rng(0)
    lengths = np.abs(x) if x.any() else np.ones(x.size)
    for d in lengths * rng.standard_normal((_SETTINGS.probes, x.size)):
        if (terms := d * (J @ d)).sum() < -_SETTINGS.probe_error * np.abs(terms).sum():
            return True
    model = Structure(oracle, x)
    is_cheap = model.is_small or not model.is_black_box
    return is_cheap and model.is_indefinite(_SETTINGS.order_to_pivot_first)


def _learn_pattern(oracle: CountingOracle, x: Array) -> None:
    """Differences every column of a large black box whose sparse pattern probing has not found.

    Later Jacobians then take a call of T for each colour of that pattern.
    """
    model = Structure(oracle, x)
    if model.is_black_box and not model.has_matrix(x):
        Tx = oracle.T(x)
        columns = column_offsets(jacobian_at(oracle, x, Tx, as_matrix=False))
        if max(map(len, columns)) * x.size <= _SETTINGS.max_entries:
            oracle.model.differences(oracle.T, x, Tx)
