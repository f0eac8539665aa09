"""Coupled constraints, states, prices and coupled kinks, against closed forms and SciPy."""

import copy
import gc
import pickle
import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvi_cvx as mvi
from mvi_cvx import Game, Player
from tests.games import catalogue


def firms(cost=10.0, count=2):
    q, price = [cp.Variable(nonneg=True) for _ in range(count)], cp.Variable(name="price")
    return q, price, [Player(x, cp.Maximize((price - cost) * x - x**2)) for x in q]


def exchange(share=0.3):
    x, y, p = (cp.Variable(2, nonneg=True) for _ in range(3))
    tastes = share * cp.log(x[0]) + (1 - share) * cp.log(x[1]), np.array([0.6, 0.4]) @ cp.log(y)
    budgets = [p @ x <= p[0]], [p @ y <= p[1]]
    return x, y, p, list(map(Player, (x, y), map(cp.Maximize, tastes), budgets))


@pytest.mark.parametrize("name", catalogue.PUBLISHED)
def test_published_games(name):
    statement = catalogue.PUBLISHED[name]()
    result = statement.game().solve()
    statement.assert_equilibrium(result)
    published = {
        "A1": [0.3, *[0.06944] * 9],
        "A5": [0, 0.20279, 0, 0, 0.07259, 0.02531, 0],
        "A14": [0.09] * 10,
    }
    if name in published:
        assert_allclose(np.concatenate(result.x), published[name], atol=1e-3)


@pytest.mark.parametrize("name", catalogue.SEEDED)
def test_no_player_gains_by_scipy(name):
    statement = catalogue.SEEDED[name](0)
    result = statement.game().solve()
    statement.assert_equilibrium(result, starts=1 if name == "fishery" else 2)
    assert result.proved == (name not in ("CES exchange", "permits", "implicit demand"))
    assert ("proved" in result.message, "searched" in result.message) == (
        result.proved,
        not result.proved,
    )


@settings(max_examples=10)
@given(st.integers(0, 2**31))
def test_games_far_from_monotone(seed):
    statement = catalogue.quadratics(seed, players=3, size=2, coupling=4.0)
    statement.assert_equilibrium(statement.game().solve())


def test_constraints_that_bind_only_some_players():
    """Problem A8 of Facchinei and Kanzow. In `shared`, the limits would give (1, 0, 1)."""
    x, y, z = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Variable(bounds=[0, 2])
    limits = [x + y <= 1, z <= x + y]
    players = [
        Player(x, cp.Maximize(x), limits, name="first"),
        Player(y, cp.Minimize((y - 0.5) ** 2), limits),
        Player(z, cp.Minimize((z - 1.5 * x) ** 2)),
    ]
    game = Game(players)
    result = game.solve()
    a = result.x[0]
    assert result.solved and 1 / 2 - 1e-6 <= a <= 2 / 3 + 1e-6
    assert_allclose(result.x, [a, 1 - a, 1.5 * a], atol=1e-8)
    net = np.subtract(result.dual(limits[0]), result.dual(limits[1]))
    assert_allclose(net, [1, 2 * a - 1], atol=1e-7)
    assert result.dual(limits[0], "first") == result.multipliers[0]
    assert result.dual(limits[0], players[1]) == result.dual(limits[0], 1) == result.multipliers[2]
    assert limits[0].dual_value is None
    with pytest.raises(KeyError, match="that player"):
        result.dual(limits[0], 2)
    assert_allclose(game.solve(x0=[0.6, 0.4, 0.9]).x, [0.6, 0.4, 0.9], atol=1e-6)


def test_an_exchange_economy_with_budgets():
    x, y, p, traders = exchange()
    auctioneer = Player(p, cp.Maximize(p @ (x + y - 1)), [cp.sum(p) == 1])
    result = Game([*traders, auctioneer]).solve()
    assert_allclose(result.x, [[0.3, 0.6], [0.7, 0.4], [6 / 13, 7 / 13]])
    assert traders[0].constraints[0].dual_value == pytest.approx(13 / 6)


