"""The prox as a parametrised CVXPY problem, beside the conic path and CVXPY's own answers."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

import mvi_cvx as mvi
from tests.cvxpy.own_atoms import Spread

pytestmark = pytest.mark.filterwarnings("error")


def watched():
    """Counts the calls of cvxpy.Problem.solve, and keeps their arguments."""
    return mock.patch.object(cp.Problem, "solve", autospec=True, side_effect=cp.Problem.solve)


def monotone(n, seed=0):
    rng = np.random.default_rng(seed)
    A, S = rng.standard_normal((2, n, n)) / np.sqrt(n)
    return A @ A.T + S - S.T + 0.3 * np.eye(n), rng.standard_normal(n)


def model(kind, unit=1.0):
    x, (M, q) = cp.Variable(12), monotone(12)
    u = x / unit
    g, constraints = {
        "polyhedral": (0.3 * cp.tv(u), [cp.sum(u) >= 2, monotone(12, 1)[0][:5] @ u <= -0.1]),
        "second-order": (sum(cp.norm(u[k : k + 6]) for k in (0, 3, 6)) / 3, [cp.norm(u - 1) <= 3]),
        "exponential": (cp.log_sum_exp(u) + 0.2 * cp.norm1(u), [cp.sum(u) == 1]),
        "power": (cp.sum(cp.abs(u) ** np.pi), [cp.pnorm(u - 1, 1.2345678) <= 6]),
        "semidefinite": (0, [cp.reshape(u[:9], (3, 3), "C") >> 0, u <= 0.5]),
    }[kind]
    return mvi.Problem(x, (M @ u + q) / unit, g, constraints)


CASES = [("polyhedral", solver) for solver in ("OSQP", "HIGHS")] + [
    (kind, solver)
    for kind in ("polyhedral", "second-order", "exponential", "power", "semidefinite")
    for solver in ("CLARABEL", "SCS")
]


@pytest.mark.parametrize(("kind", "solver"), CASES)
@pytest.mark.parametrize("method", ["auto", "ripcm"])
def test_every_solver_keeps_the_promise(kind, solver, method):
    expected, problem = model(kind).solve(), model(kind)
    with watched() as solve:
        result = problem.solve(method, solver=solver)
    assert result.solved and result.prox_kind == "cvxpy" and "without" not in result.message
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    for found, wanted in zip(result.multipliers, expected.multipliers, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5)
    assert result.path[0] == ("ripcm" if method == "ripcm" else "pcm+anderson")
    assert len({id(call.args[0]) for call in solve.call_args_list}) == 1
    assert 10 <= solve.call_count <= 1.1 * result.prox_calls  # None is spent on the residual.


@pytest.mark.parametrize("unit", [1e-5, 1e7])
@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_extreme_units_bring_no_false_verdict(unit, solver):
    result = model("polyhedral", unit).solve("ripcm", solver=solver)
    assert result.solved
    np.testing.assert_allclose(result.x / unit, model("polyhedral").solve().x, atol=1e-6)


def test_a_solution_far_from_the_origin_is_finished():
    x, a = cp.Variable(3), np.array([3.0, 4, 0])
    problem = mvi.Problem(x, x - 1e7 - a, None, [cp.norm(x - 1e7) <= 1, x[0] - x[1] <= 9])
    result = problem.solve("ripcm", solver="CLARABEL")
    assert result.solved and result.iterations < 500
    np.testing.assert_allclose(result.x - 1e7, a / 5, atol=1e-5)


def test_the_users_options_prevail_and_newton_steps_finish():
    with watched() as solve:
        result = model("second-order").solve("ripcm", solver="SCS", solver_opts={"eps": 1e-2})
    assert {call.kwargs["eps"] for call in solve.call_args_list} == {1e-2}
    assert result.solved and result.path == ("ripcm", "newton")
    np.testing.assert_allclose(result.x, model("second-order").solve().x, atol=1e-7)


def test_the_tolerance_tightens_as_the_loop_converges():
    with watched() as solve:
        model("polyhedral").solve("ripcm", solver="OSQP")
    asked = [call.kwargs["eps_rel"] for call in solve.call_args_list]
    assert asked[0] >= 1e-5 and asked[-1] <= 1e-8


def test_the_problem_can_be_looked_at_and_solved():
    x = cp.Variable(2)
    prox = mvi.Prox(x, cp.tv(x), [cp.sum(x) <= 2], solver="osqp")
    np.testing.assert_allclose(prox([3.0, 0], 1), [1.5, 0.5], atol=1e-6)
    assert prox.multipliers([3.0, 0], 1)[0] == pytest.approx(0.5, abs=1e-6)
    assert (prox.kind, prox.problem.solver_stats.solver_name) == ("cvxpy", "OSQP")
    assert x.value is None and "OSQP" in prox.reason

    problem = mvi.Prox(x, cp.norm1(x)).problem
    problem.param_dict["1/step"].value, problem.param_dict["v/step"].value = 2, np.array([6, -0.5])
    assert problem.is_dpp() and problem.solve("CLARABEL") < 0
    np.testing.assert_allclose(x.value, [2.5, 0], atol=1e-6)


def test_a_projections_multipliers_follow_the_step():
    x = cp.Variable(2)
    limits = [x[0] + x[1] <= 1, x[0] - x[1] <= 3]
    found = mvi.Prox(x, None, limits, solver="CLARABEL").multipliers([2.0, 2], 0.5)
    np.testing.assert_allclose(found, [3, 0], atol=1e-6)


def test_a_closed_form_needs_no_solver_unless_it_is_turned_off():
    x = cp.Variable(2)
    assert mvi.Problem(x, x - 3, cp.norm1(x)).solve(solver="SCS").prox_kind == "closed_form"
    assert mvi.Prox(x, cp.norm1(x), closed_form=False, solver="SCS").kind == "cvxpy"
    unconstrained = mvi.Prox(x, cp.sum(x), closed_form=False, solver="SCS")
    np.testing.assert_allclose(unconstrained([1.0, 2]), [0, 1], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"solver": "OSQP"}, mvi.ModelError, "OSQP cannot take.*CLARABEL"),
        ({"solver": "NOBODY"}, mvi.ModelError, "NOBODY is not installed.*SCS"),
        ({"solver": "SCS", "solver_opts": {"colour": 1}}, mvi.ModelError, "SCS.*solver_opts"),
        ({"solver_opts": {"eps": 1}}, ValueError, "solver="),
        ({"solver": 3}, TypeError, "solver"),
    ],
)
def test_a_bad_choice_is_named(options, kind, words):
    with pytest.raises(kind, match=words):
        model("exponential").solve("ripcm", **options)


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP"])
def test_an_empty_set_is_proved_apart_and_named(solver):
    x = cp.Variable(2)
    limits = [x[0] + x[1] <= 1, x[0] - x[1] <= 9, x[0] + x[1] >= 2]
    with pytest.warns(mvi.ConvergenceWarning, match=r"infeasible.*constraints\[2\]"):
        mvi.Problem(x, x, None, limits).solve("ripcm", solver=solver)
    with pytest.raises(mvi.ModelError, match="No point"):
        mvi.Prox(x, None, limits, solver=solver)([0, 0])


def test_a_parameter_is_read_again_whether_or_not_it_is_dpp():
    x, v = cp.Variable(2), np.array([3.0, 1])
    P, p = cp.Parameter((2, 2), PSD=True), cp.Parameter(nonneg=True)
    for g in (p * cp.tv(x), p * p * cp.tv(x), cp.maximum(cp.quad_form(x, P), 0)):
        prox, problems = mvi.Prox(x, g, solver="CLARABEL"), []
        for p.value in (0.5, 0.8):
            P.value = p.value * np.array([[2.0, 1], [1, 2]])
            np.testing.assert_allclose(prox(v), mvi.Prox(x, g)(v), atol=1e-5)
            problems.append(prox.problem)
        assert problems[1].is_dpp() and (problems[0] is problems[1]) == g.is_dpp()


def test_a_recurrence_that_is_too_deep_for_cvxpy_is_named():
    u = cp.Variable(600)
    stock = 0
    for k in range(600):
        stock = 0.99 * stock + u[k]
    with pytest.raises(mvi.ModelError, match="nested too deeply"):
        mvi.Problem(u, u - 1, cp.tv(u) + stock).solve(solver="CLARABEL")


def test_such_models_pickle_and_sweep_on_a_pool():
    x, cap = cp.Variable(2), cp.Parameter(value=2.0)
    prox = mvi.Prox(x, cp.tv(x), [cp.sum(x) <= cap], solver="CLARABEL")
    problem = mvi.Problem(x, x - [3, 0], cp.tv(x), [cp.sum(x) <= cap])
    assert problem.solve(solver="CLARABEL").solved and prox([3.0, 0]).any()
    copy = pickle.loads(pickle.dumps(prox))
    assert copy.kind == "cvxpy" and np.allclose(copy([3.0, 0]), [1.5, 0.5], atol=1e-6)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        sweep = problem.sweep({cap: [1.0, 5.0]}, pool, solver="CLARABEL")
    np.testing.assert_allclose(sweep.x, [[1, 0], [2, 1]], atol=1e-7)
    assert {result.prox_kind for result in sweep} == {"cvxpy"}


def test_a_comparison_takes_a_solver():
    found = mvi.compare(model("polyhedral"), ["ripcm", "tseng", "golden_ratio"], solver="OSQP")
    assert {(each.status, each.prox_kind) for each in found.results.values()} == {
        ("solved", "cvxpy")
    }


def test_a_named_method_on_large_matrices_goes_to_scs():
    X, V = cp.Variable((12, 12)), np.random.default_rng(0).normal(size=(12, 12))
    problem = mvi.Problem(X, X - V + 0.3 * (X.T - X), cp.normNuc(X), [X >= 0])
    expected, result = problem.solve(), problem.solve("ripcm")
    assert (expected.prox_kind, result.prox_kind, result.solved) == ("conic", "cvxpy", True)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)


def spread_in_cones(atom, args, **_):
    high, low = cp.Variable(), cp.Variable()
    return high - low, [args[0] <= high, args[0] >= low]


@pytest.mark.parametrize("name", ["complex g", "complex rows", "quadrature", "own atom"])
@pytest.mark.parametrize("method", ["auto", "ripcm"])
def test_what_only_cvxpy_can_compile_needs_no_option(name, method, monkeypatch):
    """T = x - v, so one solve by CVXPY gives the answer."""
    monkeypatch.setitem(CANON_METHODS, Spread, spread_in_cones)
    x, v, F = cp.Variable(4), np.array([2.0, 1, 0, -1]), np.fft.fft(np.eye(4))
    g, constraints = {
        "complex g": (0.3 * cp.norm1(F @ x), [cp.sum(x) <= 0.5]),
        "complex rows": (0, [cp.abs(F[1] @ x) <= 1, x[0] + x[3] >= 2]),
        "quadrature": (0, [cp.RelEntrConeQuad(x[0], x[1], x[2], 3, 3), cp.sum(x) <= 1]),
        "own atom": (Spread(x) / 2, [cp.sum(x) <= 1]),
    }[name]
    cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + g), constraints).solve("SCS", eps=1e-11)
    expected, dual = x.value.copy(), constraints[-1].dual_value
    result = mvi.Problem(x, x - v, g, constraints).solve(method)
    assert result.solved
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    assert result.multipliers[-1] == pytest.approx(dual, abs=1e-6)
    if name != "own atom":  # Our compiler follows the atom's own reformulation.
        assert result.prox_kind == "cvxpy" and "CVXPY's own conic form" in result.message
        assert "our compiler declines" in mvi.Prox(x, g, constraints).reason


def test_games_and_markets_take_a_solver():
    """Costs are 10 and 20, and the price is 100 - Q."""
    q = [cp.Variable(nonneg=True) for _ in range(2)]
    players = [
        mvi.Player(x, cp.Maximize((100 - sum(q) - c) * x)) for x, c in zip(q, (10, 20), strict=True)
    ]
    game = mvi.Game(players, [sum(q) <= 40, q[0] - q[1] <= 4])
    for method in ("auto", "ripcm"):
        result = game.solve(method, solver="OSQP")
        assert result.prox_kind == "cvxpy" and np.allclose(result.x, [22, 18], atol=1e-6)

    firms = [mvi.markets.Firm("a", 10), mvi.markets.Firm("b", 20)]
    market = mvi.markets.Market(firms, mvi.markets.LinearDemand(100, 1))
    assert np.allclose(np.ravel(market.solve(solver="SCS").x), [100 / 3, 70 / 3], atol=1e-6)
    with pytest.raises(mvi.ModelError, match="NOBODY"):
        market.solve(solver="NOBODY")
