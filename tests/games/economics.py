"""Games as economists write them, from a seed, each with its error against an independent answer.

`money` and `goods` are the units in which the model is stated.
"""

import cvxpy as cp
import numpy as np
from scipy.special import logsumexp, softmax

import mvi_cvx as mvi


def _products(rng, firms, most):
    counts = rng.integers(1, most + 1, firms)
    owner = np.repeat(np.arange(firms), counts)
    cost, spread = rng.uniform(10, 100, owner.size), 10 ** rng.uniform(-0.6, 0.8)
    return counts, owner, cost, spread, cost + spread * rng.normal(2, 2, owner.size)


def logit(seed, money=1.0, firms=3, most=4, nonneg=True):
    """Every markup m of a firm with the share s solves m (1 - s) = spread."""
    counts, owner, cost, spread, value = _products(np.random.default_rng(seed), firms, most)
    p = [cp.Variable(count, nonneg=nonneg) for count in counts]
    e = [cp.exp((money * value[owner == i] - x) / (money * spread)) for i, x in enumerate(p)]
    total = 1 + sum(map(cp.sum, e))
    players = [
        mvi.Player(x, cp.Maximize((x - money * cost[owner == i]) @ e[i] / total))
        for i, x in enumerate(p)
    ]

    def error(result):
        prices = np.concatenate(result.x) / money
        shares = np.bincount(owner, softmax(np.r_[0, (value - prices) / spread])[1:])
        return np.abs((prices - cost) * (1 - shares[owner]) / spread - 1).max()

    return mvi.Game(players), error


def _by_complex_steps(log_shares, prices, cost, owner):
    """The largest derivative of a firm's profit in one of its prices, over that product's share."""
    worst = 0.0
    for j, step in enumerate(1e-20j * np.eye(len(prices))):
        logs = log_shares(prices + step)
        profits = (prices + step - cost) * np.exp(logs - logs[j].real)
        worst = max(worst, abs(profits[owner == owner[j]].sum().imag) / 1e-20)
    return worst


def nested_logit(seed, money=1.0, firms=3, most=3):
    rng = np.random.default_rng(seed)
    counts, owner, cost, spread, value = _products(rng, firms, most)
    nests = np.eye(2)[:, rng.permutation(np.arange(owner.size) % 2)]
    weight = rng.uniform(0.4, 0.9)

    def shares(prices, exp, times):
        e = exp((value - prices) / (spread * weight))
        inclusive = nests @ e
        return times(e, nests.T @ inclusive ** (weight - 1)) / (1 + np.ones(2) @ inclusive**weight)

    p = [cp.Variable(count, nonneg=True) for count in counts]
    sold = shares(cp.hstack(p) / money, cp.exp, cp.multiply)
    players = [
        mvi.Player(x, cp.Maximize((x - money * cost[owner == i]) @ sold[owner == i]))
        for i, x in enumerate(p)
    ]

    def error(result):
        prices = np.concatenate(result.x) / money
        return _by_complex_steps(
            lambda at: np.log(shares(at, np.exp, np.multiply)), prices, cost, owner
        )

    return mvi.Game(players), error


def ces_prices(seed, money=1.0, firms=3, most=3):
    """Every Lerner index of a firm with the revenue share s is 1 / (sigma - (sigma - 1) s)."""
    rng = np.random.default_rng(seed)
    counts, owner, cost, _, _ = _products(rng, firms, most)
    sigma, taste = rng.uniform(2, 8), rng.lognormal(0, 1, owner.size)
    p = [cp.Variable(count, nonneg=True) for count in counts]
    demand = [cp.multiply(taste[owner == i], cp.exp(-sigma * cp.log(x))) for i, x in enumerate(p)]
    index = sum(x @ d for x, d in zip(p, demand, strict=True))
    players = [
        mvi.Player(x, cp.Maximize((x - money * cost[owner == i]) @ demand[i] / index))
        for i, x in enumerate(p)
    ]

    def error(result):
        prices = np.concatenate(result.x) / money
        shares = np.bincount(owner, softmax(np.log(taste) + (1 - sigma) * np.log(prices)))
        return np.abs((1 - cost / prices) * (sigma - (sigma - 1) * shares[owner]) - 1).max()

    return mvi.Game(players), error


def quantal_response(seed, money=1.0, actions=4):
    """With entropy in the payoffs, each strategy is the softmax of its expected payoffs."""
    rng = np.random.default_rng(seed)
    A, B = rng.integers(0, 10, (2, actions, actions))
    precision, x, y = 10 ** rng.uniform(-0.3, 1.3), cp.Variable(actions), cp.Variable(actions)
    players = [
        mvi.Player(
            v,
            cp.Maximize(x @ (money * U) @ y + cp.sum(cp.entr(v)) * money / precision),
            [cp.sum(v) == 1],
        )
        for v, U in ((x, A), (y, B))
    ]

    def error(result):
        x, y = result.x
        replies = [np.exp(u - logsumexp(u)) for u in (precision * A @ y, precision * x @ B)]
        return np.abs(np.subtract(replies, result.x)).max()

    return mvi.Game(players), error


def investors(seed, money=1.0, goods=1.0, scenarios=4, atom=False):
    """Risk-averse investors in power plants. The error is the relative gain of the best reply."""
    rng = np.random.default_rng(seed)
    hours = np.array([760, 4000.0])
    load = goods * np.outer(rng.uniform(0.85, 1.15, scenarios), [90e3, 35e3])
    plants = [
        (money * capex, money * fuel * rng.lognormal(0, 0.3, (scenarios, 1)))
        for capex, fuel in [(330e3, 8), (90e3, 45), (45e3, 70)]
    ]
    price, players, outputs = cp.Variable((scenarios, 2)), [], []
    for capex, fuel in plants:
        size, output = cp.Variable(nonneg=True), cp.Variable((scenarios, 2), nonneg=True)
        loss = capex * size - cp.multiply(price - fuel, output) @ hours
        own, limits, risk = [size, output], [output <= size], cp.cvar(loss, 0.75)
        if not atom:
            level, excess = cp.Variable(), cp.Variable(scenarios, nonneg=True)
            own, risk = [*own, level, excess], level + 4 * cp.mean(excess)
            limits.append(excess >= loss - level)
        players.append(mvi.Player(own, cp.Minimize(cp.mean(loss) + risk), limits))
        outputs.append(output)
    demand = load - 20 * goods / money * price

    def error(result):
        """A unit of capacity has a risk-adjusted loss of zero where it is built, and else more."""
        worst, sizes = 0.0, result.x[:: len(players[0].variables)]
        for (capex, fuel), size in zip(plants, sizes, strict=True):
            loss = capex - np.maximum(result.prices[0] - fuel, 0) @ hours
            adjusted = (loss.mean() + cp.cvar(loss, 0.75).value) / capex
            worst = max(worst, abs(min(adjusted, size / load.max())))
        return worst

    return mvi.Game(players, prices={price: sum(outputs) == demand}), error
