"""The second-order test: looking for descent from a point where the first-order one may hold.

A maximum or a saddle is stationary too. The Arnoldi process, on differences of the Lagrangian's
gradient, estimates its Hessian along the directions that the active constraints leave free. Both
ends of the direction of least curvature are then tried.
"""

from dataclasses import dataclass

import numpy as np

from mvi_cvx._linalg import norm_inf
from mvi_cvx._operator.differences import probes
from mvi_cvx._questions.design.trials import Evaluation, Trials
from mvi_cvx._types import Array


@dataclass(frozen=True)
class _ProbeSettings:
    """Distances are in units of the unknowns' sizes."""

    radius: float = 1e-2  #: The probes lie this far from the point.
    max_directions: int = 10  #: Steps of the Arnoldi process.
    #: A constraint or a bound is active within this distance. A bound may lie on a kink, so the
    #: slope that presses on it is read this far inside.
    active_distance: float = 1e-5
    #: A direction is lost if orthogonalisation leaves less than this part of it. A multiplier below
    #: this times the largest entry of the gradient counts as 0.
    negligible: float = 1e-6


_SETTINGS = _ProbeSettings()


def lower_probe(trials: Trials, centre: Evaluation) -> Evaluation | None:
    """A point nearby with a lower Lagrangian, if one is found."""
    sizes, near = centre.sizes, _SETTINGS.active_distance * centre.sizes
    inward = 1.0 * (centre.u <= trials.lower + near) - (centre.u >= trials.upper - near)
    free = (inward == 0) & (trials.lower < trials.upper)
    weights = _lagrange_weights(trials, centre, free)

    def gradient(here: Evaluation) -> Array:
        return weights @ here.slopes * sizes

    def probe(direction: Array) -> Evaluation | None:
        tried.append(here := trials(centre.u + _SETTINGS.radius * sizes * direction))
        return here

    tried: list[Evaluation | None] = []
    if inward.any() and (inside := trials(centre.u + near * inward)) is not None:
        # An entry on a bound is free to leave it unless the gradient presses it there.
        slopes = inward * gradient(inside)
        free |= (inward != 0) & (slopes <= _SETTINGS.negligible * norm_inf(slopes))
    normals = (centre.slopes * sizes * free)[1:][weights[1:] != 0]
    basis = list(np.linalg.qr(normals.T)[0].T) if normals.size else []
    normal_count, images = len(basis), []
    candidate = np.where(inward, inward * np.abs(probes(sizes.size)[0]), probes(sizes.size)[0])
    for count in range(min(_SETTINGS.max_directions, free.sum() - normal_count)):
        generic = np.random.default_rng(count).standard_normal(sizes.size)
        direction = _orthonormal(candidate * free, basis)
        direction = _orthonormal(generic * free, basis) if direction is None else direction
        if direction is None or (here := probe(direction)) is None:
            break
        candidate = (gradient(here) - gradient(centre)) / _SETTINGS.radius
        basis.append(direction)
        images.append(candidate)
    if images:
        directions = np.array(basis[normal_count:])
        hessian = directions @ np.transpose(images)
        least = np.linalg.eigh(hessian + hessian.T)[1][:, 0] @ directions
        probe(least)
        probe(-least)
    lowest = min(filter(None, tried), key=lambda here: weights @ here.values, default=centre)
    return lowest if weights @ (lowest.values - centre.values) < -centre.noise else None


def _lagrange_weights(trials: Trials, centre: Evaluation, free: Array) -> Array:
    """1 for f, and the least-squares multiplier of each row of c."""
    slopes, weights = centre.slopes * centre.sizes * free, np.eye(1, centre.values.size)[0]
    lengths = np.abs(slopes).max(axis=1)
    is_near = centre.values >= -_SETTINGS.active_distance * lengths
    rows = 1 + np.flatnonzero((is_near[1:] | trials.goal.is_equation) & (lengths[1:] > 0))
    if rows.size:
        found = np.linalg.lstsq((slopes[rows] / lengths[rows, None]).T, -slopes[0])[0]
        least = _SETTINGS.negligible * lengths[0]
        # An equation counts as active even if its multiplier is 0.
        found = np.where(
            trials.goal.is_equation[rows - 1],
            np.where(found, found, np.finfo(float).tiny),
            np.where(found > least, found, 0.0),
        )
        weights[rows] = found / lengths[rows]
    return weights


def _orthonormal(vector: Array, basis: list[Array]) -> Array | None:
    length = np.linalg.norm(vector)
    for each in basis:
        vector = vector - (each @ vector) * each
    left = np.linalg.norm(vector)
    return vector / left if left > _SETTINGS.negligible * length else None
