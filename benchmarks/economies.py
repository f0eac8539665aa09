"""Random economies as mixed complementarity problems, each with a start that a user would have."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import mvi_cvx as mvi


class Economy(NamedTuple):
    """F(x) is complementary to lower <= x <= upper. `rows(x, library)` takes NumPy or CVXPY."""

    rows: Callable
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray

    def F(self, x):
        library = cp if isinstance(x, cp.Expression) else np
        return library.hstack(self.rows(x, library))

    def problem(self):
        x = cp.Variable(self.start.size, bounds=[self.lower, self.upper])
        return mvi.Problem(x, self.F(x))

    def error(self, x):
        """The natural residual in NumPy, over the largest entry of x."""
        return np.abs(np.clip(self.F(x), x - self.upper, x - self.lower)).max() / np.abs(x).max()


def _power(base, exponent, library):
    return library.exp(library.multiply(exponent, library.log(base)))


def ces_economy(n, seed=0, shock=1.0, has_numeraire=True):
    """Input-output sectors with CES value added and a CES household, after new taxes and a change
    in the labour force. x is outputs, prices, wage, rent and income. The start is the benchmark."""
    rng = np.random.default_rng(seed)
    inputs = rng.random((n, n)) * (rng.random((n, n)) < 7 / n) + np.eye(n)
    inputs *= rng.uniform(0.2, 0.6, n) / inputs.sum(axis=0)
    added, labour_part = 1 - inputs.sum(axis=0), rng.uniform(0.2, 0.8, n)
    consumed = 10 ** rng.uniform(0, 3, n)
    outputs, budget = np.linalg.solve(np.eye(n) - inputs, consumed), consumed / consumed.sum()
    sigma, taste = rng.choice([0.3, 0.5, 1.5, 3], n), rng.uniform(0.5, 2.5)
    by_labour, by_capital = added * labour_part, added * (1 - labour_part)
    labour, capital = by_labour @ outputs * np.exp(shock * rng.normal()), by_capital @ outputs
    tax = shock * rng.uniform(0, 0.5, n)

    def rows(x, library):
        y, p, wage, rent, income = x[:n], x[n : 2 * n], x[2 * n], x[2 * n + 1], x[2 * n + 2]
        mul = library.multiply
        mean = mul(labour_part, _power(wage, 1 - sigma, library))
        mean = mean + mul(1 - labour_part, _power(rent, 1 - sigma, library))
        factors = _power(mean, 1 / (1 - sigma), library)
        cost = inputs.T @ p + mul(added, factors)
        weights = mul(budget, _power(p, -taste, library))
        return [
            mul(1 + tax, cost) - p,
            y - inputs @ y - weights * income / (weights @ p),
            labour - mul(by_labour, y) @ _power(factors / wage, sigma, library),
            capital - mul(by_capital, y) @ _power(factors / rent, sigma, library),
            income - wage * labour - rent * capital - mul(tax, cost) @ y,
        ]

    lower, upper = np.append(np.zeros(2 * n + 2), -np.inf), np.full(2 * n + 3, np.inf)
    if has_numeraire:
        lower[2 * n] = upper[2 * n] = 1.0
    return Economy(rows, lower, upper, np.r_[outputs, np.ones(n + 2), consumed.sum()])


def activity_analysis(n, seed=0, households=4):
    """2n linear activities make n goods, three of which are factors, for Cobb-Douglas households.
    x is prices, activity levels and incomes."""
    rng, k = np.random.default_rng(seed), 2 * n
    A = -rng.random((n, k)) * (rng.random((n, k)) < 0.35)
    A[0] -= rng.uniform(0.1, 1, k)
    A[rng.integers(3, n, k), range(k)] = rng.uniform(1, 4, k)
    budgets = rng.dirichlet(np.ones(n), households).T
    owned = rng.uniform(0, 5, (n, households)) * (rng.random((n, households)) < 0.4)
    owned[:3] += 1

    def rows(x, library):
        p, levels, incomes = x[:n], x[n : n + k], x[n + k :]
        supply = owned.sum(axis=1) + A @ levels
        return [supply - budgets @ incomes / p, -A.T @ p, incomes - owned.T @ p]

    lower = np.r_[1.0, np.full(n - 1, 1e-5), np.zeros(k), np.full(households, -np.inf)]
    upper = np.append(1.0, np.full(lower.size - 1, np.inf))
    return Economy(rows, lower, upper, np.r_[np.ones(n), np.zeros(k), owned.sum(axis=0)])


def spatial_market(n, seed=0):
    """n plants with linear supply ship to n markets with isoelastic demand. x is shipments, and the
    prices at the plants and at the markets."""
    rng = np.random.default_rng(seed)
    freight, supply = rng.uniform(0.1, 0.3, n * n), rng.uniform(200, 600, n)
    demand, elasticity = rng.uniform(100, 400, n), rng.uniform(1.1, 2, n)
    sent, received = np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))

    def rows(x, library):
        shipped, at_plant, at_market = x[: n * n], x[n * n : n * n + n], x[n * n + n :]
        return [
            sent.T @ at_plant + freight - received.T @ at_market,
            library.multiply(supply, at_plant) - sent @ shipped,
            received @ shipped - library.multiply(demand, _power(at_market, -elasticity, library)),
        ]

    size = n * n + 2 * n
    return Economy(rows, np.zeros(size), np.full(size, np.inf), 1.0 * (np.arange(size) >= n * n))
