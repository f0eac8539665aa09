"""Families of models whose verdict is known by construction, in every cone.

Each takes a random generator. `FAR` give a problem and its solution, which is many orders of
magnitude from the data. `EMPTY` give a problem whose C is empty, `RAYS` one with a ray of descent.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import mvi_cvx as mvi

FAR, EMPTY, RAYS = {}, {}, {}


def member(family):
    return lambda make: family.setdefault(make.__name__, make)


def linear(x, cost, constraints, g=None):
    return mvi.Problem(x, 0 * x + cost, g, constraints)


def growth(rng, decades=(5, 14)):
    """A rate, and the balance after each period at that rate with a deposit of 1."""
    rate = rng.choice([1.08, 1.1, 1.3, 2.0])
    periods = int(rng.uniform(*decades) / np.log10(rate))
    return rate, (rate ** np.arange(1, periods + 1) - 1) / (rate - 1)


@member(FAR)
def savings(rng):
    rate, balance = growth(rng)
    x = cp.Variable(balance.size)
    return linear(x, -1, [x[0] <= 1, x[1:] <= rate * x[:-1] + 1, x >= 0]), balance


@member(FAR)
def debt(rng):
    rate, balance = growth(rng)
    x = cp.Variable(balance.size)
    return mvi.Problem(x, x, None, [x[0] >= 1, x[1:] >= rate * x[:-1] + 1]), balance


@member(FAR)
def debt_as_equations(rng):
    rate, balance = growth(rng, (5, 20))
    x = cp.Variable(balance.size)
    return mvi.Problem(x, x, None, [x[0] == 1, x[1:] == rate * x[:-1] + 1]), balance


@member(FAR)
def debt_in_T(rng):
    rate, balance = growth(rng, (5, 20))
    x, M = cp.Variable(balance.size, nonneg=True), sp.eye_array(balance.size, k=-1)
    return mvi.Problem(x, x - rate * (M @ x) - 1), balance


@member(FAR)
def big_m(rng):
    x, M = cp.Variable(3), 10 ** rng.uniform(3, 7)
    limits = [x[0] >= 1, x[1] >= M * x[0] + 1, x[2] >= M * x[1] + 1, x[2] >= x[0] + x[1]]
    return linear(x, 1, limits), np.array([1, M + 1, M * M + M + 1])


@member(FAR)
def squares(rng):
    x, base = cp.Variable(4), 10 ** rng.uniform(0.7, 2)
    return linear(x, 1, [x[0] >= base, cp.square(x[:-1]) <= x[1:]]), base ** (2.0 ** np.arange(4))


@member(FAR)
def roots(rng):
    x, base = cp.Variable(3), 10 ** rng.uniform(1.5, 4)
    limits = [x[0] <= base, x[1] <= base * x[0]]
    g = -2 * base * cp.sqrt(x[2])
    return linear(x, np.array([-1, -1, 1]), limits, g), np.array([base, base**2, base**2])


@member(FAR)
def norms(rng):
    x, gain = cp.Variable(12), rng.uniform(4, 15)
    limits = [x[0] >= 1, *(gain * cp.norm(cp.hstack([x[t], 1])) <= x[t + 1] for t in range(11))]
    solution = [1.0]
    for _ in range(11):
        solution.append(gain * np.hypot(solution[-1], 1))
    return linear(x, 1, limits), np.array(solution)


@member(FAR)
def semidefinite_squares(rng):
    """Khachiyan's example."""
    x, base = cp.Variable(4), 10 ** rng.uniform(0.7, 1.7)
    limits = [cp.bmat([[x[t + 1], x[t]], [x[t], 1]]) >> 0 for t in range(3)]
    return linear(x, 1, [x[0] >= base, *limits]), base ** (2.0 ** np.arange(4))


@member(FAR)
def exponential(rng):
    x, power = cp.Variable(2), rng.uniform(12, 40)
    limits = [x[0] >= power, cp.exp(x[0]) <= x[1]]
    return linear(x, np.array([0, 1]), limits), np.array([power, np.exp(power)])


@member(FAR)
def entropy(rng):
    x, logs = cp.Variable(2), np.array([rng.uniform(15, 40), rng.normal()])
    return linear(x, -1 - logs, [x[1] <= 2 * x[0]], -cp.sum(cp.entr(x))), np.exp(logs)


@member(FAR)
def logarithm_in_T(rng):
    x, logs = cp.Variable(2, nonneg=True), np.array([rng.uniform(15, 60), rng.normal()])
    return mvi.Problem(x, lambda v: np.log(v) - logs), np.exp(logs)


