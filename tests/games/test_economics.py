"""Games as economists write them are solved with no start, in any units."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit, softmax

from benchmarks.equilibrium_models import LogitMarket
from mvi_cvx import Game, ModelError, Player
from tests.games import catalogue, economics

KINDS = {
    "logit": economics.logit,
    "logit, many free prices": lambda *given: economics.logit(*given, 4, 8, nonneg=False),
    "nested logit": economics.nested_logit,
    "CES": economics.ces_prices,
    "entropy": economics.quantal_response,
    "CVaR as a linear program": economics.investors,
    "CVaR": lambda *given: economics.investors(*given, goods=1e-3, atom=True),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "money"), [(0, 1.0), (1, 1e3), (2, 1e-3)])
def test_no_start_is_needed(kind, seed, money):
    game, error = KINDS[kind](seed, money)
    result = game.solve(max_iter=400)
    assert result.solved, result.message
    assert error(result) < 1e-6


def test_the_default_gives_way_to_the_homotopy_where_sales_have_underflowed():
    market = LogitMarket(5)
    result = market.game().solve(max_iter=60)
    assert result.solved and market.error(np.concatenate(result.x)) < 1e-8


@pytest.mark.parametrize("name", ["power control", "CES exchange", "fishery", "implicit demand"])
@pytest.mark.parametrize("seed", range(2))
def test_generalised_games_in_other_units(name, seed):
    statement = catalogue.SEEDED[name](seed)
    units = 10 ** np.random.default_rng(seed).uniform(-3, 3, (2, len(statement.boxes)))
    result = statement.game(*units).solve(max_iter=400)
    assert result.solved, result.message
    for x, unit, expected in zip(result.x, units[0], statement.game().solve().x, strict=True):
        assert_allclose(unit * x, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "entropy",
    [
        lambda x, weight: weight * cp.sum(cp.entr(x)),
        lambda x, weight: -weight * x @ cp.log(x),
        lambda x, weight: -cp.sum(cp.multiply(cp.log(x), x / 2)) * 2 * weight,
        lambda x, weight: -weight * cp.sum(cp.rel_entr(x, 0.5)),
    ],
)
def test_a_probability_of_exp_minus_900_however_entropy_is_written(entropy):
    A, B = np.array([[7.99, 9], [8, 5]]), np.array([[9, 0], [9, 0]])
    x, y, weight = cp.Variable(2), cp.Variable(2), cp.Parameter(nonneg=True, value=0.01)
    payoffs = [x @ U @ y + entropy(own, weight) for own, U in ((x, A), (y, B))]
    game = Game(map(Player, (x, y), map(cp.Maximize, payoffs), [cp.sum(x) == 1, cp.sum(y) == 1]))
    assert game.solve().proved
    assert_allclose([x.value, y.value], [softmax([799, 800]), [1, 0]], atol=1e-7)


def test_of_several_logit_equilibria_the_one_that_starts_from_uniform_play():
    A, B = np.array([[7, 9], [8, 5]]), np.array([[9, 9], [9, 0]])
    x, y = cp.Variable(2), cp.Variable(2)
    players = [
        Player(v, cp.Maximize(x @ U @ y + cp.sum(cp.entr(v)) / 5), [cp.sum(v) == 1])
        for v, U in ((x, A), (y, B))
    ]
    traced = np.full((2, 2), 0.5)
    for precision in np.repeat(np.linspace(0, 5, 50), 5):
        traced = softmax(precision * np.array([A @ traced[1], traced[0] @ B]), axis=1)
    assert_allclose(Game(players).solve().x, traced, atol=1e-7)


def test_a_duopoly_without_an_outside_good():
    """Far from the equilibrium one firm's marginal profit is constant, as if along a ray."""
    p = [cp.Variable(nonneg=True) for _ in range(2)]
    first = 1 / (1 + cp.exp(2 * (p[0] - p[1] - 3)))
    profits = (p[0] - 200) * first, (p[1] - 195) * (1 - first)
    result = Game(map(Player, p, map(cp.Maximize, profits))).solve()
    s = brentq(lambda s: s - expit(-2 * (2 + 0.5 / (1 - s) - 0.5 / s)), 0.01, 0.99)
    assert_allclose(result.x, [200 + 0.5 / (1 - s), 195 + 0.5 / s])


