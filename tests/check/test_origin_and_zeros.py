"""Wrong points that large terms could excuse, and right ones that zeros could hide."""

from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from benchmarks.reliability import trapped
from tests.planted.disguises import Disguised

may_fail = pytest.mark.filterwarnings("ignore::mvi_cvx.ConvergenceWarning")
ROUNDED_ZERO = 0.1 + 0.2 - 0.3


@pytest.mark.parametrize("cost", [1, 1e-12])
def test_a_lifted_obstacle(cost):
    """u'' = 8 above the level 1000. The solution is exact on the grid."""
    n, level = 2999, 1000.0
    grid = np.arange(1, n + 1) / (n + 1)
    B = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr() * (n + 1) ** 2
    q = np.full(n, 8.0)
    q[[0, -1]] -= (level + 0.25) * (n + 1) ** 2
    x = cp.Variable(n)
    result = mvi.Problem(x, mvi.Affine(cost * B, cost * q), constraints=[x >= level]).solve()
    assert_allclose(result.x - level, 4 * np.maximum(abs(grid - 0.5) - 0.25, 0) ** 2, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "ripcm"])
@pytest.mark.parametrize(("unit", "cost"), [(1, 1), (1, 1e-9), (1e4, 1e6)])
def test_a_ball_far_from_the_origin(unit, cost, method):
    x, centre, a = cp.Variable(3), 1e7 * unit, unit * np.array([3.0, 4, 0])
    problem = mvi.Problem(x, cost * (x - centre - a), None, [cp.norm(x - centre) <= unit])
    assert_allclose(problem.solve(method).x - centre, a / 5, atol=1e-5 * unit)


def test_a_steep_T_far_from_the_origin():
    """A step of 1e-5 |x| would measure a slope of exp(60)."""
    x, centre = cp.Variable(2), np.array([6e6, -5e6])
    T = cp.hstack([cp.exp(x[0] - centre[0]) - 2, cp.exp(centre[1] - x[1]) * -1 + 2])
    result = mvi.Problem(x, T).solve("ripcm", x0=centre)
    assert_allclose(result.x - centre, [np.log(2), -np.log(2)], atol=1e-6)


def test_a_small_entry_beside_a_large_one_in_curved_cones():
    x, prices = cp.Variable(2), np.array([1.5e5, 1.5])
    result = mvi.Problem(x, 0 * x - prices, cp.sum(x**1.5), [cp.sum(x) <= 1e11]).solve()
    assert_allclose(result.x, [1e10, 1], rtol=1e-4)


@may_fail
@pytest.mark.parametrize("start", [[1, 0.042, 9.953], [1, 5.549, 4.079], [1, 0.117, 5.478]])
def test_prices_that_grow_until_T_rounds_to_zero(start):
    """Scarf's exchange economy has one equilibrium."""
    R = np.roll(np.eye(3), 1, 1)
    p = cp.Variable(3, bounds=[np.array([1, 0, 0]), np.array([1, np.inf, np.inf])])
    demand = p / (p + R @ p)
    result = mvi.Problem(p, 1 - demand - R.T @ demand).solve(x0=start, max_iter=500)
    assert not result.solved or np.allclose(result.x, 1)


@may_fail
@pytest.mark.parametrize("far", [1e13, -1e15])
def test_a_large_block_does_not_hide_a_ray(far):
    x = cp.Variable(3)
    T = cp.hstack([x[0] - x[1] - 1, x[1] - x[0] + 0.999, x[2] - 1e12])
    assert not mvi.Problem(x, T).solve(x0=[far, far, 0], max_iter=60).solved


@may_fail
def test_nor_a_ray_along_which_multipliers_balance_a_skew_T():
    made = Disguised("matrix_inequality-skew", 840, ["slack_row", "large_block"])
    result = made.solve(max_iter=100)
    assert not (result.solved and made.fault(result.x))


def test_the_far_end_of_a_chain_of_growth_is_no_ray():
    x = cp.Variable(60)
    result = mvi.Problem(x, x - 2 * (sp.eye_array(60, k=-1) @ x) - 1).solve()
    assert_allclose(result.x, 2.0 ** np.arange(1, 61) - 1, rtol=1e-9)


