"""Solves the linearised KKT system, by static regularisation and iterative refinement.

    H dz + A'dy = f,        A dz - W'W (dy - target) = e

With δ added to H and to W'W the matrix is quasi-definite but for a skew part, so it can be
factorised without pivoting. That factorisation is the preconditioner of Krylov steps on the true
matrix. The error that δ causes is about δ |dz, dy|, and the error that rounding causes is about
ε / δ, so δ is moved towards where they balance.
"""

from dataclasses import dataclass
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

#: δ of a dense factorisation, which pivots. Like every δ, it is relative to the scaled data.
REGULARISATION = 1e-10


@dataclass(frozen=True)
class _RegularisationSettings:
    sparse_delta: float = 1e-8  #: Without pivoting, δ² must stay above the machine epsilon.
    min_delta: float = 1e-15  #: δ is lowered only while it is above this,
    max_delta: float = 1e-5  #: and raised only while it is below this.
    max_balance: float = 1e4  #: The regularisations of H and W'W are within this factor of δ.
    factor: float = 100.0  #: δ is raised and lowered by this factor.
    #: A solve that misses the regularised equations by this × |right side| has met a bad pivot.
    unstable: float = 1e-3
    max_steps_for_delta: int = 6  #: After more Krylov steps on one factorisation, δ is lowered.
    min_curvature: float = 1e-20  #: A smaller |H_jj| counts as no curvature.

    krylov_steps: int = 20  #: In one solve. Where the factorisation omits the skew part of H:
    krylov_steps_for_skew_values: int = 6  #: about what it saves by being symmetric,
    krylov_steps_for_skew_entries: int = 30  #: or by having a smaller pattern too.


_SETTINGS = _RegularisationSettings()
_KRYLOV_STEPS = {
    Omitted.NOTHING: _SETTINGS.krylov_steps,
    Omitted.SKEW_VALUES: _SETTINGS.krylov_steps_for_skew_values,
    Omitted.SKEW_ENTRIES: _SETTINGS.krylov_steps_for_skew_entries,
}


class Regularisation(NamedTuple):
    """What one factorisation has learnt about δ, for the next."""

    delta: float | None = None  #: None stands for the default.
    least: float = 0.0  #: With a smaller δ, rounding has spoilt a solve.
    balance: float = 1.0  #: H gets δ / this, and W'W gets δ × this.


class Direction(NamedTuple):
    dz: Array
    dy: Array
    #: e - A dz + W'W (dy - target): what the solve has left of the second equation.
    primal_error: Array
    #: The residual, relative to the right side. It stays large if there is no solution.
    misfit: float