def test_a_bimatrix_game_is_solved_by_pivots():
    A, B = np.random.default_rng(0).random((2, 40, 40))
    x, y = cp.Variable(40, nonneg=True), cp.Variable(40, nonneg=True)
    players = [Player(v, cp.Maximize(x @ U @ y), [cp.sum(v) == 1]) for v, U in ((x, A), (y, B))]
    result = Game(players).solve()
    assert result.proved and result.path == ("pivoting",)
    assert_allclose(result.payoffs, [(A @ y.value).max(), (x.value @ B).max()])


def market(cost=cp.sum_squares):
    q, price = [cp.Variable(3, nonneg=True) for _ in range(2)], cp.Variable(3)
    firms = [Player(x, cp.Maximize((price - 10) @ x - cost(x)), [cp.tv(x) <= 9]) for x in q]
    return q, price, Game(firms, prices={price: sum(q) == 100 - price})


@pytest.mark.parametrize("cost", [cp.sum_squares, lambda x: cp.sum(x**4) / (2 * 22.5**2)])
def test_a_monotone_game_with_prices_needs_no_homotopy(cost):
    result = market(cost)[2].solve()
    assert result.proved and "homotopy" not in result.path
    assert_allclose(result.prices[0], 55)


def test_a_long_recurrence_with_growth_fixes_its_states():
    """Where the stock is small it grows by half each year, and 1.5^100 is 4e17."""
    stock, catch = cp.Variable(101), cp.Variable(100, bounds=[0, 2])
    before = stock[:-1]
    growth = [stock[0] == 80, stock[1:] == before + 0.5 * (before - before**2 / 100) - catch]
    fisher = Player(catch, cp.Maximize(cp.sum(catch) - cp.sum_squares(catch) / 2))
    result = Game([fisher], states={stock: growth}).solve(x0={catch: 0.5, stock: 90})
    assert_allclose(result.x[0], 1)
    assert stock.value[-1] == pytest.approx(50 + np.sqrt(2300))


def test_a_start_for_some_variables():
    q, price, game = market()
    assert_allclose(game.solve(x0={price: 50, q[1]: [1, 2, 3]}).x, 22.5)
    assert_allclose(game.solve("ripcm", x0={price: 55, q[0]: 22.5}, max_iter=20).x, 22.5)
    with pytest.raises(ModelError, match="stray"):
        game.solve(x0={cp.Variable(name="stray"): 1})
    with pytest.raises(ModelError, match="NaN"):
        game.solve(x0={price: np.nan})
    assert price.value is not None


def test_a_start_by_variable_selects_an_equilibrium():
    x, y = cp.Variable(bounds=[-1, 1]), cp.Variable(bounds=[-1, 1])
    game = Game([Player(v, cp.Maximize(x * y - v**2 / 4)) for v in (x, y)])
    for side in (1, -1):
        assert_allclose(game.solve(x0={x: 0.9 * side, y: side}).x, side)


def test_a_solver_of_cvxpy_answers_the_prox():
    result = market()[2].solve(solver="CLARABEL", solver_opts={"max_iter": 100})
    assert result.proved and result.prox_kind == "cvxpy"
    assert_allclose(result.x, 22.5, rtol=1e-6)


def test_a_method_that_takes_no_g_differentiates_the_entropy():
    """Each choice is the softmax of its gains, whatever the rival does."""
    gains = np.array([0.5, 0.0])
    x, y = cp.Variable(2), cp.Variable(2)
    players = [
        Player(v, cp.Maximize(gains @ v + cp.sum(cp.entr(v))), [cp.sum(v) == 1]) for v in (x, y)
    ]
    assert Game(players).solve("subgradient_extragradient", x0={x: 0.5, y: 0.5}).solved
    assert np.allclose([x.value, y.value], np.exp(gains) / np.exp(gains).sum(), atol=1e-6)
