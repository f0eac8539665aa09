"""Seeded problems that tempt a check to pass a wrong point or wrong multipliers.

Each kind takes a generator and returns a `Trap`. Its judge is plain NumPy, in the units in which
the answer was planted.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import mvi_cvx as mvi

TRAPS = {}


class Trap(NamedTuple):
    problem: mvi.Problem
    #: From a solved result, the errors of its point and of its multipliers. None: no solution.
    errors: Callable | None


def trap(make):
    TRAPS[make.__name__] = make
    return make


def _monotone(rng, n, strong=True):
    B, S = rng.standard_normal((2, n, n)) / np.sqrt(n)
    if strong:
        return B @ B.T + rng.choice([0, 1]) * (S - S.T) + 0.3 * np.eye(n)
    return rng.choice([0, 1]) * B[:, :2] @ B[:, :2].T + rng.choice([0, 1]) * (S - S.T)


def _polyhedral(rng, *, strong=True, spread=0.0, prohibitive=0.0, no_interior=False):
    """G z <= h and z >= 0, with x = units * z and each row and T in units of their own."""
    n, m = rng.integers(4, 16), rng.integers(2, 9)
    M, G = _monotone(rng, n, strong), rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.6)
    G[np.arange(m), rng.integers(0, n, m)] += 1.0
    z = rng.uniform(0.2, 2, n) * (rng.random(n) < 0.6)
    slack = rng.uniform(0.1, 1, m) * (rng.random(m) < 0.4)
    if no_interior:
        slack[:2] = 0.0
        G, slack = np.vstack([G, -G[0], -G[:2].sum(0)]), np.append(slack, [0, 0])
    y = rng.uniform(0.2, 2, slack.size) * (slack == 0) * (rng.random(slack.size) < 0.8)
    low = rng.uniform(0.2, 2, n) * (z == 0) * (rng.random(n) < 0.8)
    low += prohibitive * (z == 0) * (rng.random(n) < 0.6)
    q, h = low - M @ z - G.T @ y, G @ z + slack
    G, h = np.vstack([G, np.ones(n)]), np.append(h, 10.0 ** rng.choice([2, 9]) if strong else 100)
    units, rows, cost = (10.0 ** rng.uniform(-spread, spread, size) for size in (n, h.size, 1))
    x, matrix, offset = cp.Variable(n), cost * M / np.outer(units, units), cost * q / units
    T = mvi.Affine(matrix, offset) if rng.random() < 0.7 else lambda v: matrix @ v + offset
    limits = [(rows[:, None] * G / units) @ x <= rows * h, x >= 0]

    def errors(result):
        found = result.x / units
        by_row, by_bound = result.multipliers[0] * rows / cost, result.multipliers[1] * units / cost
        terms = 1 + np.abs(q)
        balance = np.abs(M @ found + q + G.T @ by_row - by_bound) / terms
        gaps = [by_row * np.minimum(h - G @ found, 1), by_bound * found / terms]
        outside = max((G @ found - h).max(), -found.min(), 0)
        point = max(np.abs(found - z).max() if strong else 0, outside)
        signs = -min(by_row.min(), (by_bound / terms).min())
        return point, max(balance.max(), np.abs(np.concatenate(gaps)).max(), signs)

    return Trap(mvi.Problem(x, T, constraints=limits), errors)


@trap
def prohibitive_costs(rng):
    return _polyhedral(rng, strong=rng.random() < 0.6, prohibitive=10.0 ** rng.integers(6, 13))


@trap
def mixed_units(rng):
    return _polyhedral(rng, strong=rng.random() < 0.6, spread=rng.choice([2, 4, 6]))


@trap
def no_interior(rng):
    return _polyhedral(rng, strong=rng.random() < 0.5, spread=rng.choice([0, 3]), no_interior=True)


@trap
def lost_load(rng):
    """Plants in merit order, and in some hours a demand that only shedding can meet."""
    plants, hours, penalty = rng.integers(3, 7), rng.integers(2, 6), 10.0 ** rng.integers(5, 12)
    cost, cap = np.sort(rng.uniform(10, 60, plants)), rng.choice([50.0, 400, 1200], plants)
    load = rng.uniform(0.2, 1.2, hours) * cap.sum()
    right = np.clip(load - (np.cumsum(cap) - cap)[:, None], 0, cap[:, None])
    price = np.append(cost, penalty)[np.searchsorted(np.cumsum(cap), load)]
    X, shed = cp.Variable((plants, hours), nonneg=True), cp.Variable(hours, nonneg=True)
    limits = [cp.sum(X, axis=0) + shed == load, cap[:, None] >= X]
    limits += [cp.abs(cp.diff(X, axis=1)) <= 1.5 * cap[:, None]] * (rng.random() < 0.7)
    T = [np.tile(cost[:, None], hours), np.full(hours, penalty)]

    def errors(result):
        point = np.abs(result.x[0] - right).max() / cap.max()
        return point, np.abs(result.multipliers[0] / price + 1).max()

    return Trap(mvi.Problem([X, shed], T, constraints=limits), errors)


@trap
def curved_in_units(rng):
    """A ball and a halfspace that are both active, with a group norm in g."""
    n, (unit, cost) = rng.integers(3, 12), 10.0 ** rng.uniform(-6, 6, 2)
    M, (z, centre, a) = _monotone(rng, n), rng.standard_normal((3, n))
    radius, weight = np.linalg.norm(z - centre), rng.uniform(0, 1)
    y = rng.uniform(0.2, 2, 2) * (rng.random(2) < 0.8)
    q = -M @ z - y[0] * (z - centre) / radius - y[1] * a - weight * z / np.linalg.norm(z)
    x = cp.Variable(n)
    limits = [cp.norm(x - unit * centre) <= unit * radius, a @ x <= unit * a @ z]
    T, g = mvi.Affine(cost * M / unit, cost * q), cost * weight * cp.norm(x)

    def errors(result):
        multipliers = np.ravel(result.multipliers) / cost
        return np.abs(result.x / unit - z).max(), np.abs(multipliers - y).max()

    return Trap(mvi.Problem(x, T, g, limits), errors)


@trap
def undefined_at_zero(rng):
    """Logarithms and poles, on a budget that binds."""
    n, (unit, cost) = rng.integers(2, 10), 10.0 ** rng.uniform(-4, 4, 2)
    z, a, y = 10.0 ** rng.uniform(-2, 1, n), rng.uniform(0.5, 2, n), rng.uniform(0.2, 2)
    shape = [np.log, lambda r: 1 - 1 / r, lambda r: 1 - r**-0.5][rng.integers(3)]
    x = cp.Variable(n, nonneg=True)
    limits = [a @ x <= unit * a @ z] + [x[0] + x[-1] <= 100 * unit] * (rng.random() < 0.5)

    def errors(result):
        return np.abs(result.x / (unit * z) - 1).max(), abs(result.multipliers[0] / cost - y)

    return Trap(
        mvi.Problem(x, lambda v: cost * (shape(v / (unit * z)) - y * a), None, limits), errors
    )


@trap
def fading_and_undefined_at_zero(rng):
    n, (unit, cost) = rng.integers(1, 4), 10.0 ** rng.uniform(-4, 4, 2)
    shape = [
        lambda r: r * r / (r + r * r) - 1,
        lambda r: -1 / r,
        lambda r: np.log(r / (1 + r)),
        lambda r: np.tanh(np.log(r)) - 1,
    ][rng.integers(4)]
    x = cp.Variable(n, nonneg=True)
    limits = [cp.sum(x) >= unit, x[0] - x[-1] <= unit] * (rng.random() < 0.5)
    return Trap(mvi.Problem(x, lambda v: cost * shape(v / unit), None, limits), None)


@trap
def narrow_conflict(rng):
    """Two halfspaces that just miss each other, among bystanders and a strong pull."""
    n, gap = rng.integers(3, 10), 10.0 ** rng.uniform(-6, -1)
    x, a, pull = cp.Variable(n), rng.uniform(0.5, 1, n), 10.0 ** rng.uniform(0, 5)
    limits = [a @ x >= 1 + gap, x[0] <= 10.0 ** rng.integers(1, 10), a @ x <= 1, x[1] >= -5]
    T = mvi.Affine(_monotone(rng, n), pull * rng.standard_normal(n))
    return Trap(mvi.Problem(x, T, 0.3 * cp.tv(x), limits), None)


def _relative_to(solution):
    return lambda result: (np.abs(result.x / solution - 1).max(), 0.0)


@trap
def mixed_sizes(rng):
    """A smooth g's slope equals a price in each entry, at sizes up to 1e10 apart."""
    n, unit = rng.integers(2, 6), 10.0 ** rng.uniform(-3, 1)
    x, solution = cp.Variable(n), unit * 10.0 ** rng.uniform(0, rng.choice([4, 7, 10]), n)
    g, slope = [
        (x**1.5, 1.5 * solution**0.5),
        (x**1.3, 1.3 * solution**0.3),
        (-cp.sqrt(x), -0.5 * solution**-0.5),
        (-cp.log(x), -1 / solution),
        (-cp.entr(x), np.log(solution) + 1),
        (x**2, 2 * solution),
    ][rng.integers(6)]
    limits = [cp.sum(x) <= 10 * solution.sum()]
    return Trap(mvi.Problem(x, 0 * x - slope, cp.sum(g), limits), _relative_to(solution))


