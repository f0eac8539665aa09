"""The default's first-order loop converges wherever RIPCM does."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from mvi_cvx._cvxpy.build import build_prox
from mvi_cvx._cvxpy.layout import VariableLayout
from mvi_cvx._cvxpy.operator import build_operator
from mvi_cvx._solve.auto import extrapolated
from mvi_cvx._solve.auto.accelerated import accelerated_steps, ripcm_steps
from mvi_cvx._solve.auto.jacobians import natural_steps
from mvi_cvx._solve.oracle import CountingOracle, Model


def run(steps, x, T, limit, goal=1e-8, constraints=()):
    """The candidates up to the first with a natural residual below `goal`; None if none has."""
    layout = VariableLayout(x)
    model = Model(None, build_operator(T, layout), build_prox(layout, None, constraints), None)
    model.operator.refresh()
    oracle, seen = CountingOracle(model), []
    for candidate in islice(steps(oracle, np.zeros(layout.size)), limit):
        assert oracle.came_from_prox(candidate.x)
        seen.append(candidate)
        if np.abs(candidate.x - model.prox(candidate.x - model.T(candidate.x), 1.0)).max() < goal:
            return seen
    return None


def saddle(rng, n, strength):
    A, q = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=n)
    return cp.Variable(n, bounds=[-1, 1]), lambda v: (A - A.T) @ v + strength * np.arctan(v) + q


def test_denoising_as_a_saddle_point():
    n = 40
    noise = 0.1 * np.random.default_rng(0).normal(size=(n, n))
    noisy = np.kron(np.eye(2), np.ones((n // 2, n // 2))) + noise

    def T(X, P):
        across, down = P.T.reshape(2, n - 1, n - 1)
        pull = np.zeros((n, n))
        pull[:-1, 1:] += across
        pull[1:, :-1] += down
        pull[:-1, :-1] -= across + down
        slopes = [X[:-1, 1:] - X[:-1, :-1], X[1:, :-1] - X[:-1, :-1]]
        return X - noisy + pull, -np.reshape(slopes, (2, -1)).T

    X, P = cp.Variable((n, n)), cp.Variable(((n - 1) ** 2, 2))
    balls = [cp.norm(P, 2, axis=1) <= 0.1]
    assert run(accelerated_steps, [X, P], T, 2_000, goal=3e-5, constraints=balls)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(2, 30), st.sampled_from([0.0, 0.05, 1.0]))
def test_it_is_never_far_behind_ripcm(seed, n, strength):
    x, T = saddle(np.random.default_rng(seed), n, strength)
    plain = run(ripcm_steps, x, T, limit=1_500)
    assert plain is None or run(accelerated_steps, x, T, limit=100 + 2 * len(plain))


@pytest.mark.parametrize("fault", ["useless metric", "overflow"])
def test_ripcm_takes_over_from_an_acceleration_that_fails(fault, monkeypatch):
    def metric_root(oracle, x, Tx):
        if fault == "overflow":
            raise OverflowError
        return np.logspace(-6, 0, x.size)

    monkeypatch.setattr(extrapolated, "_root_of_steps", metric_root)
    x, T = saddle(np.random.default_rng(0), 30, 0.2)
    assert fault == "overflow" or run(extrapolated.extrapolated_steps, x, T, limit=1_000) is None
    assert run(accelerated_steps, x, T, limit=1_000)[-1].stage == "ripcm"


def test_probes_find_uneven_units_and_invent_none():
    rng, n = np.random.default_rng(0), 300
    J, start = np.eye(n) - np.eye(n, k=1), np.zeros(n)
    even = natural_steps(aslinearoperator(J), start, start)
    assert np.ptp(even) == 0
    units = 10.0 ** rng.uniform(-3, 3, n)
    steps = natural_steps(aslinearoperator(units[:, None] * J * units), start, start)
    assert np.ptp(np.log10(steps * units**2)) < 4
