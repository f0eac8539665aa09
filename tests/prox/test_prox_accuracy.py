"""The conic prox beside formulas, on one object across thirteen orders of magnitude."""

import zlib

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq, isotonic_regression
from scipy.special import wrightomega

import mvi_cvx as mvi

x, X, Y = cp.Variable(6), cp.Variable((3, 3), symmetric=True), cp.Variable((3, 2))


def soft(v, t):
    return np.sign(v) * np.maximum(np.abs(v) - t, 0)


def ball(v, radius):
    return v * min(1, radius / max(np.linalg.norm(v), 1e-300))


def simplex(v, total=1):
    ordered = np.sort(v)[::-1]
    levels = (np.cumsum(ordered) - total) / np.arange(1, v.size + 1)
    return np.maximum(v - levels[ordered > levels][-1], 0)


def second_order(v, t):
    radius = np.linalg.norm(v[1:])
    if radius <= abs(v[0]):
        return v * (v[0] > 0)
    return (v[0] + radius) / 2 * np.r_[1, v[1:] / radius]


def semidefinite(V, t):
    values, vectors = np.linalg.eigh((V + V.T) / 2)
    return vectors * np.maximum(values, 0) @ vectors.T


def nuclear(V, t):
    left, values, right = np.linalg.svd(V, full_matrices=False)
    return left * np.maximum(values - t, 0) @ right


def barrier(v, t):
    larger = (np.abs(v) + np.sqrt(v**2 + 4 * t)) / 2
    return np.where(v > 0, larger, t / larger)


def power(p):
    def size(a, t):
        return a and brentq(lambda u: u + t * p * u ** (p - 1) - a, 0, a, xtol=1e-30, maxiter=999)

    return lambda v, t: np.sign(v) * [size(a, t) for a in np.abs(v)]


POLYHEDRAL = {
    "l1": (x, cp.norm1(x), [], soft),
    "l1 in a box": (x, cp.norm1(x), [x >= 0, x <= 1, x <= 1], lambda v, t: soft(v, t).clip(0, 1)),
    "simplex": (x, None, [x >= 0, cp.sum(x) <= 1, cp.sum(x) >= 1], lambda v, t: simplex(v)),
    "far l1 ball": (x, None, [cp.norm1(x) <= 1e12, x >= 0], lambda v, t: np.maximum(v, 0)),
    "shifted l1 in a box": (
        x,
        cp.norm1(x - 0.3),
        [x >= -1, x <= 2],
        lambda v, t: (0.3 + soft(v - 0.3, t)).clip(-1, 2),
    ),
    "monotone": (x, None, [cp.diff(x) >= 0], lambda v, t: isotonic_regression(v).x),
    "elastic net": (x, cp.norm1(x) + cp.sum_squares(x), [], lambda v, t: soft(v, t) / (1 + 2 * t)),
}
CURVED = {
    "l2": (x, cp.norm(x), [], lambda v, t: v - ball(v, t)),
    "shifted ball": (x, None, [cp.norm(x - 1) <= 2], lambda v, t: 1 + ball(v - 1, 2)),
    "huge ball": (x, None, [cp.sum_squares(x) <= 1e12], lambda v, t: ball(v, 1e6)),
    "quarter ball": (x, None, [cp.sum_squares(x) <= 1, x >= 0], lambda v, t: ball(v.clip(0), 1)),
    "second order": (x, None, [cp.SOC(x[0], x[1:])], second_order),
    "semidefinite": (X, None, [X >> 0], semidefinite),
    "nuclear": (Y, cp.normNuc(Y), [], nuclear),
    "entropy": (x, -cp.sum(cp.entr(x)), [], lambda v, t: t * wrightomega(v / t - 1 - np.log(t))),
    "barrier": (x, -cp.sum(cp.log(x)), [], barrier),
    "power 1.5": (x, cp.sum(cp.power(cp.abs(x), 1.5, approx=False)), [], power(1.5)),
    "power 3": (x, cp.sum(cp.power(cp.abs(x), 3, approx=False)), [], power(3)),
}


@pytest.mark.parametrize("name", POLYHEDRAL | CURVED)
def test_error_relative_to_the_data(name):
    variable, g, constraints, formula = (POLYHEDRAL | CURVED)[name]
    prox = mvi.Prox(variable, g, constraints, closed_form=False)
    assert prox.kind == "conic"
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    for scale in rng.permutation(10.0 ** np.arange(-6, 8)):
        v, step = scale * rng.normal(size=variable.shape), rng.choice([1.0, scale])
        on_kinks = np.where(rng.random(v.shape) < 0.5, v, step * rng.choice([-1, 0, 1], v.shape))
        for point in (v, on_kinks, formula(v, step)):
            expected = formula(point, step)
            size = max(np.abs(point).max(), np.abs(expected).max(), 1e-6)
            error = np.abs(prox(point, step) - expected).max() / size
            assert error <= (1e-9 if name in POLYHEDRAL else 1e-8), (point, step)


def test_a_thousand_entries_on_and_around_their_kinks():
    large, rng = cp.Variable(1000), np.random.default_rng(0)
    prox, v = mvi.Prox(large, cp.norm1(large), closed_form=False), rng.normal(size=1000)
    v[:300] = rng.choice([-1.0, 0.0, 1.0], 300)
    for shift in (0, 1e-7, 0.3):
        assert_allclose(prox(v + shift), soft(v + shift, 1), atol=1e-12)


@given(st.integers(0, 10_000))
def test_a_walk_across_faces_meets_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    G, h = rng.normal(size=(9, 6)), rng.random(9)
    prox, v = mvi.Prox(x, constraints=[G @ x <= h], closed_form=False), rng.normal(size=6)
    for _ in range(40):
        v = v + 0.1 * rng.normal(size=6)
        point, (y,) = prox(v), prox.multipliers(v)
        assert_allclose(point + G.T @ y, v, atol=1e-11)
        assert_allclose(np.minimum(y, h - G @ point), 0, atol=1e-11)


def test_new_parameter_values_outdate_what_was_kept():
    cap, weight = cp.Parameter(value=1.0), cp.Parameter(nonneg=True, value=0.0)
    prox = mvi.Prox(x, weight * cp.norm1(x), [x <= cap], closed_form=False)
    v = np.linspace(-2, 3, 6)
    for cap.value, weight.value in [(1, 0)] * 9 + [(0.9, 0)] * 9 + [(0.9, 0.3)]:
        assert_allclose(prox(v), np.minimum(soft(v, weight.value), cap.value), atol=1e-12)


def test_what_cannot_be_answered_is_refused():
    with pytest.raises(mvi.ModelError, match="No point"):
        mvi.Prox(x, None, [cp.norm(x) <= 1, cp.sum(x) >= 9])(np.zeros(6))
    with pytest.raises(mvi.ProxError, match="unbounded"):
        mvi.Prox(x, cp.tv(x) + cp.Variable(), closed_form=False)(np.ones(6))
    with pytest.raises(ValueError, match="NaN"):
        mvi.Prox(x, cp.tv(x))(np.full(6, np.nan))
    with pytest.raises(ValueError, match="step"):
        mvi.Prox(x, cp.tv(x))(np.ones(6), 0)
