"""The best parameters, beside closed forms and grids."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx.markets import Firm, LinearDemand, Market


def cournot(costs, given=0):
    q = [cp.Variable(nonneg=True) for _ in costs]
    price = 100 - given - sum(q)
    players = [mvi.Player(x, cp.Maximize((price - c) * x)) for x, c in zip(q, costs, strict=True)]
    return mvi.Game(players), q, price


def identity(p):
    x = cp.Variable(p.shape)
    return mvi.Problem(x, x - p), x


def failed(model, *arguments, **options):
    with pytest.warns(mvi.ConvergenceWarning):
        return model.optimize(*arguments, **options)


@pytest.mark.parametrize(("costs", "best", "value"), [([10, 10], 45, 675), ([50], 50, 2000)])
def test_a_stackelberg_leader(costs, best, value):
    """A follower with a cost of 50 leaves at 50, where the leader's profit has a kink."""
    lead = cp.Parameter(nonneg=True, value=10.0)
    followers, q, price = cournot(costs, lead)
    design = followers.optimize(cp.Maximize((price - 10) * lead), over=[lead])
    assert design.solved and "local" in design.message and design.result.solved
    assert design.value == pytest.approx(value) and lead.value == pytest.approx(best, abs=1e-5)
    assert design.values[lead] == lead.value and design.result.x[0] == q[0].value
    assert max(trial.value for trial in design.history) == pytest.approx(value)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_least_tax_that_meets_a_target_in_any_units(unit):
    tax = cp.Parameter(value=0.0)
    game, q, _ = cournot([10 + tax / unit] * 2)
    assert game.optimize(cp.Minimize(tax), tax, [unit * sum(q) <= 40 * unit]).solved
    assert tax.value == pytest.approx(30 * unit, rel=1e-7)


def test_a_ridge_in_several_parameters():
    """The optimum lies on the kink p[0] + p[1] = 1, along which the objective is smooth."""
    p, x = cp.Parameter(3, value=np.array([3.0, -1, 2])), cp.Variable(nonneg=True)
    objective = cp.Minimize(5 * x + cp.sum_squares(p - [2, 1, 0.5]) + p[0] * p[2] / 2)
    assert mvi.Problem(x, x - (p[0] + p[1] - 1)).optimize(objective, p).solved
    kkt = [[2, 0, 0.5, 1], [0, 2, 0, 1], [0.5, 0, 2, 0], [1, 1, 0, 0]]
    assert_allclose(p.value, np.linalg.solve(kkt, [4, 2, 1, 1])[:3], atol=1e-3)


@settings(max_examples=3)
@given(st.integers(0, 10_000))
def test_no_point_of_a_grid_nearby_is_better(seed):
    rng = np.random.default_rng(seed)
    B, c, target = rng.normal(size=(5, 2)), rng.normal(size=5), rng.normal(size=5)
    x, p = cp.Variable(5, bounds=[0, 1]), cp.Parameter(2, bounds=[-2, 2], value=np.zeros(2))
    objective = cp.Minimize(target @ x + 0.1 * cp.sum_squares(p))
    design = mvi.Problem(x, x - B @ p - c).optimize(objective, p)
    steps = np.stack(np.meshgrid(*[np.linspace(-1e-3, 1e-3, 41)] * 2), -1).reshape(-1, 2)
    grid = np.clip(p.value + steps, -2, 2)
    values = np.clip(grid @ B.T + c, 0, 1) @ target + 0.1 * (grid**2).sum(axis=1)
    assert design.solved and design.value <= values.min() + 1e-6


@pytest.mark.parametrize(
    ("objective", "value"),
    [
        (lambda x: -cp.sum_squares(x), -2),
        (lambda x: 10 * x[0] ** 2 - x[1] ** 2, -1),
        (lambda x: x[0] * x[1], -1),
        (lambda x: x[0] ** 3 + x[1] ** 2, -1),
        (lambda x: -cp.norm1(x), -2),
    ],
)
def test_a_stationary_start_is_no_optimum(objective, value):
    p = cp.Parameter(2, bounds=[-1, 1], value=np.zeros(2))
    problem, x = identity(p)
    assert problem.optimize(cp.Minimize(objective(x)), p).value == pytest.approx(value)


def test_a_start_on_a_bound_and_a_kink():
    p, x = cp.Parameter(nonneg=True, value=0.0), cp.Variable(nonpos=True)
    design = mvi.Problem(x, x - p).optimize(cp.Minimize(2 * x + (p - 0.5) ** 2), p)
    assert design.solved and p.value == pytest.approx(0.5)


def test_curved_constraints_and_equations():
    p = cp.Parameter(2, value=np.array([0.6, 0.8]))
    problem, x = identity(p)
    # The start is the worst point of the circle.
    assert problem.optimize(cp.Minimize([3, 4] @ x), p, [cp.sum_squares(x) == 1]).solved
    assert_allclose(p.value, [-0.6, -0.8], atol=1e-5)
    assert problem.optimize(cp.Maximize(x[0] * x[1]), p, [cp.norm(p) <= 2, x[0] >= -1]).solved
    assert_allclose(p.value, [-1, -np.sqrt(3)], atol=1e-6)


