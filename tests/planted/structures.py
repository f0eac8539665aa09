"""Choices of g and C, each with a point and a known element of ∂g + N_C at that point."""

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

N = 8
STRUCTURES = {}


@dataclass
class Structure:
    point: np.ndarray
    subgradient: np.ndarray
    constraints: Callable = lambda z: []
    g: Callable = lambda z: cp.Constant(0.0)
    attributes: dict = field(default_factory=dict)


class Draw:
    """Random data. When degenerate, multipliers vanish and subgradients sit on their edge."""

    def __init__(self, rng, degenerate):
        self.rng, self.degenerate = rng, degenerate

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def positive(self, *shape):
        return self.rng.uniform(0.5, 1.5, shape)

    def multipliers(self, count):
        return self.positive(count) * (np.arange(count) % 2 if self.degenerate else 1)

    def within_one(self, count):
        inside = self.rng.uniform(-0.8, 0.8, count)
        return np.where(self.degenerate & (np.arange(count) % 2 == 0), np.sign(inside), inside)

    def direction(self, count):
        v = self.normal(count)
        return v / np.linalg.norm(v)

    def orthogonal(self, count):
        return np.linalg.qr(self.normal(count, count))[0]


def structure(make):
    STRUCTURES[make.__name__] = make
    return make


@structure
def free(draw):
    return Structure(draw.normal(N), np.zeros(N))


@structure
def box(draw):
    point, side = draw.normal(N), np.array([-1, -1, 1, 1, 0, 0, 0, 0])
    lower = np.where(side < 0, point, point - draw.positive(N))
    upper = np.where(side > 0, point, point + draw.positive(N))
    lower[[2, 6, 7]], upper[[0, 5, 7]] = -np.inf, np.inf
    return Structure(point, side * draw.multipliers(N), lambda z: [z >= lower, z <= upper])


@structure
def orthant(draw):
    point = np.append(np.zeros(4), draw.positive(4))
    return Structure(point, (point == 0) * -draw.multipliers(N), attributes={"nonneg": True})


@structure
def simplex(draw):
    point = np.append(np.zeros(4), draw.rng.dirichlet(np.full(4, 5)))
    normal = draw.normal() - (point == 0) * draw.multipliers(N)
    return Structure(point, normal, lambda z: [z >= 0, cp.sum(z) == 1])


def _rows(draw, point):
    """(constraints, a normal). When degenerate, more rows are active than there are variables."""
    active = 12 if draw.degenerate else 4
    A = draw.normal(16, N)
    A *= np.sign(A @ draw.normal(N))[:, None]  # Leaves the set an interior.
    A[1] = 2 * A[0] if draw.degenerate else A[1]
    b = A @ point + np.append(np.zeros(active), draw.positive(16 - active))
    return lambda z: [A @ z <= b], draw.multipliers(4) @ A[:4]


@structure
def polyhedron(draw):
    point = draw.normal(N)
    constraints, normal = _rows(draw, point)
    return Structure(point, normal, constraints)


@structure
def equalities(draw):
    point, A = draw.normal(N), draw.normal(3, N)
    normal = draw.normal(3) @ A
    if not draw.degenerate:
        return Structure(point, normal, lambda z: [A @ z == A @ point])
    A = np.vstack([A, A[0] - A[1]])
    return Structure(point, normal, lambda z: [A @ z <= A @ point, A @ z >= A @ point])


@structure
def hull(draw):
    """A convex hull, through auxiliary weights that are not unique."""
    corners, normal = draw.normal(30, N), draw.direction(N)
    corners -= np.outer(corners @ normal + np.append(np.zeros(12), draw.positive(18)), normal)

    def constraints(z):
        weights = cp.Variable(30, nonneg=True)
        return [z == weights @ corners, cp.sum(weights) == 1]

    return Structure(corners[:12].mean(axis=0), draw.multipliers(1) * normal, constraints)


