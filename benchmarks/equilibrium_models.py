"""A gas market, logit prices and a platoon, as their users write them, with what peers need."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

import mvi_cvx as mvi


def gas_market(nodes, months=12, traders=8, seed=1):
    """Traders with conjectures pay fees for pipelines and storage.

    Returns the game and its price, and the welfare program of the same equilibrium with the
    expression of the price in that.
    """
    rng, ring, eye = np.random.default_rng(seed), np.arange(nodes), np.eye(nodes)
    tails = np.r_[ring, ring + 1, ring[::2]] % nodes
    heads = np.r_[ring + 1, ring, ring[::2] + 3] % nodes
    arcs, incidence = len(tails), 0.99 * eye[:, heads] - eye[:, tails]
    pipe, tariff = rng.uniform(5, 40, (arcs, 1)), rng.uniform(2, 8, (arcs, 1))
    cavern, season = rng.uniform(0, 40, (nodes, 1)), np.cos(2 * np.pi * np.arange(months) / months)
    a, b = np.outer(rng.uniform(300, 500, nodes), 1 + 0.3 * season), rng.uniform(4, 12, (nodes, 1))

    books = []
    for home, cost in zip(rng.choice(nodes, traders), rng.uniform(20, 90, traders), strict=True):
        output, flow = cp.Variable(months, nonneg=True), cp.Variable((arcs, months), nonneg=True)
        sale, stored, level = (cp.Variable((nodes, months), nonneg=True) for _ in range(3))
        drawn = level @ np.roll(np.eye(months), 1, 1) + 0.98 * stored - level
        balance = cp.outer(eye[home], output) + incidence @ flow + drawn - stored == sale
        limits = [balance, drawn >= 0, output <= rng.uniform(15, 45) * nodes / traders]
        spent = cp.sum(cost * output + 0.1 * output**2) + 3 * cp.sum(stored)
        spent += cp.sum(cp.multiply(tariff, flow))
        books.append(([sale, flow, level, output, stored], spent, limits))
    sales, flows, levels = (sum(book[0][k] for book in books) for k in range(3))
    demand, capacities = a - cp.multiply(b, sales), [flows <= pipe, levels <= cavern]

    price, fee, rent = (cp.Variable((rows, months)) for rows in (nodes, arcs, nodes))
    players, welfare = [], cp.sum(cp.multiply(a, sales) - cp.multiply(b / 2, sales**2))
    conjectures = np.resize([1, 1, 0.5, 0.25, 0], traders)
    for theta, (own, spent, limits) in zip(conjectures, books, strict=True):
        revenue = cp.vdot(theta * demand + (1 - theta) * price, own[0])
        profit = revenue - spent - cp.vdot(fee, own[1]) - cp.vdot(rent, own[2])
        players.append(mvi.Player(own, cp.Maximize(profit), limits))
        welfare -= spent + theta * cp.sum(cp.multiply(b / 2, own[0] ** 2))
    clearing = {price: sales == (a - price) / b, fee: capacities[0], rent: capacities[1]}
    twin = cp.Problem(cp.Maximize(welfare), capacities + [c for book in books for c in book[2]])
    return mvi.Game(players, prices=clearing), price, twin, demand


class LogitMarket:
    """Firms with four products each set prices, for 50 kinds of buyer with mixed logit demand."""

    def __init__(self, firms, seed=0):
        rng, count = np.random.default_rng(seed), 4 * firms
        self.cost, self.taste = rng.uniform(1, 30, count), np.exp(0.05 * rng.normal(size=50))
        self.value = self.cost + rng.normal(1, 1, count) + 0.5 * rng.normal(size=(50, count))
        self.owned = np.arange(count).reshape(firms, 4)

    def game(self):
        prices = [cp.Variable(4, nonneg=True) for _ in self.owned]
        firms = list(zip(self.owned, prices, strict=True))
        appeal = [cp.exp(self.value[:, own] - cp.outer(self.taste, p)) for own, p in firms]
        total = 1 + sum(cp.sum(each, axis=1) for each in appeal)
        return mvi.Game(
            mvi.Player(p, cp.Maximize(cp.sum((each @ (p - self.cost[own])) / total)))
            for (own, p), each in zip(firms, appeal, strict=True)
        )

    def markups(self, prices):
        """Morrow and Skerlos's ζ. The first-order conditions are prices = cost + ζ(prices)."""
        appeal = np.exp(self.value - np.outer(self.taste, prices))
        sold = appeal / (1 + appeal.sum(axis=1, keepdims=True))
        profit = (sold * (prices - self.cost))[:, self.owned].sum(axis=2).repeat(4, axis=1)
        return (self.taste @ (sold * profit) + sold.sum(axis=0)) / (self.taste @ sold)

    def error(self, prices):
        return np.abs((self.cost + self.markups(prices)) / prices - 1).max()

    def by_fixed_point(self):
        prices = self.cost
        for _ in range(10_000):
            prices, last = self.cost + self.markups(prices), prices
            if np.abs(prices / last - 1).max() < 1e-12:
                break
        return prices