def test_attributes_and_bounds_hold_in_every_trial():
    P, p = (
        cp.Parameter((2, 2), PSD=True, value=np.eye(2)),
        cp.Parameter(2, nonneg=True, value=[1, 1]),
    )
    X, x = cp.Variable((2, 2)), cp.Variable(2)
    misfit = cp.sum_squares(X - np.array([[1, 2], [2, 1]])) + cp.sum_squares(x - [-1, 9])
    design = mvi.Problem([X, x], [X - P, x - p]).optimize(cp.Minimize(misfit), [P, p], [2 * p <= 6])
    assert design.solved and p.value.tolist() == [0, 3]
    assert_allclose(P.value, 1.5, atol=1e-5)
    for matrix, vector in (trial.values for trial in design.history):
        assert np.linalg.eigvalsh(matrix)[0] >= -1e-12 and 0 <= vector.min() <= vector.max() <= 3


@pytest.mark.parametrize(
    "misfit",
    [
        cp.sum_squares,
        cp.norm,
        lambda r: 3 + cp.sum(cp.square(r)) / 2,
        lambda r: np.arange(1, 21) @ r**2,
        lambda r: cp.norm(r[:5]) ** 2 + 2 * cp.sum_squares(r[5:]),
    ],
)
def test_a_sum_of_squares_is_fitted_in_few_solves(misfit):
    rng = np.random.default_rng(0)
    M, data = np.diag(np.geomspace(1, 1e3, 20)) + np.eye(20, k=1), rng.uniform(1, 2, 20)
    x, cost = cp.Variable(20, nonneg=True), cp.Parameter(20, value=np.diag(M).copy())
    design = mvi.Problem(x, M @ x + x**3 - cost).optimize(cp.Minimize(misfit(x - data)), cost)
    assert design.solved and len(design.history) < 30
    assert_allclose(cost.value, M @ data + data**3, rtol=1e-7)


def test_it_steps_back_from_values_with_no_equilibrium():
    x, cap = cp.Variable(), cp.Parameter(value=50.0)
    problem = mvi.Problem(x, x - 100, constraints=[x <= cap, x >= 1])
    design = problem.optimize(cp.Minimize(x - 1.2 * cp.log(x)), cap)
    assert design.solved and cap.value == pytest.approx(1.2, abs=1e-5)
    assert any(np.isnan(trial.value) for trial in design.history)
    design = problem.optimize(cp.Minimize(x), cap)
    assert "beyond which" in design.message and cap.value == pytest.approx(1, abs=1e-6)


def test_a_market_steps_back_from_a_negative_capacity():
    capacity = cp.Parameter(value=30.0)
    market = Market([Firm("a", 10, capacity=capacity)], LinearDemand(100, 1))
    profit = cp.sum(market.expression("profits")) - 89 * capacity
    assert market.optimize(cp.Maximize(profit), capacity).value == pytest.approx(0.25)


def test_several_starts_find_the_lower_valley():
    p = cp.Parameter(bounds=[-2, 2], value=1.0)
    problem, x = identity(p)
    objective, roots = cp.Minimize((x**2 - 1) ** 2 + x / 2), np.sort(np.roots([4, 0, -4, 0.5]))
    for starts, root in ((1, roots[2]), ([{p: -0.5}], roots[0]), (4, roots[0])):
        p.value = 1.0
        assert problem.optimize(objective, p, starts=starts).solved
        assert p.value == pytest.approx(root, abs=1e-5)


@pytest.mark.parametrize("side", [-1, 1])
def test_the_branch_of_x0_is_followed(side):
    x, p = cp.Variable(), cp.Parameter(bounds=[-0.3, 0.3], value=0.0)
    design = mvi.Problem(x, x**3 - x - p).optimize(cp.Maximize(x), p, x0=side)
    assert design.solved and x.value == pytest.approx(np.sort(np.roots([1, 0, -1, -0.3]))[1 + side])


FAILURES = {
    "stalled": lambda x, p: (x - p, [x <= 1], cp.Minimize(p), [x[0] >= 2]),
    "diverged": lambda x, p: (x - p, [], cp.Maximize(x[0]), []),
    "infeasible": lambda x, p: (x, [x >= 1, x <= p], cp.Minimize(p), []),
    "numerical_error": lambda x, p: (np.ones(2) * (cp.sum(x) - p), [], cp.Minimize(x[0]), []),
}


@pytest.mark.parametrize("status", FAILURES)
def test_a_failure_leaves_all_as_it_was(status):
    x, p = cp.Variable(2, value=np.array([7.0, 8])), cp.Parameter(value=0.5)
    T, limits, objective, constraints = FAILURES[status](x, p)
    design = failed(mvi.Problem(x, T, None, limits), objective, p, constraints)
    assert design.status == status and p.value == 0.5 and x.value.tolist() == [7, 8]