@structure
def ball(draw):
    centre, out = draw.normal(N), draw.direction(N)
    normal = draw.multipliers(1) * out
    return Structure(centre + 2 * out, normal, lambda z: [cp.norm(z - centre) <= 2])


@structure
def ellipsoid(draw):
    point, A = draw.normal(N), draw.normal(N, N) / 3
    P = A @ A.T + 0.1 * np.eye(N)
    normal = draw.multipliers(1) * (P @ point)
    return Structure(point, normal, lambda z: [cp.quad_form(z, P) <= point @ P @ point])


@structure
def second_order(draw):
    """Two cones: the point is on the side of one and at the apex of the other."""
    side, inner = draw.direction(3), draw.direction(3) * (1 if draw.degenerate else 0.5)
    point = np.concatenate([[1], side, np.zeros(4)])
    normal = np.concatenate([draw.multipliers(1) * np.append(-1, side), [-1], inner])
    return Structure(point, normal, lambda z: [cp.SOC(z[0], z[1:4]), cp.norm(z[5:]) <= z[4]])


@structure
def tilted_cone(draw):
    point, A, c, side = draw.normal(N), draw.normal(4, N), draw.normal(N) / 3, draw.direction(4)
    normal = draw.multipliers(1) * (side @ A - c)
    return Structure(
        point, normal, lambda z: [cp.norm(A @ (z - point) + side) <= c @ (z - point) + 1]
    )


@structure
def exponential(draw):
    r, s, weight = draw.normal(2) / 2, draw.positive(2), draw.multipliers(2)
    rise = np.exp(r / s)
    normal = np.concatenate([weight * rise, weight * rise * (1 - r / s), -weight])
    point = np.concatenate([r, s, s * rise])
    return Structure(point, normal, lambda z: [cp.ExpCone(z[:2], z[2:4], z[4:])])


@structure
def log_sum_exp(draw):
    point = draw.normal(N)
    total = np.exp(point).sum()
    normal = draw.multipliers(1) * np.exp(point) / total
    return Structure(point, normal, lambda z: [cp.log_sum_exp(z) <= np.log(total)])


@structure
def power(draw):
    a, b, weight = draw.positive(2), draw.positive(2), draw.multipliers(2)
    share, sign = draw.rng.uniform(0.15, 0.85, 2), np.array([1, -1])
    mean = a**share * b ** (1 - share)
    normal = np.tile(weight, 3) * np.concatenate([-share * mean / a, (share - 1) * mean / b, sign])
    point = np.concatenate([a, b, sign * mean])
    return Structure(point, normal, lambda z: [cp.PowCone3D(z[:2], z[2:4], z[4:], share)])


@structure
def three_norm_ball(draw):
    point = draw.normal(N)
    radius, normal = np.linalg.norm(point, 3), draw.multipliers(1) * point * abs(point)
    return Structure(point, normal, lambda z: [cp.pnorm(z, 3) <= radius])


@structure
def fourth_powers(draw):
    point = draw.normal(N)
    normal = draw.multipliers(1) * point**3
    return Structure(point, normal, lambda z: [cp.sum(z**4) <= (point**4).sum()])


@structure
def geometric_mean(draw):
    point = draw.positive(N)
    normal = -draw.multipliers(1) / point
    return Structure(
        point, normal, lambda z: [cp.geo_mean(z, approx=False) >= point.prod() ** (1 / N)]
    )


@structure
def roots_and_powers(draw):
    point = draw.positive(N)
    slope = np.append(-0.5 / np.sqrt(point[:4]), 1.5 * np.sqrt(point[4:]))

    def g(z):
        return cp.sum(z[4:] ** 1.5) - cp.sum(cp.sqrt(z[:4]))

    return Structure(point, slope, lambda z: [cp.sum(z) <= 20], g)


def _complementary(draw):
    Q = draw.orthogonal(4)
    return [
        (Q * values) @ Q.T for values in ([*draw.positive(2), 0, 0], [0, 0, *draw.multipliers(2)])
    ]


