"""An oracle in plain NumPy, so that the methods are tested apart from CVXPY and the driver."""

from itertools import islice

import numpy as np
import pytest

from mvi_cvx.methods import UndefinedError


class PlainOracle:
    def __init__(self, T, prox=None, inside=None):
        self.function = T
        self.formula = prox or (lambda v, step: v.copy())
        self.inside = inside
        self.operator_calls = self.prox_calls = 0

    def T(self, x):
        self.operator_calls += 1
        with np.errstate(all="ignore"):
            value = self.function(x)
        if not np.isfinite(value).all():
            raise UndefinedError
        self.inside = x
        return value

    def prox(self, v, step):
        self.prox_calls += 1
        return self.formula(v, step)

    def retreat(self, x):
        for _ in range(60):
            try:
                return x, self.T(x)
            except UndefinedError:
                x = (x + self.inside) / 2
        return self.inside, self.T(self.inside)

    def lipschitz(self, x):
        nudge = 1e-6 * (np.abs(x).max() or 1.0) * np.linspace(0.5, 1, x.size)
        return np.linalg.norm(self.T(x + nudge) - self.T(x)) / np.linalg.norm(nudge) or 1.0

    def residual(self, x):
        return np.abs(x - self.formula(x - self.function(x), 1.0)).max()

    def run(self, method, x, count):
        return list(islice(method.iterate(self, np.array(x, dtype=float)), count))

    def iterations_until(self, done, method, x, limit):
        """The first iteration whose candidate satisfies `done`; infinity past the limit."""
        iterates = islice(method.iterate(self, np.array(x, dtype=float)), limit)
        return next((n for n, iterate in enumerate(iterates, 1) if done(iterate.x)), np.inf)


@pytest.fixture(scope="session")
def oracle_of():
    return PlainOracle


@pytest.fixture(scope="session")
def planted():
    """(oracle, solution, Lipschitz constant) of a monotone affine problem with l1 in a box."""

    def make(seed, n=8, strength=0.2, skew=1.0, weight=0.3):
        rng = np.random.default_rng(seed)
        A, S = rng.standard_normal((2, n, n))
        M = strength * (A @ A.T / n + np.eye(n)) + skew * (S - S.T) / np.sqrt(n)
        solution = rng.choice([-1.0, 0.0, 1.0, 0.4, -0.7], n)
        signs = np.where(solution == 0, 1 / 3, np.sign(solution))
        subgradient = weight * signs + np.trunc(solution)
        q = -M @ solution - subgradient

        def prox(v, step):
            return np.clip(np.sign(v) * np.maximum(np.abs(v) - weight * step, 0), -1, 1)

        return PlainOracle(lambda x: M @ x + q, prox), solution, np.linalg.norm(M, 2)

    return make


@pytest.fixture
def rotation():
    return PlainOracle(lambda x: np.array([-x[1], x[0]]))


@pytest.fixture(scope="session")
def quadratic():
    """(oracle, the paper's step) for the paper's Example 4.3."""

    def make(seed, n=20):
        rng = np.random.default_rng(seed)
        B, D = (A @ A.T / n + np.eye(n) for A in rng.standard_normal((2, n, n)))
        oracle = PlainOracle(
            lambda x: D @ x, lambda v, step: np.linalg.solve(np.eye(n) + 2 * step * B, v)
        )
        return oracle, 0.99 / (2 * np.linalg.norm(B, 2))

    return make