def test_a_jump_of_the_equilibrium():
    """The seller's revenue rises up to a price of 1, at which the buyer leaves."""
    x, price = cp.Variable(bounds=[0, 1]), cp.Parameter(value=0.3)
    design = mvi.Problem(x, price - 1 + 0 * x).optimize(cp.Maximize(price * x), price)
    assert design.solved and design.value == pytest.approx(1, abs=1e-7)
    # With two prices the search cannot move along the jump, and must not call its end an optimum.
    prices = cp.Parameter(2, value=np.array([0.3, 0.1]))
    revenue = cp.Maximize(cp.sum(cp.sqrt(prices)) * x)
    assert failed(mvi.Problem(x, cp.sum(prices) - 1 + 0 * x), revenue, prices).status == "stalled"


@pytest.mark.parametrize("status", ["iteration_limit", "stopped", "time_limit"])
def test_a_limit_returns_the_best_so_far(status, monkeypatch):
    p = cp.Parameter(2, value=np.array([-1.2, 1]))
    problem, x = identity(p)
    objective = cp.Minimize(cp.exp(x[0] * x[1]) + cp.sum(x**4))

    def callback(trial):
        if trial.iteration == 4 and status == "stopped":
            raise KeyboardInterrupt
        if trial.iteration == 4 and status == "time_limit":
            monkeypatch.setattr("time.perf_counter", lambda: 1e12)

    limit = 4 if status == "iteration_limit" else None
    design = failed(problem, objective, p, callback=callback, max_iter=limit, time_limit=1e6)
    assert design.status == status and len(design.history) == 4
    assert design.value == min(each.value for each in design.history) < design.history[0].value
    assert objective.value == pytest.approx(design.value) and np.allclose(x.value, p.value)
    assert design.plot().get_xlabel() == "trial" and status in repr(design) + design._repr_html_()


def test_bad_input_is_named():
    p, other = cp.Parameter(value=1.0, name="p"), cp.Parameter(value=1.0, name="other")
    problem, x = identity(p)
    best = cp.Minimize(x**2)
    for arguments, options, words in [
        ((x**2, p), {}, "cp.Minimize"),
        ((best, [x]), {}, "over must be"),
        ((best, []), {}, "over must be"),
        ((best, other), {}, "other is not in this problem"),
        ((best, p, [True]), {}, r"constraints\[0\]"),
        ((best, cp.Parameter(integer=True, value=1)), {}, "continuous"),
        ((cp.Minimize(cp.Variable(name="y")), p), {}, "y, which is not"),
        ((best, p), {"starts": 0}, "starts"),
        ((best, p), {"starts": [{other: 1}]}, "not in `over`"),
        ((best, p), {"starts": [{p: [1, 2]}]}, "shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            problem.optimize(*arguments, **options)
    assert failed(problem, best, p, [p >= 2, p <= 1]).status == "infeasible"
    assert p.value == 1 and x.value is None


def test_a_fit_leaves_alone_what_the_data_do_not_determine():
    """On a simplex, adding one number to every cost changes nothing."""
    x, cost = cp.Variable(4), cp.Parameter(4, value=np.full(4, 5.0))
    data, problem = [0.1, 0.2, 0.3, 0.5], mvi.Problem(x, x + cost, None, [cp.sum(x) == 1])
    assert problem.optimize(cp.Minimize(cp.sum_squares(x - data)), cost).value == pytest.approx(
        0.0025
    )
    assert cost.value.mean() == pytest.approx(5, abs=1e-3)


def test_many_unknowns_and_a_function():
    target = np.linspace(-1, 2, 150)
    x, p = cp.Variable(150, nonneg=True), cp.Parameter(150, nonneg=True, value=np.ones(150))
    assert (
        mvi.Problem(x, 2 * x - p)
        .optimize(cp.Minimize(cp.sum(cp.exp(x)) - np.exp(target) @ x), p)
        .solved
    )
    assert_allclose(x.value, np.maximum(target, 0), atol=1e-4)
    y, tax = cp.Variable(nonneg=True), cp.Parameter(value=0.2)
    design = mvi.Problem(y, lambda v: v - np.exp(-tax.value)).optimize(cp.Maximize(tax * y), tax)
    assert design.solved and tax.value == pytest.approx(1, abs=1e-4)


def test_a_cap_that_raises_the_most_from_permits():
    """Price takers with costs q² / 2 leave a rent of 100 - 1.5 cap on each permit."""
    cap, price = cp.Parameter(nonneg=True, value=10.0), cp.Variable()
    q = [cp.Variable(nonneg=True) for _ in "ab"]
    firms, limit = [mvi.Player(x, cp.Maximize(price * x - x**2 / 2)) for x in q], sum(q) <= cap
    game = mvi.Game(firms, [limit], prices={price: sum(q) >= 100 - price})
    assert game.optimize(cp.Maximize(cap * limit.dual_variables[0]), cap).solved
    assert cap.value == pytest.approx(100 / 3, abs=1e-4)