@structure
def semidefinite(draw):
    point, dual = _complementary(draw)
    return Structure(point, -dual, attributes={"PSD": True})


@structure
def correlation(draw):
    point, dual = _complementary(draw)
    return Structure(
        point,
        np.diag(draw.normal(4)) - dual,
        lambda z: [z >> 0, cp.diag(z) == np.diag(point)],
        attributes={"symmetric": True},
    )


@structure
def matrix_inequality(draw):
    slack, dual = _complementary(draw)
    point, F = draw.normal(N), draw.normal(N, 4, 4) / 2
    F[0] = np.eye(4) / 2
    F = (F + F.transpose(0, 2, 1)).reshape(N, 16)

    def constraints(z):
        return [slack + cp.reshape((z - point) @ F, (4, 4), order="C") >> 0]

    return Structure(point, -F @ dual.ravel(), constraints)


def _sparse(draw, count=N):
    """(a point with zeros, a subgradient of the l1 norm there)."""
    point = draw.normal(count) * (np.arange(count) >= count // 2)
    return point, np.where(point == 0, draw.within_one(count), np.sign(point))


@structure
def l1(draw):
    return Structure(*_sparse(draw), g=cp.norm1)


@structure
def l1_in_polyhedron(draw):
    point, slope = _sparse(draw)
    constraints, normal = _rows(draw, point)
    return Structure(point, slope + normal, constraints, cp.norm1)


@structure
def total_variation(draw):
    jumps, slope = _sparse(draw, N - 1)
    point = np.cumsum(np.append(draw.normal(), jumps))
    top = (point == point.max()) * draw.multipliers(N)
    subgradient = slope @ np.diff(np.eye(N), axis=0) + top
    return Structure(point, subgradient, lambda z: [z <= point.max()], cp.tv)


@structure
def group_norm(draw):
    on, off = draw.direction(4), draw.direction(4) * (1 if draw.degenerate else 0.5)
    point = np.append(2 * on, np.zeros(4))
    return Structure(point, np.append(on, off), g=lambda z: cp.norm(z[:4]) + cp.norm(z[4:]))


@structure
def huber(draw):
    point, A = draw.normal(N), draw.normal(10, N) / 2
    miss = np.append(draw.within_one(5), 3 * draw.normal(5))
    slope = 2 * np.clip(miss, -1, 1) @ A
    return Structure(point, slope, g=lambda z: cp.sum(cp.huber(A @ (z - point) + miss)))


@structure
def hinge(draw):
    point, A = draw.normal(N), draw.normal(10, N) / 2
    margin, slope = _sparse(draw, 10)
    return Structure(
        point, (1 + slope) / 2 @ A, g=lambda z: cp.sum(cp.pos(A @ (z - point) + margin))
    )


@structure
def largest_entry(draw):
    point, weights = np.append(np.ones(4), 1 - draw.positive(4)), draw.multipliers(4)
    return Structure(point, np.append(weights / weights.sum(), np.zeros(4)), g=cp.max)


@structure
def entropy(draw):
    point = draw.rng.dirichlet(np.full(N, 1 if draw.degenerate else 5))
    slope = np.log(point) + draw.normal()
    return Structure(point, slope, lambda z: [cp.sum(z) == 1], lambda z: -cp.sum(cp.entr(z)))


@structure
def log_barrier(draw):
    point = draw.positive(N)
    constraints, normal = _rows(draw, point)
    return Structure(point, normal - 1 / point, constraints, lambda z: -cp.sum(cp.log(z)))


@structure
def nuclear_norm(draw):
    U, V = draw.orthogonal(3), draw.orthogonal(4)[:3]
    slope = (U * [1, *abs(draw.within_one(2))]) @ V
    return Structure((U * [2, 0, 0]) @ V, slope, g=cp.normNuc)
