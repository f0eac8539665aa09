"""Networks whose delays have an infinite slope on empty links. The error is by shortest paths."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import mvi_cvx as mvi

_GRID = np.arange(16).reshape(4, 4)
_ENDS = np.r_[_GRID[:, :-1], _GRID.T[:, :-1]].ravel(), np.r_[_GRID[:, 1:], _GRID.T[:, 1:]].ravel()
TAIL, HEAD, CLOSED = np.concatenate(_ENDS), np.concatenate(_ENDS[::-1]), [1, 17]


@pytest.mark.parametrize("total", ["variable", "sum"])
@pytest.mark.parametrize("closed_by", ["bound", "equation", "capacity", "cost"])
def test_a_closed_link_under_a_square_root(closed_by, total):
    rng, origins, shape = np.random.default_rng(0), [0, 6, 15], (TAIL.size, 3)
    is_open = ~np.isin(np.arange(TAIL.size), CLOSED)
    trips = rng.uniform(100, 900, (16, 3)) * (rng.random((16, 3)) < 0.3)
    supply = np.eye(16)[:, origins] * trips.sum(axis=0) - trips
    upper = np.where(is_open[:, None] | (closed_by != "bound"), np.full(shape, np.inf), 0.0)
    routed = cp.Variable(shape, bounds=[np.zeros(shape), upper])
    flow = cp.Variable(TAIL.size) if total == "variable" else cp.sum(routed, axis=1)
    limits = [(np.eye(16)[:, TAIL] - np.eye(16)[:, HEAD]) @ routed == supply]
    limits += {
        "equation": [flow[CLOSED] == 0],
        "capacity": [cp.sum(routed, axis=1) <= 1e6 * is_open],
    }.get(closed_by, [])
    free_time = rng.uniform(0.5, 2, TAIL.size) + 1e3 * ~is_open * (closed_by == "cost")
    delay = cp.multiply(free_time, 1 + 0.5 * cp.sqrt(flow / 1800))
    if total == "variable":
        problem = mvi.Problem(flow, delay, constraints=[*limits, flow == cp.sum(routed, axis=1)])
    else:
        problem = mvi.Problem(routed, cp.outer(delay, np.ones(3)), constraints=limits)
    result = problem.solve(max_iter=35)
    assert result.solved, result.message
    graph = sp.csr_array((delay.value[is_open], (TAIL[is_open], HEAD[is_open])))
    shortest = np.sum(trips.T * dijkstra(graph, indices=origins))
    assert delay.value @ flow.value == pytest.approx(shortest, rel=1e-8)
