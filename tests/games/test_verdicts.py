"""A game's verdict does not rest on underflow, a wrong sign, the origin or a stale state."""

from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mvi_cvx import Game, Player
from mvi_cvx._games.replies import region_search
from mvi_cvx._games.replies.reply import Reply
from tests.problem.test_interruptions import interrupted

pytestmark = pytest.mark.filterwarnings("ignore::mvi_cvx.ConvergenceWarning")


def logit_duopoly(products=1):
    """The outside good's share is below 1e-16, so each markup is twice the spread of 0.25."""
    p = [cp.Variable(products, nonneg=True) for _ in range(2)]
    e = [cp.exp((100 - x) / 0.25) for x in p]
    total = 1 + sum(map(cp.sum, e))
    return Game([Player(x, cp.Maximize((x - 90) @ y / total)) for x, y in zip(p, e, strict=True)])


@pytest.mark.parametrize("products", [1, 2])
@pytest.mark.parametrize("start", [None, 76216.0, 1e64])
def test_prices_at_which_sales_have_underflowed_are_left(products, start):
    x0 = None if start is None else np.full((2, products), start)
    result = logit_duopoly(products).solve(x0=x0)
    assert result.solved
    assert_allclose(result.x, 90.5)


@pytest.mark.parametrize("products", [1, 2])
@pytest.mark.parametrize("price", [400.0, 76216.0, 1e7])
def test_a_best_response_is_found_from_a_plateau(products, price):
    reply = logit_duopoly(products).best_responses([[price] * products, [90.5] * products])[0]
    assert reply.gain == pytest.approx(0.25, rel=1e-6)


def test_an_expensive_payoff_is_searched_for_a_plateaus_edge_only_on_one(monkeypatch):
    searches, refine = [], region_search.refined_minima
    monkeypatch.setattr(
        region_search, "refined_minima", lambda *a: searches.append(a) or refine(*a)
    )
    monkeypatch.setattr(Reply, "evaluation_size", 10**5)
    game = logit_duopoly(2)
    assert game.solve(x0=np.full((2, 2), 90.5)).solved and not searches
    assert game.best_responses([[400, 400], [90.5, 90.5]])[0].gain == pytest.approx(0.25)


def test_one_product_on_a_plateau_is_no_equilibrium():
    result = logit_duopoly(2).solve(x0=[[90.5, 5e3], [90.5, 90.5]])
    assert result.solved
    assert_allclose(result.x, 90.5)


@pytest.mark.parametrize(("peak", "is_found"), [(100, True), (123456, False)])
def test_a_payoff_that_has_underflowed_all_around_the_start(peak, is_found):
    x = cp.Variable()
    result = Game([Player(x, cp.Maximize(cp.exp(-((x - peak) ** 2))))]).solve(max_iter=300)
    assert result.solved == is_found
    assert result.x[0] == pytest.approx(peak) if is_found else "underflow" in result.message


def test_a_payoff_that_is_truly_flat_beside_one_that_underflows():
    x, y = cp.Variable(), cp.Variable()
    losses = cp.pos(3 - x) ** 3 + cp.exp(-y), (y - 1000) ** 2
    assert Game(map(Player, (x, y), map(cp.Minimize, losses))).solve(x0=[9, 1000]).solved


def test_a_loss_that_underflows_has_no_minimum():
    x = cp.Variable(nonneg=True)
    assert not Game([Player(x, cp.Minimize(cp.exp(-x)))]).solve(x0=[800], max_iter=300).solved


@pytest.mark.parametrize(
    "weight", [lambda p: p**3, lambda p: p**-1, lambda p: cp.Constant(p.value) ** 5]
)
@pytest.mark.parametrize("bowl", [lambda x: cp.exp(x) + cp.exp(-x), lambda x: x**4, cp.abs])
@pytest.mark.parametrize(("value", "best"), [(-1.0, 3), (1.0, 0)])
def test_the_sign_of_a_power_of_data_is_read_from_its_value(weight, bowl, value, best):
    x, p = cp.Variable(bounds=[-1, 3]), cp.Parameter(value=value)
    result = Game([Player(x, cp.Minimize(weight(p) * bowl(x)))]).solve()
    assert result.solved and result.proved == (value > 0)
    assert result.x[0] == pytest.approx(best, abs=1e-2)