@pytest.mark.parametrize("numeraire", [False, True])
@pytest.mark.parametrize(
    "clearing", [lambda used: used <= 1, lambda used: used == 1, lambda used: 1 - used == 0]
)
def test_an_exchange_economy_with_prices(clearing, numeraire):
    x, y, p, traders = exchange()
    market = clearing(x + y)
    result = Game(traders, [cp.sum(p) == 1] * numeraire, prices={p: market}).solve()
    assert_allclose(result.x, [[0.3, 0.6], [0.7, 0.4]])
    assert_allclose(p.value / (1 if numeraire else p.value.sum()), [6 / 13, 7 / 13])
    assert_allclose([market.dual_value, result.dual(market), result.prices[0]], [p.value] * 3)


def test_a_state_that_every_player_moves():
    q, price = [cp.Variable(nonneg=True) for _ in range(2)], cp.Variable()
    players = [Player(x, cp.Maximize((price - 10) * x)) for x in q]
    game = Game(players, states={price: sum(q) == 100 - price})
    result = game.solve()
    assert_allclose([*result.x, price.value, *result.states], [30, 30, 40, 40])
    assert result.proved and result.multipliers == ()
    replies = game.best_responses([0, 10])
    assert_allclose([[each.x, each.gain] for each in replies], [[40, 1600], [45, 1225]], rtol=1e-6)


@pytest.mark.parametrize(("cost", "output", "level"), [(10, 22.5, 55), (-200, 100, 0)])
def test_a_price_that_every_player_takes(cost, output, level):
    q, price, players = firms(cost)
    result = Game(players, prices={price: sum(q) >= 100 - price}).solve()
    assert_allclose([*result.x, price.value], [output, output, level], atol=1e-7)
    assert max(each.gain for each in result.best_responses()) < 1e-9


def test_the_price_of_an_equation_may_be_negative():
    q, price, players = firms(-200)
    Game(players, prices={price: 100 - price == sum(q)}).solve()
    assert price.value == pytest.approx(-50)


def test_a_price_at_its_bound_does_not_clear():
    q, price = cp.Variable(nonneg=True), cp.Variable(bounds=[0, 5], name="toll")
    game = Game([Player(q, cp.Maximize(price * q - q**2))], prices={price: q >= 10})
    with pytest.warns(mvi.ConvergenceWarning, match="toll, its constraint does not clear"):
        assert not game.solve().solved
    assert price.value is None


def test_the_bounds_of_a_state_bind_the_players():
    q, stock = [cp.Variable() for _ in range(2)], cp.Variable(2, bounds=[0, np.array([np.inf, 20])])
    players = [Player(x, cp.Maximize(20 * x - x**2)) for x in q]
    states = {stock: [stock[0] == 6 - sum(q), stock[1] == 1 + stock[0]]}
    assert_allclose(
        [*Game(players, states=states).solve().x, *stock.value], [3, 3, 0, 1], atol=1e-7
    )


def test_a_kink_that_couples_players():
    """Each firm maximises its mean profit over the worst 3 of 21 demands."""
    q, intercepts = [cp.Variable(nonneg=True) for _ in range(2)], np.linspace(60, 140, 21)
    losses = [cp.sum_largest(-(intercepts - sum(q) - 10) * x, 3) / 3 for x in q]
    result = Game(map(Player, q, map(cp.Minimize, losses))).solve()
    assert_allclose(result.x, [18, 18])
    assert result.proved


@pytest.mark.parametrize(
    "kink",
    [
        lambda a: cp.sum(cp.abs(a)),
        lambda a: cp.sum(cp.maximum(a, -2 * a, 0.3)) - cp.sum(cp.minimum(a, 0.2)),
        lambda a: cp.sum(cp.max(a, axis=1)) - cp.min(a),
        lambda a: cp.norm(a[0], "inf") + cp.sum(cp.norm(a, 2, axis=0)),
        lambda a: cp.pnorm(a[0], 1.5) + cp.norm1(a[1]),
        lambda a: cp.cvar(cp.vec(a, order="C"), 0.6) + cp.dotsort(a, [2, 1]),
        lambda a: cp.exp(cp.max(cp.abs(a))),
        lambda a: cp.lambda_max(a + a.T) + cp.sigma_max(a),
        lambda a: cp.normNuc(a) + cp.lambda_sum_largest(a + a.T, 2),
    ],
)
def test_each_kind_of_kink_by_cvxpy(kink):
    x, y = cp.Variable((2, 2)), cp.Variable((2, 2))
    targets = np.random.default_rng(0).normal(size=(2, 2, 2))

    def loss(own, rival, target):
        return cp.Minimize(cp.sum_squares(own - target) + kink(own - 0.5 * rival))

    result = Game([Player(x, loss(x, y, targets[0])), Player(y, loss(y, x, targets[1]))]).solve()
    assert result.proved
    for target, rival, payoff in zip(targets, result.x[::-1], result.payoffs, strict=True):
        best = cp.Problem(loss(cp.Variable((2, 2)), rival, target)).solve(cp.CLARABEL)
        assert payoff == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("form", ["price", "revenue", "state"])
