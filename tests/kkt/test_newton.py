"""The semismooth Newton steps alone, on KKT systems whose solution is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvi_cvx._kkt.newton import ACCURATE, Newton
from mvi_cvx._kkt.program import ConeSizes
from mvi_cvx._kkt.scaled import PrimalDual
from mvi_cvx._kkt.system import AffineSystem
from tests.kkt.systems import CONES, CubicSystem, planted, unscaled


def near(z, y, distance):
    rng = np.random.default_rng(0)
    return PrimalDual(
        z + distance * rng.normal(size=z.size), y + distance * rng.normal(size=y.size)
    )


@pytest.mark.parametrize("kind", CONES)
@pytest.mark.parametrize("nonlinear", [False, True])
@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6))
def test_a_few_steps_from_a_near_point_reach_rounding(kind, nonlinear, seed):
    system, z, y = planted(CONES[kind], seed)
    points = list(Newton().steps(CubicSystem(system, z) if nonlinear else system, near(z, y, 1e-4)))
    assert len(points) <= 6
    np.testing.assert_allclose(points[-1].z, z, atol=1e-10)
    np.testing.assert_allclose(points[-1].y, y, atol=1e-9)


@pytest.mark.parametrize("kind", CONES)
def test_every_iterate_is_complementary(kind):
    system, z, y = planted(CONES[kind], 3)
    points = list(Newton().steps(system, near(z, y, 0.1)))
    assert len(points) > 1 and max(abs(point.s @ point.y) for point in points) < 1e-12


def test_on_a_polyhedron_one_step_from_the_right_active_set_is_exact():
    system, z, y = planted(CONES["polyhedron"], 0)
    start, first, *_ = Newton().steps(system, near(z, y, 1e-3))
    assert start.error > 1e-5 and first.error < ACCURATE


def test_a_factorisation_is_kept_while_the_active_set_is():
    (system, z, y), newton = planted(CONES["polyhedron"], 0), Newton()
    solution = newton.solve(system, near(z, y, 1e-4))
    factor = newton.kept.factor
    moved = AffineSystem(system.scaled, system.H, system.q + 1e-4)
    assert newton.solve(moved, solution.pair).error < ACCURATE
    assert newton.kept.factor is factor


def test_dependent_active_rows_leave_the_multipliers_bounded():
    A = np.array([[1.0, 1], [1, 1], [2, 2]])
    scaled = unscaled(A, np.array([1.0, 1, 2]), ConeSizes(nonneg=3))
    system = AffineSystem(scaled, np.eye(2), np.array([-3.0, -2]))
    found = Newton().solve(system, PrimalDual(np.array([1.1, 0.1]), np.full(3, 0.4)))
    np.testing.assert_allclose(found.z, [1, 0], atol=1e-12)
    assert found.y @ [1, 1, 2] == pytest.approx(2) and found.y.min() >= 0


def test_the_steps_end_where_there_is_no_solution():
    scaled = unscaled(np.array([[1.0], [-1.0]]), np.array([-1.0, -1.0]), ConeSizes(nonneg=2))
    system, start = (
        AffineSystem(scaled, np.eye(1), np.zeros(1)),
        PrimalDual(np.zeros(1), np.ones(2)),
    )
    points = list(Newton().steps(system, start, max_idle=3))
    assert len(points) <= 6 and min(point.error for point in points) > 1e-3