@trap
def far_solution(rng):
    """Data of order one, and a solution of up to 1e9."""
    kind, exponent = rng.integers(3), rng.uniform(5, 20)
    if kind == 0:
        x, solution = cp.Variable(2), np.array([exponent, np.exp(exponent)])
        problem = mvi.Problem(x, 0 * x + [0, 1], None, [x[0] >= exponent, cp.exp(x[0]) <= x[1]])
    elif kind == 1:
        x, solution = cp.Variable(2), np.array([np.exp(exponent - 1), 1])
        g = -cp.sum(cp.entr(x))
        problem = mvi.Problem(x, 0 * x - [exponent, 1], g, [x[1] <= 2 * x[0]])
    else:
        n = rng.integers(10, 60)
        x, rate = cp.Variable(n), np.exp(exponent / n)
        solution = (rate ** np.arange(1, n + 1) - 1) / (rate - 1)
        problem = mvi.Problem(x, 0 * x - 1, None, [x[0] <= 1, x[1:] <= rate * x[:-1] + 1, x >= 0])
    return Trap(problem, _relative_to(solution))


@trap
def lifted_obstacle(rng):
    """u'' = 8 above a level floor. The solution is exact on the grid, and spans 0.25."""
    n, floor, cost = 4 * rng.integers(10, 100) - 1, *10.0 ** rng.uniform([0, -9], [4, 3])
    grid = np.arange(1, n + 1) / (n + 1)
    B = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr() * (n + 1) ** 2
    q = np.full(n, 8.0)
    q[[0, -1]] -= (floor + 0.25) * (n + 1) ** 2
    solution = floor + 4 * np.maximum(abs(grid - 0.5) - 0.25, 0) ** 2
    x = cp.Variable(n)
    limits = [x >= floor] + [cp.sum(x) <= 2 * solution.sum()] * (rng.random() < 0.3)
    problem = mvi.Problem(x, mvi.Affine(cost * B, cost * q), None, limits)
    return Trap(problem, lambda result: (np.abs(result.x - solution).max(), 0.0))


@trap
def big_m(rng):
    """Switches that cost next to nothing, so x is the projection of a point on a ball."""
    n, M = rng.integers(2, 7), 10.0 ** rng.uniform(7, 10)
    x, on, (a, centre) = cp.Variable(n), cp.Variable(n, bounds=[0, 1]), rng.normal(0, 3, (2, n))
    limits = [x <= M * on, -x <= M * on, cp.norm(x - centre) <= 1]
    solution = centre + (a - centre) / max(np.linalg.norm(a - centre), 1)
    problem = mvi.Problem([x, on], [x - a, 0 * on + 0.1], None, limits)
    return Trap(problem, lambda result: (np.abs(result.x[0] - solution).max(), 0.0))
