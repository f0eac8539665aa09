"""A predictor-corrector interior-point method for the nonsymmetric KKT system."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvi_cvx._clock import time_left
from mvi_cvx._errors import UndefinedError
from mvi_cvx._kkt.cones import Cones
from mvi_cvx._kkt.linear import REGULARISATION, KKTFactor
from mvi_cvx._kkt.newton import KKTPoint
from mvi_cvx._kkt.system import KKTSystem, Ratio
from mvi_cvx._linalg import norm_inf
from mvi_cvx._types import Array

_LIMIT = 150
_PATIENCE = 15
_ROUNDING = 2e-15


class _Point(NamedTuple):
    z: Array
    s: Array
    y: Array
    force: Array
    dual: Array
    primal: Array
    mu: float


class _Direction(NamedTuple):
    z: Array
    s: Array
    y: Array


def interior_steps(
    system: KKTSystem, z: Array, spread: float = 1.0, stay_inside: bool = False
) -> Iterator[KKTPoint]:
    """Yield iterates from z for as long as they make progress.

    `spread` widens the start, for a solution far from z. With `stay_inside`, constraints that
    hold strictly at z hold at every iterate, which keeps F within its domain.
    """
    try:
        here, radius = _start(system, z, spread, stay_inside)
        # The residual of a nonlinear F may rise, but only within this multiple of the gap.
        tether = 10 * max(norm_inf(here.dual), 1.0) / here.mu if here.mu else 0.0
        best, idle, regularisation = np.full(3, np.inf), 0, REGULARISATION
        for _ in range(_LIMIT):
            time_left()
            before, (here, step) = (
                norm_inf(here.primal),
                _advance(system, here, tether, radius, regularisation),
            )
            # A long step that leaves the residual where it was has been regularised away.
            if step > 0.5 and norm_inf(here.primal) > 0.8 * before > 0:
                regularisation = max(regularisation / 100, 1e-16)
            scales = system.scales(here.z, here.force)
            gap = here.mu / (scales.dual * scales.primal)
            primal = norm_inf(here.primal / (scales.primal + system.scaled.abs_b))
            error = max(norm_inf(here.dual) / scales.dual, primal, gap)
            if not np.isfinite(error):
                return
            yield KKTPoint(here.z, here.y, here.s, here.dual, here.primal, error)
            progress = np.array([norm_inf(here.dual), norm_inf(here.primal), here.mu])
            idle = 0 if (progress < 0.7 * best)[2 if error < 1e-12 else 0 :].any() else idle + 1
            best = np.minimum(best, progress) if not idle else best
            if (
                (gap < 1e-30 and error < 1e-13)
                or idle > (3 if error < 1e-12 else _PATIENCE)
                or gap < 1e-20 * error
            ):
                return
    except (np.linalg.LinAlgError, UndefinedError):
        return


def _start(system: KKTSystem, z: Array, spread: float, stay_inside: bool) -> tuple[_Point, float]:
    """A central point, and about how far from it the solution can be."""
    scaled, cones = system.scaled, system.scaled.cones
    slack = scaled.b - scaled.A @ z
    outside, inside, _ = cones.split(-slack)
    force = system.F(z)
    travel = (
        norm_inf(force) / max(norm_inf(system.jacobian(z).diagonal()), 1.0)
        if system.affine
        else 0.0
    )
    length = spread * max(1.0, norm_inf(outside), travel)
    s = inside + length * cones.unit
    if stay_inside:
        rows = cones.inequalities
        s[rows] = np.where(slack[rows] > 1e-9 * length, slack[rows], s[rows])
    mu = length * spread * max(1.0, norm_inf(force))
    y = mu * cones.join(b.linearise(s[b.rows], s[b.rows]).centre for b in cones.batches)
    return _evaluate(system, z, s, y), max(length, norm_inf(z))


def _evaluate(system: KKTSystem, z: Array, s: Array, y: Array) -> _Point:
    scaled, force = system.scaled, system.F(z)
    mu = float(s @ y) / max(scaled.cones.degree, 1)
    dual, primal = force + scaled.At @ y, scaled.A @ z + s - scaled.b
    if mu < 1e-10:
        # Chasing rounding errors through dependent rows would throw the small multipliers about.
        dual[np.abs(dual) < _ROUNDING * (system.terms(z, force) + scaled.abs_At @ np.abs(y))] = 0
        primal[np.abs(primal) < _ROUNDING * (scaled.abs_A @ np.abs(z) + scaled.abs_b)] = 0
    return _Point(z, s, y, force, dual, primal, mu)


def _advance(
    system: KKTSystem, here: _Point, tether: float, radius: float, regularisation: float
) -> tuple[_Point, float]:
    scaled, cones = system.scaled, system.scaled.cones
    parts = [batch.linearise(here.s[batch.rows], here.y[batch.rows]) for batch in cones.batches]
    scales = system.scales(here.z, here.force)
    balance = max(scales.dual, 1e-3) / max(scales.primal, 1e-3)
    ratios = Ratio(balance)
    if cones.curved and here.mu < 1e-4 * scales.dual * scales.primal:
        ratios = system.ratio(here.z, here.y, scales)
    H = system.jacobian(here.z)
    # The barrier would push z out along any ray of solutions; this holds it near its start.
    damping = system.damping(H) + here.mu / (10 * radius) ** 2
    factor = KKTFactor(
        scaled, H, [part.block for part in parts], ratios, 1.0, damping, regularisation
    )
    centre = cones.join(part.centre for part in parts)
    rest = -here.y
    rest[: cones.sizes.zero] = 0.0

    linear = cones.inequalities
    tight = linear.start + np.flatnonzero(here.s[linear] * ratios.overall < here.y[linear])
    w = here.s[tight] / here.y[tight]
    goal = 1e-2 * max(
        norm_inf(here.dual) / ratios.overall,
        norm_inf(here.primal),
        here.mu / max(scales.dual, 1e-3),
    )

    def direction(target: Array, share: float = 1.0, slack: float = 1.0) -> _Direction:
        """Solves dy + G ds = target, and removes `share` of the residuals."""
        e = -share * here.primal
        dz, dy, unmet, _ = factor.solve(-share * here.dual, e, target, goal=slack * goal)
        ds = e - unmet - scaled.A @ dz
        ds[: linear.start] = 0.0
        # Taken from dy, a tiny slack keeps its relative accuracy.
        ds[tight] = w * (target[tight] - dy[tight])
        return _Direction(dz, ds, dy)

    predictor = direction(rest, slack=30.0)
    reach = min(1.0, _max_step(cones, here, predictor))
    centring = max((1 - reach) ** 3, 1e-4)
    correction = cones.join(
        part.correction(predictor.s[batch.rows], predictor.y[batch.rows])
        for batch, part in zip(cones.batches, parts, strict=True)
    )
    # Residuals fall in step with the gap; otherwise a set with no interior sends y to infinity.
    attempts = (
        (rest + centring * here.mu * centre - correction * min(1.0, 3 * reach), 1 - centring),
        (rest + max(centring, 0.5) * here.mu * centre, 0.5),
        (rest + here.mu * centre, 0.0 if system.affine else 0.2),
    )
    best_step, best = 0.0, None
    for target, share in attempts:
        step, there = _search(system, here, direction(target, share if here.mu else 1.0), tether)
        if step > best_step:
            best_step, best = step, there
        if best_step > 0.1:
            break
    if best is None:
        raise np.linalg.LinAlgError("no interior step")
    return best, best_step


def _max_step(cones: Cones, here: _Point, move: _Direction) -> float:
    return min(
        (
            batch.max_step(*(v[batch.rows] for v in (here.s, move.s, here.y, move.y)))
            for batch in cones.batches
        ),
        default=2.0,
    )


def _search(
    system: KKTSystem, here: _Point, move: _Direction, tether: float
) -> tuple[float, _Point | None]:
    cones = system.scaled.cones
    step = min(1.0, 0.99 * _max_step(cones, here, move))
    for attempt in range(25):
        s, y = here.s + step * move.s, here.y + step * move.y
        mu = float(s @ y) / max(cones.degree, 1)
        if all(batch.is_centred(s[batch.rows], y[batch.rows], mu) for batch in cones.batches):
            try:
                there = _evaluate(system, here.z + step * move.z, s, y)
            except UndefinedError:
                pass
            else:
                allowed = max((1 - 0.01 * step) * norm_inf(here.dual), tether * mu)
                if system.affine or norm_inf(there.dual) <= allowed:
                    return step, there
        step *= 0.8 if attempt < 6 else 0.4
    return 0.0, None