@pytest.mark.parametrize(
    "attributes", [{"bounds": [0, 1]}, {"nonneg": True}, {"symmetric": True}, {"PSD": True}]
)
def test_the_attributes_are_part_of_C_beside_the_users_prox(attributes):
    x = cp.Variable((2, 2), name="x", **attributes)
    inside = mvi.Problem(x, x - np.eye(2) / 2, prox=lambda v, step: v)
    assert_allclose(inside.solve().x, np.eye(2) / 2, atol=1e-7)
    outside = mvi.Problem(x, x - np.array([[3, -2], [0.5, 1.5]]), prox=lambda v, step: v)
    with pytest.warns(mvi.ConvergenceWarning, match="domain of x, which its attributes give"):
        outside.solve(max_iter=60)


def test_a_rounded_zero_in_T_costs_few_iterations():
    def iterations(last):
        x, M = cp.Variable(3), np.array([[2.0, 1, 0], [-1, 2, 1], [0, 0, 1]])
        limits = [x[0] + x[1] <= 2, x[0] <= 2 * x[1], x >= 0]
        return mvi.Problem(x, M @ x + [-6, -4, last], constraints=limits).solve().iterations

    assert iterations(ROUNDED_ZERO) <= 3 * iterations(0.0)


def test_rounded_zeros_in_the_constraints():
    n, dt = 300, 1e-3
    p, v, u = cp.Variable(n + 1), cp.Variable(n + 1), cp.Variable(n)

    def controls(e):
        path = [p[1:] == p[:-1] + dt * v[:-1] + e, v[1:] == v[:-1] + dt * (u - p[:-1]) - e]
        return mvi.Problem([p, v, u], [p, v, u], None, [p[0] == 3, v[0] == 1, *path]).solve().x[2]

    assert_allclose(controls(ROUNDED_ZERO * np.arange(n) / n), controls(0.0), atol=1e-8)


def test_zero_entries_where_T_is_undefined_at_the_origin():
    k = 10
    r, B = np.linspace(1.2, 2, k), np.random.default_rng(0).standard_normal((k, k))
    p, m = cp.Variable(k), cp.Variable(k)
    T = [cp.log(p / r) + B @ m, (3 * np.eye(k) + B) @ m]
    problem = mvi.Problem([p, m], T, constraints=[cp.sum(p) <= k, p[0] <= p[-1], p >= 0.01])
    assert_allclose(problem.solve(max_iter=60).x, [k * r / r.sum(), np.zeros(k)], atol=1e-8)


def test_a_set_that_holds_only_the_origin():
    rng, x = np.random.default_rng(239), cp.Variable(4)
    S, w, a = rng.normal(size=(4, 4)), rng.random(4) + 0.1, 3 * rng.normal(size=4)
    problem = mvi.Problem(x, (np.eye(4) + S - S.T) @ x - a, None, [w @ x == 0, x >= 0])
    assert_allclose(problem.solve("ripcm").x, 0, atol=1e-8)


def test_a_solution_at_the_origin_with_auxiliary_unknowns():
    x, y = cp.Variable(3, nonpos=True), cp.Variable(3)
    g = cp.sum(cp.cumsum(cp.huber(cp.hstack([x, x]), 0.3))) + cp.dotsort(x, np.array([-1.2, 0.4]))
    assert_allclose(mvi.Problem(x, x - [1, 2, 3], g, [x >= -1]).solve().x, 0, atol=1e-8)
    u = cp.Variable()
    result = mvi.Problem([x, u], [x - 1, u + 1], None, [cp.norm1(y) <= u, y >= x]).solve()
    assert_allclose(np.append(*result.x), 0, atol=1e-8)