@member(FAR)
def faint_price(rng):
    x, price = cp.Variable(2), 10 ** -rng.uniform(6, 16)
    g, cost = -cp.sum(cp.log(x)), np.array([price, 1])
    return linear(x, cost, [x[1] <= x[0]], g), 1 / cost


@member(FAR)
def power(rng):
    x, alpha, size = cp.Variable(2), rng.uniform(0.1, 0.3), 10 ** rng.uniform(6, 15)
    limits = [x[1] >= size**alpha, cp.PowCone3D(x[0], cp.Constant(1), x[1], alpha)]
    return linear(x, 1, limits), np.array([size, size**alpha])


@member(FAR)
def late_turn(rng):
    """T is constant up to a far point."""
    x, turn = cp.Variable(2, nonneg=True), 10 ** rng.uniform(9, 20)
    T = lambda v: np.array([max(v[0] / turn - 1, 0) - 1, v[1] - 1])  # noqa: E731
    return mvi.Problem(x, T, None, [x[1] <= 2 * x[0] + 2, x[1] <= 5]), np.array([2 * turn, 1])


def cone(kind, rng):
    """(s -> a constraint, s in the cone, y in its dual), with s and y complementary."""
    if kind == "linear":
        active = np.arange(6) < 4
        return (lambda s: s >= 0), rng.random(6) * ~active, (0.1 + rng.random(6)) * active
    if kind == "equations":
        return (lambda s: s == 0), np.zeros(3), rng.normal(size=3)
    if kind == "second-order":
        u = rng.normal(size=4)
        length = np.linalg.norm(u)
        return (lambda s: cp.norm(s[1:]) <= s[0]), np.r_[length, u], np.r_[length, -u]
    if kind == "quadratic":
        u = rng.normal(size=2)
        write = lambda s: cp.quad_over_lin(s[2:], s[1]) <= s[0]  # noqa: E731
        return write, np.r_[u @ u, 1, u], np.r_[1, u @ u, -2 * u]
    if kind == "semidefinite":
        Q = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        s, y = (Q[:, :2] @ Q[:, :2].T).ravel(), (Q[:, 2:] * (0.5, 1) @ Q[:, 2:].T).ravel()
        return (lambda s: cp.reshape(s, (4, 4), order="C") >> 0), s, y
    if kind == "exponential":
        r = rng.normal()
        return (lambda s: cp.ExpCone(*s)), np.r_[r, 1, np.exp(r)], np.r_[-1, r - 1, np.exp(-r)]
    alpha, a = rng.uniform(0.2, 0.8), rng.uniform(0.5, 2)
    y = np.r_[alpha * a ** (alpha - 1), (1 - alpha) * a**alpha, -1]
    return (lambda s: cp.PowCone3D(*s, alpha)), np.r_[a, 1, a**alpha], y


def empty(kind, rng):
    """A cone and a half-space that misses it by a gap, with bystanders, in random units."""
    write, s, y = cone(kind, rng)
    n = rng.integers(3, 9)
    x, centre, A = cp.Variable(n), rng.normal(size=n), rng.normal(size=(s.size, n))
    u, gap = cp.multiply(10 ** rng.uniform(-3, 3, n), x) - centre, 10 ** -rng.uniform(0, 5)
    limits = [write(s + A @ u), (y @ A) @ u <= -gap, rng.normal(size=(3, n)) @ u <= 1]
    return mvi.Problem(x, x, None, limits + [cp.norm(u) <= 10] * rng.integers(2))


def ray(kind, rng):
    """T is constant along a direction that C recedes in, and points against it."""
    write, s, _ = cone(kind, rng)
    n = rng.integers(4, 9)
    x, d, B = cp.Variable(n), rng.normal(size=n), rng.normal(size=(n, rng.integers(1, n + 1)))
    across = np.eye(n) - np.outer(d, d) / (d @ d)
    A = rng.normal(size=(s.size, n)) @ across + np.outer(s, d)
    M, q = across @ B @ B.T @ across, across @ rng.normal(size=n) - 10 ** -rng.uniform(0, 3) * d
    T = mvi.Affine(M, q) if rng.random() < 0.7 else lambda v: M @ v + q
    inside = sum(cone(kind, rng)[1] for _ in range(1 if kind == "power" else 4))
    return mvi.Problem(x, T, None, [write(A @ x + (s if kind == "power" else inside))])


for kind in [
    "linear",
    "equations",
    "second-order",
    "quadratic",
    "semidefinite",
    "exponential",
    "power",
]:
    EMPTY[kind] = lambda rng, kind=kind: empty(kind, rng)
    RAYS[kind] = lambda rng, kind=kind: ray(kind, rng)


