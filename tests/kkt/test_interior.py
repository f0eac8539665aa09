"""The interior-point steps alone, on KKT systems whose solution is known."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvi_cvx._kkt.directions import InteriorPoint, NewtonDirections
from mvi_cvx._kkt.interior import interior_steps
from mvi_cvx._kkt.linear import Regularisation
from mvi_cvx._kkt.program import ConeSizes
from mvi_cvx._kkt.system import AffineSystem
from tests.kkt.systems import CONES, CubicSystem, planted, unscaled


def steps_to(system, solution, tolerance, start=None, **options):
    """The number of iterations until z is this near the solution, relative to its size."""
    start = np.zeros(solution.size) if start is None else start
    for count, point in enumerate(interior_steps(system, start, **options), 1):
        if np.abs(point.z - solution).max() < tolerance * np.abs(solution).max():
            return count
    return np.inf


@pytest.mark.parametrize("kind", CONES)
@pytest.mark.parametrize("nonlinear", [False, True])
@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6))
def test_the_iterates_converge_to_the_planted_solution(kind, nonlinear, seed):
    system, z, _ = planted(CONES[kind], seed)
    assert steps_to(CubicSystem(system, z) if nonlinear else system, z, 1e-6) <= 35


def test_each_iterate_is_interior_and_has_its_own_residuals():
    system = planted(CONES["polyhedron"], 0).system
    A, b = system.scaled.A, system.scaled.b
    points = list(islice(interior_steps(system, np.zeros(12)), 5))
    assert len(points) == 5
    for point in points:
        assert not point.s[:2].any() and (point.s[2:] > 0).all() and (point.y[2:] > 0).all()
        np.testing.assert_allclose(point.dual, system.F(point.z) + A.T @ point.y, atol=1e-12)
        np.testing.assert_allclose(point.primal, A @ point.z + point.s - b, atol=1e-12)


def test_the_direction_is_the_newton_direction_of_the_homogeneous_model():
    # The model, written out in its own unknowns (z, s, y, τ, κ), and differentiated numerically.
    system, rng = planted(ConeSizes(nonneg=6), 1, width=4).system, np.random.default_rng(0)
    A, b = system.scaled.A, system.scaled.b
    z, (s, y) = rng.normal(size=4), rng.uniform(0.5, 2, (2, 6))
    mu, sigma, eta = s @ y / 6, 0.3, 0.6

    def equations(v):
        z, s, y, (tau,), (kappa,) = np.split(v, [4, 10, 16, 17])
        F = system.F(z / tau)
        residuals = np.r_[tau * F + A.T @ y, A @ z + s - tau * b, kappa + z @ F + b @ y]
        return np.r_[residuals, s * y, tau * kappa]

    v = np.r_[z, s, y, 1.0, mu]
    jacobian = np.column_stack([equations(v + 1e-20j * e).imag / 1e-20 for e in np.eye(18)])
    right = np.r_[-eta * equations(v)[:11], sigma * mu - equations(v)[11:]]
    expected = np.linalg.solve(jacobian, right)

    here = InteriorPoint(z, s, y, system.F(z), system.F(z) + A.T @ y, A @ z + s - b, mu)
    newton = NewtonDirections(system, here, system.scales(z, here.F), Regularisation())
    newton.with_free_tau(newton.predictor())
    found = newton.corrector(sigma, eta)
    whole = np.r_[found.dz + found.dtau * z, *found.homogeneous(here), found.dtau]
    assert abs(found.dtau) > 0.01
    np.testing.assert_allclose(whole, expected[:17], atol=1e-7)


def chain(n, growth):
    """min sum(z) with z_0 >= 1 and z_k >= growth z_(k-1): the data are near 1, the solution not."""
    A, b = growth * np.eye(n, k=-1) - np.eye(n), -np.eye(n)[0]
    return AffineSystem(unscaled(A, b, ConeSizes(nonneg=n)), np.zeros((n, n)), np.ones(n))


def test_a_solution_far_beyond_the_start_takes_few_steps():
    # With τ fixed at 1, the steps stay short and the run ends far from the solution.
    assert steps_to(chain(30, 1.5), 1.5 ** np.arange(30), 1e-7) <= 30


def test_bounds_that_hold_at_the_start_hold_throughout():
    A, b = np.vstack([np.ones(5), -np.eye(5)]), np.r_[500.0, np.zeros(5)]
    costs = np.array([0.0, 10, 20, 1e3, 1e4])
    system = AffineSystem(unscaled(A, b, ConeSizes(1, 5)), np.eye(5), costs)
    points = list(islice(interior_steps(system, np.full(5, 0.1), stay_inside=True), 15))
    assert min(point.z.min() for point in points[:8]) > 0
    np.testing.assert_allclose(points[-1].z, np.r_[530 / 3 - costs[:3], 0, 0], atol=1e-6)


def test_equations_alone_are_solved_also_from_a_stationary_start():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(3, 7)), rng.normal(size=3)
    system = AffineSystem(unscaled(A, b, ConeSizes(zero=3)), np.eye(7), np.zeros(7))
    assert steps_to(system, np.linalg.pinv(A) @ b, 1e-8) <= 2  # The first solve is inexact.


def test_a_run_on_an_empty_set_ends():
    scaled = unscaled(np.array([[1.0], [-1.0]]), np.array([-1.0, -1.0]), ConeSizes(nonneg=2))
    points = list(interior_steps(AffineSystem(scaled, np.eye(1), np.zeros(1)), np.zeros(1)))
    assert 0 < len(points) < 40 and min(point.error for point in points) > 1e-3


def test_the_regularisation_is_lowered_where_it_hides_nearly_dependent_rows():
    A, b = np.array([[1.0, 1, 0], [1, 1 + 1e-6, 0], [0, 0, -1]]), np.array([0, 1e-6, -1])
    system = AffineSystem(unscaled(A, b, ConeSizes(2, 1)), np.eye(3), np.zeros(3))
    assert steps_to(system, np.array([-1.0, 1, 1]), 1e-6) <= 15
