"""What a gradient, a design and a complete list of solutions cost, in solves of the same model."""

import statistics

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import mvi_cvx as mvi
from benchmarks.harness import report, timed
from mvi_cvx.markets import Firm, LinearDemand, Market


def dense_model(n):
    """(the problem, a loss, its parameter of n² entries)."""
    rng = np.random.default_rng(0)
    x = cp.Variable(n, nonneg=True)
    W = cp.Parameter((n, n), value=rng.standard_normal((n, n)) / (4 * np.sqrt(n)))
    T = x + W @ x - rng.uniform(-1, 2, n)
    return mvi.Problem(x, T, constraints=[cp.sum(x) <= 0.4 * n]), cp.sum_squares(x - 1), W


def grid_traffic(seed, rows=4, columns=6):
    """(the problem as a function of extra costs, the flows, their travel times, the capacities).

    The grid has 24 nodes and 76 links, and trips between all pairs of nodes.
    """
    rng, nodes = np.random.default_rng(seed), np.arange(rows * columns).reshape(rows, columns)
    a, b = np.append(nodes[:, :-1], nodes[:-1]), np.append(nodes[:, 1:], nodes[1:])
    eye = sp.eye_array(nodes.size, format="csc")
    incidence = eye[:, np.append(a, b)] - eye[:, np.append(b, a)]
    minutes = np.tile(rng.uniform(2, 8, a.size), 2)
    capacity = np.tile(rng.choice([5.0, 5.0, 10.0, 20.0], a.size), 2)
    trips = rng.lognormal(-1, 0.7, (nodes.size, nodes.size)) * (1 - np.eye(nodes.size))
    routed, flow = cp.Variable((2 * a.size, nodes.size), nonneg=True), cp.Variable(2 * a.size)
    limits = [incidence @ routed == np.diag(trips.sum(axis=0)) - trips, flow == cp.sum(routed, 1)]
    time = cp.multiply(minutes, 1 + 0.15 * (flow / capacity) ** 4)
    return lambda extra: mvi.Problem(flow, time + extra, constraints=limits), flow, time, capacity


def tolls(seed, count=8):
    """(the problem, the objective, the parameter): tolls on the most congested links."""
    declare, flow, time, capacity = grid_traffic(seed)
    links = np.argsort(-declare(0).solve().x / capacity)[:count]
    toll = cp.Parameter(count, nonneg=True, value=np.zeros(count))
    return declare(np.eye(flow.size)[:, links] @ toll), cp.Minimize(time @ flow), toll


def tolled_traffic(seed):
    declare, flow, time, _ = grid_traffic(seed)
    toll = cp.Parameter(flow.size, value=np.full(flow.size, 0.1))
    return declare(toll), time @ flow, toll


def costs_of_a_market(seed, count=200):
    rng = np.random.default_rng(seed)
    cost = cp.Parameter(count, nonneg=True, value=rng.uniform(10, 40, count))

    def declare():
        firms = [
            Firm(str(i), lambda q, i=i: cost[i] * q + 0.5 * q**2, capacity=30) for i in range(count)
        ]
        return Market(firms, LinearDemand(100, 3 / count))

    source, market = declare(), declare()
    data, cost.value = source.solve().x, np.full(count, 25.0)
    objective = cp.Minimize(cp.sum_squares(market.expression("outputs") - data))
    return market, objective, cost


def costs_of_a_dense_model(seed, count=200):
    """Some entries are 0 in the data, and their noise of 2% keeps the fit from being exact."""
    rng = np.random.default_rng(seed)
    x, cost = cp.Variable(count, nonneg=True), cp.Parameter(count, value=rng.uniform(1, 9, count))
    M = np.eye(count) + rng.standard_normal((count, count)) / (3 * np.sqrt(count))

    def declare():
        return mvi.Problem(x, M @ x + 0.02 * x**3 + cost - 8, constraints=[cp.sum(x) <= 2 * count])

    data = declare().solve().x * (1 + 0.02 * rng.standard_normal(count))
    cost.value = np.full(count, 5.0)
    return declare(), cp.Minimize(cp.sum_squares(x - data)), cost


def bimatrix(size, seed=0):
    A, B = np.random.default_rng(seed).standard_normal((2, size, size))
    x, y = cp.Variable(size, nonneg=True), cp.Variable(size, nonneg=True)
    pairs = ((x, A), (y, B))
    return mvi.Game([mvi.Player(v, cp.Maximize(x @ U @ y), [cp.sum(v) == 1]) for v, U in pairs])


def gradient_over_resolve(build, repeats=15):
    """Medians. The re-solves are those of a twin that is never differentiated."""
    rng, seconds = np.random.default_rng(1), ([], [], [])
    (model, loss, parameter), (twin, _, own) = build(), build()
    for _ in range(repeats):
        own.value = parameter.value = own.value * (1 + 0.01 * rng.standard_normal(own.shape))
        seconds[0].append(timed(twin.solve)[0])
        seconds[1].append(timed(lambda: model.gradient(loss, parameter))[0])
        seconds[2].append(timed(lambda: model.gradient(loss, parameter))[0])
    resolve, with_solve, alone = map(statistics.median, seconds)
    return alone / resolve, with_solve / resolve, resolve


def design_over_cold_solve(build, seed):
    """The cold solve includes its set-up, and so does the design."""
    cold = statistics.median(timed(build(seed)[0].solve)[0] for _ in range(3))
    model, objective, parameter = build(seed)
    seconds, design = timed(lambda: model.optimize(objective, [parameter]))
    return seconds / cold, design


def main(seeds=3):
    for name, build in {
        "16 entries": lambda: dense_model(4),
        "3,600 entries": lambda: dense_model(60),
        "40,000 entries": lambda: dense_model(200),
        "1,000,000 entries": lambda: dense_model(1000),
        "76 tolls": lambda: tolled_traffic(0),
    }.items():
        alone, with_solve, resolve = gradient_over_resolve(build)
        detail = f"{with_solve:.1f} with the re-solve, which takes {1e3 * resolve:.1f} ms"
        report(f"gradient in {name} / re-solve", f"{alone:.1f}", "at most 2", detail)
    for name, build in {
        "8 tolls on 76 links": tolls,
        "200 costs of a market": costs_of_a_market,
        "200 costs of a dense model": costs_of_a_dense_model,
    }.items():
        runs = [design_over_cold_solve(build, seed) for seed in range(seeds)]
        detail = "; ".join(f"{each.status} in {len(each.history)} solves" for _, each in runs)
        ratios = ", ".join(f"{ratio:.0f}" for ratio, _ in runs)
        report(f"{name} / cold solve", ratios, "at most 100", detail)
    for size in (8, 10):
        seconds, found = timed(bimatrix(size).solve_all)
        report(f"all equilibria of a {size} by {size} game", f"{seconds:.2f} s", "", found.message)