@pytest.mark.parametrize(("cap", "total"), [(50, 60), (30, 70)])
def test_a_price_cap(form, cap, total):
    q, state = [cp.Variable(nonneg=True) for _ in range(2)], cp.Variable()
    price = cp.minimum(cap, 100 - sum(q))
    revenue = {
        "price": lambda x: price * x,
        "revenue": lambda x: cp.minimum(cap * x, (100 - sum(q)) * x),
        "state": lambda x: state * x,
    }[form]
    players = [Player(x, cp.Maximize(revenue(x) - 10 * x)) for x in q]
    result = Game(players, states={state: state == price} if form == "state" else None).solve()
    assert sum(result.x) == pytest.approx(total) and min(result.x) > 20 - 1e-6
    assert result.proved == (form != "state")


def test_a_kink_that_bends_the_wrong_way_is_searched():
    """A price floor makes selling to capacity better than the peak at 45."""
    q, rival = cp.Variable(bounds=[0, 300]), cp.Variable(bounds=[0, 0])
    seller = Player(q, cp.Maximize((cp.maximum(100 - q - rival, 20) - 10) * q))
    result = Game([seller, Player(rival, cp.Minimize(rival))]).solve(x0=[45, 0])
    assert result.solved and not result.proved and q.value == pytest.approx(300)


@pytest.mark.parametrize("size", [1, 3])
def test_a_gain_counts_only_within_the_players_own_set(size):
    x, y, room = cp.Variable(size, nonneg=True), cp.Variable(), cp.Parameter(value=0.8)
    players = [
        Player(x, cp.Maximize(x[0] ** 2 - cp.sum(x)), [y * cp.sum(cp.multiply(x, x)) <= room**2]),
        Player(y, cp.Minimize((y - 1) ** 2)),
    ]
    game, start = Game(players), [np.zeros(size), 1]
    assert game.solve(x0=start).payoffs[0] == pytest.approx(0, abs=1e-8)
    room.value = 2.0
    assert game.solve(x0=start).payoffs[0] == pytest.approx(2)


@pytest.mark.parametrize("size", [1, 2])
def test_a_gain_through_a_state_is_found(size):
    x, state = cp.Variable(size, bounds=[-1, 5]), cp.Variable(size)
    game = Game(
        [Player(x, cp.Maximize(cp.sum_squares(state)))], states={state: state + state**3 == 2 * x}
    )
    assert game.solve(x0=[np.zeros(size)]).solved
    assert_allclose(state.value, 2)


def test_cones_and_infinite_limits_may_couple():
    x, y = cp.Variable(2), cp.Variable()
    limits = [cp.SOC(y, x), x + y <= np.array([np.inf, 2.5])]
    players = [Player(x, cp.Maximize(cp.sum(x)), limits), Player(y, cp.Minimize((y - 2) ** 2))]
    result = Game(players).solve()
    assert_allclose(x.value, [3.75**0.5, 0.5])
    assert result.dual(limits[1])[0] == pytest.approx(0, abs=1e-9)


def test_best_responses_to_a_point_that_breaks_a_players_constraint():
    x, y = cp.Variable(2, nonneg=True), cp.Variable()
    rate = cp.sum(cp.log(1 + x / (1 + y))) >= 2
    game = Game([Player(x, cp.Minimize(cp.sum(x)), [rate]), Player(y, cp.Minimize(y**2))])
    assert_allclose(game.best_responses([[0, 0], 1])[0].x, 2 * (np.e - 1), rtol=1e-7)


