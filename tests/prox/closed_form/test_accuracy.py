"""Exactness on kinks and bounds, and no cancellation from 1e-12 to 1e12."""

from decimal import Decimal, localcontext
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mvi_cvx as mvi

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

sizes = st.builds(lambda digits, power: digits * 10.0**power, st.floats(1, 9), st.integers(-12, 12))
signed = st.builds(lambda size, sign: size * sign, sizes, st.sampled_from([-1, 1]))
x, t = cp.Variable(5), cp.Variable()


def root(increasing, low, high):
    """Bisection in 80 digits."""
    with localcontext(prec=80):
        low, high = Decimal(low), Decimal(high)
        for _ in range(330):
            middle = (low + high) / 2
            low, high = (middle, high) if increasing(middle) < 0 else (low, middle)
        return float(middle)


@settings(max_examples=60)
@given(signed, sizes, st.sampled_from([0.0, 1.0, 1e9]))
def test_log_barrier(v, step, shift):
    V, S, E = map(Decimal, (v, step, shift))
    expected = root(lambda u: u - V - S / (u + E), -shift, 1e14)
    u = mvi.Prox(t, -cp.log(t + shift))(v, step)
    assert u > -shift
    assert u == pytest.approx(expected, rel=1e-13, abs=1e-15 * abs(v) if shift else 0)


@given(signed, sizes)
def test_entropy(v, step):
    V, S = Decimal(v), Decimal(step)
    expected = np.exp(root(lambda z: z.exp() - V + S * (z + 1), -800, 40))
    assert mvi.Prox(t, -cp.entr(t))(v, step) == pytest.approx(expected, rel=1e-12, abs=1e-300)


@settings(max_examples=60)
@given(signed, sizes, sizes)
def test_huber(v, step, switch):
    V, S, M = map(Decimal, (v, step, switch))
    expected = root(lambda u: u - V + 2 * S * max(-M, min(u, M)), -1e14, 1e14)
    inside = abs(expected) < switch
    u = mvi.Prox(t, cp.huber(t, switch))(v, step)
    assert u == pytest.approx(expected, rel=1e-14, abs=0 if inside else 1e-15 * abs(v))


def test_a_steep_hinge_does_not_swallow_a_gentle_slope():
    prox = mvi.Prox(t, 1e12 * cp.neg(t) + 1e12 * cp.pos(t - 1) + 1e-9 * t)
    assert prox(0.5, 1e6) == pytest.approx(0.499, rel=1e-15)


@given(sizes, sizes)
def test_points_lie_exactly_on_kinks_and_bounds(scale, step):
    kinks = scale * np.array([0.1, -0.7, 1 / 3, 2.3, 1.1])
    prox = mvi.Prox(x, (scale / step) * cp.norm1(x - kinks), [x <= 1.9 * scale])
    u = prox(kinks + scale * np.array([0.9, -0.9, 0.1, 0.9, 7]), step)
    assert u.tolist() == [*kinks[:3], 1.9 * scale, 1.9 * scale]


@settings(max_examples=60)
@given(sizes, sizes, signed, st.sampled_from([3, 70]), st.integers(0, 99))
def test_simplex_in_exact_arithmetic(total, spread, shift, n, seed):
    y, v = cp.Variable(n, nonneg=True), shift + spread * np.random.default_rng(seed).normal(size=n)
    falling = sorted(map(Fraction, v), reverse=True)
    level = max((sum(falling[:k]) - Fraction(total)) / k for k in range(1, n + 1))
    expected = [float(max(Fraction(entry) - level, 0)) for entry in v]
    u = mvi.Prox(y, None, [cp.sum(y) == total])(v)
    assert u.min() >= 0
    assert u.sum() == pytest.approx(total, rel=1e-13, abs=0)
    np.testing.assert_allclose(u, expected, rtol=0, atol=1e-13 * total)


@given(sizes, sizes)
def test_far_points_land_on_small_sets(radius, distance):
    v, w = (radius + distance) * np.array([3.0, -2, 0.3, 1.5, 3]), np.geomspace(1, 1e4, 5)
    for measure in (cp.norm1(x), cp.norm2(x), cp.norm2(cp.multiply(w, x)), w @ cp.abs(x)):
        x.value = mvi.Prox(x, None, [measure <= radius])(v)
        assert measure.value == pytest.approx(radius, rel=1e-13, abs=0)


@given(sizes)
def test_a_quadratic_at_any_step(step):
    y, P = cp.Variable(2), np.array([[2.0, 1], [1, 3]])
    s = Fraction(step)
    a, b, d, first, second = 1 + 4 * s, 2 * s, 1 + 6 * s, 1 - s, 2 - s
    expected = np.array([d * first - b * second, a * second - b * first]) / (a * d - b * b)
    u = mvi.Prox(y, cp.quad_form(y, P) + cp.sum(y))([1, 2], step)
    np.testing.assert_allclose(u, expected.astype(float), rtol=0, atol=1e-14)
