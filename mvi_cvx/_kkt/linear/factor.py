"""The KKT system's linearisation, solved through a regularised factorisation and refinement."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from mvi_cvx._kkt.cones import BlockFor
from mvi_cvx._kkt.linear.epigraphs import Condensed, Epigraphs
from mvi_cvx._kkt.linear.regularised import Regularised, assembly_for
from mvi_cvx._kkt.linear.sparse import Omitted, SparseAssembly
from mvi_cvx._kkt.linear.terms import Terms
from mvi_cvx._kkt.rows import Rows
from mvi_cvx._kkt.scaled import ScaledProgram
from mvi_cvx._kkt.system import Ratio
from mvi_cvx._linalg import TINY, minimal_residual, norm_inf
from mvi_cvx._runtime.clock import time_left
from mvi_cvx._types import Array, Matrix

#: δ, relative to the scaled data. It makes the matrix quasi-definite where z or y is not unique.
REGULARISATION = 1e-10
# Without pivoting, the product of two such pivots must stay above rounding.
_WITHOUT_PIVOTING = 1e-8
# A solve that misses its own, regularised, equations by this share has met a bad pivot.
_UNSTABLE = 1e-3
# δ then grows by this factor, up to this size.
_GROWTH, _LARGEST = 100.0, 1e-5
# It shrinks by that factor too, down to this size, where it hides rows that are nearly dependent.
_SMALLEST = 1e-15
# It also does so after this many Krylov steps on one factorisation.
_MANY_STEPS = 6
# A column with a smaller diagonal is regularised by the size of its terms instead.
_NO_CURVATURE = 1e-20
# Krylov steps for one solve. Where the factorisation omits something, about what it saves by that.
_KRYLOV_STEPS = {Omitted.NOTHING: 20, Omitted.SKEW_VALUES: 6, Omitted.SKEW_ENTRIES: 30}


class Regularisation(NamedTuple):
    """What one factorisation has learnt about δ, for the next."""

    delta: float | None = None  #: None stands for the default.
    least: float = 0.0  #: A smaller δ has met a bad pivot.


class Direction(NamedTuple):
    dz: Array
    dy: Array
    #: e - A dz + W'W (dy - target): what the regularisation has left of the second equation.
    unmet: Array
    #: The residual, relative to the right side. It stays large if there is no solution.
    misfit: float


class KKTFactor:
    """Solves H dz + A'dy = f and A dz - W'W (dy - target) = e.

    `blocks` give W'W / `unit`. `damping` adds to the regularisation of z. Refinement takes both
    regularisations out again, and leaves the free directions where they were. δ starts at
    `regularisation`, and is never lowered below `least`. A trial is not worth a larger pattern.
    """

    def __init__(
        self,
        scaled: ScaledProgram,
        H: Matrix,
        blocks: list[BlockFor],
        ratio: Ratio,
        unit: Array | float,
        damping: Array | float = 0.0,
        regularisation: float | None = None,
        least: float = 0.0,
        is_trial: bool = False,
    ) -> None:
        self._scaled, self._H, self._blocks, self._ratio = scaled, H, blocks, ratio
        self._unit, self._damping, self._is_trial = unit, damping, is_trial
        #: The least δ that has not met a bad pivot, and the Krylov steps that δ alone has cost.
        self.least, self._steps = max(least, _SMALLEST), 0
        if scaled.rows.epigraphs is None:
            scaled.rows.epigraphs = Epigraphs(scaled)
        found = scaled.rows.epigraphs
        self._rows: Rows = found.rows if found.columns.size else scaled.rows
        self._reduced = found.reduced(H) if found.columns.size else H
        self._is_sparse = isinstance(
            assembly_for(self._rows, scaled.cones, self._reduced), SparseAssembly
        )
        self.regularisation: float = regularisation or (
            _WITHOUT_PIVOTING if self._is_sparse else REGULARISATION
        )
        self._factorise()

    @property
    def is_stable(self) -> bool:
        """Whether the factorisation pivoted, so that plain refinement is all that it needs."""
        return self._inner.is_stable

    @property
    def next_regularisation(self) -> Regularisation:
        """δ for a similar system: less, if taking it out again has cost many steps."""
        is_costly = self._steps > _MANY_STEPS and self.regularisation > self.least
        return Regularisation(self.regularisation / (_GROWTH if is_costly else 1.0), self.least)

    def regularise_less(self) -> bool:
        """Factorise again with a smaller δ, unless it is as small as has proved safe."""
        if self.regularisation <= self.least:
            return False
        self.regularisation /= _GROWTH
        self._factorise()
        return True

    def solve(
        self,
        f: Array,
        e: Array,
        target: Array | None = None,
        refinements: int = 1,
        goal: float | None = None,
    ) -> Direction:
        """By plain `refinements`; or, given a `goal` for the residual, by what that needs.

        The goal is in the units of e.
        """
        # Dividing by the overall ratio puts both equations in the units of e.
        scale, width = self._ratio.overall, f.size
        right = np.concatenate([f / scale, e])
        shift = None if target is None else target / scale
        size = sqrt(right @ right) + (0.0 if shift is None else sqrt(shift @ shift))
        solution, residual = self._refined(right, shift, size, refinements, goal)
        misfit = norm_inf(residual) / max(norm_inf(right), TINY)
        return Direction(solution[:width], solution[width:] * scale, residual[width:], misfit)

    def _refined(
        self, right: Array, shift: Array | None, size: float, refinements: int, goal: float | None
    ) -> tuple[Array, Array]:
        """The solution and its residual. A factorisation that proves too poor is replaced."""
        while True:
            solution, image = self._correction(right, shift)
            residual = right - image
            if goal is not None and sqrt(residual @ residual) <= goal:
                return solution, residual
            if goal is None or self.is_stable:
                for _ in range(refinements):
                    change, image = self._correction(residual)
                    solution, residual = solution + change, residual - image
                return solution, residual
            if self._needs_more_regularisation(solution, residual, size):
                self.least = self.regularisation = _GROWTH * self.regularisation
            else:
                omitted = self._inner.omitted
                solution, residual = minimal_residual(
                    self._correction if omitted else self._counted_correction,
                    *(solution, residual, goal, _KRYLOV_STEPS[omitted]),
                )
                is_final = not omitted or (self._is_trial and omitted is Omitted.SKEW_ENTRIES)
                if is_final or sqrt(residual @ residual) <= max(goal, _UNSTABLE * size):
                    return solution, residual
                assert isinstance(self._inner.assembly, SparseAssembly)
                self._inner.assembly.take_in_skew()
            self._factorise()

    def _factorise(self) -> None:
        time_left()
        self.__dict__.pop("_inner", None)  # Free the old one first: it may be large.
        try:
            self._inner = self._regularised()
        except np.linalg.LinAlgError:
            if not self._is_sparse or self.regularisation >= _LARGEST:
                raise
            self.least = self.regularisation = _GROWTH * self.regularisation
            self._factorise()

    def _regularised(self) -> Regularised:
        scaled, ratio, delta = self._scaled, self._ratio, self.regularisation
        found, cones = scaled.rows.epigraphs, scaled.cones
        rows, H = self._rows, self._reduced
        share, columns = np.ones(1) if ratio.rows is None else ratio.rows, ratio.columns
        if self._is_sparse:
            share, columns = np.minimum(share, 1.0), 1.0
        unit, self._delta = (
            self._unit / ratio.overall,
            delta if ratio.rows is None else delta / share,
        )
        G = Terms(cones, self._blocks, self._delta * unit, unit)
        own = np.abs(self._H.diagonal()) / ratio.overall
        self._diagonal = delta * np.where(own > _NO_CURVATURE, np.minimum(own, 1.0), columns)
        self._diagonal += self._damping / ratio.overall
        relative = (
            G.weights if ratio.rows is None else G.weights / G.by_term(np.minimum(share, 1.0))
        )
        parts = H, ratio.overall, self._diagonal, G, relative
        inner = Condensed(found, delta, *parts) if found.columns.size else Regularised(rows, *parts)
        # A factorisation may miss the equations of the rows that it keeps, so those are measured.
        kept = inner.kept[: 0 if inner.is_stable else np.searchsorted(inner.kept, cones.linear)]
        self._tight = kept[G.weights[kept] > 1]
        self._w = np.maximum(1 / G.weights[self._tight] - delta, 0.0)
        return inner

    def _correction(self, right: Array, target: Array | None = None) -> tuple[Array, Array]:
        """The regularised system's solution, and the true system's left side there."""
        scaled, width = self._scaled, self._diagonal.size
        f, e = right[:width], right[width:]
        if target is None:
            dz, change = self._inner.solve(f, e)
        else:
            dz, change = self._inner.solve(f - scaled.At @ target, e + self._delta * target)
        dy = change if target is None else change + target
        # W'W may be infinite, but the regularised equation holds, and differs by δ dy alone.
        primal = e + self._delta * dy
        if (tight := self._tight).size:
            primal[tight] = (scaled.A @ dz)[tight] - self._w * change[tight]
        dual = self._H @ dz / self._ratio.overall + scaled.At @ dy
        return np.concatenate([dz, dy]), np.concatenate([dual, primal])

    def _counted_correction(self, right: Array) -> tuple[Array, Array]:
        self._steps += 1
        return self._correction(right)

    def _needs_more_regularisation(self, solution: Array, residual: Array, size: float) -> bool:
        if self._inner.omitted or self.regularisation >= _LARGEST:
            return False
        width = self._diagonal.size
        error = residual[:width] - self._diagonal * solution[:width]
        unmet = (residual[width:] + self._delta * solution[width:])[self._tight]
        return not sqrt(error @ error + unmet @ unmet) <= _UNSTABLE * size
