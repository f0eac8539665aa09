"""The Josephy-Newton method, for a nonlinear T and a prox that acts entry by entry.

Each step solves the problem with T replaced by its linearisation, T x + J (u - x), by active-set
iterations or by Lemke's method. Where no bound is met that is Newton's step for T x = 0, so the
iterates depend neither on units nor on the order of the equations. T need not be monotone.

A run takes either full steps, cut only to stay where T is defined, or steps that are damped by
Deuflhard's natural monotonicity test, which has the same invariance: the length λ is accepted if
|J⁻¹ T(x + λ Δ)| <= (1 - λ / 4) |Δ| (Newton Methods for Nonlinear Problems, section 3.3).
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mvi_cvx._errors import UndefinedError
from mvi_cvx._linalg import Solver, as_array, norm_inf
from mvi_cvx._linalg.low_rank import is_matrix_free, rescaled, submatrix
from mvi_cvx._rounding import LINEAR_SOLVE
from mvi_cvx._solve.auto.jacobians import jacobian_at
from mvi_cvx._solve.auto.square import square_solver
from mvi_cvx._solve.oracle import CountingOracle
from mvi_cvx._solve.pivoting.box import solve_on_box
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array, Matrix

STAGE = "newton"


@dataclass(frozen=True)
class _JosephySettings:
    """Row i has the scale d_i = |T x|_i + (|J||x|)_i, and entry j the length l_j of `_scales`."""

    max_steps: int = 100
    progress: float = 0.9  #: A step makes progress if it leaves less than this * the residual.
    max_idle_steps: int = 10  #: A run ends after so many steps without progress, in all.
    prox_step: float = 1e-3  #: The active set is that of prox(x - Λ T x), Λ = this * l / d.
    max_active_sets: int = 12  #: The iterations spent on one linearised problem.
    forcing: float = 0.5  #: They have succeeded if they end with this * the residual at x.
    max_pivoting_size: int = 600  #: Up to this n, Lemke's method takes over if they fail,
    pivots: int = 10  #: with at most this * n pivots on a path.
    proximal_weights: tuple[float, ...] = (0.0, 1e-3, 3e-2, 1.0)  #: The values of ε.
    max_halvings: int = 14  #: The shortest step is λ = 2^-this.
    #: A relative residual or step below this may be rounding error, and need not decrease.
    accurate: float = 1e-9
    vanished: float = 4e-20  #: A run has also converged at a residual of this * the first d.


_SETTINGS = _JosephySettings()


def josephy_newton(oracle: CountingOracle, x: Array, damped: bool) -> Iterator[Candidate]:
    """One run from x, which ends early where T is undefined or a linear system fails."""
    with suppress(np.linalg.LinAlgError, UndefinedError, OverflowError):
        yield from _run(oracle, x, damped)


def _run(oracle: CountingOracle, x: Array, damped: bool) -> Iterator[Candidate]:
    Tx, idle, first = oracle.T(x), 0, None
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
        exact = error < LINEAR_SOLVE or first.error(x, Tx) < _SETTINGS.vanished
        converged = exact or before / 2 < error < _SETTINGS.accurate
        yield Candidate(x, STAGE, inside=True, converged=converged, can_improve=True)
        idle += not error < _SETTINGS.progress * before
        if idle >= _SETTINGS.max_idle_steps or (converged and not error < before / 2):
            return


class _LinearisedProblem:
    """The problem with T linearised at x."""

    def __init__(self, oracle: CountingOracle, x: Array, Tx: Array, J: Matrix) -> None:
        self._oracle, self._x, self._Tx, self._J = oracle, x, Tx, J
        self._rows, self._lengths = _scales(J, x, Tx)
        self._may_pivot = not oracle.model.declared.has_g and x.size <= _SETTINGS.max_pivoting_size
        self._steps, self._weight = _SETTINGS.prox_step * self._lengths / self._rows, 0.0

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

    def _solution(self) -> tuple[Array, Solver]:
        """The solution, and how it would move with a change in T's constant term.

        Where none is found, the proximal term ε d (u - x) / l is added to T, with a growing ε. That
        costs many factorisations, and seldom helps without pivoting.
        """
        for weight in _SETTINGS.proximal_weights[: None if self._may_pivot else 1]:
            self._weight = weight
            if (found := self._by_active_sets() or self._by_pivoting()) is not None:
                u, correction = found
                v = u - self._steps * self._T(u)
                # An entry whose solution is 0 has no relative accuracy until it is exactly 0.
                v[np.abs(v) < LINEAR_SOLVE * self._lengths] = 0.0
                return self._oracle.prox(v, self._steps), correction
        raise UndefinedError("No solution of the linearised problem was found.")

    def _by_active_sets(self) -> tuple[Array, Solver] | None:
        """Semismooth Newton steps. None if they cycle, or end on a system with no solution."""
        u, seen = self._x, set[bytes]()
        residual, derivative = self._residual(u, self._Tx)
        enough = _SETTINGS.forcing * norm_inf(residual / self._rows) + _SETTINGS.accurate
        while (free := (derivative > 0).tobytes()) not in seen and len(
            seen
        ) < _SETTINGS.max_active_sets:
            seen.add(free)
            correction = self._factorise(derivative)
            to_bounds = np.where(derivative > 0, 0.0, -self._steps * residual)
            u = (
                u
                + to_bounds
                + correction(
                    residual / np.where(derivative > 0, derivative, 1.0) + self._J @ to_bounds
                )
            )
            residual, derivative = self._residual(u, self._T(u))
            if (derivative > 0).tobytes() == free or not norm_inf(
                residual / self._rows
            ) > LINEAR_SOLVE:
                return (u, correction) if norm_inf(residual / self._rows) < enough else None
        return None

    def _by_pivoting(self) -> tuple[Array, Solver] | None:
        """Lemke's method, if there is no g and x is not too long."""
        model, x, lengths = self._oracle.model, self._x, self._lengths
        if model.conic is None or not self._may_pivot:
            return None
        lower, upper = ((end - x) / lengths for end in model.conic.model.data.box)
        H = as_array(rescaled(self._J, 1 / self._rows, lengths)) + self._weight * np.eye(x.size)
        move = solve_on_box(H, self._Tx / self._rows, lower, upper, _SETTINGS.pivots * x.size)
        if move is None:
            return None
        u = x + lengths * move
        return u, self._factorise(self._residual(u, self._T(u))[1])

    def _T(self, u: Array) -> Array:
        move = u - self._x
        return self._Tx + self._J @ move + self._weight * self._rows * move / self._lengths

    def _residual(self, u: Array, Tu: Array) -> tuple[Array, Array]:
        """(u - prox(u - Λ T u)) / Λ, exactly T u where the prox is the identity; and D = prox'."""
        v = u - self._steps * Tu
        image = self._oracle.prox(v, self._steps)
        derivative = self._oracle.model.prox.derivative(v, self._steps)
        if derivative is None:
            raise UndefinedError("The prox has no derivative.")
        return np.where(image == v, Tu, (u - image) / self._steps), derivative

    def _factorise(self, derivative: Array) -> Solver:
        """Solves ((1 - D) / (D Λ) + J) Δ = -right where D > 0. Elsewhere Δ = 0."""
        free = np.flatnonzero(derivative > 0)
        if not free.size:
            return np.zeros_like
        rows, lengths, D = self._rows[free], self._lengths[free], derivative[free]
        matrix = rescaled(submatrix(self._J, free), 1 / rows, lengths)
        solve = square_solver(matrix, self._weight + (1 - D) / (D * _SETTINGS.prox_step))

        def correction(right: Array) -> Array:
            move = np.zeros(right.size)
            move[free] = -lengths * solve(right[free] / rows)
            return move

        return correction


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
