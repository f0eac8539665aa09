"""Further kinds of model: other penalties and cones, and degenerate programs.

They register in `MORE` and `DEGENERATE` as those of `models.py` do in `MODELS`.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.models import Case

MORE, DEGENERATE = {}, {}


def among(table, *sizes):
    def register(build):
        table[build.__name__] = build, sizes
        return build

    return register


def _gradient(n):
    """Forward differences on an n x n grid that is held at 0 all round."""
    step = sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1)
    pad = sp.eye_array(n + 1, n)
    return (n + 1) * sp.kron(step, pad, "csr"), (n + 1) * sp.kron(pad, step, "csr")


@among(MORE, 60, 1_000, 10_000)
def group_lasso(n):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((min(n // 3, 200), n)) / np.sqrt(min(n // 3, 200))
    b = A[:, :20] @ rng.standard_normal(20) + 0.02 * rng.standard_normal(len(A))
    x = cp.Variable(n)
    g = 0.2 * cp.sum(cp.norm(cp.reshape(x, (n // 10, 10), order="C"), 2, axis=1))
    return Case(x, A.T @ (A @ x - b), g, potential=cp.sum_squares(A @ x - b) / 2)


@among(MORE, 100, 5_000, 50_000)
def fused_lasso(n):
    rng = np.random.default_rng(0)
    data = np.repeat(rng.choice([0.0, 0, 1, -2], 20), n // 20) + 0.3 * rng.standard_normal(n)
    x = cp.Variable(n)
    g = 0.1 * cp.norm1(x) + 2 * cp.tv(x)
    return Case(x, x - data, g, potential=cp.sum_squares(x - data) / 2)


@among(MORE, 8, 40, 126)
def bingham_pipe(n):
    """Viscoplastic flow along a square pipe."""
    across, down = _gradient(n)
    K, u = (across.T @ across + down.T @ down) / n**2, cp.Variable(n * n)
    g = 0.15 / n**2 * cp.sum(cp.norm(cp.vstack([across @ u, down @ u]), 2, axis=0))
    energy = cp.quad_form(u, cp.psd_wrap(K)) / 2 - cp.sum(u) / n**2
    return Case(u, K @ u - 1 / n**2, g, potential=energy)


@among(MORE, 8, 40, 126)
def torsion(n):
    """An elastic-plastic bar."""
    across, down = _gradient(n)
    K, u = (across.T @ across + down.T @ down) / n**2, cp.Variable(n * n)
    limits = [cp.norm(cp.vstack([across @ u, down @ u]), 2, axis=0) <= 1]
    energy = cp.quad_form(u, cp.psd_wrap(K)) / 2 - 8 * cp.sum(u) / n**2
    return Case(u, K @ u - 8 / n**2, None, limits, energy)


@among(MORE, 10, 300, 3_000)
def friction_cones(n):
    """Impulses at n contacts along a chain of bodies, with a singular Delassus matrix."""
    rng, bodies = np.random.default_rng(0), n // 3 + 2
    first = rng.integers(0, bodies - 1, n)
    columns = (6 * first[:, None, None] + np.arange(12) + np.zeros((1, 3, 1), int)).ravel()
    J = sp.csr_array((rng.standard_normal(36 * n), (np.repeat(np.arange(3 * n), 12), columns)))
    W, q = (J @ J.T).tocsr(), J @ rng.standard_normal(J.shape[1]) + np.tile([0.1, 0, 0], n)
    r = cp.Variable(3 * n)
    limits = [cp.norm(cp.vstack([r[1::3], r[2::3]]), 2, axis=0) <= 0.4 * r[0::3]]
    return Case(r, W @ r + q, None, limits, cp.quad_form(r, cp.psd_wrap(W)) / 2 + q @ r)


@among(MORE, 5, 30, 95)
def fisher_market(n):
    rng = np.random.default_rng(0)
    worth, budget = rng.random((n, n)), rng.uniform(1, 3, n)
    X = cp.Variable((n, n), nonneg=True)
    g = -budget @ cp.log(cp.sum(cp.multiply(worth, X), axis=1))
    return Case(X, np.zeros((n, n)), g, [cp.sum(X, axis=0) <= 1], cp.Constant(0))


@among(MORE, 10, 100, 1_000)
def control(n):
    """Twelve states steered over n steps by four bounded inputs that cost fuel."""
    rng = np.random.default_rng(0)
    A, B = np.linalg.qr(rng.standard_normal((12, 12)))[0], 0.1 * rng.standard_normal((12, 4))
    X, U = cp.Variable((12, n + 1)), cp.Variable((4, n))
    limits = [X[:, 1:] == A @ X[:, :-1] + B @ U, X[:, 0] == 3, cp.abs(U) <= 0.5, X <= 9]
    cost = cp.sum_squares(X) / 2 + 0.05 * cp.sum_squares(U)
    return Case([X, U], [X, 0.1 * U], cp.sum(cp.norm(U, 2, axis=0)), limits, cost)


@among(MORE, 50, 500, 5_000)
def logistic(m):
    """T is nonlinear."""
    rng, n = np.random.default_rng(0), min(m // 5, 100)
    A = rng.standard_normal((m, n))
    A *= np.sign(A[:, :5].sum(1) + rng.standard_normal(m))[:, None]
    w = cp.Variable(n)
    T = -A.T @ cp.inv_pos(1 + cp.exp(A @ w)) / m
    return Case(w, T, 0.01 * cp.tv(w), potential=cp.sum(cp.logistic(-A @ w)) / m)


def _degenerate(n, curvature):
    """A planted point with a third of its pairs both zero, and a tenth of the rows dependent."""
    rng, m = np.random.default_rng(0), 3 * n // 10
    columns = (np.arange(m)[:, None] * n // m + rng.integers(-n // 20, n // 20, (m, 6))) % n
    A = sp.csr_array((rng.integers(1, 5, 6 * m) * rng.choice([-1.0, 1], 6 * m),
                      (np.repeat(np.arange(m), 6), columns.ravel())), (m, n))  # fmt: skip
    pairs = rng.integers(0, m - 1, m // 10)
    A = sp.vstack([A, A[pairs] + A[pairs + 1]], format="csr")
    kind = rng.integers(0, 3, n)
    point, slack = (rng.uniform(0.1, 10, n) * (kind == k) for k in (0, 1))
    d = curvature * rng.random(n) * (rng.random(n) < 0.3)
    c = A.T @ rng.standard_normal(A.shape[0]) + slack - d * point
    x = cp.Variable(n, nonneg=True)
    cost = c @ x + d @ cp.square(x) / 2 if curvature else c @ x
    return Case(x, cp.multiply(d, x) + c, None, [A @ x == A @ point, x <= 10], cost)


@among(DEGENERATE, 100, 1_000, 10_000)
def degenerate_lp(n):
    return _degenerate(n, 0.0)


@among(DEGENERATE, 100, 1_000, 10_000)
def degenerate_qp(n):
    return _degenerate(n, 1.0)


@among(DEGENERATE, 4, 8, 16)
def traffic_by_origin(side):
    """Flows from each of 2.5 side origins to every node of a grid: 960 links and 40 at side 16."""
    rng, origins = np.random.default_rng(0), 5 * side // 2
    path = sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1)
    one_way = sp.vstack([sp.kron(path, sp.eye_array(side)), sp.kron(sp.eye_array(side), path)]).T
    incidence = sp.hstack([one_way, -one_way], format="csr")
    nodes, links = incidence.shape
    supply = -rng.uniform(50, 500, (nodes, origins)) * (6 / side) ** 2
    supply[rng.choice(nodes, origins, replace=False), range(origins)] -= supply.sum(0)
    free, capacity = rng.uniform(2, 8, links), rng.uniform(2e3, 9e3, links)
    flow, shares = cp.Variable(links), cp.Variable((links, origins), nonneg=True)
    T = free + cp.multiply(0.15 * free, (flow / capacity) ** 4)
    limits = [flow == cp.sum(shares, axis=1), incidence @ shares == supply]
    return Case(
        flow, T, None, limits, free @ flow + 0.03 * (free * capacity) @ (flow / capacity) ** 5
    )
