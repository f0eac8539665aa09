"""The Josephy-Newton method, for a nonlinear T and a prox that acts entry by entry.

Each step solves the problem with T replaced by its linearisation, T x + J (u - x), by active-set
iterations. Where no bound is met that is Newton's step for T x = 0, so the iterates depend neither
on the units nor on the order of the equations. Nothing here assumes that T is monotone.

A run takes either full steps, cut only to stay where T is defined, or steps that are damped by
Deuflhard's natural monotonicity test, which has the same invariance: the length λ is accepted if
|J⁻¹ T(x + λ Δ)| <= (1 - λ / 4) |Δ| (Newton Methods for Nonlinear Problems, section 3.3).
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import inf

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import Solver, norm_inf
from mvi_cvx._linalg.low_rank import is_matrix_free, rescaled, submatrix
from mvi_cvx._rounding import LINEAR_SOLVE
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.auto.square import square_solver
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array, Matrix

STAGE = "newton"


@dataclass(frozen=True)
class _JosephySettings:
    """Row i has the scale d_i = |T x|_i + (|J||x|)_i, and entry j the length l_j of `_scales`."""

    max_steps: int = 100
    max_setbacks: int = 10  #: A run ends after so many steps that did not reduce the residual.
    prox_step: float = 1e-3  #: The active set is that of prox(x - Λ T x), Λ = this * l / d.
    max_active_sets: int = 12  #: The iterations spent on one linearised problem.
    max_halvings: int = 14  #: The shortest step is λ = 2^-this.
    accurate: float = 1e-9  #: Below this relative residual, a step that gains nothing is the last.


_SETTINGS = _JosephySettings()


def josephy_newton(oracle: CountingOracle, x: Array, damped: bool) -> Iterator[Candidate]:
    """One run from x, which ends early where T is undefined or a linear system fails."""
    with suppress(np.linalg.LinAlgError, UndefinedError, OverflowError):
        yield from _run(oracle, x, damped)


def _run(oracle: CountingOracle, x: Array, damped: bool) -> Iterator[Candidate]:
    Tx, setbacks, first = oracle.T(x), 0, None
    for _ in range(_SETTINGS.max_steps):
        J = jacobian_at(oracle, x, Tx)
        if is_matrix_free(J):
            return
        model = _LinearisedProblem(oracle, x, Tx, J)
        first = first or model
        before = model.error(x, Tx)
        x, Tx = model.step(damped)
        error = model.error(x, Tx)
        # Where the solution is 0 the terms vanish with the residual, so the first ones count too.
        exact = min(error, first.error(x, Tx) / LINEAR_SOLVE**0.5) < LINEAR_SOLVE
        converged = exact or before / 2 < error < _SETTINGS.accurate
        yield Candidate(x, STAGE, inside=True, settled=converged, can_improve=True)
        setbacks += not error < before
        if setbacks >= _SETTINGS.max_setbacks or (converged and not error < before / 2):
            return


class _LinearisedProblem:
    """The problem with T linearised at x."""

    def __init__(self, oracle: CountingOracle, x: Array, Tx: Array, J: Matrix) -> None:
        self._oracle, self._x, self._Tx, self._J = oracle, x, Tx, J
        self._rows, self._lengths = _scales(J, x, Tx)
        self._steps = _SETTINGS.prox_step * self._lengths / self._rows

    def error(self, u: Array, Tu: Array) -> float:
        """The largest entry of T u plus a subgradient, relative to its row's scale at x."""
        return norm_inf(self._residual(u, Tu)[0] / self._rows)

    def step(self, damped: bool) -> tuple[Array, Array]:
        """The next iterate, and T there."""
        target, correction = self._solution()
        move = target - self._x
        size = np.linalg.norm(move / self._lengths)
        for halvings in range(_SETTINGS.max_halvings + 1):
            length = 0.5**halvings
            u = self._x + length * move if halvings else target
            with suppress(UndefinedError):
                Tu = self._oracle.T(u)
                if not damped or size < _SETTINGS.accurate:
                    return u, Tu
                nonlinear_part = Tu - self._Tx - length * (self._J @ move)
                simplified = (1 - length) * move + correction(nonlinear_part)
                if np.linalg.norm(simplified / self._lengths) <= (1 - length / 4) * size:
                    return u, Tu
        raise UndefinedError("No step along Newton's direction is acceptable.")

    def _solution(self) -> tuple[Array, Callable[[Array], Array]]:
        """The solution, and how it would move with a change in T's constant term.

        If the active sets cycle, it is the iterate with the least residual, brought into C.
        """
        u, best, least, seen = self._x, None, inf, set()
        residual, slope = self._residual(u, self._Tx)
        for _ in range(_SETTINGS.max_active_sets):
            seen.add((slope > 0).tobytes())
            held, correction = self._factorise(residual, slope)
            u = u + held + correction(residual + self._J @ held)
            Tu = self._Tx + self._J @ (u - self._x)
            before, (residual, slope) = slope, self._residual(u, Tu)
            inside = self._oracle.prox(u - self._steps * Tu, self._steps)
            if np.array_equal(before > 0, slope > 0):
                return inside, correction
            error = self.error(inside, self._Tx + self._J @ (inside - self._x))
            if best is None or error < least:
                best, least = (inside, correction), error
            if (slope > 0).tobytes() in seen:
                break
        assert best is not None
        return best

    def _residual(self, u: Array, Tu: Array) -> tuple[Array, Array]:
        """(u - prox(u - Λ T u)) / Λ, without cancellation where the prox is idle, and its slope."""
        v = u - self._steps * Tu
        image = self._oracle.prox(v, self._steps)
        slope = self._oracle.model.prox.derivative(v, self._steps)
        if slope is None:
            raise UndefinedError("The prox has no derivative.")
        return np.where(image == v, Tu, (u - image) / self._steps), slope

    def _factorise(self, residual: Array, slope: Array) -> tuple[Array, Solver]:
        """For ((1 - D) / Λ + D J) Δ = -residual, where D is the slope.

        Returns Δ on the entries with D = 0, and the solver for the others.
        """
        free = np.flatnonzero(slope > 0)
        rows, lengths, D = self._rows[free], self._lengths[free], slope[free]
        matrix = rescaled(submatrix(self._J, free), 1 / rows, lengths)
        solve = square_solver(matrix, (1 - D) / (D * _SETTINGS.prox_step)) if free.size else None

        def correction(right: Array) -> Array:
            move = np.zeros(right.size)
            if solve is not None:
                move[free] = -lengths * solve(right[free] / rows)
            return move

        residual[free] /= D
        return np.where(slope > 0, 0.0, -self._steps * residual), correction


def _scales(J: Matrix, x: Array, Tx: Array) -> tuple[Array, Array]:
    """Each row's scale d and each entry's length l, which change with the units as T and x do.

    l_j is |x_j|, or if that is more, the move of x_j that changes the rows by their scales:
    1 / sum_i (|J_ij| / d_i).
    """
    magnitudes = abs(J)
    rows = np.abs(Tx) + magnitudes @ np.abs(x)
    weights = magnitudes.T @ np.where(rows > 0, 1 / rows, 0.0)
    lengths = np.maximum(np.abs(x), np.where(weights > 0, 1 / weights, 0.0))
    lengths[lengths == 0] = lengths.max() or 1.0
    rows = np.abs(Tx) + magnitudes @ lengths
    rows[rows == 0] = rows.max() or 1.0
    return rows, lengths