@pytest.mark.parametrize("role", ["states", "prices"])
def test_sweeps_sensitivities_and_copies(role):
    cost = cp.Parameter(value=10.0)
    q, price, players = firms(cost)
    game = Game(players, **{role: {price: sum(q) == 100 - price}})
    share = 1 / 5 if role == "states" else 1 / 4
    assert_allclose(game.sensitivity(cost), [-share] * 2, rtol=1e-6)
    assert game.sensitivity(cost, of=price) == pytest.approx(2 * share)
    before = price.value
    for model, parameter in [
        (game, cost),
        copy.deepcopy((game, cost)),
        pickle.loads(pickle.dumps((game, cost))),
    ]:
        swept = model.sweep({parameter: [0, 20]})
        assert_allclose(swept.x, [[100 * share, 80 * share]] * 2)
        assert_allclose(swept.stack(role), [[100 - 200 * share, 100 - 160 * share]])
        assert swept.rows()[1][f"{role}[0]"] == pytest.approx(100 - 160 * share)
    assert price.value == before
    assert pickle.loads(pickle.dumps(swept[0])).proved


def test_the_sensitivity_of_choices_that_are_unique_although_prices_are_not():
    share = cp.Parameter(value=0.3)
    x, y, p, traders = exchange(share)
    game = Game(traders, prices={p: x + y <= 1})
    assert_allclose(game.sensitivity(share), [[1, 0], [-1, 0]], atol=1e-6)
    with pytest.raises(mvi.SensitivityError, match="not unique"):
        game.sensitivity(share, of=p)


def test_the_options_of_solve():
    q, price, players = firms()
    slack = cp.log(1 + price + q[0]) <= 9  # With it the game takes more than two iterations.
    game, seen = Game(players, [slack], prices={price: sum(q) >= 100 - price}), []
    with pytest.warns(mvi.ConvergenceWarning):
        assert game.solve(max_iter=2).status == "iteration_limit"
    with pytest.warns(mvi.ConvergenceWarning):
        assert game.solve(callback=lambda now: True).status == "stopped"
    with pytest.warns(mvi.ConvergenceWarning):
        assert game.solve(time_limit=0).status == "time_limit"
    result = game.solve(callback=seen.append)
    assert [each.iteration for each in seen] == list(range(1, result.iterations + 1))
    assert {len(each.x) for each in seen} == {2}
    assert_allclose(game.solve("ripcm", x0=[1, 2, 3]).x, 22.5, rtol=1e-6)


def test_the_time_limit_covers_the_search_for_better_replies(monkeypatch):
    """The clock jumps past the limit as soon as the search for better replies begins."""
    from mvi_cvx._games.replies.region_search import RegionSearch
    from mvi_cvx._runtime import clock

    trials, now = RegionSearch.trials, clock.time.perf_counter

    def late(search):
        monkeypatch.setattr(clock.time, "perf_counter", lambda: now() + 1e3)
        return trials(search)

    monkeypatch.setattr(RegionSearch, "trials", late)
    x = cp.Variable(2, bounds=[0, 9])
    game = Game([Player(x, cp.Maximize(cp.sum(x * cp.exp(-x[0]) - x**2)))])
    with pytest.warns(mvi.ConvergenceWarning, match="first-order conditions hold"):
        result = game.solve(time_limit=100)
    assert result.status == "time_limit" and not result.proved and x.value is None


def test_a_result_shows_as_a_table():
    q, price, _ = firms()
    players = [Player(x, cp.Maximize(price * x - x**2), name=f"<b>{i}") for i, x in enumerate(q)]
    result = Game(players, prices={price: sum(q) >= 100 - price}).solve()
    assert "&lt;b&gt;1" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert ">625<" in result._repr_html_() and "prices      50" in repr(result)


def test_the_power_market_has_the_prices_of_the_greatest_welfare():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/power_market.py"))
    market, found = example["market"], example["result"]
    (balance,), (kirchhoff,) = market.prices.values(), market.states.values()
    limits = [each for player in market.players for each in player.constraints]
    welfare = cp.Problem(
        cp.Minimize(sum(example["costs"].values())), [*limits, *kirchhoff, *balance]
    )
    welfare.solve(cp.CLARABEL)
    assert found.proved
    assert_allclose(found.prices[0], -balance[0].dual_value, rtol=1e-5)


