"""Models put together at random: whatever is recognised must agree with the conic path."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import mvi_cvx as mvi

TERMS = [
    cp.norm1,
    cp.norm2,
    cp.sum,
    cp.sum_squares,
    lambda z: cp.sum(cp.huber(z, 0.5)),
    lambda z: cp.sum(cp.pos(z)),
    lambda z: cp.square(cp.sum(z)),
    lambda z: cp.quad_form(z, np.eye(z.size) + 1),
]
# Each holds where the entries of z are at most 1/2 in size.
LIMITS = [
    lambda z: z <= 0.5,
    lambda z: z >= -0.5,
    lambda z: cp.norm_inf(z) <= 1,
    lambda z: cp.sum(z) <= z.size / 2,
    lambda z: cp.norm1(z) <= z.size,
    lambda z: cp.norm2(z) <= 2,
    lambda z: cp.norm2(z[:-1]) <= z[-1] + 2 if z.size > 1 else z <= 1,
]
REARRANGEMENTS = [
    lambda E, R: E.T,
    lambda E, R: E[::-1, [2, 0, 0]],
    lambda E, R: R @ E,
    lambda E, R: E @ sp.csr_array(R),
    lambda E, R: cp.multiply(R, E) - R,
    lambda E, R: E / (1 + R**2) + cp.sum(E, axis=1, keepdims=True),
    lambda E, R: cp.reshape(cp.vec(E, order="F"), (3, 3), order="C"),
    lambda E, R: cp.vstack([E[1:], R[0] @ E]),
    lambda E, R: cp.hstack([R[:, :1], E[:, 1:]]),
    lambda E, R: cp.diag(E @ R[0]) + cp.trace(E),
    lambda E, R: E - cp.sum(E, axis=0) * 2 + cp.diag(cp.diag(E, 1), -1),
]


@settings(max_examples=60)
@given(st.lists(st.sampled_from(REARRANGEMENTS), max_size=4), st.integers(0, 999))
def test_a_linear_term_is_read_however_it_is_written(moves, seed):
    rng, X = np.random.default_rng(seed), cp.Variable((3, 3))
    expression = X
    for move in moves:
        expression = move(expression, rng.normal(size=(3, 3)))
    g = cp.sum(cp.multiply(rng.normal(size=(3, 3)), expression))
    prox = mvi.Prox(X, g)
    assert prox.kind == "closed_form"
    slope = -prox(np.zeros((3, 3)))
    X.value = np.zeros((3, 3))
    at_zero = g.value
    X.value = rng.normal(size=(3, 3))
    assert g.value - at_zero == pytest.approx(np.sum(slope * X.value), rel=1e-9, abs=1e-9)


@settings(max_examples=120)
@given(st.integers(0, 10**6))
def test_random_models(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(6, nonneg=bool(rng.random() < 0.3))

    def part():
        z = x[[slice(None), slice(3), slice(3, 6), slice(2), [5, 3], [2]][rng.integers(6)]]
        scale = [1.0, -2.0, rng.normal(size=z.size)][rng.integers(3)]
        return cp.multiply(scale, z) + rng.choice([0, 0, 1]) * rng.uniform(-0.5, 0.5, z.size)

    g = sum(rng.uniform(0.1, 2) * term(part()) for term in rng.choice(TERMS, rng.integers(4)))
    constraints = [limit(part()) for limit in rng.choice(LIMITS, rng.integers(3))]
    prox, conic = mvi.Prox(x, g, constraints), mvi.Prox(x, g, constraints, closed_form=False)
    if "Closed form" in prox.reason:
        v, step = 3 * rng.normal(size=6), 10 ** rng.uniform(-1, 0.5)
        np.testing.assert_allclose(prox(v, step), conic(v, step), atol=1e-7)


def test_variables_hidden_in_an_atom_are_not_split_off():
    x, inner = cp.Variable(3), cp.Variable()
    least = cp.transforms.partial_optimize.partial_optimize(
        cp.Problem(cp.Minimize(cp.abs(inner)), [inner >= x[0]]), [inner]
    )
    prox = mvi.Prox(x, least + cp.norm1(x))
    np.testing.assert_allclose(prox([5, -5, 0.5]), [3, -4, 0], atol=1e-7)
