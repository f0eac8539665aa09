"""Curved cones with auxiliary unknowns, whose first scaling a far origin misleads."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvi_cvx as mvi

#: g and the constraints, in z = x - origin.
MODELS = {
    "sum of squares": lambda z: (None, [cp.sum_squares(z) <= 1]),
    "fourth powers": lambda z: (None, [cp.sum(z**4) <= 1]),
    "3-norm": lambda z: (None, [cp.pnorm(z, 3) <= 1]),
    "geometric mean": lambda z: (None, [cp.geo_mean(z + 2) >= 2.5]),
    "entropy": lambda z: (None, [cp.sum(cp.entr(z + 2)) >= 0]),
    "power in g": lambda z: (cp.sum(cp.abs(z) ** 1.5), []),
    "root in g": lambda z: (-cp.sum(cp.sqrt(z + 2)), []),
    "log det": lambda z: (-cp.log_det(cp.bmat([[z[0] + 1, z[1]], [z[1], z[2] + 1]])), []),
}
RNG = np.random.default_rng(0)
DIRECTION, TARGET, S = RNG.uniform(-1, 1, 4), 2 * RNG.normal(size=4), RNG.normal(size=(4, 4)) / 2


def declared(name, origin):
    """Two slack rows keep the closed forms out."""
    x = cp.Variable(4)
    z = x - origin
    g, limits = MODELS[name](z)
    return x, g, [*limits, cp.sum(z) <= 19, z[0] - z[1] <= 19]


def solution(name, origin, method="auto"):
    x, g, limits = declared(name, origin)
    T = (np.eye(4) + S - S.T) @ (x - origin) - TARGET
    result = mvi.Problem(x, T, g, limits).solve(method, x0=None if method == "auto" else origin)
    assert result.solved
    return result.x - origin


@pytest.mark.parametrize("name", MODELS)
def test_the_answer_moves_with_the_origin(name):
    at_zero = solution(name, 0 * DIRECTION)
    for distance in 1e3, 1e5, 1e7:
        assert_allclose(solution(name, distance * DIRECTION), at_zero, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_and_so_does_the_prox(name):
    at_zero, origin = mvi.Prox(*declared(name, 0 * DIRECTION))(TARGET), 1e6 * DIRECTION
    assert_allclose(mvi.Prox(*declared(name, origin))(origin + TARGET) - origin, at_zero, atol=1e-7)


def test_and_the_answer_of_the_papers_method():
    found = solution("sum of squares", 1e5 * DIRECTION, "ripcm")
    assert_allclose(found, solution("sum of squares", 0 * DIRECTION), atol=1e-6)


def test_and_a_derivative():
    """x - origin is the projection of p on the unit ball."""
    origin, p = 1e7 * DIRECTION, cp.Parameter(4, value=TARGET)
    x, _, limits = declared("sum of squares", origin)
    problem, length = mvi.Problem(x, x - origin - p, None, limits), np.linalg.norm(TARGET)
    problem.solve()
    expected = (np.eye(4) - np.outer(TARGET, TARGET) / length**2) / length
    assert_allclose(problem.sensitivity(p), expected, atol=1e-6)