class KKTFactor:
    """One factorisation, for any number of right sides.

    `blocks` give W'W / `block_scale`. `damping` adds to the regularisation of z. Refinement takes
    both regularisations out again; in the null space, the regularised solution stays. δ starts at
    `regularisation`, and is lowered only while above `least`. With `is_trial`, the pattern is
    never enlarged for the skew part of H.
    """

    def __init__(
        self,
        scaled: ScaledProgram,
        H: Matrix,
        blocks: list[BlockFor],
        ratio: Ratio,
        block_scale: Array | float,
        damping: Array | float = 0.0,
        regularisation: float | None = None,
        least: float = 0.0,
        balance: float = 1.0,
        is_trial: bool = False,
    ) -> None:
        self._scaled, self._H, self._blocks, self._ratio = scaled, H, blocks, ratio
        self._block_scale, self._damping, self._is_trial = block_scale, damping, is_trial
        self._least, self._steps_for_delta = max(least, _SETTINGS.min_delta), 0
        #: `_imbalance` is the last solve's error from δ in the first equation, over the second's.
        self._balance, self._imbalance = balance, 1.0
        if scaled.rows.epigraphs is None:
            scaled.rows.epigraphs = Epigraphs(scaled)
        epigraphs = scaled.rows.epigraphs
        self._rows: Rows = epigraphs.rows if epigraphs.columns.size else scaled.rows
        self._reduced_H = epigraphs.reduced(H) if epigraphs.columns.size else H
        assembly = assembly_for(self._rows, scaled.cones, self._reduced_H)
        self._is_sparse = isinstance(assembly, SparseAssembly)
        self._default = _SETTINGS.sparse_delta if self._is_sparse else REGULARISATION
        self.regularisation: float = regularisation or self._default
        self._factorise()

    @property
    def is_stable(self) -> bool:
        """Whether the factorisation pivoted, so that plain refinement is all that it needs."""
        return self._inner.is_stable

    @property
    def next_regularisation(self) -> Regularisation:
        """For a similar system. If taking δ out again has cost many steps, it is changed.

        Stability depends on the product of the two regularisations. So where one of them causes
        nearly all of the error, it is lowered at the other's expense.
        """
        delta, balance, factor = self.regularisation, self._balance, _SETTINGS.factor
        if self._steps_for_delta > _SETTINGS.max_steps_for_delta:
            change = min(max(sqrt(self._imbalance), 1 / factor), factor)
            is_unbalanced = not 1 / factor < self._imbalance < factor
            if (
                is_unbalanced
                and 1 / _SETTINGS.max_balance <= balance * change <= _SETTINGS.max_balance
            ):
                balance *= change
            elif delta > self._least:
                delta /= factor
        return Regularisation(delta, self._least, balance)

    def regularise_less(self) -> bool:
        """Factorise again with a smaller δ, unless it is as small as has proved safe."""
        if self.regularisation <= self._least:
            return False
        self.regularisation /= _SETTINGS.factor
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

        The goal is a 2-norm in the units of e.
        """
        # Dividing by the overall ratio puts both equations in the units of e.
        scale, width = self._ratio.overall, f.size
        right = np.concatenate([f / scale, e])
        shift = None if target is None else target / scale
        size = _norm(right) + (0.0 if shift is None else _norm(shift))
        solution, residual = self._refined(right, shift, size, refinements, goal)
        misfit = norm_inf(residual) / max(norm_inf(right), TINY)
        return Direction(solution[:width], solution[width:] * scale, residual[width:], misfit)

    def _refined(
        self, right: Array, shift: Array | None, size: float, refinements: int, goal: float | None
    ) -> tuple[Array, Array]:
        """The solution and its residual. A factorisation that proves too poor is replaced:

        - by one with a larger δ, if rounding leaves a residual above unstable × `size`;
        - by one with the skew part, if that was omitted and Krylov steps leave such a residual;
        - by one with a larger δ, if δ is below its default, Krylov steps miss the goal, and the
        error from rounding exceeds factor × that from δ.
        """
        while True:
            solution, image = self._correction(right, shift)
            residual = right - image
            if goal is not None and _norm(residual) <= goal:
                return solution, residual
            if goal is None or self.is_stable:
                for _ in range(refinements):
                    change, image = self._correction(residual)
                    solution, residual = solution + change, residual - image
                return solution, residual

            omitted = self._inner.omitted
            from_rounding, from_delta = self._errors(solution, residual)
            may_raise = not omitted and self.regularisation < _SETTINGS.max_delta
            if may_raise and not from_rounding <= _SETTINGS.unstable * size:
                self._regularise_more()
                continue
            correction = self._correction if omitted else self._counted_correction
            limit = _KRYLOV_STEPS[omitted]
            solution, residual = minimal_residual(correction, solution, residual, goal, limit)
            if _norm(residual) <= goal:
                return solution, residual
            if omitted:
                is_usable = _norm(residual) <= _SETTINGS.unstable * size
                if is_usable or (self._is_trial and omitted is Omitted.SKEW_ENTRIES):
                    return solution, residual
                assert isinstance(self._inner.assembly, SparseAssembly)
                self._inner.assembly.include_skew_part()
                self._factorise()
            elif (
                self.regularisation < self._default
                and from_rounding > _SETTINGS.factor * from_delta
            ):
                self._regularise_more()  # It had been lowered too far.
            else:
                return solution, residual

    def _errors(self, solution: Array, residual: Array) -> tuple[float, float]:
        """The norms of an unrefined solution's residual: the part from rounding, and from δ."""
        width, active = self._delta_z.size, self._active
        dual, primal = self._delta_z * solution[:width], -self._delta_y * solution[width:]
        self._imbalance = _norm(dual) / max(_norm(primal), TINY)
        from_delta = np.append(dual, primal[active])
        measured = np.append(residual[:width], residual[width:][active])
        return _norm(measured - from_delta), _norm(from_delta)

    def _regularise_more(self) -> None:
        self._least = self.regularisation = _SETTINGS.factor * self.regularisation
        self._steps_for_delta = 0
        self._factorise()

    def _factorise(self) -> None:
        time_left()
        self.__dict__.pop("_inner", None)  # Free the old one first: it may be large.
        try:
            self._inner = self._regularised()
        except np.linalg.LinAlgError:
            if not self._is_sparse or self.regularisation >= _SETTINGS.max_delta:
                raise
            self._regularise_more()

    def _regularised(self) -> Regularised:
        scaled, ratio, delta = self._scaled, self._ratio, self.regularisation * self._balance
        epigraphs, cones = scaled.rows.epigraphs, scaled.cones
        # A cone with a ratio of its own has δ in its own units. Without pivoting,
        # though, no δ may be smaller than the overall one.
        by_row = np.ones(1) if ratio.rows is None else ratio.rows
        if self._is_sparse:
            by_row = np.minimum(by_row, 1.0)
        self._delta_y = delta if ratio.rows is None else delta / by_row
        self._delta_z = self._primal_regularisation()

        block_scale = self._block_scale / ratio.overall
        G = Terms(cones, self._blocks, self._delta_y * block_scale, block_scale)
        relative = G.weights
        if ratio.rows is not None:
            relative = relative / G.by_term(np.minimum(by_row, 1.0))
        parts = self._reduced_H, ratio.overall, self._delta_z, G, relative
        if epigraphs.columns.size:
            inner: Regularised = Condensed(epigraphs, delta, *parts)
        else:
            inner = Regularised(self._rows, *parts)
        # Without pivoting, the equations of the linear rows that stay in the matrix may be missed.
        kept = inner.kept[: 0 if inner.is_stable else np.searchsorted(inner.kept, cones.linear)]
        self._active = kept[G.weights[kept] > 1]
        self._active_scaling = np.maximum(1 / G.weights[self._active] - delta, 0.0)
        return inner

    def _primal_regularisation(self) -> Array:
        """δ_j = δ min(H_jj, 1), so as not to swamp a small curvature; δ where there is none."""
        ratio, delta = self._ratio, self.regularisation / self._balance
        curvature = np.abs(self._H.diagonal()) / ratio.overall
        is_curved = curvature > _SETTINGS.min_curvature
        by_column = 1.0 if self._is_sparse else ratio.columns
        deltas = delta * np.where(is_curved, np.minimum(curvature, 1.0), by_column)
        if self._is_sparse:
            # A pivot H_jj + δ_j below δ would spoil the pivots of the rows that follow it. A delay
            # x⁴ has such an H_jj on an unused link.
            deltas = np.maximum(deltas, delta - curvature)
        return np.asarray(deltas + self._damping / ratio.overall)

    def _correction(self, right: Array, target: Array | None = None) -> tuple[Array, Array]:
        """The regularised system's solution, and the true system's left side there."""
        scaled, width = self._scaled, self._delta_z.size
        f, e = right[:width], right[width:]
        if target is None:
            dz, change = self._inner.solve(f, e)
        else:
            dz, change = self._inner.solve(f - scaled.At @ target, e + self._delta_y * target)
        dy = change if target is None else change + target
        # W'W may be infinite, but the regularised equation holds, and differs by δ dy alone.
        primal = e + self._delta_y * dy
        if (active := self._active).size:
            primal[active] = (scaled.A @ dz)[active] - self._active_scaling * change[active]
        dual = self._H @ dz / self._ratio.overall + scaled.At @ dy
        return np.concatenate([dz, dy]), np.concatenate([dual, primal])

    def _counted_correction(self, right: Array) -> tuple[Array, Array]:
        self._steps_for_delta += 1
        return self._correction(right)


def _norm(vector: Array) -> float:
    return sqrt(vector @ vector)