@member(EMPTY)
def savings_that_fall_short(rng):
    rate, balance = growth(rng, (1, 8))
    x = cp.Variable(balance.size)
    return linear(x, 1, [x[0] <= 1, x[1:] <= rate * x[:-1] + 1, x[-1] >= 1.1 * balance[-1]])


@member(EMPTY)
def target_out_of_reach(rng):
    n = rng.choice([30, 300])
    p, v, u = cp.Variable(n + 1), cp.Variable(n + 1), cp.Variable(n, bounds=[-1, 1])
    path = [p[0] == 0, v[0] == 0, cp.diff(p) == v[:-1] / n, cp.diff(v) == u / n]
    return mvi.Problem(
        [p, v, u], [p, v, u], None, [*path, v[-1] == 0, p[-1] == rng.uniform(0.3, 1)]
    )


@member(EMPTY)
def supply_below_demand(rng):
    x, demand = cp.Variable((8, 11), nonneg=True), rng.uniform(1, 9, 11)
    supply = rng.dirichlet(np.ones(8)) * demand.sum() * (1 - 10 ** -rng.uniform(1, 6))
    return mvi.Problem(x, x + 1, None, [cp.sum(x, 1) <= supply, cp.sum(x, 0) == demand])


@member(EMPTY)
def two_balls(rng):
    x, apart = cp.Variable(5), rng.normal(size=5)
    radius = np.linalg.norm(apart) / 2 * (1 - 10 ** -rng.uniform(1, 5))
    return mvi.Problem(x, x, None, [cp.norm(x) <= radius, cp.sum_squares(x - apart) <= radius**2])


@member(EMPTY)
def too_much_entropy(rng):
    x = cp.Variable(6)
    limits = [cp.sum(x) == 1, cp.sum(cp.entr(x)) >= np.log(6) + 10 ** -rng.uniform(0, 4)]
    return mvi.Problem(x, x - rng.normal(size=6), cp.norm(x), limits)


@member(EMPTY)
def unstable_system(rng):
    """Lyapunov's inequality for a matrix with an unstable mode."""
    P, A = cp.Variable((4, 4), symmetric=True), rng.normal(size=(4, 4))
    A -= (np.linalg.eigvals(A).real.max() - rng.uniform(0.05, 1)) * np.eye(4)
    return mvi.Problem(P, P, None, [P >> np.eye(4), A.T @ P + P @ A << -np.eye(4)])


@member(EMPTY)
def impossible_correlations(rng):
    X, r = cp.Variable((5, 5), PSD=True), rng.uniform(0.55, 0.9)
    return mvi.Problem(X, X, None, [cp.diag(X) == 1, X[0, 1] == r, X[1, 2] == r, X[0, 2] == -r])


def on_a_face(kind, rng):
    """Every certificate is on the boundary of the cone: C holds a ray if one row is dropped."""
    write, s, y = cone(kind, rng)
    x, Q = cp.Variable(s.size + 1), np.linalg.qr(rng.normal(size=(s.size + 1,) * 2))[0]
    u, across = Q @ x, np.eye(s.size) - np.outer(y, y) / (y @ y)
    A = across @ rng.normal(size=(s.size, s.size // 2))
    return mvi.Problem(x, x, None, [write(u[0] * s + A @ u[1 : 1 + s.size // 2] - 0.1 * y)])


for kind in ["second-order", "quadratic", "semidefinite", "exponential", "power"]:
    EMPTY[f"{kind}, on a face"] = lambda rng, kind=kind: on_a_face(kind, rng)


@member(RAYS)
def unbounded_game(rng):
    """A skew T, whose certificate needs multipliers: the Lagrangian of an unbounded program."""
    x, y, A = cp.Variable(6, nonneg=True), cp.Variable(4, nonneg=True), rng.normal(size=(4, 6))
    d = rng.random(6)
    A *= -np.sign(A @ d)[:, None]
    return mvi.Problem([x, y], [A.T @ y - d, 1 - A @ x])


@member(RAYS)
def weak_penalty(rng):
    x, c = cp.Variable(5), rng.normal(size=5)
    g = [cp.norm(x), cp.norm1(x), cp.log_sum_exp(x), cp.sum(cp.huber(x))][rng.integers(4)]
    return linear(x, 3 * c / abs(c).max(), [], g)


@member(RAYS)
def flat_direction_of_a_quadratic(rng):
    x, B = cp.Variable(6), rng.normal(size=(3, 6))
    limits = [cp.sum_squares(B @ x) <= 1, cp.exp(B[0] @ x) <= 2]
    return mvi.Problem(x, (cp.sum(x) + 0 * x) + rng.normal(size=6), cp.norm(B @ x - 1), limits)