def test_constants_that_cancel_inside_T():
    x = cp.Variable(nonneg=True)
    result = mvi.Problem(x, lambda v: 50 - (100 - (50 - 1e-8) - 2 * v)).solve(max_iter=60)
    assert result.x == pytest.approx(5e-9, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "seed", "tol"), [("prohibitive_costs", 760, 1e-6), ("lifted_obstacle", 604, 1e-2)]
)
def test_a_point_that_passes_narrowly_is_refined(name, seed, tol):
    """The first has multipliers of 1e12 that cancel. The second is stiff, and T is tiny."""
    assert trapped(name)(seed, tol) == "right"


@may_fail
@pytest.mark.parametrize("first", [1e4, 3e4])
def test_a_far_origin_does_not_hide_a_duality_gap(first):
    """u = 0 is the only solution. Along (s, s³, 0) the relative error falls as 1 / s²."""
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    x, origin = cp.Variable(3), 1e7 * np.array([1, -2, 0.5])

    def T(x):
        u = Q @ (x - origin)
        return Q.T @ [u[0] ** 3 - u[1], u[0] - u[2], u[1]]

    problem = mvi.Problem(x, T, constraints=[Q[2] @ (x - origin) == 0])
    result = problem.solve(x0=origin + Q.T @ [first, first**3, 0], max_iter=100)
    assert not result.solved or np.abs(result.x - origin).max() < 1e-3


@pytest.mark.parametrize(
    "case",
    [
        # A corrected point must outrank one on the central path.
        "ball-degenerate 50138 large_block origin",
        # A gap that is within rounding can leave a curved cone unsolved.
        "matrix_inequality-blocks 20263 origin large_block",
        # T curves within the usual difference step.
        "tilted_cone-units 50996 origin far_bound",
        # A cubic needs many corrections.
        "polyhedron-units 50867 large_block far_bound origin",
        # Newton's Λ, fitted where the cubic was steep, is too short at its zero.
        "free-cubic 60243 large_block origin",
        # A block of rounded zeros has no constants to lose.
        "roots_and_powers-strong 58 far_bound rounded_zeros origin",
        # Far bounds unbalance the cone p q >= |w|², whose error then shows only beside w.
        "ellipsoid-cubic 100597 large_block far_bound",
        # The first run fails, and only shows where the origin should be.
        "geometric_mean-degenerate 196 origin order units",
    ],
)
def test_what_a_misleading_disguise_asks_of_the_stages(case):
    name, seed, *disguises = case.split()
    made = Disguised(name, int(seed), disguises)
    result = made.solve(max_iter=200)
    assert result.solved and not made.fault(result.x)


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        pytest.param("big_m", 50001, id="an active row whose multiplier is 1e-10"),
        pytest.param("prohibitive_costs", 20459, id="multipliers of 1e11 that cancel"),
        pytest.param("mixed_sizes", 80118, id="an auxiliary unknown of a cone 1e7 times smaller"),
        pytest.param("undefined_at_zero", 50025, id="a projection that lands beside a pole"),
    ],
)
def test_rows_and_entries_of_very_different_sizes(kind, seed):
    assert trapped(kind)(seed, 1e-8) == "right"


def test_a_loose_tol_does_not_pass_a_degenerate_point_by_its_square():
    made = Disguised("three_norm_ball-degenerate", 80502, ["large_block"])
    result = made.solve(tol=1e-6)
    assert result.solved and not made.fault(result.x, 1e-4)


@may_fail
@pytest.mark.parametrize(
    "case",
    [
        # The block drives x out along a ray, on which the origin hides the duality gap.
        "matrix_inequality-skew 91031 origin rounded_zeros large_block",
        # Beside the block's terms, T looks constant in x.
        "second_order-strong 90228 slack_row large_block",
    ],
)
def test_a_large_block_causes_no_false_verdict(case):
    name, seed, *disguises = case.split()
    made = Disguised(name, int(seed), disguises)
    result = made.solve(tol=1e-6, max_iter=100)
    assert result.status != "diverged" and not (result.solved and made.fault(result.x, 1e-4))


@may_fail
def test_a_misled_scaling_lends_no_size_to_a_constraint_as_written():
    made = Disguised("fourth_powers-blocks", 120784, ["units", "large_block"])
    with suppress(mvi.ModelError):
        result = made.solve(max_iter=60)
        assert not (result.solved and made.fault(result.x))