def test_an_odd_power_does_not_make_a_constraint_convex():
    """The limit is x² >= 1, which CVXPY would read as a convex one."""
    x, p = cp.Variable(bounds=[0, 3]), cp.Parameter(value=-1.0)
    result = Game([Player(x, cp.Minimize(x), [p**3 * cp.square(x) <= -1])]).solve()
    assert result.solved and result.x[0] == pytest.approx(1)


def test_a_factor_that_is_an_odd_power_proves_no_kink_convex():
    x, y = cp.Variable(bounds=[-2, 1]), cp.Variable(bounds=[0, 0])
    players = [Player(x, cp.Minimize(x**3 * cp.pos(y - x - 1))), Player(y, cp.Minimize(y))]
    assert Game(players).solve(x0=[0, 0]).x[0] == pytest.approx(-2)


@pytest.mark.parametrize("origin", [0.0, 1e3, -1e6, 1e8])
@pytest.mark.parametrize("size", [1, 2])
def test_a_better_valley_is_found_wherever_the_origin_is(origin, size):
    x, y = cp.Variable(size), cp.Variable()
    u = x - origin
    loss = cp.sum_squares(u) * (cp.sum_squares(u - 3) - 0.01 * (y - origin))
    players = [Player(x, cp.Minimize(loss)), Player(y, cp.Minimize((y - origin - 1) ** 2))]
    result = Game(players).solve(x0=[np.full(size, origin), origin + 1])
    assert result.solved
    assert_allclose(result.x[0] - origin, 3, atol=1e-2)


@pytest.mark.parametrize("origin", [0.0, 1e4, 1e9])
def test_a_market_that_cannot_clear_is_unsolved_wherever_the_origin_is(origin):
    x, price = cp.Variable(), cp.Variable(bounds=[0, 5])
    q = x - origin
    result = Game([Player(x, cp.Maximize(price * q - q**2))], prices={price: q >= 3}).solve()
    assert not result.solved and "does not clear" in result.message


@pytest.mark.parametrize(
    ("x", "multipliers", "words"),
    [(2.0, 1e18, "multipliers of player 0"), (2.5, 0.0, "is off by 0.5")],
)
def test_huge_multipliers_excuse_neither_a_gain_nor_a_constraint(x, multipliers, words):
    """The two limits on the first choice are opposite, so their multipliers can cancel."""
    u, v = cp.Variable(), cp.Variable()
    limits = [u <= v, v <= u]
    game = Game([Player(u, cp.Minimize(u**2), limits), Player(v, cp.Minimize((v - 2) ** 2))])
    assert words in game._judge(np.array([x, 2.0, multipliers, multipliers]), 1e-8).reason


@pytest.mark.parametrize(("is_generalised", "stride"), [(False, 7), (True, 19)])
def test_a_solve_after_an_interrupted_one_is_right(is_generalised, stride):
    """At p = 1 the first player's loss is convex and least at 1/2; at p = -1 it is least at 2."""
    x, y, state = cp.Variable(bounds=[-1, 2]), cp.Variable(), cp.Variable()
    p = cp.Parameter(value=1.0)
    limit = p * y <= 5
    players = [Player(x, cp.Minimize(p * x**2 - x))]
    players += [Player(y, cp.Minimize((y - (state if is_generalised else p * x)) ** 2), [limit])]
    game = Game(players, states={state: state == p * x} if is_generalised else None)
    game.solve()
    for calls in count(0, stride):
        turn, left = calls // stride, float(p.value)
        p.value = -left
        if not interrupted(game.solve, calls, KeyboardInterrupt if turn % 3 else RuntimeError):
            break
        assert len({each is None for each in (x.value, y.value, limit.dual_value)}) == 1, calls
        p.value = left if turn % 2 else p.value
        result, best = game.solve(), 0.5 if p.value > 0 else 2.0
        assert result.solved and result.proved == (p.value > 0), calls
        assert_allclose(
            [*result.x, result.payoffs[0]], [best, p.value * best, -0.25 if p.value > 0 else -6]
        )
    assert calls > 100
