"""The Josephy-Newton method, for a nonlinear T and a prox that acts entry by entry.

On a polyhedron it runs on the KKT conditions, which have that form (`complementarity.py`).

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
from mvi_cvx._solve.auto.complementarity import SeparableVI
from mvi_cvx._solve.auto.square import square_solver
from mvi_cvx._solve.pivoting.box import solve_on_box
from mvi_cvx._solve.stopping import Candidate
from mvi_cvx._types import Array, Matrix


@dataclass(frozen=True)
class _JosephySettings:
    """Row i has the scale d_i = |T x|_i + (|J||x|)_i, and entry j the length l_j of `_scales`."""

    max_steps: int = 100
    progress: float = 0.9  #: A step makes progress if it leaves less than this * the residual.
    max_idle_steps: int = 10  #: A run ends after so many steps without progress, in all.
    #: The active set is that of prox(x - Λ T x), with Λ = step * l / d. This step is short, so that
    #: the first guess has only the bounds that x is on, whichever row is paired with which entry.
    prox_step: float = 1e-3
    further_guesses: tuple[float, ...] = (3.0, 30.0)  #: Steps that also guess the bounds nearby.
    last_resort_step: float = 3.0  #: That of the step taken where no guess leads to a solution.
    max_active_sets: int = 12  #: The iterations from one guess.
    forcing: float = 0.5  #: They have succeeded if they end with this * the residual at x.
    max_pivoting_size: int = 600  #: Up to this n, Lemke's method takes over if they fail,
    pivots: int = 10  #: with at most this * n pivots.
    max_halvings: int = 14  #: The shortest step is λ = 2^-this.
    #: A relative residual or step below this may be rounding error, and need not decrease.
    accurate: float = 1e-9
    vanished: float = 4e-20  #: A run has also converged at a residual of this * the first d.


_SETTINGS = _JosephySettings()


def josephy_newton(problem: SeparableVI, damped: bool) -> Iterator[Candidate]:
    """One run, which ends early where T is undefined or a linear system fails."""
    with suppress(np.linalg.LinAlgError, UndefinedError, OverflowError):
        yield from _run(problem, damped)


def _run(problem: SeparableVI, damped: bool) -> Iterator[Candidate]:
    x, Tx, idle, first = problem.start, problem.T(problem.start), 0, None
    for _ in range(_SETTINGS.max_steps):
        J = problem.jacobian(x, Tx)
        if is_matrix_free(J):
            return
        model = _LinearisedProblem(problem, x, Tx, J)
        first = first or model
        before = model.error(x, Tx)
        x, Tx = model.step(damped)
        error = model.error(x, Tx)
        # Where the solution is 0 the terms vanish with the residual, so the first ones count too.
        exact = error < LINEAR_SOLVE or first.error(x, Tx) < _SETTINGS.vanished
        converged = exact or before / 2 < error < _SETTINGS.accurate
        yield problem.candidate(x, Tx, converged)
        idle += not error < _SETTINGS.progress * before
        if idle >= _SETTINGS.max_idle_steps or (converged and not error < before / 2):
            return


class _LinearisedProblem:
    """The problem with T linearised at x."""

    def __init__(self, problem: SeparableVI, x: Array, Tx: Array, J: Matrix) -> None:
        self._problem, self._x, self._Tx, self._J = problem, x, Tx, J
        self._rows, self._lengths = _scales(J, x, Tx)
        self._units = self._lengths / self._rows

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
                Tu = self._problem.T(u)
                if not damped or size < _SETTINGS.accurate:
                    return u, Tu
                nonlinear_part = Tu - self._Tx - length * (self._J @ move)
                simplified = (1 - length) * move + correction(nonlinear_part)
                if np.linalg.norm(simplified / self._lengths) <= (1 - length / 4) * size:
                    return u, Tu
        raise UndefinedError("No step along Newton's direction is acceptable.")

    def _solution(self) -> tuple[Array, Solver]:
        """The solution, and how it would move with a change in T's constant term.

        Where none is found, the end of one semismooth Newton step takes its place.
        """
        if (found := self._by_active_sets() or self._by_pivoting()) is not None:
            (u, correction), steps = found, _SETTINGS.prox_step * self._units
            return self._problem.prox(u - steps * self._T(u), steps), correction
        u, correction = self._semismooth_step(self._x, self._Tx, _SETTINGS.last_resort_step)
        return self._problem.prox(u, LINEAR_SOLVE * self._units), correction

    def _by_active_sets(self) -> tuple[Array, Solver] | None:
        """Semismooth Newton steps from each guess of the active set, until a set comes up again."""
        enough = _SETTINGS.forcing * self.error(self._x, self._Tx) + _SETTINGS.accurate
        seen = set[bytes]()
        for step in _SETTINGS.prox_step, *_SETTINGS.further_guesses:
            u, Tu = self._x, self._Tx
            for _ in range(_SETTINGS.max_active_sets):
                if (free := self._free(u, Tu, step)) in seen:
                    break
                seen.add(free)
                u, correction = self._semismooth_step(u, Tu, step)
                Tu, step = self._T(u), _SETTINGS.prox_step
                error = self.error(u, Tu)
                if error <= LINEAR_SOLVE or (error < enough and self._free(u, Tu, step) == free):
                    return u, correction
        return None

    def _free(self, u: Array, Tu: Array, step: float) -> bytes:
        return (self._residual(u, Tu, step)[1] > 0).tobytes()

    def _semismooth_step(self, u: Array, Tu: Array, step: float) -> tuple[Array, Solver]:
        """Entries with D = 0 go to the prox's kink, and the others solve their rows."""
        residual, D = self._residual(u, Tu, step)
        correction = self._factorise(D, step)
        to_kinks = np.where(D > 0, 0.0, -step * self._units * residual)
        right = residual / np.where(D > 0, D, 1.0) + self._J @ to_kinks
        return u + to_kinks + correction(right), correction

    def _by_pivoting(self) -> tuple[Array, Solver] | None:
        """Lemke's method, if there is no g and x is not too long."""
        box, x, lengths = self._problem.box, self._x, self._lengths
        if box is None or x.size > _SETTINGS.max_pivoting_size:
            return None
        lower, upper = ((end - x) / lengths for end in box)
        H = as_array(rescaled(self._J, 1 / self._rows, lengths))
        move = solve_on_box(H, self._Tx / self._rows, lower, upper, _SETTINGS.pivots * x.size)
        if move is None:
            return None
        u = x + lengths * move
        return u, self._factorise(self._residual(u, self._T(u))[1])

    def _T(self, u: Array) -> Array:
        return self._Tx + self._J @ (u - self._x)

    def _residual(
        self, u: Array, Tu: Array, step: float = _SETTINGS.prox_step
    ) -> tuple[Array, Array]:
        """(u - prox(u - Λ T u)) / Λ, exactly T u where the prox is the identity; and D = prox'."""
        steps = step * self._units
        v = u - steps * Tu
        image = self._problem.prox(v, steps)
        derivative = self._problem.prox_derivative(v, steps)
        return np.where(image == v, Tu, (u - image) / steps), derivative

    def _factorise(self, derivative: Array, step: float = _SETTINGS.prox_step) -> Solver:
        """Solves ((1 - D) / (D Λ) + J) Δ = -right where D > 0. Elsewhere Δ = 0."""
        free = np.flatnonzero(derivative > 0)
        if not free.size:
            return np.zeros_like
        rows, lengths, D = self._rows[free], self._lengths[free], derivative[free]
        matrix = rescaled(submatrix(self._J, free), 1 / rows, lengths)
        solve = square_solver(matrix, (1 - D) / (D * step))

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
