"""The search for better choices by one player, over any convex set."""

from collections.abc import Sequence
from contextlib import suppress

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from mvi_cvx._cvxpy.expression import CompiledMap
from mvi_cvx._errors import ProxError
from mvi_cvx._games.loss import Loss
from mvi_cvx._games.terms import kind, replaced
from mvi_cvx._layout import Layout
from mvi_cvx._problem import Problem
from mvi_cvx._public_prox import Prox
from mvi_cvx._quiet import quietly
from mvi_cvx._types import Array, Matrix

_FRACTIONS = np.concatenate([np.geomspace(1e-9, 0.045, 100), np.linspace(0.05, 1, 32)])
_RADII = (1.0, 3.0, 0.3, 30.0, 1.0, 10.0, 1e3, 1e6)
_RANDOM_RAYS = 32
_AXES = 128
_DIPS = 5
_RANDOM_STARTS = 16
_DESCENT_STEPS = 60
_BACKTRACKS = 0.5 ** np.arange(30)
_EIGEN_SIZE = 400


class RegionSearch:
    """Follows rays through the player's feasible set, then descends from the best points."""

    def __init__(self, loss: Loss, layout: Layout, shared: Sequence[cp.Constraint]) -> None:
        self._loss = loss
        # Copies, so that a solve here leaves the user's values and multipliers alone.
        copies = {each.id: _copy(each) for each in loss.player.variables}
        self._own = Layout(list(copies.values()))
        binding = [c for c in shared if any(each.id in copies for each in c.variables())]
        involved = {each.id for constraint in binding for each in constraint.variables()}
        self._rivals = [
            (cp.Parameter(variable.shape), where)
            for variable, where in zip(layout.variables, layout.slices, strict=True)
            if variable.id in involved - copies.keys()
        ]
        rival_ids = [each.id for each in layout.variables if each.id in involved - copies.keys()]
        standins = copies | {
            key: pair[0] for key, pair in zip(rival_ids, self._rivals, strict=True)
        }
        self._constraints = [replaced(each, standins) for each in loss.player.constraints]
        # A point meets a shared constraint only to rounding, which could leave the player no room.
        self._allowances: list[tuple[cp.Parameter, CompiledMap, bool]] = []
        for constraint in binding:
            if kind(constraint) in ("Inequality", "Equality"):
                equal, allowance = kind(constraint) == "Equality", cp.Parameter(constraint.shape)
                excess = replaced(constraint.expr, standins)
                self._constraints.append(excess == allowance if equal else excess <= allowance)
                self._allowances.append((allowance, CompiledMap([constraint.expr], layout), equal))
            else:
                self._constraints.append(replaced(constraint, standins))
        self._g = (
            sum(replaced(term, copies) for term in loss.kinked_terms) if loss.kinked_terms else None
        )
        self._projection: Prox | None = None
        self._prox: Prox | None = None

    def trials(self, x: Array, low: Array, high: Array, polish: bool) -> Array:
        """Feasible choices as columns. `polish` solves for the best of them to full accuracy."""
        loss = self._loss
        projection, prox = self._hold_rivals(x)
        here = self._apply(projection, x[loss.where], 1.0)
        ends = []
        for move in self._moves(x, low[loss.where], high[loss.where]):
            with suppress(ProxError):
                ends.append(self._apply(projection, here + move, 1.0))
        if len(ends) < _RANDOM_RAYS:
            raise ProxError("Most projections on the player's feasible set failed.")
        found, dips = [here], []
        for end in ends:
            segment = here[:, None] + (end - here)[:, None] * _FRACTIONS
            values = loss.values(x, segment)
            found.append(segment[:, values.argmin()])
            if (dip := _dip(values)) is not None:
                dips.append((values[dip], segment[:, dip]))
        # A ray that dips passes another valley. The last rays are random, and may end in one.
        starts = [point for _, point in sorted(dips, key=lambda dip: dip[0])[:_DIPS]]
        for start in [*starts, *ends[-_RANDOM_STARTS:]]:
            found.append(self._descend(prox, x, start, here))
        if polish:
            best = found[loss.values(x, np.column_stack(found)).argmin()]
            found.insert(0, self._polish(x, best))
        return np.column_stack(found)

    def _hold_rivals(self, x: Array) -> tuple[Prox, Prox]:
        for parameter, where in self._rivals:
            parameter.value = x[where].reshape(parameter.shape)
        for allowance, excess, equal in self._allowances:
            excess.refresh()
            value = excess.value(x).reshape(allowance.shape)
            allowance.value = value if equal else np.maximum(value, 0.0)
        if self._projection is None or self._prox is None:
            variables = list(self._own.variables)
            self._prox = self._projection = Prox(variables, None, self._constraints)
            if self._g is not None:
                self._prox = Prox(variables, self._g, self._constraints)
        return self._projection, self._prox

    def _apply(self, prox: Prox, point: Array, step: float) -> Array:
        return self._own.flatten(prox(self._own.split(point), step), "The prox")

    def _moves(self, x: Array, low: Array, high: Array) -> list[Array]:
        here, size = x[self._loss.where], self._loss.size
        rng = np.random.default_rng(0)
        largest = np.abs(here).max()
        bounded = np.isfinite(high - low)
        unit = np.where(bounded, high - low, largest if largest > 1e-6 else 1.0)
        directions = [np.ones(size)]
        for axis in rng.permutation(size)[:_AXES]:
            directions.append((np.arange(size) == axis) * 1.0)
        if size <= _EIGEN_SIZE:
            hessian = self._hessian(x)
            hessian = (hessian.toarray() if sp.issparse(hessian) else hessian) * np.outer(
                unit, unit
            )
            if np.isfinite(hessian).all():
                directions += list(np.linalg.eigh(hessian)[1].T[:3])
        moves = [
            side * np.where(bounded, unit, reach * unit) * each
            for each in directions
            for side in (1, -1)
            for reach in ((1.0,) if bounded[each != 0].all() else (10.0, 1e4))
        ]
        radii = np.resize(_RADII, _RANDOM_RAYS)
        return moves + [radius * unit * rng.normal(size=size) for radius in radii]

    def _hessian(self, x: Array) -> Matrix:
        return self._loss.slope.jacobian(x)[:, self._loss.where]

    def _with(self, x: Array, choice: Array) -> Array:
        return self._loss.deviated(x, choice[:, None])[:, 0]

    def _descend(self, prox: Prox, x: Array, choice: Array, here: Array) -> Array:
        """Proximal gradient steps of Barzilai-Borwein length, each cut back until it descends."""
        loss = self._loss
        distance = np.linalg.norm(choice - here)
        near = max(1e-9 * distance, 1e-3 * min(distance, np.linalg.norm(here)))
        value, slope = loss.values(x, choice[:, None])[0], loss.slope.value(self._with(x, choice))
        step = 0.1 * distance / (np.linalg.norm(slope) or 1.0)
        for _ in range(_DESCENT_STEPS):
            if not (np.isfinite(slope).all() and 0 < step < np.inf):
                break
            try:
                target = self._apply(prox, choice - step * slope, float(step))
            except ProxError:
                break
            segment = choice[:, None] + (target - choice)[:, None] * _BACKTRACKS
            values = loss.values(x, segment)
            if not values.min() < value:
                break
            move = segment[:, values.argmin()] - choice
            choice, value = choice + move, values.min()
            if not near < np.linalg.norm(choice - here) < 1e12 * distance:
                break
            previous, slope = slope, loss.slope.value(self._with(x, choice))
            curvature = move @ (slope - previous)
            step = min(move @ move / curvature, 1e3 * step) if curvature > 0 else 4 * step
        return choice

    def _polish(self, x: Array, choice: Array) -> Array:
        def point(parts: Sequence[Array]) -> Array:
            return self._with(x, self._own.flatten(parts, "x"))

        problem = Problem(
            list(self._own.variables),
            lambda *parts: self._own.split(self._loss.slope.value(point(parts))),
            self._g,
            self._constraints,
            jacobian=lambda *parts: self._hessian(point(parts)),
        )
        with quietly():
            result = problem.solve(x0=self._own.split(choice), max_iter=200)
        return self._own.flatten(result.x, "x") if result.solved else choice


def _copy(variable: cp.Variable) -> cp.Variable:
    attributes = {key: value for key, value in variable.attributes.items() if value}
    return cp.Variable(variable.shape, **attributes)


def _dip(values: Array) -> int | None:
    """The lowest point of a ray among those at which the loss is falling."""
    falling = np.flatnonzero(values[1:] < values[:-1] - 1e-12 * np.abs(values[:-1])) + 1
    return int(falling[values[falling].argmin()]) if falling.size else None