def test_a_start_is_found_where_a_stock_must_exceed_its_harvest():
    """Alone, a fisher takes the same share of the stock as in Levhari and Mirman's closed form."""
    catch, stock = cp.Variable(2, nonneg=True), cp.Variable(3)
    fisher = Player(catch, cp.Maximize(cp.sum(cp.log(catch)) + cp.log(stock[2])))
    growth = [stock[0] == 0.8, stock[1:] == (stock[:2] - catch) ** 0.5]
    assert Game([fisher], states={stock: growth}).solve().proved
    assert_allclose(catch.value / stock.value[:2], [1 / 1.75, 1 / 1.5])


def test_a_crowd_of_vehicles_minimises_its_potential():
    count, rng = 30, np.random.default_rng(0)
    base, need = 7 + 2 * np.cos(np.arange(24) * np.pi / 12), rng.uniform(10, 30, count)
    plans = [cp.Variable(24, bounds=[0, rate]) for rate in rng.uniform(2, 5, count)]
    total, limits = sum(plans), [cp.sum(x) == energy for x, energy in zip(plans, need, strict=True)]
    price, feeder = 0.0125 * (base + total / count), total <= 1.5 * count
    players = [
        Player(x, cp.Minimize(price @ x + 0.003 * cp.sum_squares(x)), [limit])
        for x, limit in zip(plans, limits, strict=True)
    ]
    result = Game(players, [feeder]).solve()
    squares = cp.sum_squares(cp.vstack(plans))
    potential = base @ total + (cp.sum_squares(total) + squares) / (2 * count) + 0.24 * squares
    cp.Problem(cp.Minimize(potential), [*limits, feeder]).solve(cp.OSQP, eps_abs=1e-9, eps_rel=1e-9)
    assert result.proved
    assert_allclose(result.x, [x.value for x in plans], atol=1e-6)


@pytest.mark.parametrize("running", [True, False])
def test_the_cycle_collector_is_left_as_it_was_even_after_an_error(running):
    (gc.enable if running else gc.disable)()
    try:
        with pytest.raises(mvi.ModelError):
            Game(firms()[2])
        assert gc.isenabled() == running
    finally:
        gc.enable()


def test_the_domain_of_an_own_constraint_counts_in_a_derivative():
    """In a constraint of the player's alone, `own**3` keeps `own` at 0, whatever the target."""
    own, target = cp.Variable(), cp.Parameter(value=-1.0)
    x, y, p, traders = exchange()
    held = Player(own, cp.Minimize((own - target) ** 2), [own**3 <= 1])
    game = Game([*traders, held], prices={p: x + y <= 1})
    assert game.solve().x[2] == pytest.approx(0, abs=1e-7)
    assert game.sensitivity(target, of=own) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_fishery_over_a_century_needs_no_start(seed):
    """Newton's method on the stock's equations overflows, so the start is simulated."""
    statement = catalogue.fishery(seed, years=100)
    result = statement.game().solve(max_iter=60)
    assert result.solved, result.message
    x, (stock,) = list(result.x), result.states
    assert np.abs(statement.state_equations(catalogue.NUMPY, x, stock, None)).max() < 1e-6
    assert max(each.gain for each in result.best_responses()) < 1e-6


def test_a_market_is_monotone_whichever_way_round_its_equation_is_written():
    outputs, price = [cp.Variable(3, nonneg=True) for _ in range(3)], cp.Variable(3)
    firms = [
        Player(x, cp.Maximize((price - 10) @ x - cp.sum_squares(x)), [cp.sum(x) <= 30])
        for x in outputs
    ]
    supply, demand = sum(outputs), np.array([50.0, 70, 90]) - price
    for clearing in supply == demand, demand == supply:
        result = Game(firms, prices={price: clearing}).solve()
        # The limits bind, so the prices add up to 210 - 90, and 2.5 price - intercept is constant.
        assert_allclose(price.value, [32, 40, 48])
        assert "pivoting" not in result.path  # That goes first only if T is not monotone.


def test_trial_states_far_apart_share_one_factorisation():
    """The slope of s³ differs by a factor of 10,000 among them, which the secant rule makes up."""
    x, s = cp.Variable(bounds=[0, 1]), cp.Variable()
    game = Game([Player(x, cp.Maximize(s))], states={s: s**3 == x})
    choices = np.array([1.0, 1e-3, 1e-6])
    found = game._conditions.state_map.solved(np.array([choices, np.ones(3)]))
    assert_allclose(found[1], np.cbrt(choices))
