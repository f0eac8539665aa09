"""Models on which the interior-point steps need one of their rules, with independent errors."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import mvi_cvx as mvi


class Ring:
    """A one-way ring road with shortcuts. Trips differ by three orders, and many links must stay
    empty, so the feasible set has no interior."""

    def __init__(self, seed, nodes=120, origins=4):
        rng, ring = np.random.default_rng(seed), np.arange(nodes)
        starts = rng.choice(nodes, nodes // 5, replace=False)
        jumps = rng.integers(2, nodes // 4, starts.size) * rng.choice([-1, 1], starts.size)
        self.tail, self.head = np.r_[ring, starts], np.r_[ring + 1, starts + jumps] % nodes
        self.origins, links = rng.choice(nodes, origins, replace=False), self.tail.size
        is_wanted = rng.random((nodes, origins)) < 0.1
        self.trips = 1e3 * 10 ** rng.uniform(-3, 0, (nodes, origins)) * is_wanted
        supply = -self.trips.copy()
        supply[self.origins, range(origins)] += self.trips.sum(axis=0)
        self.free_time, self.capacity = rng.uniform(0.5, 2, links), rng.uniform(2e3, 9e3, links)
        incidence = sp.csr_array(np.eye(nodes)[:, self.tail] - np.eye(nodes)[:, self.head])
        self.flow, self.routed = cp.Variable(links), cp.Variable((links, origins), nonneg=True)
        self.limits = [self.flow == cp.sum(self.routed, axis=1), incidence @ self.routed == supply]

    def solve(self, power, more=(), closed=()):
        """The relative gap of the solution, by shortest paths."""
        delay = cp.multiply(self.free_time, 1 + 0.15 * (self.flow / self.capacity) ** power)
        problem = mvi.Problem(self.flow, delay, constraints=[*self.limits, *more])
        result = problem.solve(max_iter=40)
        assert result.solved, result.message
        times, is_open = delay.value, ~np.isin(np.arange(self.tail.size), closed)
        graph = sp.csr_array((times[is_open], (self.tail[is_open], self.head[is_open])))
        shortest = np.sum(self.trips.T * dijkstra(graph, indices=self.origins))
        return abs(times @ result.x / shortest - 1)


@pytest.mark.parametrize("seed", range(3))
def test_flows_far_larger_than_the_start(seed):
    assert Ring(seed).solve(power=4) < 1e-8


@pytest.mark.parametrize("power", [1.5, 4.4])
@pytest.mark.parametrize("spelling", ["total", "capacity", "parts"])
def test_a_closed_link_under_a_fractional_power(power, spelling):
    ring, closed = Ring(0), [121, 130]
    ban = {
        "total": ring.flow[closed] == 0,
        "capacity": ring.flow[closed] <= 0,
        "parts": ring.routed[closed] == 0,
    }[spelling]
    assert ring.solve(power, [ban], closed) < 1e-8


def test_a_saddle_point_over_a_ball_of_relative_entropy():
    # Robust logistic regression. The value is checked by the dual of the inner maximum.
    m, rng = 400, np.random.default_rng(0)
    X = rng.standard_normal((m, 10))
    Z = X * np.sign(X[:, 0] - X[:, 1] + 0.5 * rng.standard_normal(m))[:, None]
    w, p = cp.Variable(10), cp.Variable(m, nonneg=True)
    T = [-Z.T @ cp.multiply(p, 1 / (1 + cp.exp(Z @ w))), -cp.logistic(-Z @ w)]
    C = [cp.sum(p) == 1, cp.sum(cp.rel_entr(p, np.full(m, 1 / m))) <= 0.1]
    assert mvi.Problem([w, p], T, 0.01 * cp.norm1(w), C).solve(max_iter=50).solved
    losses, prices = np.logaddexp(0, -Z @ w.value), np.logspace(-1, 1, 4001)
    worst = prices * (0.1 + np.log(np.exp(losses / prices[:, None]).mean(axis=1)))
    assert p.value @ losses == pytest.approx(worst.min(), rel=1e-6)
    assert np.abs(T[0].value).max() == pytest.approx(0.01)