class Platoon(NamedTuple):
    """Game-theoretic control: T u = H u + F (state - goal), A u <= b + E state, |u| <= 1."""

    H: np.ndarray
    F: np.ndarray
    A: np.ndarray
    E: np.ndarray
    b: np.ndarray
    #: Each vehicle's tracking error is by_inputs @ u + by_state @ (state - goal).
    errors: list
    drift: np.ndarray
    push: np.ndarray

    def model(self, as_game):
        """(the model, its state and goal)."""
        state, goal = cp.Parameter(len(self.drift)), cp.Parameter(len(self.drift))
        own = [cp.Variable(len(self.H) // len(self.errors)) for _ in self.errors]
        u = cp.hstack(own) if as_game else cp.Variable(len(self.H))
        coupled = self.A @ u <= self.b + self.E @ state
        if not as_game:
            T = self.H @ u + self.F @ (state - goal)
            return mvi.Problem(u, T, constraints=[coupled, cp.abs(u) <= 1]), state, goal
        players = []
        for v, (by_inputs, by_state) in zip(own, self.errors, strict=True):
            cost = cp.sum_squares(by_inputs @ u + by_state @ (state - goal)) + 0.1 * cp.sum_squares(
                v
            )
            players.append(mvi.Player(v, cp.Minimize(cost / 2), [cp.abs(v) <= 1]))
        return mvi.Game(players, shared=[coupled]), state, goal

    def drive(self, control, steps, seed=0):
        """The closed loop, with a new goal every 25 steps. `control(state, goal)` returns u."""
        rng, state = np.random.default_rng(seed), np.zeros(len(self.drift))
        for step in range(steps):
            if step % 25 == 0:
                goal = np.kron(rng.uniform(-3, 3, state.size // 2), [1, 0])
            first_inputs = control(state, goal).reshape(len(self.errors), -1)[:, 0]
            state = self.drift @ state + self.push @ first_inputs


def platoon(vehicles, horizon, seed=0):
    rng, dt, n, steps = np.random.default_rng(seed), 0.2, vehicles, np.eye(horizon)
    drift, push = np.kron(np.eye(n), [[1, dt], [0, 1]]), np.kron(np.eye(n), [[dt**2 / 2], [dt]])
    powers = [np.linalg.matrix_power(drift, k) for k in range(horizon + 1)]
    free, forced = np.vstack(powers[1:]), np.zeros((2 * n * horizon, n * horizon))
    for k in range(horizon):
        for j in range(k + 1):
            forced[2 * n * k : 2 * n * (k + 1), j::horizon] = powers[k - j] @ push
    errors, gradients = [], []
    for i in range(n):
        W = np.zeros((3, 2 * n))
        W[0, 2 * i], W[1, 2 * i + 1] = rng.uniform(1, 2), 0.5
        W[2, [2 * i, 2 * i - 2]] = 0.7, -0.7
        W = np.kron(steps, W)
        errors.append((W @ forced, W @ free))
        gradients.append((W @ forced)[:, i * horizon : (i + 1) * horizon].T @ W)
    H, F = np.vstack(gradients) @ forced + 0.1 * np.eye(n * horizon), np.vstack(gradients) @ free
    gaps = np.kron(np.eye(n - 1, n, 1) - np.eye(n - 1, n), [[1, 0]])
    speeds = np.kron(np.eye(n), [[0, 1]])
    limited = np.kron(steps, np.vstack([gaps, speeds, -speeds]))
    b = np.tile(np.r_[np.full(n - 1, 1.5), np.full(2 * n, 0.8)], horizon)
    return Platoon(H, F, limited @ forced, -limited @ free, b, errors, drift, push)
